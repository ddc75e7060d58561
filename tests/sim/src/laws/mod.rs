//! The four laws, and the judging of a reply by them.
//!
//! The `oracle` works out from the zones' history what each name may say, `matching` finds a chain
//! of such statements that accounts for the reply, and the `ledger` checks the reply's TTLs.
//! `availability` says which queries must be answered though servers are slow, lossy or silent.

mod availability;
mod evidence;
mod ledger;
mod matching;
mod oracle;
#[cfg(test)]
mod tests;
mod toll;

use std::fmt;

pub(crate) use self::availability::{Availability, Promise};
use self::evidence::Evidence;
pub(crate) use self::evidence::{grace, is_cut_off};
pub(crate) use self::ledger::Ledger;
use self::matching::Matcher;
pub(crate) use self::toll::Toll;
use crate::dns::{Message, Question, Rcode, START, Time, Type};
use crate::scenario::Query;
use crate::zones::History;

/// The seconds for which the resolver may honour a signature that has expired.
const SIGNATURE_SKEW: u32 = 0;
/// The seconds for which the resolver remembers a failure.
const FAILURE_TTL: u32 = 5;
/// The seconds that the resolver may take over a client query.
const DEADLINE: u32 = 10;
/// A TTL is rounded to whole seconds, and so are the times that it is compared with.
const ROUNDING: u32 = 1;
const MAX_ALIASES: usize = 16;
/// What the resolver will spend on one client query.
pub(crate) const MAX_UPSTREAM_QUERIES: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Law {
    /// With honest servers the answer is the true one, whatever was asked before.
    Truth,
    /// Whatever the network does, a name under an unbroken chain of trust gets what its zone
    /// signed, or SERVFAIL.
    Integrity,
    /// Nothing is served, and no proof or delegation relied on, past its TTL or its signature.
    Freshness,
    /// If each zone on the path has one working server, a client that retries as a stub does gets
    /// its answer, and the next name in that zone needs no retry.
    Availability,
}

impl fmt::Display for Law {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Truth => "law 1 (the true answer)",
            Self::Integrity => "law 2 (signed data or SERVFAIL)",
            Self::Freshness => "law 3 (nothing past its time)",
            Self::Availability => "law 4 (one working server is enough)",
        })
    }
}

#[derive(Debug)]
pub(crate) struct Violation {
    pub(crate) law: Law,
    pub(crate) reason: String,
}

pub(crate) struct Judge<'a> {
    pub(crate) history: &'a History,
    pub(crate) ledger: &'a Ledger,
    /// Some reply has been tampered with, at any time in this run.
    pub(crate) attacked: bool,
    /// Some server has been given a condition, so SERVFAIL is for the fourth law to judge.
    pub(crate) is_troubled: bool,
    /// When the query was first sent. What was good then may be used for all of its resolution.
    pub(crate) asked_at: Time,
    /// When the resolver last spent all the upstream queries that it may.
    pub(crate) exhausted_at: Option<Time>,
}

impl Judge<'_> {
    fn evidence(&self, at: Time, validated: bool) -> Evidence<'_> {
        let grace = grace(self.is_troubled);
        Evidence { history: self.history, at, grace, attacked: self.attacked, validated }
    }

    /// Whether SERVFAIL can be right, however well the servers work.
    fn excuses_failure(&self, question: &Question) -> bool {
        let is_exhausted =
            self.exhausted_at.is_some_and(|at| self.asked_at <= at + FAILURE_TTL + ROUNDING);
        let matcher = Matcher {
            evidence: self.evidence(self.asked_at, false),
            reply: &Message::query(question.clone()),
            is_unvalidated: false,
        };
        self.attacked || is_exhausted || matcher.may_fail()
    }

    /// By the first three laws.
    pub(crate) fn judge(
        &self,
        query: &Query,
        reply: &Message,
        answered_at: Time,
    ) -> Result<(), Violation> {
        let attacked = self.attacked;
        let law = if attacked { Law::Integrity } else { Law::Truth };
        let is_unvalidated = query.checking_disabled || query.question.qtype == Type::RRSIG;
        let matcher = |at| Matcher {
            evidence: self.evidence(at, reply.authentic_data),
            reply,
            is_unvalidated,
        };
        let present = matcher(self.asked_at);

        if reply.rcode == Rcode::SERVFAIL {
            let is_excused = self.is_troubled || self.excuses_failure(&query.question);
            if !reply.answer.is_empty() || !is_excused {
                return Err(Violation { law, reason: format!("expected {}", present.expected()) });
            }
            return Ok(());
        }
        let is_unprotected = attacked && is_unvalidated && !reply.authentic_data;
        if !is_unprotected && !present.accounts_for_reply() {
            // Seen from the start of the run, nothing has expired.
            let was_true = matcher(START).accounts_for_reply();
            let law = if was_true { Law::Freshness } else { law };
            return Err(Violation { law, reason: format!("expected {}", present.expected()) });
        }
        let ttls = self.ledger.check(reply, self.asked_at, answered_at);
        ttls.map_err(|reason| Violation { law: Law::Freshness, reason })
    }
}
