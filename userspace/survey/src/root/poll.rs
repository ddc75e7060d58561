//! Gets the root's DNSKEY set through resolvers, any of which may fail, lag behind or lie.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use futures_util::{StreamExt, stream};
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, RRSIG};
use hickory_proto::dnssec::{PublicKey, Verifier};
use hickory_proto::op::Edns;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType, SerialNumber};
use jiff::Timestamp;
use rootsentry_anchors::Dnskey;
use serde::Serialize;

use super::RootKeys;
use super::phase::named;
use crate::stub::{self, Server, Session, Stub};

/// A long list is asked only until this many have given a set.
const ENOUGH_SETS: usize = 100;
/// The most keys, and the most signatures, in a set. Each costs checks and queries.
const MAX_RECORDS: usize = 16;
const MAX_NAMED_RESOLVERS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    Live,
    BuiltIn,
}

/// The root's keys, and how they came to be known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RootView {
    #[serde(flatten)]
    pub keys: RootKeys,
    pub source: Source,
    /// The resolvers whose sets say something else.
    pub dissenters: Vec<SocketAddr>,
}

#[derive(Clone, Copy)]
pub struct Poll<'a> {
    pub resolvers: &'a [SocketAddr],
    pub stub: Stub,
    pub concurrency: usize,
    /// As for [`RootKeys::of`].
    pub elders: &'a [u16],
}

impl Poll<'_> {
    /// Takes what most resolvers show, or the built-in keys if none shows a usable set.
    pub async fn run(self, now: Timestamp) -> RootView {
        self.run_with(&[], now).await
    }

    /// Like [`Self::run`], but also asks `servers`, which may be encrypted.
    pub async fn run_with(self, servers: &[Server], now: Timestamp) -> RootView {
        let own = Server::each_of(self.resolvers);
        let asks = own.iter().chain(servers).map(|server| self.ask(server, now));
        let sets = stream::iter(asks).buffer_unordered(self.concurrency);
        let sets = sets.filter_map(std::future::ready).take(ENOUGH_SETS);
        RootView::by_majority(sets.collect().await, now)
    }

    async fn ask(self, server: &Server, now: Timestamp) -> Option<(SocketAddr, RootKeys)> {
        let mut query = stub::query(&Name::root(), RecordType::DNSKEY);
        // A resolver that lacks the signing key hands the set over only with CD.
        query.metadata.checking_disabled = true;
        query.edns.insert(Edns::new()).set_max_payload(1232).set_dnssec_ok(true);
        let mut session = Session::new(server, self.stub);
        let reply = session.ask(&query).await.ok()?;
        let (keys, signers) = keys_and_signers(&reply.answers, now)?;
        Some((session.address(), RootKeys::of(&keys, &signers, self.elders)?))
    }
}

/// A signature counts if it verifies at `now`, so a set that was trimmed or is long out of date
/// has no signer.
fn keys_and_signers(records: &[Record], now: Timestamp) -> Option<(Vec<Dnskey>, Vec<Dnskey>)> {
    let (mut keys, mut signatures) = (Vec::new(), Vec::new());
    for record in records.iter().filter(|record| record.name.is_root()) {
        match &record.data {
            RData::DNSSEC(DNSSECRData::DNSKEY(key)) => keys.push(key),
            RData::DNSSEC(DNSSECRData::RRSIG(signature)) => signatures.push(signature),
            _ => {}
        }
    }
    if keys.len().max(signatures.len()) > MAX_RECORDS {
        return None;
    }
    let plain = |key: &&DNSKEY| Dnskey {
        flags: key.flags(),
        algorithm: key.public_key().algorithm().into(),
        public_key: key.public_key().public_bytes().into(),
    };
    let now = SerialNumber::from(now.as_second() as u32);
    let has_signed = |key: &&DNSKEY, signature: &RRSIG| {
        let input = signature.input();
        input.type_covered == RecordType::DNSKEY
            && input.key_tag == plain(key).key_tag()
            && (input.sig_inception..=input.sig_expiration).contains(&now)
            && key.verify_rrsig(&Name::root(), DNSClass::IN, signature, records.iter()).is_ok()
    };
    let signers = keys.iter().filter(|key| signatures.iter().any(|each| has_signed(key, each)));
    Some((keys.iter().map(plain).collect(), signers.map(plain).collect()))
}

impl RootView {
    fn by_majority(sets: Vec<(SocketAddr, RootKeys)>, now: Timestamp) -> Self {
        let mut votes = BTreeMap::<&RootKeys, usize>::new();
        sets.iter().for_each(|(_, keys)| *votes.entry(keys).or_default() += 1);
        // A tie goes to the set that asks more of a resolver.
        let winner = votes
            .into_iter()
            .max_by_key(|(keys, votes)| (*votes, keys.incoming.len(), keys.revoked.len()));
        let Some((keys, _)) = winner else {
            let keys = RootKeys::built_in(now);
            return Self { keys, source: Source::BuiltIn, dissenters: Vec::new() };
        };
        let others = sets.iter().filter(|(_, other)| other != keys);
        let mut dissenters = Vec::from_iter(others.map(|(resolver, _)| *resolver));
        dissenters.sort_unstable();
        Self { keys: keys.clone(), source: Source::Live, dissenters }
    }

    /// A sentence for each reason to doubt the keys.
    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.source == Source::BuiltIn {
            doubts.push(
                "No resolver gave a root DNSKEY set with a current signature, so the keys are the \
                 built-in ones, and the phase follows from the planned dates."
                    .into(),
            );
        }
        if !self.dissenters.is_empty() {
            let first = self.dissenters.iter().take(MAX_NAMED_RESOLVERS);
            let mut names = Vec::from_iter(first.map(SocketAddr::to_string)).join(", ");
            if self.dissenters.len() > MAX_NAMED_RESOLVERS {
                names += &format!(" and {} more", self.dissenters.len() - MAX_NAMED_RESOLVERS);
            }
            doubts.push(format!(
                "The resolvers disagree about the root's keys, and the commonest set is used; \
                 a different one came from {names}."
            ));
        }
        if self.keys.order_assumed {
            doubts.push(format!(
                "The set does not show which key is the newest, so {} must be trusted too; \
                 give the tags if that is wrong.",
                named(&self.keys.incoming)
            ));
        }
        doubts
    }

    /// A sentence for each of the `given` tags that belongs to a revoked key.
    pub fn notes_on(&self, given: impl IntoIterator<Item = u16>) -> Vec<String> {
        let basis = match self.source {
            Source::Live => "",
            Source::BuiltIn => {
                " That is by the built-in dates, for no resolver gave the root's keys."
            }
        };
        let revoked = given.into_iter().filter_map(|tag| self.keys.revocation_of(tag));
        revoked.map(|key| format!("{key}{basis} A healthy resolver no longer trusts it.")).collect()
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::Message;

    use super::*;
    use crate::authority::{Key, Zone};

    #[test]
    fn a_set_that_was_trimmed_or_has_expired_has_no_signer() -> anyhow::Result<()> {
        let (now, mut zone) = (Timestamp::now(), Zone::new(&Name::root(), &[])?);
        zone.publish(&Key::generate()?);
        let mut reply = Message::query();
        let zone = zone.sign(&Key::generate()?, now)?;
        zone.answer(&Name::root(), RecordType::DNSKEY, true, &mut reply);
        let signers = |records, now| keys_and_signers(records, now).unwrap().1.len();
        assert_eq!(signers(&reply.answers, now), 1);
        assert_eq!(signers(&reply.answers[1..], now), 0);
        assert_eq!(signers(&reply.answers, now + Zone::VALIDITY * 2), 0);
        Ok(())
    }
}
