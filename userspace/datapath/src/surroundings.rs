//! Keeps the programs told of the host around them: its addresses, redirects and routes.

use std::time::{Duration, Instant};

use crate::addresses::Local;
use crate::attach::Attachment;
use crate::error::{Doing, Error};
use crate::narrow::Narrow;
use crate::neighbours::Neighbours;
use crate::redirects::{self, Redirect};
use crate::routing::{self, Rerouted};
use crate::scope::Scope;
use crate::watch::News;
use crate::{Policy, link, netlink};

/// How long the warning stands after a sentinel query was last seen to go into a bridge.
const DETOUR_MEMORY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Surroundings {
    is_serving: bool,
    pub(crate) port: u16,
    rerouted: Rerouted,
    /// `None` until an interface has fast paths.
    links_out: Option<(Narrow, Neighbours)>,
    pub(crate) scope: Option<Scope>,
    pub(crate) rules: Vec<Redirect>,
    /// By nftables or by a policy rule.
    redirects: bool,
    /// Why the programs' view is out of date.
    failure: Option<String>,
    /// The bridge, the warning, and when it ends.
    detours: Vec<(u32, String, Instant)>,
}

impl Surroundings {
    pub(crate) fn new(is_serving: bool) -> Self {
        Self { is_serving, ..Self::default() }
    }

    pub(crate) fn tell_addresses(
        &mut self,
        attachments: &mut [Attachment],
        policy: &Policy,
    ) -> Result<(), Error> {
        let local = Local::read().doing("list addresses", netlink::REMEDY)?;
        if self.needs_rules(attachments) {
            self.rules = redirects::redirects().doing("list firewall rules", netlink::REMEDY)?;
        }
        let (networks, others) = if self.is_serving {
            (local.listened_on(&policy.listen), [local.networks, local.broadcasts].concat())
        } else {
            self.redirects = local.by_policy || !self.rules.is_empty();
            (local.networks, Vec::new())
        };
        self.tell_redirects(attachments);
        if self.links_out.is_none() && attachments.iter().any(Attachment::has_fast_paths) {
            let read = || std::io::Result::Ok((Narrow::read()?, Neighbours::read()?));
            self.links_out = Some(read().doing("list routes and neighbours", netlink::REMEDY)?);
        }
        let stays_on_port = |rule: &&Redirect| {
            [rule.port, rule.to_port].iter().flatten().all(|&port| port == self.port)
        };
        let targets = self.rules.iter().filter(stays_on_port).filter_map(|rule| rule.to_address);
        let targets: Vec<_> =
            targets.filter(|target| networks.iter().any(|own| own.contains(target))).collect();
        // The programs look at a route's own address again after any change.
        self.rerouted.changes += 1;
        attachments.iter_mut().try_for_each(|Attachment { programs, .. }| {
            let outcome = programs.set_networks(&networks, &others);
            programs.host().route_changes.set(self.rerouted.changes);
            programs.tables.set_dnat_targets(&targets);
            programs.tables.set_own_macs(&local.macs)?;
            programs.tables.set_scope(self.scope.as_ref())?;
            if let Some((narrow, _)) = &self.links_out {
                programs.tables.set_narrow(&narrow.networks)?;
            }
            outcome
        })
    }

    /// The resolver needs the firewall's rules only on a bridge, where NAT may come before XDP.
    fn needs_rules(&self, attachments: &[Attachment]) -> bool {
        !self.is_serving || attachments.iter().any(|each| each.link.is_bridge())
    }

    pub(crate) fn follow_addresses(&mut self, attachments: &mut [Attachment], policy: &Policy) {
        let outcome =
            if attachments.is_empty() { Ok(()) } else { self.tell_addresses(attachments, policy) };
        self.failure = outcome.err().map(|error| error.to_string());
    }

    pub(crate) fn follow(&mut self, news: &News, attachments: &mut [Attachment], policy: &Policy) {
        let lost_macs = self.links_out.as_mut().map(|(_, it)| it.follow(news));
        let outdated = self.links_out.take_if(|(narrow, _)| narrow.follow(news));
        let has_new_rules = news.firewall && self.needs_rules(attachments);
        let has_new_macs = news.links && !self.is_serving;
        if news.addresses || outdated.is_some() || has_new_rules || has_new_macs {
            self.follow_addresses(attachments, policy);
        }
        if !attachments.iter().any(Attachment::has_fast_paths) {
            return;
        }
        let has_changes = !news.routes.is_empty() && !attachments.is_empty();
        // Clients may have been learnt since the change.
        let has_narrowed = (outdated.zip(self.links_out.as_ref()))
            .is_some_and(|((old, _), (new, _))| old.networks != new.networks);
        let concerns_all =
            has_changes && !self.rerouted.follow(&news.routes) || news.all_routes || has_narrowed;
        for Attachment { programs, link, .. } in attachments {
            let is_untold = has_changes && !programs.set_rerouted(&self.rerouted);
            let is_unrouted = news.unrouted.iter().any(|other| routing::leads_through(other, link));
            let has_lost_hop = lost_macs.iter().flatten().any(|&mac| programs.tables.sends_to(mac));
            if concerns_all || is_untold || is_unrouted || has_lost_hop {
                programs.shared().forget_routes();
            }
        }
    }

    /// Looks at what the kernel does not announce.
    pub(crate) fn review(&mut self, attachments: &mut [Attachment], policy: &Policy, now: Instant) {
        if self.failure.is_some() {
            self.follow_addresses(attachments, policy);
        }
        self.tell_redirects(attachments);
        if !self.is_serving {
            self.note_detours(attachments, now);
        }
    }

    fn tell_redirects(&self, attachments: &[Attachment]) {
        let redirects = !self.is_serving && (self.redirects || redirects::iptables_may_redirect());
        attachments.iter().for_each(|each| each.programs.host().redirects.set(redirects.into()));
        for Attachment { programs, .. } in attachments.iter().filter(|each| each.link.is_bridge()) {
            let has_rule =
                self.rules.iter().any(|rule| rule.port.is_none_or(|port| port == self.port));
            let is_behind_nat =
                (has_rule || redirects::iptables_may_redirect()) && redirects::bridges_translate();
            if programs
                .tables
                .interface()
                .is_behind_nat
                .replace((!is_behind_nat).into(), is_behind_nat.into())
            {
                programs.shared().forget_routes();
            }
        }
    }

    /// The filter takes queries that arrive. On a containers' bridge, a container's queries leave.
    fn note_detours(&mut self, attachments: &[Attachment], now: Instant) {
        let is_attached = |index: u32| attachments.iter().any(|each| each.link.index == index);
        for Attachment { programs, link, .. } in attachments {
            let forwarded_from = &programs.host().forwarded_from;
            let Some(from) = (forwarded_from.get() as u32).checked_sub(1) else { continue };
            forwarded_from.set(0);
            let is_local = from == 0 || from == link.index;
            // Next to a filter that faces the clients, the host's own queries prove nothing.
            let is_covered = if is_local { attachments.len() > 1 } else { is_attached(from) };
            if is_covered || !link::Link::find(&link.name).is_ok_and(|now| now.bridges_containers) {
                continue;
            }
            let name = link::interface_name(from).filter(|_| !is_local);
            let warning = format!(
                "sentinel queries go unfiltered into {}, to a validator in a container; filter the \
                 interface that the clients' queries arrive on{}, or run the filter in the container",
                link.name,
                name.map_or(String::new(), |name| format!(" ({name})"))
            );
            self.detours.retain(|&(bridge, ..)| bridge != link.index);
            self.detours.push((link.index, warning, now + DETOUR_MEMORY));
        }
        self.detours.retain(|&(bridge, _, until)| now < until && is_attached(bridge));
    }

    /// The configuration has changed, which may have mended them.
    pub(crate) fn forget_detours(&mut self) {
        self.detours.clear();
    }

    pub(crate) fn problems(&self) -> impl Iterator<Item = String> {
        self.failure.iter().chain(self.detours.iter().map(|(_, warning, _)| warning)).cloned()
    }
}
