//! When each record that the resolver has been sent runs out, by its TTL and by its signature.

use std::collections::HashMap;

use super::{ROUNDING, SIGNATURE_SKEW};
use crate::dns::{Message, Name, Record, Time, Type};

#[derive(Default)]
pub(crate) struct Ledger(HashMap<(Name, Type, Vec<u8>), Expiry>);

/// The latest, over all the times that the record was sent.
#[derive(Clone, Copy, Default)]
struct Expiry {
    by_ttl: Time,
    /// By the RRSIG's original TTL and expiration (RFC 4035 §5.3.3).
    by_signature: Time,
}

impl Expiry {
    fn max(self, other: Self) -> Self {
        Self {
            by_ttl: self.by_ttl.max(other.by_ttl),
            by_signature: self.by_signature.max(other.by_signature),
        }
    }
}

impl Ledger {
    pub(crate) fn note(&mut self, reply: &Message, now: Time) {
        for record in reply.records() {
            let by_ttl = now.saturating_add(record.ttl);
            self.extend(&record.owner, record, Expiry { by_ttl, by_signature: 0 });
            let rrset = reply.records().filter(|other| other.goes_with(record));
            for rrsig in rrset.filter_map(Record::rrsig) {
                let expiration = rrsig.expiration.saturating_add(SIGNATURE_SKEW);
                let by_signature = expiration.min(now.saturating_add(rrsig.original_ttl));
                // An expansion reveals its wildcard, which may then answer for other names.
                let signed_owner = if rrsig.labels < record.owner.depth() {
                    record.owner.ancestor(rrsig.labels).wildcard()
                } else {
                    record.owner.clone()
                };
                self.extend(&signed_owner, record, Expiry { by_ttl, by_signature });
            }
        }
    }

    fn extend(&mut self, owner: &Name, record: &Record, expiry: Expiry) {
        let known = self.0.entry((owner.clone(), record.rtype, record.rdata.clone())).or_default();
        *known = known.max(expiry);
    }

    fn expiry(&self, record: &Record) -> Expiry {
        let parent = record.owner.parent();
        let sources = parent.lineage().map(|name| name.wildcard()).chain([record.owner.clone()]);
        let known =
            sources.filter_map(|name| self.0.get(&(name, record.rtype, record.rdata.clone())));
        known.copied().fold(Expiry::default(), Expiry::max)
    }

    /// Finds a record of `reply` whose TTL is more than was left of it at `answered_at`. One that
    /// ran out while the client waited may still be given, with a TTL of 0.
    pub(super) fn check(
        &self,
        reply: &Message,
        asked_at: Time,
        answered_at: Time,
    ) -> Result<(), String> {
        for record in reply.records() {
            // The CNAME that goes with a DNAME may be the resolver's own work.
            let is_its_dname =
                |other: &&Record| other.rtype == Type::DNAME && record.owner.is_below(&other.owner);
            let dname =
                reply.answer.iter().filter(is_its_dname).filter(|_| record.rtype == Type::CNAME);
            let expiry = dname.map(|dname| self.expiry(dname)).reduce(Expiry::max);
            let Expiry { by_ttl, by_signature } = expiry.unwrap_or_else(|| self.expiry(record));

            let end = if reply.authentic_data { by_ttl.min(by_signature) } else { by_ttl };
            let now = if record.ttl == 0 { asked_at } else { answered_at };
            if now.saturating_add(record.ttl) > end.saturating_add(ROUNDING) {
                return Err(match end.checked_sub(now) {
                    Some(left) => format!("only {left} s are left of {record}"),
                    None => format!("{record} has expired, or came by an expired delegation"),
                });
            }
        }
        Ok(())
    }
}
