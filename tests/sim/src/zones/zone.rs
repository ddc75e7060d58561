//! One version of one zone: all that would be in its file, but for the signatures.

use std::collections::BTreeMap;

use crate::dns::{Name, Rrset, Type};
use crate::scenario::ZoneSpec;

/// The RRsets of one name. An empty non-terminal has none.
pub(crate) type Node = BTreeMap<Type, Rrset>;

#[derive(PartialEq, Eq)]
pub(crate) struct Zone {
    pub(crate) spec: ZoneSpec,
    /// Which keys sign it, if any do.
    pub(super) signing_generation: Option<u32>,
    /// Every name that exists (RFC 4592 §2.2), zone cuts included.
    pub(crate) nodes: BTreeMap<Name, Node>,
    /// The addresses of children's servers, where those lie below the cut.
    pub(crate) glue: Vec<Rrset>,
    /// The NSEC or NSEC3 records, by their place in the chain.
    pub(super) denial_chain: BTreeMap<Vec<u8>, Rrset>,
}

impl Zone {
    pub(crate) fn apex(&self) -> &Name {
        &self.spec.apex
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.signing_generation.is_some()
    }

    pub(crate) fn rrset(&self, owner: &Name, rtype: Type) -> Option<&Rrset> {
        self.nodes.get(owner)?.get(&rtype)
    }

    /// Whether a child zone begins at `name`.
    pub(crate) fn is_cut(&self, name: &Name) -> bool {
        name != self.apex() && self.rrset(name, Type::NS).is_some()
    }

    pub(crate) fn is_unsigned_cut(&self, name: &Name) -> bool {
        self.is_cut(name) && self.rrset(name, Type::DS).is_none()
    }

    /// Adds an RRset, and the empty non-terminals above it.
    pub(super) fn insert(&mut self, rrset: Rrset) {
        for name in rrset.owner.lineage().skip(self.apex().depth()) {
            self.nodes.entry(name).or_default();
        }
        self.nodes.entry(rrset.owner.clone()).or_default().insert(rrset.rtype, rrset);
    }
}
