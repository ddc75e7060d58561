//! Messages, to and from the wire (RFC 1035 §4.1).

use std::fmt;

use super::record::CLASS_IN;
use super::{Name, Record, Type};

const QR: u16 = 0x8000;
const AA: u16 = 0x0400;
const TC: u16 = 0x0200;
const RD: u16 = 0x0100;
const RA: u16 = 0x0080;
const AD: u16 = 0x0020;
const CD: u16 = 0x0010;
const RCODE: u16 = 0x000f;
/// In the TTL field of the OPT record (RFC 3225 §3).
const DO: u32 = 0x8000;
/// An EDNS option (RFC 8914 §2).
const EXTENDED_ERROR: u16 = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rcode(u16);

impl Rcode {
    pub const NOERROR: Self = Self(0);
    pub const FORMERR: Self = Self(1);
    pub const SERVFAIL: Self = Self(2);
    pub const NXDOMAIN: Self = Self(3);
    pub const REFUSED: Self = Self(5);
    pub const YXDOMAIN: Self = Self(6);
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NOERROR => f.write_str("NOERROR"),
            Self::SERVFAIL => f.write_str("SERVFAIL"),
            Self::NXDOMAIN => f.write_str("NXDOMAIN"),
            Self(number) => write!(f, "RCODE{number}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Question {
    pub(crate) name: Name,
    pub(crate) qtype: Type,
}

impl Question {
    /// A name in the zone that has the answer. A DS lies on the parent's side of its cut.
    pub(crate) fn holder(&self) -> Name {
        if self.qtype == Type::DS { self.name.parent() } else { self.name.clone() }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Message {
    pub(crate) id: u16,
    pub(crate) is_response: bool,
    pub(crate) authoritative: bool,
    pub(crate) truncated: bool,
    pub(crate) recursion_desired: bool,
    pub(crate) recursion_available: bool,
    pub(crate) authentic_data: bool,
    pub(crate) checking_disabled: bool,
    pub(crate) dnssec_ok: bool,
    pub(crate) rcode: Rcode,
    /// The first INFO-CODE, with its text. It is read, but never written.
    pub(crate) extended_error: Option<(u16, String)>,
    pub(crate) question: Question,
    pub(crate) answer: Vec<Record>,
    pub(crate) authority: Vec<Record>,
    /// Without the OPT record, which every encoded message gets.
    pub(crate) additional: Vec<Record>,
}

impl Message {
    /// The longest message that goes over UDP.
    pub(crate) const UDP_SIZE: u16 = 1232;

    /// A query with no flags set.
    pub(crate) fn query(question: Question) -> Self {
        Self {
            id: 0,
            is_response: false,
            authoritative: false,
            truncated: false,
            recursion_desired: false,
            recursion_available: false,
            authentic_data: false,
            checking_disabled: false,
            dnssec_ok: false,
            rcode: Rcode::NOERROR,
            extended_error: None,
            question,
            answer: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
        }
    }

    /// The empty reply to this query.
    pub(crate) fn reply(&self) -> Self {
        Self {
            id: self.id,
            is_response: true,
            recursion_desired: self.recursion_desired,
            checking_disabled: self.checking_disabled,
            dnssec_ok: self.dnssec_ok,
            ..Self::query(self.question.clone())
        }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &Record> {
        self.answer.iter().chain(&self.authority).chain(&self.additional)
    }

    pub(crate) fn sections_mut(&mut self) -> [&mut Vec<Record>; 3] {
        [&mut self.answer, &mut self.authority, &mut self.additional]
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let flags = [
            (self.is_response, QR),
            (self.authoritative, AA),
            (self.truncated, TC),
            (self.recursion_desired, RD),
            (self.recursion_available, RA),
            (self.authentic_data, AD),
            (self.checking_disabled, CD),
        ];
        let flags: u16 = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum();
        let counts = [1, self.answer.len(), self.authority.len(), self.additional.len() + 1];

        let mut wire = [self.id, flags | self.rcode.0].map(u16::to_be_bytes).concat();
        wire.extend(counts.map(|count| (count as u16).to_be_bytes()).as_flattened());
        wire.extend(self.question.name.wire());
        wire.extend([self.question.qtype.0, CLASS_IN].map(u16::to_be_bytes).as_flattened());
        for record in self.records() {
            record.write(&mut wire);
        }
        wire.extend(Name::ROOT.wire());
        wire.extend([Type::OPT.0, Self::UDP_SIZE].map(u16::to_be_bytes).as_flattened());
        wire.extend(if self.dnssec_ok { DO } else { 0 }.to_be_bytes());
        wire.extend(0_u16.to_be_bytes());
        wire
    }

    /// `None` unless `wire` is a whole message with one question.
    pub(crate) fn decode(wire: &[u8]) -> Option<Self> {
        let mut reader = Reader { wire, offset: 0 };
        let id = reader.u16()?;
        let flags = reader.u16()?;
        reader.u16().filter(|&questions| questions == 1)?;
        let counts = [reader.u16()?, reader.u16()?, reader.u16()?];
        let question = Question { name: reader.name()?, qtype: Type(reader.u16()?) };
        let _class = reader.u16()?;
        let mut message = Self {
            id,
            is_response: flags & QR != 0,
            authoritative: flags & AA != 0,
            truncated: flags & TC != 0,
            recursion_desired: flags & RD != 0,
            recursion_available: flags & RA != 0,
            authentic_data: flags & AD != 0,
            checking_disabled: flags & CD != 0,
            rcode: Rcode(flags & RCODE),
            ..Self::query(question)
        };
        for (section, count) in message.sections_mut().into_iter().zip(counts) {
            *section = (0..count).map(|_| reader.record()).collect::<Option<_>>()?;
        }
        let opt = message.additional.extract_if(.., |record| record.rtype == Type::OPT).next();
        message.extended_error = opt.as_ref().and_then(|opt| extended_error(&opt.rdata));
        message.dnssec_ok = opt.is_some_and(|opt| opt.ttl & DO != 0);
        (reader.offset == wire.len()).then_some(message)
    }
}

fn extended_error(options: &[u8]) -> Option<(u16, String)> {
    let mut reader = Reader { wire: options, offset: 0 };
    loop {
        let code = reader.u16()?;
        let len = reader.u16()?;
        if code == EXTENDED_ERROR {
            let text = options.get(reader.offset + 2..reader.offset + usize::from(len))?;
            return Some((reader.u16()?, String::from_utf8_lossy(text).into()));
        }
        reader.bytes(len.into())?;
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Question { name, qtype } = &self.question;
        let ad = if self.authentic_data { "with" } else { "without" };
        write!(f, "{name} {qtype}: {} {ad} AD", self.rcode)?;
        if let Some((code, _)) = self.extended_error {
            write!(f, ", extended error {code}")?;
        }
        for (title, section) in [("answer", &self.answer), ("authority", &self.authority)] {
            for record in section {
                write!(f, "\n  {title}: {record}")?;
            }
        }
        Ok(())
    }
}

struct Reader<'a> {
    wire: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.offset += len;
        self.wire.get(self.offset - len..self.offset)
    }

    fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(*self.bytes(2)?.first_chunk()?))
    }

    fn u32(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(*self.bytes(4)?.first_chunk()?))
    }

    fn name(&mut self) -> Option<Name> {
        Name::read(self.wire, &mut self.offset)
    }

    fn record(&mut self) -> Option<Record> {
        let owner = self.name()?;
        let rtype = Type(self.u16()?);
        let _class = self.u16()?;
        let ttl = self.u32()?;
        let end = usize::from(self.u16()?) + self.offset;
        // Only the types of RFC 1035 may have compressed names (RFC 3597 §4).
        let mut rdata = match rtype {
            Type::NS | Type::CNAME => self.name()?.wire(),
            Type::SOA => [self.name()?.wire(), self.name()?.wire()].concat(),
            Type::MX => [self.bytes(2)?, &self.name()?.wire()].concat(),
            _ => Vec::new(),
        };
        rdata.extend(self.bytes(end.checked_sub(self.offset)?)?);
        Some(Record { owner, rtype, ttl, rdata })
    }
}
