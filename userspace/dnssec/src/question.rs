//! A name and a type. The class is always IN.

use std::fmt;

use hickory_proto::rr::{Name, RecordType};

use crate::HeapSize;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: Name,
    pub qtype: RecordType,
}

impl Question {
    pub fn new(name: &Name, qtype: RecordType) -> Self {
        Self { name: name.clone(), qtype }
    }

    /// A name in the zone that holds the answer. A DS record lies on the parent's side of its cut.
    pub fn holder(&self) -> Name {
        if self.qtype == RecordType::DS { self.name.base_name() } else { self.name.clone() }
    }

    /// Whether an alias leads on, or is itself the answer (RFC 1034 §4.3.2).
    pub fn follows_aliases(&self) -> bool {
        !matches!(self.qtype, RecordType::CNAME | RecordType::ANY)
    }

    /// Whether records of this type may stand beside a CNAME (RFC 4035 §2.5).
    pub fn may_stand_beside_cname(&self) -> bool {
        matches!(self.qtype, RecordType::RRSIG | RecordType::NSEC | RecordType::KEY)
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name.to_ascii(), self.qtype)
    }
}

impl HeapSize for Question {
    fn heap_size(&self) -> usize {
        self.name.heap_size()
    }
}
