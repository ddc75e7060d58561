//! A name and a type. The class is always IN.

use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};

use hickory_proto::rr::{Name, RecordType};

use crate::{HeapSize, WireName, names};

#[derive(Clone, Debug, Eq)]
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
        self.borrowed_holder().into_owned()
    }

    /// The same, without a copy if it is the question's own name.
    #[inline]
    pub fn borrowed_holder(&self) -> Cow<'_, Name> {
        match self.qtype {
            RecordType::DS => Cow::Owned(names::parent(&self.name)),
            _ => Cow::Borrowed(&self.name),
        }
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

impl PartialEq for Question {
    fn eq(&self, other: &Self) -> bool {
        self.qtype == other.qtype && names::are_equal(&self.name, &other.name)
    }
}

impl Hash for Question {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(WireName::of(&self.name).bytes());
        state.write_u16(self.qtype.into());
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
