//! Record types, records and RRsets.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use super::{Name, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Type(pub(crate) u16);

macro_rules! types {
    ($($mnemonic:ident = $number:literal),*) => {
        impl Type {
            $(pub(crate) const $mnemonic: Self = Self($number);)*
            const MNEMONICS: &[(Self, &str)] = &[$((Self::$mnemonic, stringify!($mnemonic))),*];
        }
    };
}

types! {
    A = 1, NS = 2, CNAME = 5, SOA = 6, MX = 15, TXT = 16, AAAA = 28, DNAME = 39, OPT = 41, DS = 43,
    RRSIG = 46, NSEC = 47, DNSKEY = 48, NSEC3 = 50, NSEC3PARAM = 51, ANY = 255
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::MNEMONICS.iter().find(|(known, _)| known == self) {
            Some((_, mnemonic)) => f.write_str(mnemonic),
            None => write!(f, "TYPE{}", self.0),
        }
    }
}

impl FromStr for Type {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let known = Self::MNEMONICS.iter().find(|(_, mnemonic)| *mnemonic == text);
        known.map(|(rtype, _)| *rtype).ok_or(())
    }
}

pub(super) const CLASS_IN: u16 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) owner: Name,
    pub(crate) rtype: Type,
    pub(crate) ttl: u32,
    /// In canonical form: any names in it are in lower case and not compressed.
    pub(crate) rdata: Vec<u8>,
}

impl Record {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.owner.wire());
        out.extend(self.rtype.0.to_be_bytes());
        out.extend(CLASS_IN.to_be_bytes());
        out.extend(self.ttl.to_be_bytes());
        out.extend((self.rdata.len() as u16).to_be_bytes());
        out.extend(&self.rdata);
    }

    pub(crate) fn address(&self) -> Option<Ipv4Addr> {
        let octets: [u8; 4] = self.rdata.as_slice().try_into().ok()?;
        (self.rtype == Type::A).then(|| octets.into())
    }

    pub(crate) fn rrsig(&self) -> Option<Rrsig> {
        let fixed: &[u8; 12] = self.rdata.first_chunk().filter(|_| self.rtype == Type::RRSIG)?;
        Some(Rrsig {
            type_covered: Type(u16::from_be_bytes([fixed[0], fixed[1]])),
            labels: fixed[3].into(),
            original_ttl: u32::from_be_bytes(*fixed[4..].first_chunk()?),
            expiration: u32::from_be_bytes(*fixed[8..].first_chunk()?),
        })
    }

    /// Whether both are of one RRset, counting its signatures as part of it.
    pub(crate) fn goes_with(&self, other: &Self) -> bool {
        let subject = |record: &Self| record.rrsig().map_or(record.rtype, |sig| sig.type_covered);
        self.owner == other.owner && subject(self) == subject(other)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.owner, self.ttl, self.rtype)?;
        match (self.rtype, &*self.rdata) {
            (Type::A, [a, b, c, d]) => write!(f, " {a}.{b}.{c}.{d}"),
            (Type::NS | Type::CNAME | Type::DNAME | Type::NSEC, rdata) => {
                write!(f, " {}", Name::read(rdata, &mut 0).unwrap_or_default())
            }
            _ => self.rrsig().map_or(Ok(()), |rrsig| write!(f, " {}", rrsig.type_covered)),
        }
    }
}

/// The fields of an RRSIG record that say what it covers, and for how long (RFC 4034 §3.1).
#[derive(Clone, Copy)]
pub(crate) struct Rrsig {
    pub(crate) type_covered: Type,
    pub(crate) labels: usize,
    pub(crate) original_ttl: u32,
    pub(crate) expiration: Time,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rrset {
    pub(crate) owner: Name,
    pub(crate) rtype: Type,
    pub(crate) ttl: u32,
    pub(crate) rdatas: Vec<Vec<u8>>,
}

impl Rrset {
    pub(crate) fn single(owner: &Name, rtype: Type, ttl: u32, rdata: Vec<u8>) -> Self {
        Self { owner: owner.clone(), rtype, ttl, rdatas: vec![rdata] }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Record> {
        self.records_at(&self.owner)
    }

    /// The records under another owner, as a wildcard gives them.
    pub(crate) fn records_at(&self, owner: &Name) -> impl Iterator<Item = Record> {
        self.rdatas.iter().map(|rdata| Record {
            owner: owner.clone(),
            rtype: self.rtype,
            ttl: self.ttl,
            rdata: rdata.clone(),
        })
    }

    /// Where a CNAME or DNAME points.
    pub(crate) fn target(&self) -> Name {
        Name::read(&self.rdatas[0], &mut 0).expect("an alias holds a name")
    }
}
