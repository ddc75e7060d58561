//! A name as the key of a table.

use std::borrow::Borrow;
use std::sync::Arc;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{ALLOCATION_OVERHEAD, HeapSize, WireName};

/// The bytes of a [`WireName`], by which the table can also be searched.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NameKey(Arc<[u8]>);

impl NameKey {
    pub(crate) fn of(name: &Name) -> Self {
        Self(WireName::of(name).bytes().into())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn is_at_or_below(&self, top: &WireName) -> bool {
        WireName::ancestors_of(&self.0).any(|ancestor| ancestor == top.bytes())
    }
}

impl Borrow<[u8]> for NameKey {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl HeapSize for NameKey {
    fn heap_size(&self) -> usize {
        2 * size_of::<usize>() + self.0.len() + ALLOCATION_OVERHEAD
    }
}
