//! Names as people write them, and as the table orders them.

use std::fmt::{self, Write};
use std::net::IpAddr;

use hickory_proto::rr::Name;
use hickory_proto::rr::domain::Label;
use rootsentry_anchors::format::text::excerpt;

const MAX_LABEL_LEN: usize = 63;
/// Without the root's empty label.
const MAX_KEY_LEN: usize = 254;

/// A name in lower case, as labels with their lengths, the top one first. An ancestor is a prefix,
/// so in order of bytes each name is followed by all that lies below it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Key(Vec<u8>);

impl Key {
    pub(super) fn of(name: &Name) -> Self {
        let mut key = Self(Vec::with_capacity(name.len() + 1));
        name.iter().rev().for_each(|label| key.push(label));
        key
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    /// The name under `in-addr.arpa` or `ip6.arpa`.
    pub(super) fn reverse(address: IpAddr) -> Self {
        let mut key = Self(Vec::with_capacity(80));
        key.push(b"arpa");
        match address {
            IpAddr::V4(address) => {
                key.push(b"in-addr");
                address.octets().iter().for_each(|octet| key.push(octet.to_string().as_bytes()));
            }
            IpAddr::V6(address) => {
                key.push(b"ip6");
                for nibble in address.octets().into_iter().flat_map(|byte| [byte >> 4, byte & 15]) {
                    key.push(&[b"0123456789abcdef"[usize::from(nibble)]]);
                }
            }
        }
        key
    }

    /// Reads a name of a zone file (RFC 1035 §5.1). Without a final dot it lies under `origin`.
    pub(super) fn parse(text: &str, origin: &Self) -> Result<Self, String> {
        let invalid = |why: &str| format!("{} is not a valid name: {why}", excerpt(text));
        match text {
            "@" => return Ok(origin.clone()),
            "." => return Ok(Self::default()),
            _ => {}
        }
        let mut key = Self(Vec::with_capacity(origin.0.len() + text.len() + 1));
        let labels = split(text);
        let labels = match labels.split_last() {
            Some((&"", labels)) if !labels.is_empty() => labels,
            _ => {
                key.0.extend_from_slice(&origin.0);
                &labels
            }
        };
        for label in labels.iter().rev() {
            if !label.is_ascii() {
                let ascii = Label::from_utf8(label)
                    .map_err(|_| invalid("it has no ASCII form; give its xn-- form"))?;
                key.try_push(ascii.as_bytes())
            } else if label.contains('\\') {
                key.try_push(&unescape(label)?)
            } else if label.contains(|character: char| !character.is_ascii_graphic()) {
                Err("it holds a space or a control character")
            } else {
                key.try_push(label.as_bytes())
            }
            .map_err(invalid)?;
        }
        Ok(key)
    }

    fn try_push(&mut self, label: &[u8]) -> Result<(), &'static str> {
        match label.len() {
            0 => Err("it has an empty label"),
            len if len > MAX_LABEL_LEN => Err("a label may have 63 characters at most"),
            len if self.0.len() + 1 + len > MAX_KEY_LEN => Err("it is over 253 characters long"),
            _ => {
                self.push(label);
                Ok(())
            }
        }
    }

    pub(super) fn push(&mut self, label: &[u8]) {
        self.0.push(label.len() as u8);
        self.0.extend(label.iter().map(u8::to_ascii_lowercase));
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether it is `other`, or lies below it.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    /// The root, then each name on the way down, and last this one.
    pub(super) fn lineage(&self) -> impl Iterator<Item = &[u8]> {
        let next = |&len: &usize| Some(len + 1 + usize::from(*self.0.get(len)?));
        std::iter::successors(Some(0), next).map(|len| &self.0[..len])
    }

    /// The leftmost first.
    pub(super) fn labels(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.bytes();
        let next = || {
            let (&len, after) = rest.split_first()?;
            let label;
            (label, rest) = after.split_at(len.into());
            Some(label)
        };
        std::iter::from_fn(next).collect::<Vec<_>>().into_iter().rev()
    }

    pub(super) fn write_wire(&self, out: &mut Vec<u8>) {
        for label in self.labels() {
            out.push(label.len() as u8);
            out.extend_from_slice(label);
        }
        out.push(0);
    }

    /// With the letter case of `text`, from which it was parsed.
    pub(super) fn write_wire_as_spelled(&self, text: &str, out: &mut Vec<u8>) {
        let mut spellings = split(text).into_iter().map(|label| unescape(label).ok());
        for label in self.labels() {
            let spelled =
                spellings.next().flatten().filter(|each| each.eq_ignore_ascii_case(label));
            out.push(label.len() as u8);
            out.extend_from_slice(spelled.as_deref().unwrap_or(label));
        }
        out.push(0);
    }

    pub(super) fn to_name(&self) -> Name {
        Name::from_labels(self.labels()).unwrap_or_else(|_| Name::root())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for label in self.labels() {
            write!(f, "{}.", label.escape_ascii())?;
        }
        if self.0.is_empty() { f.write_char('.') } else { Ok(()) }
    }
}

/// At each dot that no backslash escapes.
fn split(text: &str) -> Vec<&str> {
    let mut is_escaped = false;
    let ends_label = |character| {
        let was_escaped = is_escaped;
        is_escaped = !was_escaped && character == '\\';
        !was_escaped && character == '.'
    };
    text.split(ends_label).collect()
}

/// Undoes `\X` and `\DDD` (RFC 1035 §5.1).
pub(super) fn unescape(text: &str) -> Result<Vec<u8>, String> {
    let bad = || format!("{} has a bad escape; write a backslash twice", excerpt(text));
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    loop {
        let (byte, len) = match rest {
            [] => return Ok(bytes),
            [b'\\'] => return Err(bad()),
            [b'\\', b'0'..=b'9', ..] => {
                let digits = rest.get(1..4).and_then(|digits| str::from_utf8(digits).ok());
                (digits.and_then(|digits| digits.parse().ok()).ok_or_else(bad)?, 4)
            }
            [b'\\', byte, ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
}
