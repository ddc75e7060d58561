//! The fourth law: which queries are promised an answer, and how soon.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::evidence::Evidence;
use super::oracle::{self, Outcome};
use super::{Judge, Law, MAX_ALIASES, Violation};
use crate::client::{STUB_INTERVAL, STUB_TRIES};
use crate::dns::{Name, Question, Type};
use crate::internet::{FORWARDER, Links};
use crate::zones::Registration;

/// Answers resume within this time of the end of an outage.
const RECOVERY: Duration = Duration::from_secs(2);
/// The [`super::Toll`] up to which a stub must get its answer: what fits in any one of its tries.
const MAX_TOLL: Duration = Duration::from_millis(4400);
/// The same for an answer to the first try. The rest of that try is the resolver's to spend.
const MAX_TOLL_WITHOUT_RETRY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Promise {
    /// An answer before the stub gives up.
    WithRetries,
    /// An answer before it asks again.
    WithoutRetry,
}

impl Promise {
    /// `answered_after` counts from the first try.
    pub(crate) fn check(self, answered_after: Option<Duration>) -> Result<(), Violation> {
        let limit = match self {
            Self::WithRetries => STUB_INTERVAL * STUB_TRIES,
            Self::WithoutRetry => STUB_INTERVAL,
        };
        let outcome = match answered_after {
            Some(time) if time < limit => return Ok(()),
            Some(time) => format!("it took {time:?}"),
            None => "every try failed".into(),
        };
        let reason = format!("expected an answer within {limit:?}, but {outcome}");
        Err(Violation { law: Law::Availability, reason })
    }
}

/// The circumstances of one step's queries.
pub(crate) struct Availability<'a> {
    pub(crate) judge: &'a Judge<'a>,
    pub(crate) links: &'a Links,
    pub(crate) is_forwarding: bool,
    /// Since the start of the run.
    pub(crate) asked_at: Duration,
    pub(crate) toll: Duration,
    /// The zones from which the step just before this one fetched its answers.
    pub(crate) fresh_zones: &'a BTreeSet<Name>,
}

impl Availability<'_> {
    /// A question that `has_just_failed` is no next name: its failure may still be cached.
    pub(crate) fn promise(&self, question: &Question, has_just_failed: bool) -> Option<Promise> {
        if self.judge.excuses_failure(question) {
            return None;
        }
        let zones = self.zones(question);
        let works_from = |time| {
            (!self.is_forwarding || self.works(FORWARDER, question.qtype, time))
                && zones.iter().all(|zone| self.can_reach(zone, question.qtype, time))
        };
        if self.toll <= MAX_TOLL_WITHOUT_RETRY
            && !has_just_failed
            && zones.is_subset(self.fresh_zones)
            && works_from(self.asked_at.saturating_sub(RECOVERY))
        {
            return Some(Promise::WithoutRetry);
        }
        // An outage may go on into the first try, if it is over in good time for the second.
        let is_promised =
            self.toll <= MAX_TOLL && works_from(self.asked_at + STUB_INTERVAL - RECOVERY);
        is_promised.then_some(Promise::WithRetries)
    }

    /// The zones that hold the name, and whatever aliases it may lead through.
    pub(crate) fn zones(&self, question: &Question) -> BTreeSet<Name> {
        let evidence = self.judge.evidence(self.judge.asked_at, false);
        let registry = &self.judge.history.registry;
        let holders = alias_closure(evidence, question).into_iter().map(|link| link.holder());
        holders.filter_map(|name| Some(registry.closest(&name)?.spec.apex.clone())).collect()
    }

    /// Whether each zone from the root down to `name` has a working server.
    fn can_reach(&self, name: &Name, qtype: Type, time: Duration) -> bool {
        let mut path = self.judge.history.registry.path(name);
        path.all(|zone| self.has_working_server(zone, qtype, time))
    }

    /// A server without glue is of use only if its address can be looked up. That recursion ends,
    /// since servers are named in zones that are older than their own.
    fn has_working_server(&self, zone: &Registration, qtype: Type, time: Duration) -> bool {
        zone.hosts().any(|(host, address)| {
            self.works(address, qtype, time)
                && (zone.has_glue_for(&host) || self.can_reach(&host, Type::A, time))
        })
    }

    fn works(&self, server: Ipv4Addr, qtype: Type, time: Duration) -> bool {
        // Beside the client's question come minimised ones, and those for the chain of trust.
        let qtypes = [qtype, Type::A, Type::NS, Type::DS, Type::DNSKEY];
        qtypes.into_iter().all(|qtype| self.links.is_up_from(server, qtype, time))
    }
}

/// `question`, and the same of every name that it may be an alias for.
fn alias_closure(evidence: Evidence<'_>, question: &Question) -> Vec<Question> {
    let mut all = vec![question.clone()];
    let mut followed = 0;
    for _ in 0..MAX_ALIASES {
        let links: Vec<_> =
            all[followed..].iter().flat_map(|from| oracle::links(evidence, from)).collect();
        followed = all.len();
        for link in links {
            let Outcome::Alias(name) = link.outcome else { continue };
            let target = Question { name, qtype: question.qtype };
            if !all.contains(&target) {
                all.push(target);
            }
        }
    }
    all
}
