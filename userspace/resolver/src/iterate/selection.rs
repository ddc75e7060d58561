//! Chooses the next server of a zone to ask, looking up addresses when it runs out of them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::RecordType;

use super::delegation::{Delegation, on_dns_port};
use crate::budget::Work;
use crate::clock::Now;
use crate::failure::Result;
use crate::lookup::{Mode, Task};
use crate::names;
use crate::step::Question;

const MAX_TRIES: u8 = 3;
/// The servers of one zone whose addresses may be looked up.
const MAX_HOSTS: usize = 6;

#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub(super) server: SocketAddr,
    /// It is a resolver and not an authority, so it needs RD.
    pub(super) recursive: bool,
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
}

impl Candidates {
    pub(super) fn new(delegation: Arc<Delegation>) -> Self {
        let mut known: Vec<SocketAddr> =
            delegation.addresses.iter().map(|(address, _)| *address).collect();
        known.sort_unstable();
        known.dedup();
        Self { delegation, fresh: known.clone(), known, second_chances: Vec::new(), looked_up: 0 }
    }

    /// Makes every server eligible again, for another question.
    pub(super) fn restart(&mut self) {
        self.fresh.clone_from(&self.known);
        self.second_chances.clear();
    }

    /// A probe is not repeated, since the full question comes next and is.
    pub(super) fn retry_later(&mut self, choice: Choice, is_probe: bool) {
        if choice.tries + 1 < MAX_TRIES && !is_probe {
            self.second_chances.push(Choice { tries: choice.tries + 1, ..choice });
        }
    }

    pub(super) fn keep_as_last_resort(&mut self, choice: Choice) {
        self.second_chances.push(Choice { recursive: true, ..choice });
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

impl Task<'_> {
    pub(super) async fn choose_server(
        &mut self,
        candidates: &mut Candidates,
    ) -> Result<Option<Choice>> {
        let (config, hosts) = (&self.view.config, &self.view.caches.hosts);
        if candidates.known.is_empty() {
            for question in candidates.lookups(config.ipv6_upstream) {
                candidates.add(hosts.get(&question, Now::read()).unwrap_or_default());
            }
        }
        loop {
            let Candidates { fresh, delegation, .. } = candidates;
            fresh.retain(|server| !config.forwarders.is_empty() || config.may_query(server.ip()));
            let cost = |&place: &usize| self.upstream.servers.cost(fresh[place], &delegation.zone);
            if let Some(best) = (0..fresh.len()).min_by_key(cost) {
                return Ok(Some(Choice {
                    server: fresh.swap_remove(best),
                    recursive: false,
                    tries: 0,
                }));
            }
            let lookups = candidates.lookups(config.ipv6_upstream);
            let Some(question) = lookups.get(candidates.looked_up) else { break };
            candidates.looked_up += 1;
            // Only the servers that have just failed could tell us of a host within their zone.
            if candidates.delegation.zone.zone_of(&question.name) {
                continue;
            }
            candidates.add(self.host_addresses(question).await?);
            // Where a host's own zone is wrong about it, its parent's glue is often right.
            let (delegations, now) = (&self.view.caches.delegations, Now::read());
            for delegation in
                names::ancestors(&question.name).filter_map(|zone| delegations.get(&zone, now))
            {
                candidates.add(delegation.glue_for(&question.name));
            }
        }
        let chances = &mut candidates.second_chances;
        Ok((!chances.is_empty()).then(|| chances.remove(0)))
    }

    /// Not validated: a wrong address can only lead to answers that fail validation themselves.
    async fn host_addresses(&mut self, question: &Question) -> Result<Vec<IpAddr>> {
        let hosts = &self.view.caches.hosts;
        if let Some(addresses) = hosts.get(question, Now::read()) {
            return Ok(addresses);
        }
        if self.is_pending(question, Mode::Unchecked) {
            return Ok(Vec::new());
        }
        self.budget.spend(Work::HostLookup)?;
        let steps = match self.answer(question, Mode::Unchecked).await {
            Err(failure) if failure.exhausted => return Err(failure),
            result => result.unwrap_or_default(),
        };
        let records = steps.iter().flat_map(|step| &step.answer);
        let addresses: Vec<IpAddr> = records.flat_map(|rrset| rrset.addresses()).take(16).collect();
        if let Some(lifetime) = steps.iter().map(|step| step.lifetime).reduce(|a, b| a.min(b)) {
            hosts.insert(question.clone(), addresses.clone(), lifetime);
        }
        Ok(addresses)
    }
}
