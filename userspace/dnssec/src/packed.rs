//! A proven step in one small block of memory, for keeping.
//!
//! The bytes are the question, the verdict, the zone, the outcome and the two sections. Numbers
//! take seven bits a byte, low bits first. The bytes never leave this module, so what is unpacked
//! has been proven.

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use triomphe::ThinArc;

use crate::{Denial, HeapSize, Lifetime, Outcome, Proven, Question, Rrset, Security, Step, names};

const SECURE: u8 = 1;
const UNSIGNED_DELEGATION: u8 = 2;
const MADE_ON_THE_SPOT: u8 = 4;

const DATA: u8 = 0;
const ALIAS: u8 = 1;
const NO_DATA: u8 = 2;
const NXDOMAIN: u8 = 3;
const YXDOMAIN: u8 = 4;

/// A name at or above the question's is given by its depth. Any other follows this byte in full.
const OTHER_NAME: u8 = u8::MAX;

/// A [`Proven`] that takes a fraction of the memory, and must be unpacked to be read.
#[derive(Clone)]
pub struct PackedProven(ThinArc<Lifetime, u8>);

impl PackedProven {
    /// `None` if the verdict has a reason, whose text is better shared than copied.
    pub fn new(proven: &Proven) -> Option<Self> {
        let Proven { step, security, zone, is_unsigned_delegation, is_made_on_the_spot } = proven;
        let Step { question, outcome, answer, authority, lifetime } = step;
        let secure = match security {
            Security::Secure => SECURE,
            Security::Insecure(None) => 0,
            Security::Insecure(Some(_)) => return None,
        };
        let mut writer = Writer { bytes: Vec::with_capacity(512), qname: &question.name };
        names::write(&question.name, &mut writer.bytes);
        writer.number(u16::from(question.qtype).into());
        writer.bytes.push(
            secure
                | if *is_unsigned_delegation { UNSIGNED_DELEGATION } else { 0 }
                | if *is_made_on_the_spot { MADE_ON_THE_SPOT } else { 0 },
        );
        writer.name(zone);
        writer.outcome(outcome);
        writer.section(answer);
        writer.section(authority);
        Some(Self(ThinArc::from_header_and_slice(*lifetime, &writer.bytes)))
    }

    pub fn lifetime(&self) -> Lifetime {
        self.0.header.header
    }

    /// The name that was asked for.
    pub fn name(&self) -> Option<Name> {
        Some(names::read(&self.0.slice)?.0)
    }

    /// `None` only if a name in it could not have come in a message.
    pub fn unpack(&self) -> Option<Proven> {
        let (qname, bytes) = names::read(&self.0.slice)?;
        let mut reader = Reader { bytes, qname };
        let qtype = reader.record_type()?;
        let flags = reader.byte()?;
        let zone = reader.name()?.into();
        let outcome = reader.outcome()?;
        let answer = reader.list(Reader::rrset)?;
        let authority = reader.list(Reader::rrset)?;
        let question = Question { name: reader.qname, qtype };
        Some(Proven {
            step: Step { question, outcome, answer, authority, lifetime: self.lifetime() },
            security: if flags & SECURE != 0 { Security::Secure } else { Security::Insecure(None) },
            zone,
            is_unsigned_delegation: flags & UNSIGNED_DELEGATION != 0,
            is_made_on_the_spot: flags & MADE_ON_THE_SPOT != 0,
        })
    }
}

impl HeapSize for PackedProven {
    fn heap_size(&self) -> usize {
        self.0.heap_size()
    }
}

struct Writer<'a> {
    bytes: Vec<u8>,
    qname: &'a Name,
}

impl Writer<'_> {
    fn number(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    fn name(&mut self, name: &Name) {
        let depth = names::depth(name);
        if names::shared_depth(name, self.qname) == depth {
            self.bytes.push(depth as u8);
        } else {
            self.bytes.push(OTHER_NAME);
            names::write(name, &mut self.bytes);
        }
    }

    fn outcome(&mut self, outcome: &Outcome) {
        self.bytes.push(match outcome {
            Outcome::Data => DATA,
            Outcome::Alias(_) => ALIAS,
            Outcome::Denied(Denial::NoData) => NO_DATA,
            Outcome::Denied(Denial::NxDomain) => NXDOMAIN,
            Outcome::YxDomain => YXDOMAIN,
        });
        if let Outcome::Alias(target) = outcome {
            self.name(target);
        }
    }

    fn section(&mut self, rrsets: &[Arc<Rrset>]) {
        self.number(rrsets.len());
        for rrset in rrsets {
            let Rrset { name, record_type, ttl, data, signatures } = &**rrset;
            self.name(name);
            self.number(u16::from(*record_type).into());
            self.number(*ttl as usize);
            for records in [data, signatures] {
                self.number(records.len());
                for record in records {
                    self.number(record.len());
                    self.bytes.extend_from_slice(record);
                }
            }
        }
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    qname: Name,
}

impl Reader<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.bytes.split_off_first().copied()
    }

    fn number(&mut self) -> Option<usize> {
        let len = self.bytes.iter().position(|&byte| byte < 0x80)? + 1;
        let digits = self.bytes.split_off(..len)?.iter().rev();
        Some(digits.fold(0, |number, digit| (number << 7) | usize::from(digit & 0x7f)))
    }

    fn record_type(&mut self) -> Option<RecordType> {
        Some((self.number()? as u16).into())
    }

    fn name(&mut self) -> Option<Name> {
        match self.byte()? {
            OTHER_NAME => {
                let (name, rest) = names::read(self.bytes)?;
                self.bytes = rest;
                Some(name)
            }
            depth if usize::from(depth) == names::depth(&self.qname) => Some(self.qname.clone()),
            depth => Some(names::ancestor(&self.qname, depth.into())),
        }
    }

    fn outcome(&mut self) -> Option<Outcome> {
        Some(match self.byte()? {
            DATA => Outcome::Data,
            ALIAS => Outcome::Alias(self.name()?.into()),
            NO_DATA => Outcome::Denied(Denial::NoData),
            NXDOMAIN => Outcome::Denied(Denial::NxDomain),
            YXDOMAIN => Outcome::YxDomain,
            _ => return None,
        })
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let len = self.number()?;
        let mut items = Vec::with_capacity(len);
        for _ in 0..len {
            items.push(item(self)?);
        }
        Some(items)
    }

    fn rdata(&mut self) -> Option<Box<[u8]>> {
        let len = self.number()?;
        self.bytes.split_off(..len).map(Box::from)
    }

    fn rrset(&mut self) -> Option<Arc<Rrset>> {
        Some(Arc::new(Rrset {
            name: self.name()?,
            record_type: self.record_type()?,
            ttl: self.number()? as u32,
            data: self.list(Self::rdata)?,
            signatures: self.list(Self::rdata)?,
        }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{a, answer, name, now};

    /// From few labels, so that names are often each other's ancestors.
    fn any_name() -> impl Strategy<Value = Name> {
        let label = prop::sample::select(vec![&b"a"[..], b"*", b"\xff.\0", &[b'x'; 63]]);
        vec(label, 0..4).prop_map(|labels| Name::from_labels(labels).unwrap())
    }

    fn any_section() -> impl Strategy<Value = Vec<Arc<Rrset>>> {
        let records = || vec(vec(any::<u8>(), 0..300).prop_map(Box::from), 0..3);
        let rrset = (any_name(), any::<u16>(), any::<u32>(), records(), records()).prop_map(
            |(name, record_type, ttl, data, signatures)| {
                Arc::new(Rrset { name, record_type: record_type.into(), ttl, data, signatures })
            },
        );
        vec(rrset, 0..3)
    }

    fn any_outcome() -> impl Strategy<Value = Outcome> {
        prop_oneof![
            Just(Outcome::Data),
            any_name().prop_map(|target| Outcome::Alias(target.into())),
            Just(Outcome::Denied(Denial::NoData)),
            Just(Outcome::Denied(Denial::NxDomain)),
            Just(Outcome::YxDomain),
        ]
    }

    proptest! {
        #[test]
        fn unpacking_gives_back_what_was_packed(
            (name, qtype, zone) in (any_name(), any::<u16>(), any_name()),
            (outcome, answer, authority) in (any_outcome(), any_section(), any_section()),
            [is_secure, is_unsigned_delegation, is_made_on_the_spot]: [bool; 3],
        ) {
            let question = Question { name, qtype: qtype.into() };
            let proven = Proven {
                step: Step { question, outcome, answer, authority, lifetime: now().lasting(7) },
                security: if is_secure { Security::Secure } else { Security::Insecure(None) },
                zone: zone.into(),
                is_unsigned_delegation,
                is_made_on_the_spot,
            };
            let unpacked = PackedProven::new(&proven).unwrap().unpack().unwrap();
            prop_assert_eq!(format!("{unpacked:?}"), format!("{proven:?}"));
        }
    }

    #[test]
    fn an_address_takes_under_a_quarter_of_the_memory() {
        let step = answer(a("www.example.com."), []);
        let proven = Proven::new(step, Security::Insecure(None), &name("com.").into());
        let packed = PackedProven::new(&proven).unwrap();
        assert!(4 * packed.heap_size() < Arc::new(proven).heap_size());
    }
}
