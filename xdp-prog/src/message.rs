//! Reads the header and question of a DNS message.

use rootsentry_common::dns::{DO, HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN, OPT_LEN, QR, TYPE_OPT};
use rootsentry_common::{Label, Reason};

use crate::datagram::Datagram;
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

    #[inline(always)]
    fn is_of_query(self) -> bool {
        self.flags() & QR == 0 && self.questions() == 1 && self.leading_records() == 0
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
    pub class: u16,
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
                let [qtype, class]: [u16; 2] = packet.read(fixed)?;
                return Some(Self {
                    qtype: u16::from_be(qtype),
                    class: u16::from_be(class),
                    end: fixed + 4,
                });
            }
        }
        None
    }
}

/// A query with one question, and nothing else but perhaps an OPT record.
#[derive(Clone, Copy)]
pub struct Query {
    pub flags: u16,
    pub question: Question,
    pub edns: bool,
    pub edns_version: u8,
    pub dnssec_ok: bool,
    /// The packet offset at which it ends.
    pub end: usize,
}

impl Query {
    #[inline(always)]
    pub fn read(packet: Packet, datagram: Datagram) -> Result<Self, Reason> {
        Self::between(packet, datagram.payload(), datagram.end(packet).ok_or(Reason::Malformed)?)
    }

    /// The error is [`Reason::Unusual`] if another query follows it before `end`, as when a device
    /// has joined their datagrams.
    #[inline(always)]
    pub fn between(packet: Packet, message: usize, end: usize) -> Result<Self, Reason> {
        let question = Question::read(packet, message).ok_or(Reason::Malformed)?;
        let header = Header::read(packet, message).ok_or(Reason::Malformed)?;
        let flags = header.flags();
        if !header.is_of_query() || !packet.holds(end) {
            return Err(Reason::Malformed);
        }
        let query = Self { flags, question, edns: false, edns_version: 0, dnssec_ok: false, end };
        if header.additionals() == 0 {
            return if question.end == end {
                Ok(query)
            } else {
                Err(why_not_at(packet, question.end))
            };
        }
        let owner: u8 = packet.read(question.end).ok_or(Reason::Malformed)?;
        let [record_type, _size, version, edns_flags, len]: [u16; 5] =
            packet.read(question.end + 1).ok_or(Reason::Malformed)?;
        // In a query, an additional record that is not OPT can only be a signature.
        if header.additionals() > 1 || owner != 0 || u16::from_be(record_type) != TYPE_OPT {
            return Err(Reason::Signed);
        }
        let opt_end = question.end + OPT_LEN + usize::from(u16::from_be(len));
        if opt_end != end {
            return Err(why_not_at(packet, opt_end));
        }
        let (edns_version, dnssec_ok) =
            (u16::from_be(version) as u8, u16::from_be(edns_flags) & DO != 0);
        Ok(Self { edns: true, edns_version, dnssec_ok, ..query })
    }
}

/// Why a datagram does not end where its query does, at `end`.
#[inline(always)]
fn why_not_at(packet: Packet, end: usize) -> Reason {
    let is_joined = Header::read(packet, widen(end, 0x7ff)).is_some_and(Header::is_of_query);
    if is_joined { Reason::Unusual } else { Reason::Malformed }
}
