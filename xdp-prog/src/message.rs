//! Reads the header and question of a DNS message.

use rootsentry_common::dns::{HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN};
use rootsentry_common::{Label, Reason};

use crate::packet::{Packet, opaque, widen};

#[derive(Clone, Copy)]
pub struct Header([u16; 6]);

impl Header {
    #[inline(always)]
    pub fn read(packet: Packet, message: usize) -> Option<Self> {
        packet.read(message).map(Self)
    }

    #[inline(always)]
    pub fn flags(self) -> u16 {
        u16::from_be(self.0[1])
    }

    #[inline(always)]
    pub fn questions(self) -> u16 {
        u16::from_be(self.0[2])
    }

    /// The records in the answer and authority sections.
    #[inline(always)]
    pub fn leading_records(self) -> usize {
        usize::from(u16::from_be(self.0[3])) + usize::from(u16::from_be(self.0[4]))
    }

    #[inline(always)]
    pub fn additionals(self) -> usize {
        usize::from(u16::from_be(self.0[5]))
    }
}

/// The sentinel label that the question of the message at offset `message` begins with.
#[inline(always)]
pub fn sentinel_label(packet: Packet, message: usize) -> Result<Label, Reason> {
    let name = message + HEADER_LEN;
    let [len, first]: [u8; 2] = packet.read(name).ok_or(Reason::Malformed)?;
    if !Label::may_start(len.into(), first) {
        return Err(Reason::Ordinary);
    }
    // The shortest sentinel label, the root label, the type and the class make 29 bytes.
    let [a, b, c]: [u64; 3] = packet.read(name + 1).ok_or(Reason::Malformed)?;
    let to_29th: u64 = packet.read(name + 22).ok_or(Reason::Malformed)?;
    let thirtieth: u8 = packet.read(name + 30).unwrap_or(0);
    let window = [a, b, c, to_29th >> 24 | u64::from(thirtieth) << 40];
    Label::from_window(len.into(), window).ok_or(Reason::Ordinary)
}

#[derive(Clone, Copy)]
pub struct Question {
    pub qtype: u16,
    /// The packet offset of what follows the question.
    pub end: usize,
}

impl Question {
    /// Reads the first question, whose name has nothing before it to be compressed against.
    #[inline(always)]
    pub fn read(packet: Packet, message: usize) -> Option<Self> {
        let name = message + HEADER_LEN;
        let mut name_len = 0;
        for _ in 0..=MAX_NAME_LEN / 2 {
            let label_len = usize::from(packet.read::<u8>(name + widen(name_len, 0xff))?);
            name_len = opaque(name_len + 1 + label_len);
            if label_len > MAX_LABEL_LEN || name_len > MAX_NAME_LEN {
                return None;
            }
            if label_len == 0 {
                let fixed = widen(name + name_len, 0x1ff);
                let [qtype, _class]: [u16; 2] = packet.read(fixed)?;
                return Some(Self { qtype: u16::from_be(qtype), end: fixed + 4 });
            }
        }
        None
    }
}
