//! Data that nothing vouches for. It says where to ask, or answers the very question that fetched
//! it, and the validator never relies on it.

use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{Lifetime, Question, Step, WireName};

use super::map::ExpiringMap;
use crate::delegation::Delegation;
use crate::name_key::NameKey;

/// An unchecked answer may be Bogus, so it is soon fetched again (RFC 4035 §4.7).
pub(crate) const MAX_UNCHECKED_TTL: u32 = 30;

pub(crate) struct UncheckedStore {
    pub(crate) delegations: ExpiringMap<NameKey, Arc<Delegation>>,
    pub(crate) server_addresses: ExpiringMap<Question, Vec<IpAddr>>,
    /// Address lookups that have failed, each with the time until it may be tried again.
    pub(crate) failed_lookups: ExpiringMap<Question, Lifetime>,
    /// Names that QNAME minimisation found not to be zone cuts.
    pub(crate) non_cuts: ExpiringMap<NameKey, ()>,
    /// For RRSIG queries, and for clients that set CD.
    pub(crate) steps: ExpiringMap<Question, Arc<Step>>,
}

impl UncheckedStore {
    pub(super) fn new(percent: usize) -> Self {
        Self {
            delegations: ExpiringMap::new(24 * percent),
            server_addresses: ExpiringMap::new(3 * percent),
            failed_lookups: ExpiringMap::new(percent),
            non_cuts: ExpiringMap::new(2 * percent),
            steps: ExpiringMap::new(percent),
        }
    }

    pub(super) fn flush(&self, top: &Name) {
        let wire = WireName::of(top);
        self.delegations.discard(|zone| zone.is_at_or_below(&wire));
        self.server_addresses.discard(|question| top.zone_of(&question.name));
        self.failed_lookups.discard(|_| true);
        self.non_cuts.discard(|name| name.is_at_or_below(&wire));
        self.steps.discard(|question| top.zone_of(&question.name));
    }

    pub(super) fn bytes(&self) -> usize {
        let routes = self.delegations.bytes() + self.server_addresses.bytes();
        routes + self.failed_lookups.bytes() + self.non_cuts.bytes() + self.steps.bytes()
    }
}
