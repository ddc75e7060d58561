//! A scenario is plain data: how the resolver is set up, and what happens, step by step.

mod condition;
mod parse;
mod print;
mod shrink;

use std::net::Ipv4Addr;

pub(crate) use self::condition::{Condition, Quirk, Target};
pub(crate) use self::shrink::shrink;
use crate::dns::{Name, Question, Rrset, Type};

/// Everything that decides a run. It prints as text that parses back: see [`crate::check`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scenario {
    pub(crate) mode: Mode,
    pub(crate) steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Iterating,
    /// Iterating, with QNAME minimisation.
    Minimising,
    Forwarding,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Change(Change),
    Servers {
        target: Target,
        condition: Condition,
    },
    Wait {
        seconds: u32,
    },
    /// Queries that are sent at the same moment. With a seed, an attacker is at work meanwhile.
    Ask {
        queries: Vec<Query>,
        tamper: Option<u32>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Query {
    pub(crate) question: Question,
    pub(crate) dnssec_ok: bool,
    pub(crate) checking_disabled: bool,
}

/// What the zones' operators do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Delegate(ZoneSpec),
    /// Adds or replaces an RRset, in the closest zone above its owner.
    Set(RecordSpec),
    Remove {
        owner: Name,
        rtype: Type,
    },
    /// Signs the zone, if it is not signed yet, and has its DS published.
    Sign(Name),
    /// Starts a rollover of the zone's keys.
    Rekey(Name),
    /// The parent drops the delegation. The zone's servers carry on.
    Withdraw(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RecordSpec {
    pub(crate) owner: Name,
    pub(crate) ttl: u32,
    pub(crate) data: Data,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Data {
    A(Ipv4Addr),
    /// So many strings of 250 bytes. Five make a reply too long for UDP.
    Txt(u8),
    Mx(Name),
    Cname(Name),
    Dname(Name),
}

impl Data {
    pub(crate) fn rtype(&self) -> Type {
        match self {
            Self::A(_) => Type::A,
            Self::Txt(_) => Type::TXT,
            Self::Mx(_) => Type::MX,
            Self::Cname(_) => Type::CNAME,
            Self::Dname(_) => Type::DNAME,
        }
    }
}

impl RecordSpec {
    pub(crate) fn rrset(&self) -> Rrset {
        let rdatas = match &self.data {
            Data::A(address) => vec![address.octets().into()],
            // A record for each string, and not in canonical order, which the validator must make.
            Data::Txt(count) => {
                (0..*count).rev().map(|fill| [&[250], &[fill; 250][..]].concat()).collect()
            }
            Data::Mx(exchange) => vec![[&10_u16.to_be_bytes(), &*exchange.wire()].concat()],
            Data::Cname(target) | Data::Dname(target) => vec![target.wire()],
        };
        Rrset { owner: self.owner.clone(), rtype: self.data.rtype(), ttl: self.ttl, rdatas }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ZoneSpec {
    pub(crate) apex: Name,
    pub(crate) signing: Signing,
    /// How the zone denies existence, whenever it is signed. Without this, by NSEC.
    pub(crate) nsec3: Option<Nsec3Params>,
    pub(crate) spare_key: Option<SpareKey>,
    /// The seconds for which a new signature is valid. It is renewed halfway.
    pub(crate) validity: u32,
    pub(crate) servers: u8,
    /// The first server is also the parent's first.
    pub(crate) shares_server: bool,
    /// The zones in which the servers have their names, in turn. If none, in this one.
    pub(crate) hosts_in: Vec<Name>,
    /// Signatures are made for each reply, by a clock that is so many seconds fast.
    pub(crate) clock_ahead: Option<u32>,
    /// A type is denied by a record made for the one name, which lists none of its data.
    pub(crate) has_spot_proofs: bool,
    pub(crate) ttls: Ttls,
}

impl ZoneSpec {
    pub(crate) fn new(apex: Name) -> Self {
        Self {
            apex,
            signing: Signing::Signed,
            nsec3: None,
            spare_key: None,
            validity: 30 * 86_400,
            servers: 1,
            shares_server: false,
            hosts_in: Vec::new(),
            clock_ahead: None,
            has_spot_proofs: false,
            ttls: Ttls::from_fn(|| 3600),
        }
    }

    /// The other zones in which servers have their names. Those servers have no glue.
    pub(crate) fn providers(&self) -> impl Iterator<Item = &Name> {
        self.hosts_in.iter().filter(|home| **home != self.apex)
    }

    pub(crate) fn opts_out(&self) -> bool {
        self.nsec3.is_some_and(|params| params.opt_out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signing {
    Unsigned,
    /// Signed, but with no DS (RFC 4033 §2).
    Island,
    Signed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Nsec3Params {
    pub(crate) salt_len: u8,
    pub(crate) iterations: u16,
    pub(crate) opt_out: bool,
}

/// A key that the DS set names beside the real one, and that signs nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpareKey {
    /// Kept in a safe, and not in the DNSKEY set.
    Standby,
    /// In the DNSKEY set. It is legal (RFC 5702 §2.1), but shorter than validators like.
    Rsa768,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ttls {
    /// Of the NS set and the glue in the parent.
    pub(crate) delegation: u32,
    pub(crate) ds: u32,
    /// Of the zone's own NS set, and its servers' addresses.
    pub(crate) ns: u32,
    pub(crate) dnskey: u32,
    /// Of NSEC and NSEC3 records.
    pub(crate) nsec: u32,
    pub(crate) soa: u32,
    /// The SOA's MINIMUM field.
    pub(crate) minimum: u32,
}

impl Ttls {
    pub(crate) fn from_fn(mut ttl: impl FnMut() -> u32) -> Self {
        Self {
            delegation: ttl(),
            ds: ttl(),
            ns: ttl(),
            dnskey: ttl(),
            nsec: ttl(),
            soa: ttl(),
            minimum: ttl(),
        }
    }

    /// Each with its name in the text form.
    fn named(&mut self) -> [(&'static str, &mut u32); 7] {
        [
            ("delegation", &mut self.delegation),
            ("ds", &mut self.ds),
            ("ns", &mut self.ns),
            ("dnskey", &mut self.dnskey),
            ("nsec", &mut self.nsec),
            ("soa", &mut self.soa),
            ("minimum", &mut self.minimum),
        ]
    }

    /// RFC 2308 §5.
    pub(crate) fn negative(&self) -> u32 {
        self.soa.min(self.minimum)
    }
}
