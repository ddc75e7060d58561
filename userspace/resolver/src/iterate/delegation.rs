//! Where a zone's servers are, and finding the closest zone that we know that of.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::scrub::Scrubbed;
use crate::budget::Work;
use crate::cache::{ALLOCATION_OVERHEAD, Weigh};
use crate::clock::{Lifetime, Now};
use crate::failure::Result;
use crate::lookup::Task;
use crate::names;
use crate::step::{Question, Step};
use crate::upstream::{Exchange, Query};

pub(super) const DNS_PORT: u16 = 53;
/// Root servers tried for priming, before the hints are used as they are.
const PRIMING_ATTEMPTS: usize = 3;
const UNPRIMED_TTL: u32 = 60;

#[derive(Debug)]
pub(crate) struct Delegation {
    pub(crate) zone: Name,
    /// Those that came without an address are first.
    pub(super) hosts: Vec<Name>,
    /// Each with the place in `hosts` of its name, if it has one.
    pub(super) addresses: Vec<(SocketAddr, Option<usize>)>,
    /// The parent zone, and what its referral said of the DS records. Not yet validated.
    pub(crate) ds: Option<(Name, Step)>,
    pub(super) lifetime: Lifetime,
}

impl Delegation {
    fn root(addresses: Vec<SocketAddr>, lifetime: Lifetime) -> Self {
        let addresses = addresses.into_iter().map(|address| (address, None)).collect();
        Self { zone: Name::root(), hosts: Vec::new(), addresses, ds: None, lifetime }
    }

    pub(super) fn glue_for(&self, host: &Name) -> Vec<IpAddr> {
        let place = self.hosts.iter().position(|known| known == host);
        let glue = self.addresses.iter().filter(|(_, owner)| owner.is_some() && *owner == place);
        glue.map(|(address, _)| address.ip()).collect()
    }
}

impl Weigh for Delegation {
    fn weight(&self) -> usize {
        let hosts: usize = self.hosts.iter().map(|host| size_of::<Name>() + host.weight()).sum();
        let ds = self.ds.as_ref().map_or(0, |(_, step)| step.weight());
        size_of::<Self>() + 4 * ALLOCATION_OVERHEAD + hosts + size_of_val(&*self.addresses) + ds
    }
}

pub(super) fn on_dns_port(address: IpAddr) -> SocketAddr {
    SocketAddr::new(address, DNS_PORT)
}

impl Task<'_> {
    pub(super) async fn closest_delegation(&mut self, name: &Name) -> Result<Arc<Delegation>> {
        let (config, cache, now) = (&self.view.config, &self.view.caches.delegations, Now::read());
        if !config.forwarders.is_empty() {
            return Ok(Delegation::root(config.forwarders.clone(), now.lasting(0)).into());
        }
        if let Some(known) = names::ancestors(name).find_map(|zone| cache.get(&zone, now)) {
            return Ok(known);
        }
        let root = Arc::new(self.prime().await?);
        cache.insert(Name::root(), Arc::clone(&root), root.lifetime);
        Ok(root)
    }

    /// Asks a hinted server for the root's present servers (RFC 8109).
    async fn prime(&mut self) -> Result<Delegation> {
        let (config, root) = (&self.view.config, Name::root());
        let usable = config.root_hints.iter().filter(|&&address| config.may_query(address));
        let mut hints: Vec<SocketAddr> = usable.copied().map(on_dns_port).collect();
        hints.sort_by_cached_key(|&server| self.upstream.servers.cost(server, &root));
        for &server in hints.iter().take(PRIMING_ATTEMPTS) {
            self.budget.spend(Work::Query)?;
            let question = Question::new(&root, RecordType::NS);
            let query = Query {
                server,
                question,
                recursion_desired: false,
                checking_disabled: false,
                key_tags: Vec::new(),
            };
            if let Exchange::Replied(reply) = self.upstream.exchange(&query).await
                && let Some(mut primed) = Scrubbed::new(&reply, &root, Now::read()).own_servers()
            {
                // The hints stay as well: they are how the servers without glue are found.
                primed.addresses.extend(hints.iter().map(|&hint| (hint, None)));
                return Ok(primed);
            }
        }
        Ok(Delegation::root(hints, Now::read().lasting(UNPRIMED_TTL)))
    }
}
