//! Keeps the programs told of the host around them: its addresses, redirects and routes.

use std::time::{Duration, Instant};

use crate::addresses::Local;
use crate::attach::Attachment;
use crate::error::{Doing, Error};
use crate::redirects::{self, Redirect};
use crate::routing::{self, Rerouted};
use crate::watch::News;
use crate::{Policy, link, netlink};

/// How long the warning stands after a sentinel query was last seen to go into a bridge.
const DETOUR_MEMORY: Duration = Duration::from_secs(3600);

pub(crate) struct Surroundings {
    is_serving: bool,
    rerouted: Rerouted,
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
        let (rerouted, rules, detours) = Default::default();
        Self { is_serving, rerouted, rules, redirects: false, failure: None, detours }
    }

    pub(crate) fn tell_addresses(
        &mut self,
        attachments: &mut [Attachment],
        policy: &Policy,
    ) -> Result<(), Error> {
        let local = Local::read().doing("list addresses", netlink::REMEDY)?;
        let (networks, others) = if self.is_serving {
            (local.listened_on(&policy.listen), [local.networks, local.broadcasts].concat())
        } else {
            self.rules = redirects::redirects().doing("list firewall rules", netlink::REMEDY)?;
            self.redirects = local.by_policy || !self.rules.is_empty();
            (local.networks, Vec::new())
        };
        self.tell_redirects(attachments);
        // The programs look at a route's own address again after any change.
        self.rerouted.changes += 1;
        attachments.iter_mut().try_for_each(|Attachment { programs, .. }| {
            let outcome = programs.set_networks(&networks, &others);
            programs.host().route_changes.set(self.rerouted.changes);
            outcome
        })
    }

    pub(crate) fn follow_addresses(&mut self, attachments: &mut [Attachment], policy: &Policy) {
        let outcome =
            if attachments.is_empty() { Ok(()) } else { self.tell_addresses(attachments, policy) };
        self.failure = outcome.err().map(|error| error.to_string());
    }

    pub(crate) fn follow(&mut self, news: &News, attachments: &mut [Attachment], policy: &Policy) {
        if news.addresses || news.firewall && !self.is_serving {
            self.follow_addresses(attachments, policy);
        }
        if !self.is_serving && attachments.iter().all(|each| each.programs.hot().is_none()) {
            return;
        }
        let has_changes = !news.routes.is_empty() && !attachments.is_empty();
        let concerns_all = has_changes && !self.rerouted.follow(&news.routes) || news.all_routes;
        for Attachment { programs, link, .. } in attachments {
            let is_untold = has_changes && !programs.set_rerouted(&self.rerouted);
            let is_unrouted = news.unrouted.iter().any(|other| routing::leads_through(other, link));
            if concerns_all || is_untold || is_unrouted {
                programs.shared().forget_routes();
            }
        }
    }

    /// Looks at what the kernel does not announce.
    pub(crate) fn review(&mut self, attachments: &mut [Attachment], policy: &Policy, now: Instant) {
        if self.failure.is_some() {
            self.follow_addresses(attachments, policy);
        }
        if !self.is_serving {
            self.tell_redirects(attachments);
            self.note_detours(attachments, now);
        }
    }

    fn tell_redirects(&self, attachments: &[Attachment]) {
        let redirects = !self.is_serving && (self.redirects || redirects::iptables_may_redirect());
        attachments.iter().for_each(|each| each.programs.host().redirects.set(redirects.into()));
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
