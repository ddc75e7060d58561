//! One line of a trace.

use std::net::SocketAddr;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// From the start of the trace. For a query, this is when it was sent.
    pub at: Duration,
    pub kind: Kind,
    pub name: Name,
    /// `None` if it is about a whole zone.
    pub qtype: Option<RecordType>,
    pub exchange: Option<Exchange>,
    /// Those of the anchors, DS records or keys that it is about.
    pub key_tags: Vec<u16>,
    /// What happened, for a person.
    pub text: String,
}

impl Event {
    pub fn new(kind: Kind, name: &Name, qtype: Option<RecordType>, text: String) -> Self {
        let name = name.clone();
        Self { at: Duration::ZERO, kind, name, qtype, exchange: None, key_tags: Vec::new(), text }
    }
}

/// A query to one server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exchange {
    pub server: SocketAddr,
    /// `udp`, `tcp` or `tls`.
    pub transport: &'static str,
    /// Until the reply, the error or the time-out. `None` if nobody waited for any of them.
    pub time: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    // Where an answer is sought.
    Local,
    Route,
    // What came of a query.
    Referral,
    Answer,
    Denial,
    Truncated,
    Lame,
    Error,
    Timeout,
    Unused,
    Signal,
    // The chain of trust, and its verdicts.
    Anchor,
    Ds,
    Dnskey,
    Secure,
    Insecure,
    Bogus,
    Failure,
    // What is done to a finished answer.
    Sentinel,
    Policy,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Route => "route",
            Self::Referral => "referral",
            Self::Answer => "answer",
            Self::Denial => "denial",
            Self::Truncated => "truncated",
            Self::Lame => "lame",
            Self::Error => "error",
            Self::Timeout => "timeout",
            Self::Unused => "unused",
            Self::Signal => "signal",
            Self::Anchor => "anchor",
            Self::Ds => "ds",
            Self::Dnskey => "dnskey",
            Self::Secure => "secure",
            Self::Insecure => "insecure",
            Self::Bogus => "bogus",
            Self::Failure => "failure",
            Self::Sentinel => "sentinel",
            Self::Policy => "policy",
        }
    }
}
