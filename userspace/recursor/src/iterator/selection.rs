//! Chooses the next server of a zone to ask, looking up addresses when it runs out of them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Question, names};

use super::Iteration;
use crate::context::Context;
use crate::delegation::{Delegation, on_dns_port};
use crate::failure::Result;

const MAX_TRIES: u8 = 3;
/// The servers of one zone whose addresses may be looked up.
const MAX_HOSTS: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub(super) server: SocketAddr,
    /// It is a resolver and not an authority, so it needs RD.
    pub(super) is_resolver: bool,
    tries: u8,
}

/// The servers of one zone, as one question uses them up.
pub(super) struct Candidates {
    pub(super) delegation: Arc<Delegation>,
    known: Vec<SocketAddr>,
    fresh: Vec<SocketAddr>,
    /// Those that timed out or are mere resolvers, in the order to come back to them.
    second_chances: Vec<Choice>,
    /// How many address lookups have been made.
    looked_up: usize,
    max_tries: u8,
}

impl Candidates {
    pub(super) fn new(delegation: Arc<Delegation>) -> Self {
        let mut known: Vec<SocketAddr> = delegation.glue.iter().map(|glue| glue.server).collect();
        known.sort_unstable();
        known.dedup();
        Self {
            delegation,
            fresh: known.clone(),
            known,
            second_chances: Vec::new(),
            looked_up: 0,
            max_tries: MAX_TRIES,
        }
    }

    /// Makes every server eligible again, for another question.
    pub(super) fn restart(&mut self) {
        self.fresh.clone_from(&self.known);
        self.second_chances.clear();
    }

    pub(super) fn retry_later(&mut self, choice: Choice) {
        if choice.tries + 1 < self.max_tries {
            self.second_chances.push(Choice { tries: choice.tries + 1, ..choice });
        }
    }

    /// Once there is an answer, even a Bogus one, a silent server is not worth a long wait.
    pub(super) fn stop_retrying(&mut self) {
        self.max_tries = 1;
        self.second_chances.retain(|choice| choice.is_resolver);
    }

    pub(super) fn keep_as_last_resort(&mut self, choice: Choice) {
        self.second_chances.push(Choice { is_resolver: true, ..choice });
    }

    fn add(&mut self, addresses: Vec<IpAddr>) {
        for server in addresses.into_iter().map(on_dns_port) {
            if !self.known.contains(&server) {
                self.known.push(server);
                self.fresh.push(server);
            }
        }
    }

    /// Every IPv4 lookup comes before any for IPv6, which more hosts lack.
    fn lookups(&self, ipv6: bool) -> Vec<Question> {
        let types = [RecordType::A, RecordType::AAAA].into_iter().take(1 + usize::from(ipv6));
        let hosts = || self.delegation.hosts.iter().take(MAX_HOSTS);
        types.flat_map(|qtype| hosts().map(move |host| Question::new(host, qtype))).collect()
    }
}

impl Iteration<'_> {
    pub(super) async fn choose_server(
        &mut self,
        candidates: &mut Candidates,
    ) -> Result<Option<Choice>> {
        let Context { settings, caches, upstream, .. } = self.context;
        if candidates.known.is_empty() {
            for question in candidates.lookups(settings.ipv6_upstream) {
                let addresses =
                    caches.unchecked.server_addresses.get(&question, self.context.now());
                candidates.add(addresses.unwrap_or_default());
            }
        }
        loop {
            let now = self.context.now();
            let Candidates { fresh, delegation, .. } = candidates;
            fresh.retain(|server| settings.is_forwarding() || settings.may_query(server.ip()));
            let cost = |&place: &usize| upstream.servers.cost(fresh[place], &delegation.zone, now);
            if let Some(best) = (0..fresh.len()).min_by_key(cost) {
                return Ok(Some(Choice {
                    server: fresh.swap_remove(best),
                    is_resolver: false,
                    tries: 0,
                }));
            }
            let lookups = candidates.lookups(settings.ipv6_upstream);
            let Some(question) = lookups.get(candidates.looked_up) else { break };
            candidates.looked_up += 1;
            candidates.add(self.server_addresses(&candidates.delegation, question).await?);
            // Where a host's own zone is wrong about it, its parent's glue is often right.
            for above in
                names::ancestors(&question.name).filter_map(|zone| self.delegation(&zone, now))
            {
                candidates.add(above.glue_for(&question.name));
            }
        }
        let chances = &mut candidates.second_chances;
        Ok((!chances.is_empty()).then(|| chances.remove(0)))
    }
}
