//! Counts what happened, to show that a run which broke no law did put them to the test.

use std::fmt;
use std::ops::AddAssign;

use crate::dns::{Message, Rcode};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Replies with AD.
    pub secure: u64,
    /// Replies without, other than SERVFAIL.
    pub insecure: u64,
    pub servfail: u64,
    /// Each of these is also Secure or Insecure.
    pub nxdomain: u64,
    pub upstream_queries: u64,
    /// Upstream queries that were lost, or that met a silent server.
    pub unanswered_queries: u64,
    pub tampered_replies: u64,
    /// Client queries to which the fourth law promised an answer.
    pub promised: u64,
    /// Those of them that were for the next name in a zone.
    pub promised_without_retry: u64,
    /// Client queries on a troubled network to which it promised nothing.
    pub not_promised: u64,
    /// Client queries that were answered only after a retry.
    pub retried: u64,
}

impl Tally {
    /// The client queries that were asked.
    pub fn queries(&self) -> u64 {
        self.secure + self.insecure + self.servfail
    }

    pub(crate) fn count(&mut self, reply: &Message) {
        match reply.rcode {
            Rcode::SERVFAIL => self.servfail += 1,
            _ if reply.authentic_data => self.secure += 1,
            _ => self.insecure += 1,
        }
        self.nxdomain += u64::from(reply.rcode == Rcode::NXDOMAIN);
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.secure += other.secure;
        self.insecure += other.insecure;
        self.servfail += other.servfail;
        self.nxdomain += other.nxdomain;
        self.upstream_queries += other.upstream_queries;
        self.tampered_replies += other.tampered_replies;
        self.unanswered_queries += other.unanswered_queries;
        self.promised += other.promised;
        self.promised_without_retry += other.promised_without_retry;
        self.not_promised += other.not_promised;
        self.retried += other.retried;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { secure, insecure, servfail, nxdomain, .. } = self;
        let Self { upstream_queries, unanswered_queries, tampered_replies, .. } = self;
        let Self { promised, promised_without_retry, not_promised, retried, .. } = self;
        write!(
            f,
            "{} queries ({secure} Secure, {insecure} Insecure, {servfail} SERVFAIL; \
             {nxdomain} NXDOMAIN), {upstream_queries} upstream queries \
             ({unanswered_queries} unanswered), {tampered_replies} tampered replies; \
             on troubled networks {promised} queries were promised an answer \
             ({promised_without_retry} without a retry), {not_promised} were not, \
             and {retried} needed a retry",
            self.queries()
        )
    }
}
