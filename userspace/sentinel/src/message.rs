//! Finds the parts of a DNS message without decoding it.

use std::ops::Range;

use crate::dns::{self, HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN, POINTER, RECORD_FIXED_LEN};
use crate::{Label, Reason};

/// The big-endian word at `at`.
#[inline]
pub fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

/// The header and only question of a message.
#[derive(Clone, Copy, Debug)]
pub struct Question<'a> {
    pub flags: u16,
    /// The name in wire form, as typed.
    pub name: &'a [u8],
    pub qtype: u16,
    pub class: u16,
}

impl<'a> Question<'a> {
    #[inline]
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        if be16(message, 4)? != 1 {
            return None;
        }
        // Nothing precedes the first name, so a compression pointer in it is an error.
        let mut end = HEADER_LEN;
        loop {
            let len = usize::from(*message.get(end)?);
            end += 1 + len;
            if len > MAX_LABEL_LEN || end - HEADER_LEN > MAX_NAME_LEN {
                return None;
            }
            if len == 0 {
                break;
            }
        }
        Some(Self {
            flags: be16(message, 2)?,
            name: message.get(HEADER_LEN..end)?,
            qtype: be16(message, end)?,
            class: be16(message, end + 2)?,
        })
    }

    /// The offset of what follows the question.
    #[inline]
    pub fn end(&self) -> usize {
        HEADER_LEN + self.name.len() + 4
    }

    /// The leftmost label, if it is a sentinel.
    #[inline]
    pub fn sentinel(&self) -> Option<Label> {
        let (&len, rest) = self.name.split_first()?;
        Label::parse(rest.get(..usize::from(len))?)
    }
}

/// Walks every record after the question and returns the place of the OPT record, if any.
/// Fails for a message that is signed, or whose records do not end where it does.
#[inline]
pub fn find_opt(message: &[u8], question_end: usize) -> Result<Option<Range<usize>>, Reason> {
    let count = |at| be16(message, at).map(usize::from).ok_or(Reason::Malformed);
    let additionals = count(10)?;
    let (mut at, mut opt) = (question_end, None);
    for left in (1..=count(6)? + count(8)? + additionals).rev() {
        let record = RecordSpan::at(message, at).ok_or(Reason::Malformed)?;
        if dns::signs_message(record.record_type) && left == 1 {
            return Err(Reason::Signed);
        }
        if record.record_type == dns::TYPE_OPT {
            // RFC 6891 §6.1.1: one at most, owned by the root, in the additional section.
            if record.fixed != at + 1 || opt.is_some() || left > additionals {
                return Err(Reason::Malformed);
            }
            opt = Some(at..record.end);
        }
        at = record.end;
    }
    if at == message.len() { Ok(opt) } else { Err(Reason::Malformed) }
}

/// The code and data of each whole option in an OPT record's data.
#[inline]
pub fn options(mut data: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (code, len) = (be16(data, 0)?, be16(data, 2)?);
        let option;
        (option, data) = data[4..].split_at_checked(len.into())?;
        Some((code, option))
    })
}

/// The offset of what follows the name at `at`, which may be compressed.
#[inline]
pub fn name_end(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            POINTER.. => return Some(at + 2),
            len if usize::from(len) <= MAX_LABEL_LEN => at += 1 + usize::from(len),
            _ => return None,
        }
    }
}

/// Where one record's parts lie. Its end may be past the message's.
#[derive(Clone, Copy, Debug)]
pub struct RecordSpan {
    pub record_type: u16,
    /// The offset of the type, class, TTL and RDLENGTH.
    pub fixed: usize,
    pub end: usize,
}

impl RecordSpan {
    #[inline]
    pub fn at(message: &[u8], at: usize) -> Option<Self> {
        let fixed = name_end(message, at)?;
        let end = fixed + RECORD_FIXED_LEN + usize::from(be16(message, fixed + 8)?);
        Some(Self { record_type: be16(message, fixed)?, fixed, end })
    }
}
