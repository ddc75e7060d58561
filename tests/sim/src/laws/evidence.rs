//! How long a resolver may go on believing what is no longer so, and what that means for the zone
//! cuts above a name.

use std::net::Ipv4Addr;

use super::{DEADLINE, FAILURE_TTL, ROUNDING, SIGNATURE_SKEW};
use crate::dns::{FOREVER, Name, Time, Type};
use crate::scenario::ZoneSpec;
use crate::zones::{History, Registration, Registry, expiration};

/// A resolution that began just in time may take this long to finish, with rounding.
pub(crate) fn grace(is_troubled: bool) -> u32 {
    ROUNDING + if is_troubled { DEADLINE } else { 1 }
}

#[derive(Clone, Copy)]
pub(super) struct Evidence<'a> {
    pub(super) history: &'a History,
    pub(super) at: Time,
    pub(super) grace: u32,
    /// Once a reply has been tampered with, anything in the caches may be a replay.
    pub(super) attacked: bool,
    /// The reply has AD, so it rests on proofs.
    pub(super) validated: bool,
}

/// A zone at or above a name.
pub(super) struct Enclosing<'a> {
    pub(super) spec: &'a ZoneSpec,
    /// Until when the delegations down to it may be followed.
    pub(super) reachable_until: Time,
    /// Every cut down to it has a DS.
    pub(super) has_chain_of_trust: bool,
}

/// The way from the root to a name.
pub(super) struct Path<'a> {
    pub(super) zones: Vec<Enclosing<'a>>,
    /// A proof that some cut has no DS may still be believed.
    pub(super) may_be_insecure: bool,
    /// A cut has just come or gone, so a parent and its child may rightly be found to disagree.
    pub(super) may_fail: bool,
}

impl<'a> Evidence<'a> {
    /// The end of a record that `zone` served until `last_served`. An attacker can keep it alive
    /// for as long as its signature is valid.
    fn end(&self, zone: &ZoneSpec, last_served: Time, ttl: u32) -> Time {
        if self.attacked {
            expiration(zone, last_served).saturating_add(SIGNATURE_SKEW)
        } else {
            last_served.saturating_add(ttl)
        }
    }

    pub(super) fn is_live(&self, zone: &ZoneSpec, last_served: Time, ttl: u32) -> bool {
        self.at <= self.end(zone, last_served, ttl).saturating_add(ROUNDING)
    }

    pub(super) fn path(&self, name: &Name) -> Path<'a> {
        let mut path = Path { zones: Vec::new(), may_be_insecure: false, may_fail: false };
        let mut above: Option<&Registration> = None;
        let mut reachable_until = FOREVER;
        let mut has_chain_of_trust = true;
        for zone in self.history.registry.path(name) {
            if let Some(parent) = above.replace(zone) {
                let last_proof = last_proof_of_no_ds(parent, zone).min(reachable_until);
                path.may_be_insecure |=
                    self.is_live(&parent.spec, last_proof, parent.spec.ttls.nsec);
                path.may_fail |= self.is_unsettled(parent, zone);
                let end = self.end(&parent.spec, zone.withdrawn_at, zone.spec.ttls.delegation);
                reachable_until = reachable_until.min(end.saturating_add(self.grace));
                has_chain_of_trust &= self.has_had_ds(parent, zone);
            }
            path.zones.push(Enclosing { spec: &zone.spec, reachable_until, has_chain_of_trust });
        }
        path
    }

    fn has_had_ds(&self, parent: &Registration, child: &Registration) -> bool {
        let mut versions = self.history.versions(&parent.spec.apex).iter();
        versions.any(|version| version.zone.rrset(&child.spec.apex, Type::DS).is_some())
    }

    fn is_unsettled(&self, parent: &Registration, child: &Registration) -> bool {
        let is_recent = |event: Time, ttl: u32| {
            event != FOREVER && self.at <= event + ttl + self.grace + FAILURE_TTL
        };
        is_recent(child.withdrawn_at, child.spec.ttls.delegation)
            || is_recent(child.delegated_at, parent.longest_ttl)
    }
}

/// The last moment at which `parent` gives a proof that lets `child` be taken for unsigned.
fn last_proof_of_no_ds(parent: &Registration, child: &Registration) -> Time {
    // The name falls back into an opt-out span, where any unsigned zone may be (RFC 5155 §6).
    if child.is_withdrawn() && parent.spec.opts_out() {
        FOREVER
    } else {
        child.ds_at.min(child.withdrawn_at)
    }
}

/// Whether every delegation that led to `server` has been withdrawn, and has expired.
pub(crate) fn is_cut_off(registry: &Registry, server: Ipv4Addr, now: Time, grace: u32) -> bool {
    let has_expired = |zone: &Registration| {
        now > zone.withdrawn_at.saturating_add(zone.spec.ttls.delegation + grace)
    };
    // Any other zones of a server lie below its first.
    let first = registry.zones().find(|zone| zone.servers.contains(&server));
    first.is_some_and(|zone| registry.path(&zone.spec.apex).any(has_expired))
}
