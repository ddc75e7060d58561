//! What must hold on every host. The manual's page on testing lists the same laws.

use rootsentry_lab::Ask;
use rootsentry_sentinel::dns::{CD, HEADER_LEN, TYPE_A, TYPE_AAAA};
use serde_json::Value;

use super::addresses::{Family, Flow};
use super::host::{Home, Host, Role};
use super::network::container_address;
use super::questions::{Sending, sentinel};
use super::replies::{Baseline, Gist, rotate};
use super::traffic::{Envelope, Exchange};
use super::upstream::SPARE_TAG;
use crate::hosts::support::FALLBACK;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Law {
    /// Not a law of the product's: the host could not be built, or the daemon did not start.
    SetUp,
    /// Each query that is answered without us gets one reply, and no other query gets any.
    Delivery,
    /// It is the server's own, or the verdict where one is due.
    Reply,
    /// It has the IP TTL and the DSCP that the stack gives, and fits its route's MTU.
    Envelope,
    /// Addresses rotate if the server rotates them.
    Rotation,
    /// Verdicts are counted, and missing ones under their true reason.
    Counters,
    /// A client takes the fastest path, or else something stands in its way and a warning says so.
    /// No fast path answers for an address or a client that has another server.
    Path,
    /// `status` names the validator, any other server, and a difference in keys.
    Status,
}

/// What happened on a host, so that a run can show that it tested something.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub replies: u64,
    pub verdicts: u64,
    pub joined_verdicts: u64,
    pub tcp_verdicts: u64,
    /// Verdicts that were not given, since another server answered.
    pub foreign: u64,
    /// Verdicts that were not given, since the response was in fragments.
    pub fragments: u64,
    pub fast_flows: u64,
    pub warned_flows: u64,
}

pub struct Judge<'a> {
    pub host: &'a Host,
    pub baseline: &'a Baseline,
    pub root_tag: u16,
    /// The server that the filter has verified, or our own resolver.
    pub chosen: usize,
    pub tally: Tally,
    pub breaches: Vec<(Law, String)>,
}

pub fn count(status: &Value, stage: &str, reason: &str) -> u64 {
    status["counters"][stage][reason].as_u64().unwrap()
}

fn at_all_stages(status: &Value, reason: &str) -> u64 {
    status["counters"].as_object().unwrap().keys().map(|stage| count(status, stage, reason)).sum()
}

fn warnings<'a>(status: &'a Value, kind: &'a str) -> impl Iterator<Item = &'a str> {
    let all = status["warnings"].as_array().unwrap().iter();
    all.filter(move |it| it["kind"] == kind).map(|it| it["message"].as_str().unwrap())
}

/// The warning of generic XDP stands on every bridge, and says nothing of a path not taken.
fn warns_of_slow_path(status: &Value) -> bool {
    warnings(status, FALLBACK).any(|message| !message.contains("generic mode"))
}

/// Letter for letter.
fn has_question(reply: &[u8], ask: &Ask) -> bool {
    let name = HEADER_LEN..HEADER_LEN + ask.name.len();
    reply.get(name.clone()) == ask.wire().get(name)
}

impl Judge<'_> {
    pub fn breach(&mut self, law: Law, what: String) {
        self.breaches.push((law, what));
    }

    pub fn exchanges(&mut self, exchanges: &[Exchange]) {
        for exchange in exchanges.iter().filter(|exchange| !self.host.is_dropped(exchange.flow)) {
            let Exchange { flow, sending, ask, .. } = exchange;
            let breach = match &exchange.reply {
                None => Err((Law::Delivery, "no reply".into())),
                Some(reply) if !has_question(reply, ask) => {
                    Err((Law::Reply, format!("the question in {reply:02x?}")))
                }
                Some(reply) => self
                    .reply(exchange, Gist::of(exchange, reply))
                    .and(self.envelope(exchange, reply.len())),
            };
            if let Err((law, what)) = breach {
                self.breach(law, format!("{flow}, {sending:?}, {ask:?}: {what}"));
            }
        }
    }

    /// Whether the filter's keys call for SERVFAIL, should the answer be Secure (RFC 8509 §2.2).
    fn is_to_fail(&self, Exchange { ask, .. }: &Exchange) -> bool {
        let applies = matches!(ask.qtype, TYPE_A | TYPE_AAAA) && ask.flags & CD == 0;
        let is_trusted =
            |tag| tag == self.root_tag || tag == SPARE_TAG && self.host.trusts_spare_key;
        let is_filter = self.host.role != Role::Serve;
        is_filter && applies && sentinel(ask).is_some_and(|(is_ta, tag)| is_ta != is_trusted(tag))
    }

    fn reply(&mut self, exchange: &Exchange, got: Gist) -> Result<(), (Law, String)> {
        self.tally.replies += 1;
        let (server, is_tcp) = (self.host.responder(exchange.flow), exchange.is_tcp());
        let own = self.baseline.own_replies(server, is_tcp, &exchange.ask);
        let wrong = |due: &str| Err((Law::Reply, format!("got {got:?}\nand not {due} {own:?}")));
        if !self.is_to_fail(exchange) {
            return if own.contains(&got) { Ok(()) } else { wrong("the server's own") };
        }
        let with_ad = self.baseline.replies(server, is_tcp, &exchange.ask.clone().ad());
        let (may_be_secure, is_secure) =
            (with_ad.iter().any(Gist::has_ad), with_ad.iter().all(Gist::has_ad));
        let is_ours_to_give = server == self.chosen && !self.host.servers[server].has_own_sentinel;
        if own.contains(&got) {
            let is_fragment = exchange.envelope.is_some_and(|envelope| envelope.is_fragment);
            match is_secure {
                true if is_ours_to_give && is_fragment => self.tally.fragments += 1,
                true if is_ours_to_give => return wrong("the SERVFAIL that is due for"),
                true if server != self.chosen && self.host.passes_us(exchange.flow) => {
                    self.tally.foreign += 1
                }
                _ => {}
            }
            return Ok(());
        }
        if !is_ours_to_give || !may_be_secure {
            return wrong("the server's own");
        }
        if !own.iter().any(|own| own.failed(is_tcp) == got) {
            return wrong("the SERVFAIL that is due for");
        }
        self.tally.verdicts += 1;
        self.tally.joined_verdicts += u64::from(exchange.sending == Sending::Joined);
        self.tally.tcp_verdicts += u64::from(is_tcp);
        Ok(())
    }

    fn envelope(
        &self,
        Exchange { flow, envelope, .. }: &Exchange,
        len: usize,
    ) -> Result<(), (Law, String)> {
        let Some(Envelope { ttl, dscp, is_fragment }) = *envelope else { return Ok(()) };
        let own = &self.baseline.envelopes[flow];
        if !own.contains(&(ttl, dscp)) {
            return Err((Law::Envelope, format!("TTL and DSCP {:?}, not {own:?}", (ttl, dscp))));
        }
        match self.baseline.fragmented_from.get(flow) {
            Some(&least) if len >= least && !is_fragment => Err((
                Law::Envelope,
                format!("{len} bytes in one packet, where the path takes no {least}"),
            )),
            _ => Ok(()),
        }
    }

    /// For one flow's repeats of the popular question, of which the fastest path answered `hits`.
    /// An error may yet pass, as the daemon learns.
    pub fn path(
        &mut self,
        exchanges: &[Exchange],
        hits: usize,
        status: &Value,
        has_learnt: bool,
    ) -> Result<(), String> {
        let (host, flow) = (self.host, exchanges[0].flow);
        // A cache goes by the address that was asked, so it must be sure of who answers there.
        let is_ours = host.responder(flow) == self.chosen && host.owner(flow.server) == self.chosen;
        if !is_ours && hits > 0 {
            self.breach(
                Law::Path,
                format!("{flow}: {hits} hits, though another server has a part in it"),
            );
            return Ok(());
        }
        match host.obstacle(flow, self.chosen) {
            _ if !is_ours && !has_learnt => return Err("too early to tell".into()),
            _ if !is_ours && !host.is_translated(flow) => {}
            _ if hits == exchanges.len() => self.tally.fast_flows += 1,
            Some(_) if warns_of_slow_path(status) => self.tally.warned_flows += 1,
            Some(obstacle) => return Err(format!("{hits} hits, and no warning of {obstacle}")),
            None => {
                return Err(format!("{hits} hits of {}, with nothing in the way", exchanges.len()));
            }
        }
        Ok(())
    }

    pub fn rotation(&mut self, flow: Flow, exchanges: &[Exchange]) {
        let (with_us, without_us) = (rotate(exchanges), self.baseline.rotating.contains(&flow));
        if with_us != without_us {
            self.breach(
                Law::Rotation,
                format!("{flow}: rotates with us: {with_us}, without: {without_us}"),
            );
        }
    }

    pub fn counters(&mut self, status: &Value) {
        let mut expect = |holds: bool, what: String| {
            if !holds {
                self.breaches.push((Law::Counters, what));
            }
        };
        // The clients send nothing that these would be true of.
        for reason in ["malformed", "signed", "too_large", "overloaded", "ring_full"] {
            let counted = at_all_stages(status, reason);
            expect(counted == 0, format!("{counted} counted as {reason}"));
        }
        let (paths, hits) = (&status["paths"][0], count(status, "ingress", "cache_hit"));
        let is_told = paths["queries"]["kernel_cache"].as_u64().unwrap_or(0) == hits
            && (self.tally.warned_flows == 0 || paths["slowest_reason"].is_string());
        expect(is_told, format!("{hits} hits in the kernel, and the paths are {paths}"));
        if self.host.role == Role::Serve {
            return;
        }
        let Tally { verdicts, foreign, fragments, .. } = self.tally;
        let counted =
            at_all_stages(status, "is_ta_servfail") + at_all_stages(status, "not_ta_servfail");
        expect(
            counted == verdicts,
            format!("{verdicts} SERVFAILs were given, and {counted} counted"),
        );
        // Responses that would have passed anyway are counted under these too.
        for (reason, missing) in [("foreign", foreign), ("fragment", fragments)] {
            let counted = count(status, "egress", reason);
            expect(
                counted >= missing,
                format!("{missing} verdicts are missing as {reason}, and {counted} counted"),
            );
        }
        let (counted, is_alone) =
            (count(status, "egress", "foreign"), self.host.servers.len() == 1);
        expect(
            !is_alone || counted == 0,
            format!("{counted} responses of the only server counted as foreign"),
        );
    }

    /// What `status` has yet to say of the servers, whose process IDs these are.
    pub fn untold(&self, status: &Value, process_ids: &[Option<u32>]) -> Option<String> {
        let servers = &self.host.servers;
        if self.host.role == Role::Serve {
            return None;
        }
        let keys_differ = servers[self.chosen].trusts_spare_key != self.host.trusts_spare_key;
        let warns = warnings(status, "differs-from-validator").next().is_some();
        if warns != keys_differ && !servers[self.chosen].has_own_sentinel {
            return Some(format!("the keys differ: {keys_differ}, and a warning says so: {warns}"));
        }
        // A neighbour's container is none of this host's servers.
        let is_rival = |&number: &usize| {
            number != self.chosen && servers[number].home != Home::MacvlanContainer
        };
        let rival = (0..servers.len()).find(is_rival)?;
        let others = status["validator"]["other_servers"].to_string();
        let is_named = names_process(&others, process_ids[rival]?)
            || others.contains(&container_address(rival).ip(Family::V4).to_string());
        (!is_named).then(|| format!("the other servers are {others}"))
    }
}

pub fn names_process(text: &str, id: u32) -> bool {
    let number = |rest: &str| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    text.split("process ").skip(1).any(|rest| number(rest) == Some(id))
}
