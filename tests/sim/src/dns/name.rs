//! Domain names, in lower case and in canonical order (RFC 4034 §6.1).

use std::fmt;
use std::str::FromStr;

const MAX_LABEL_LEN: usize = 63;

/// The labels from the root down, each ended by a NUL. That makes the order of the strings the
/// canonical one, and an ancestor a prefix.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(String);

impl Name {
    pub(crate) const ROOT: Self = Self(String::new());

    /// From labels in the order in which they are written.
    pub(crate) fn from_labels<'a>(labels: impl DoubleEndedIterator<Item = &'a str>) -> Self {
        labels.rev().fold(Self::ROOT, |name, label| name.child(label))
    }

    fn labels(&self) -> impl Iterator<Item = &str> {
        self.0.rsplit_terminator('\0')
    }

    pub(crate) fn depth(&self) -> usize {
        self.labels().count()
    }

    pub(crate) fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_wildcard(&self) -> bool {
        self.labels().next() == Some("*")
    }

    /// Whether this is `ancestor` or lies below it.
    pub(crate) fn is_within(&self, ancestor: &Self) -> bool {
        self.0.starts_with(&ancestor.0)
    }

    pub(crate) fn is_below(&self, ancestor: &Self) -> bool {
        self.is_within(ancestor) && self != ancestor
    }

    pub(crate) fn child(&self, label: &str) -> Self {
        Self([&self.0, &label.to_ascii_lowercase(), "\0"].concat())
    }

    /// The wildcard directly below this name.
    pub(crate) fn wildcard(&self) -> Self {
        self.child("*")
    }

    /// The root is its own parent.
    pub(crate) fn parent(&self) -> Self {
        self.ancestor(self.depth().saturating_sub(1))
    }

    /// The last `depth` labels.
    pub(crate) fn ancestor(&self, depth: usize) -> Self {
        Self(self.0.split_inclusive('\0').take(depth).collect())
    }

    /// Every name from the root down to this one.
    pub(crate) fn lineage(&self) -> impl DoubleEndedIterator<Item = Self> {
        (0..=self.depth()).map(|depth| self.ancestor(depth))
    }

    /// DNAME substitution (RFC 6672 §2.2), of a name below `owner`.
    pub(crate) fn substitute(&self, owner: &Self, target: &Self) -> Self {
        Self([&target.0, &self.0[owner.0.len()..]].concat())
    }

    /// Bytes that sort as the name does.
    pub(crate) fn sort_key(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The canonical wire form (RFC 4034 §6.2).
    pub(crate) fn wire(&self) -> Vec<u8> {
        let mut wire = Vec::with_capacity(self.0.len() + 1);
        for label in self.labels() {
            wire.push(label.len() as u8);
            wire.extend(label.as_bytes());
        }
        wire.push(0);
        wire
    }

    /// Reads the name at `offset` of `message`, and moves `offset` past it.
    pub(crate) fn read(message: &[u8], offset: &mut usize) -> Option<Self> {
        let mut labels = Vec::new();
        let mut at = *offset;
        let mut end = None;
        // A name has fewer labels than this, so more steps mean a loop of pointers.
        for _ in 0..256 {
            match usize::from(*message.get(at)?) {
                0 => {
                    *offset = end.unwrap_or(at + 1);
                    return Some(Self::from_labels(labels.into_iter()));
                }
                len @ ..=MAX_LABEL_LEN => {
                    labels.push(str::from_utf8(message.get(at + 1..=at + len)?).ok()?);
                    at += 1 + len;
                }
                pointer @ 0xc0.. => {
                    end.get_or_insert(at + 2);
                    at = (pointer & 0x3f) << 8 | usize::from(*message.get(at + 1)?);
                }
                _ => return None,
            }
        }
        None
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.", self.labels().collect::<Vec<_>>().join("."))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Name {
    type Err = ();

    /// Only absolute names.
    fn from_str(text: &str) -> Result<Self, ()> {
        if text == "." {
            return Ok(Self::ROOT);
        }
        let labels = text.strip_suffix('.').ok_or(())?.split('.');
        let is_valid = labels.clone().all(|label| (1..=MAX_LABEL_LEN).contains(&label.len()));
        is_valid.then(|| Self::from_labels(labels)).ok_or(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_as_in_rfc_4034() {
        let names = "example. a.example. yljkjljk.a.example. Z.a.example. zABC.a.EXAMPLE. \
                     z.example. *.z.example.";
        assert!(names.split(' ').map(|name| name.parse::<Name>().unwrap()).is_sorted());
    }

    #[test]
    fn pointers_are_followed_but_not_in_circles() {
        let mut offset = 3;
        assert_eq!(Name::read(b"\x01b\0\x01a\xc0\0", &mut offset), "a.b.".parse().ok());
        assert_eq!(offset, 7);
        assert_eq!(Name::read(b"\xc0\0", &mut 0), None);
    }
}
