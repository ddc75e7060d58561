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
    pub tampered_replies: u64,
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
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { secure, insecure, servfail, nxdomain, upstream_queries, tampered_replies } =
            self;
        write!(
            f,
            "{} queries ({secure} Secure, {insecure} Insecure, {servfail} SERVFAIL; \
             {nxdomain} NXDOMAIN), {upstream_queries} upstream queries, \
             {tampered_replies} tampered replies",
            self.queries()
        )
    }
}
