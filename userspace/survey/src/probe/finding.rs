//! What the probe found of one resolver, and what that means.

use std::net::SocketAddr;

use rootsentry_sentinel::{Class, Triplet};
use serde::{Serialize, Serializer};

use super::node::{self, Node};
use crate::stub::{Server, Url};

/// What a name got, over all the times that it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    Address,
    ServFail,
    Mixed,
}

impl Answer {
    pub(super) fn and(self, other: Self) -> Self {
        if self == other { self } else { Self::Mixed }
    }

    pub(super) fn is_address(self) -> Option<bool> {
        (self != Self::Mixed).then_some(self == Self::Address)
    }
}

/// Why a resolver has no class.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProblemKind {
    Timeout,
    Unreachable,
    Refused,
    /// The test zone itself gets SERVFAIL.
    Failing,
    BrokenControl,
}

impl ProblemKind {
    pub(super) fn saying(self, message: impl Into<String>) -> Problem {
        Problem { kind: self, message: message.into() }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct KeyFinding {
    pub key_tag: u16,
    pub class: Class,
    pub is_ta: Answer,
    pub not_ta: Answer,
    pub bogus: Answer,
}

impl KeyFinding {
    pub(super) fn new(key_tag: u16, [is_ta, not_ta, bogus]: [Answer; 3]) -> Self {
        let class = match [is_ta, not_ta, bogus].map(Answer::is_address) {
            [Some(is_ta), Some(not_ta), Some(bogus)] => Class::of(is_ta, not_ta, bogus),
            _ => Class::Other,
        };
        Self { key_tag, class, is_ta, not_ta, bogus }
    }

    pub(super) fn advice(&self) -> String {
        let tag = self.key_tag;
        match self.class {
            Class::Vnew => format!("It trusts key {tag}, so there is nothing to do."),
            Class::Vold => format!(
                "It does not trust key {tag}, and fails while only that key signs the root; update its trust anchors."
            ),
            Class::Vind => "It validates but will not say what it trusts; read its anchor file, or put `rootsentry filter` in front.".into(),
            Class::NonV => "It does not validate, so no rollover affects it; turn DNSSEC validation on to be protected.".into(),
            Class::Other if [self.is_ta, self.not_ta, self.bogus].contains(&Answer::Mixed) => {
                "It gives different answers to one query, like a farm whose members disagree; probe each member.".into()
            }
            Class::Other => "Its answers fit no class, as when it and its forwarder trust different keys; probe the forwarder.".into(),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// [`Server::NO_ADDRESS`] if the host of `url` could not be looked up.
    #[serde(serialize_with = "address_or_null")]
    pub address: SocketAddr,
    /// `None` if it was asked in clear text.
    pub url: Option<String>,
    /// For the last of `keys`. `None` when there is an `error`.
    pub class: Option<Class>,
    pub keys: Vec<KeyFinding>,
    pub error: Option<Problem>,
    /// What this means, and what to do.
    pub advice: String,
    /// It validates only for clients that set AD or DO, and the classes are what those get.
    pub validates_on_request: bool,
    /// The revoked keys that it says it trusts, by their unrevoked tags.
    pub trusts_revoked: Vec<u16>,
    /// The machines behind the address that gave their names.
    pub nodes: Vec<Node>,
    /// Its own answers to the queries of §4.3.
    #[serde(skip)]
    pub(super) triplet: Option<Triplet>,
}

impl Finding {
    pub(super) fn new(
        address: SocketAddr,
        url: Option<&Url>,
        keys: Result<Vec<KeyFinding>, Problem>,
        nodes: Vec<Node>,
        triplet: Option<Triplet>,
        validates_on_request: bool,
    ) -> Self {
        let (error, keys) = (keys.as_ref().err().cloned(), keys.unwrap_or_default());
        let advice = error.as_ref().map(|problem| problem.message.clone());
        let advice = advice.or(keys.last().map(KeyFinding::advice)).unwrap_or_default();
        let mut finding = Self {
            address,
            url: url.map(Url::to_string),
            class: keys.last().map(|key| key.class),
            keys,
            error,
            advice: String::new(),
            validates_on_request,
            trusts_revoked: Vec::new(),
            nodes,
            triplet,
        };
        finding.advise(advice);
        finding
    }

    /// Its URL, or else its address.
    pub fn resolver(&self) -> String {
        self.url.clone().unwrap_or_else(|| self.address.to_string())
    }

    pub(super) fn advise(&mut self, advice: String) {
        self.advice = match node::disagreement(&self.nodes) {
            // This says more than the advice for a resolver that fits no class.
            Some(disagreement) if self.class == Some(Class::Other) => disagreement,
            Some(disagreement) => format!("{advice} {disagreement}"),
            None => advice,
        };
        if self.validates_on_request {
            self.advice += " It validates only on request, for clients that set AD or DO, like PowerDNS with dnssec=process; dnssec=validate protects the others too.";
        }
    }
}

fn address_or_null<S: Serializer>(address: &SocketAddr, serializer: S) -> Result<S::Ok, S::Error> {
    Some(address).filter(|&&address| address != Server::NO_ADDRESS).serialize(serializer)
}
