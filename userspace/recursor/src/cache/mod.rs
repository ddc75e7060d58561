//! What resolutions share. Proven and unchecked data are kept apart, and each store has a share of
//! the memory limit.

mod map;
mod nsecs;
mod proven;
mod steps;
mod unchecked;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{HeapSize, Question};

use self::map::ExpiringMap;
use self::proven::ProvenCache;
pub(crate) use self::unchecked::MAX_UNCHECKED_TTL;
use self::unchecked::UncheckedStore;
use crate::failure::Failure;

/// Why a question is asked. The same reply can fail for one purpose and do for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Client,
    /// To learn from its DS records whether a name is a signed zone.
    Cut,
    /// To get the keys of a signed zone.
    Keys,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fetch {
    pub(crate) question: Question,
    pub(crate) purpose: Purpose,
}

impl HeapSize for Fetch {
    fn heap_size(&self) -> usize {
        self.question.heap_size()
    }
}

pub(crate) struct Caches {
    pub(crate) proven: ProvenCache,
    pub(crate) unchecked: UncheckedStore,
    pub(crate) failures: ExpiringMap<Fetch, Failure>,
    /// Questions that have lately been given a stale answer.
    pub(crate) served_stale: ExpiringMap<Question, ()>,
}

impl Caches {
    pub(crate) fn new(bytes: usize) -> Self {
        let percent = bytes / 100;
        Self {
            proven: ProvenCache::new(percent),
            unchecked: UncheckedStore::new(percent),
            failures: ExpiringMap::new(percent),
            served_stale: ExpiringMap::new(percent),
        }
    }

    pub(crate) fn flush(&self, top: &Name) {
        self.proven.flush(top);
        self.unchecked.flush(top);
        self.failures.discard(|_| true);
    }

    pub(crate) fn bytes(&self) -> usize {
        self.proven.bytes()
            + self.unchecked.bytes()
            + self.failures.bytes()
            + self.served_stale.bytes()
    }
}
