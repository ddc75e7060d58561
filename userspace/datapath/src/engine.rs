//! A running data path: keeps each configured interface attached, through whatever happens to it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rootsentry_common::arrival::{ARRIVED, DELIVERED};
use rootsentry_common::{Reason, Stage};

use crate::attach::Attachment;
use crate::clients::client_buckets;
use crate::error::{Doing, Error};
use crate::heartbeat::Heartbeat;
use crate::link::Link;
use crate::paths::Paths;
use crate::pool::Pool;
use crate::queue::{Job, Queue};
use crate::requirements::check_capabilities;
use crate::scope::Scope;
use crate::setbacks::{Repair, Setbacks};
use crate::surroundings::Surroundings;
use crate::watch::News;
use crate::{
    Config, Counters, Duty, Health, Options, Policy, Redirect, Status, Unfit, Verdicts, fitness,
};

/// How long responses to marked queries get to pass before the filter detaches.
const DRAIN_MARKED: Duration = Duration::from_millis(300);
/// How long a frame that was being steered gets to reach its ring.
const DRAIN_STEERED: Duration = Duration::from_millis(20);

pub(crate) struct Engine {
    pool: Pool,
    attachments: Vec<Attachment>,
    config: Config,
    job: Job,
    policy: Policy,
    /// What past attachments counted, so that totals never fall.
    retired: Counters,
    options: Options,
    problems: Vec<String>,
    /// Those of interfaces that are not attached.
    fallbacks: Vec<String>,
    setbacks: HashMap<String, Setbacks>,
    surroundings: Surroundings,
    heartbeat: Heartbeat,
}

impl Engine {
    pub(crate) fn start(
        config: Config,
        options: Options,
        job: Job,
        policy: Policy,
    ) -> Result<Self, Error> {
        let mut engine = Self {
            pool: Pool::new(job.clone(), config.workers),
            attachments: Vec::new(),
            surroundings: Surroundings::new(job.is_serving()),
            config,
            job,
            policy,
            retired: Counters::default(),
            options,
            problems: Vec::new(),
            fallbacks: Vec::new(),
            setbacks: HashMap::new(),
            heartbeat: Heartbeat::start()
                .doing("start a thread", "raise the limit on processes")?,
        };
        engine.attach_all()?;
        engine.follow_links();
        Ok(engine)
    }

    /// If the new configuration cannot be put in force, the old one is again.
    pub(crate) fn reconfigure(&mut self, config: Config, options: Options) -> Result<(), Error> {
        let config = Config { workers: self.config.workers, debug: self.config.debug, ..config };
        let options = Options { clients: options.clients.max(self.options.clients), ..options };
        if (&config, &options) == (&self.config, &self.options) {
            return Ok(());
        }
        // A mistyped name must be found before anything is detached.
        let links = find_all(&config, options.unfit)?;
        let old = std::mem::replace(&mut self.config, config);
        let old_options = std::mem::replace(&mut self.options, options);
        let tables = |options: &Options| (options.filter_cache, client_buckets(options.clients));
        let is_attached_alike = tables(&old_options) == tables(&self.options)
            && Config { interfaces: self.config.interfaces.clone(), ..old.clone() } == self.config;
        // A bridge and its port cannot both have XDP, so one that takes over cannot overlap.
        let is_in_the_way = |attached: &Link| {
            let is_leaving = links.iter().all(|link| link.index != attached.index);
            is_leaving && links.iter().any(|link| link.controller == Some(attached.index))
                || fitness::covered(attached, links.iter()).is_some()
        };
        self.detach(|each| !is_attached_alike || is_in_the_way(&each.link));
        self.setbacks.clear();
        self.surroundings.forget_detours();
        let outcome = self.attach_all();
        if outcome.is_err() {
            (self.config, self.options) = (old, old_options);
            self.setbacks.clear();
            self.detach(|_| !is_attached_alike);
        }
        self.attachments.iter_mut().for_each(|each| each.apply(&self.options, &self.policy.allow));
        self.follow_links();
        outcome
    }

    fn attach_all(&mut self) -> Result<(), Error> {
        let links = find_all(&self.config, self.options.unfit)?;
        for link in links.iter().filter(|link| fitness::covered(link, links.iter()).is_none()) {
            match self.attach(link) {
                Err(error) if self.options.unfit == Unfit::Refuse => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Does nothing if `link` is attached already.
    fn attach(&mut self, link: &Link) -> Result<(), Error> {
        if self.attachments.iter().any(|attachment| attachment.link.index == link.index) {
            return Ok(());
        }
        check_capabilities()?;
        fitness::check(link, self.job.is_serving(), self.config.tc_hook)?;
        let outcome = self.attach_anew(link);
        let setbacks = self.setbacks.entry(link.name.clone()).or_default();
        match &outcome {
            Ok(()) => setbacks.note_success(),
            Err(error) => setbacks.note_failure(error.to_string(), Instant::now()),
        }
        outcome
    }

    fn attach_anew(&mut self, link: &Link) -> Result<(), Error> {
        let rates = self.attachments.iter().find_map(|each| each.programs.arrivals());
        let rates = rates.map(|table| &table.rates);
        let (mut attachment, sockets) =
            Attachment::new(link.clone(), &self.config, &self.options, &self.job.duty, rates)?;
        attachment.programs.set_allowed(&self.policy.allow);
        attachment.apply(&self.options, &self.policy.allow);
        let is_confirmed = matches!(&self.job.duty, Duty::Serve(it) if it.arrivals().is_some());
        attachment.programs.host().proving_state.set(if is_confirmed {
            DELIVERED
        } else {
            ARRIVED
        });
        self.surroundings.port = self.config.port;
        self.surroundings.tell_addresses(std::slice::from_mut(&mut attachment), &self.policy)?;
        let adopted =
            Queue::of_sockets(sockets, &mut attachment, &self.config).and_then(|queues| {
                queues.into_iter().try_for_each(|queue| self.pool.adopt(queue, &self.heartbeat))
            });
        if adopted.is_err() {
            self.pool.release(link.index);
        }
        adopted.doing("start a worker thread", "lower --workers")?;
        tracing::info!("attached to {}, port {}", link.name, self.config.port);
        let shared = Arc::clone(attachment.programs.shared());
        self.attachments.push(attachment);
        // The anchors come before the heartbeat, so that no packet meets an empty set.
        self.publish(self.policy.clone());
        self.announce();
        self.heartbeat.add(&shared);
        Ok(())
    }

    /// Stops taking new work there, and lets what is under way finish first.
    fn detach(&mut self, is_leaving: impl Fn(&Attachment) -> bool) {
        let leaving: Vec<_> = self.attachments.extract_if(.., |each| is_leaving(each)).collect();
        if leaving.is_empty() {
            return;
        }
        self.announce();
        let mut counters = Counters::default();
        for Attachment { programs, .. } in &leaving {
            programs.shared().accepting.set(0);
            programs.shared().rewrite_in_kernel.set(1);
            programs.add_counters(&mut counters);
        }
        let marked = counters.get(Stage::Ingress, Reason::AdSet)
            + counters.get(Stage::Egress, Reason::Diverted);
        std::thread::sleep(if marked > 0 { DRAIN_MARKED } else { DRAIN_STEERED });
        for attachment in leaving {
            self.pool.release(attachment.link.index);
            attachment.programs.add_counters(&mut self.retired);
            tracing::info!("detached from {}", attachment.link.name);
        }
    }

    fn announce(&self) {
        match &self.job.duty {
            Duty::Filter(filtered) => {
                let places =
                    self.attachments.iter().map(|each| (each.link.index, self.config.port));
                filtered.0.store(Arc::new(places.collect()));
            }
            Duty::Serve(responder) => {
                let tables = self.attachments.iter().filter_map(|each| each.programs.arrivals());
                let tables = Arc::new(tables.cloned().collect());
                responder.arrivals().inspect(|arrivals| arrivals.0.store(tables));
            }
        }
    }

    /// Mirrors the anchor set and the policy into the kernel.
    pub(crate) fn publish(&mut self, policy: Policy) {
        let (set, old) = (self.job.anchors.load(), std::mem::replace(&mut self.policy, policy));
        let Policy { dialects, generation, ref allow, .. } = self.policy;
        for attachment in &mut self.attachments {
            let shared = attachment.programs.shared();
            shared.cache_generation.set(generation.into());
            shared.mirror(Verdicts { dialects, trusted: set.root_tags() });
            // A validator that has started anew may answer other clients than before.
            if old.generation != generation && !self.job.is_serving() {
                shared.forget_routes();
            }
            if old.allow != *allow {
                attachment.apply(&self.options, allow);
                attachment.programs.set_allowed(allow);
            }
        }
        if old.listen != self.policy.listen {
            self.surroundings.follow_addresses(&mut self.attachments, &self.policy);
        }
    }

    /// Catches up with interfaces that have gone, come back or changed their shape, and with what
    /// other tools have done to our programs.
    fn follow_links(&mut self) {
        let found: Vec<_> = self.config.interfaces.iter().map(|name| Link::find(name)).collect();
        // A lookup that failed for want of a descriptor says nothing of the interface.
        if found.iter().any(|link| matches!(link, Err(Error::System { .. }))) {
            return;
        }
        let covered = |link: &Link| fitness::covered(link, found.iter().flatten());
        let fits = |attachment: &Attachment| {
            found
                .iter()
                .flatten()
                .any(|link| attachment.still_fits(link) && covered(link).is_none())
        };
        self.detach(|attachment| !fits(attachment));
        for link in found.iter().flatten() {
            self.attachments.iter_mut().for_each(|each| each.follow_mac(link));
        }
        self.mend(Repair::Hook, |attachment| match attachment.damage() {
            Some(damage) => Some((damage, false)),
            None => attachment.restore_tc(),
        });
        (self.problems, self.fallbacks) = Default::default();
        for (name, link) in self.config.interfaces.clone().iter().zip(&found) {
            match link.as_ref().ok().and_then(covered) {
                Some(fallback) => self.fallbacks.push(fallback),
                None => self.keep_attached(name),
            }
        }
    }

    /// `examine` says what has happened to an attachment, and whether it has mended that. One
    /// that is not mended is detached whole, for [`Self::follow_links`] to attach anew.
    fn mend(
        &mut self,
        repair: Repair,
        examine: impl Fn(&mut Attachment) -> Option<(String, bool)>,
    ) {
        let mut broken = Vec::new();
        for attachment in &mut self.attachments {
            let Some((event, is_mended)) = examine(attachment) else { continue };
            let Link { name, index, .. } = &attachment.link;
            let setbacks = self.setbacks.entry(name.clone()).or_default();
            let is_allowed = setbacks.allow(repair, name, &event, Instant::now());
            if is_allowed {
                tracing::warn!("attaching to {name} again, because {event}");
            }
            broken.extend((!is_allowed || !is_mended).then_some(*index));
        }
        self.detach(|attachment| broken.contains(&attachment.link.index));
    }

    fn keep_attached(&mut self, name: &str) {
        let resting = self.setbacks.get(name).and_then(|setbacks| setbacks.resting(Instant::now()));
        let problem = match resting.map(str::to_owned) {
            Some(problem) => problem,
            // Looked up again, since our own program may just have left it.
            None => match Link::find(name).and_then(|link| self.attach(&link).map(|()| link.up)) {
                Ok(true) => return,
                Ok(false) => {
                    let problem = format!("{name} is down; `ip link set {name} up` brings it up");
                    return self.problems.push(problem);
                }
                Err(error @ Error::NoInterface(_)) => return self.problems.push(error.to_string()),
                Err(error) => error.to_string(),
            },
        };
        match self.options.unfit {
            Unfit::Refuse => self.problems.push(problem),
            Unfit::LeaveToSockets => self.fallbacks.push(fitness::sockets_alone(name, &problem)),
        }
    }

    pub(crate) fn tick(&mut self, news: &News) {
        for attachment in &mut self.attachments {
            attachment.programs.flush_log();
            attachment.review_kernel_cache();
        }
        self.surroundings.follow(news, &mut self.attachments, &self.policy);
        if news.links {
            self.follow_links();
        }
    }

    /// Checks all that the kernel does not announce.
    pub(crate) fn review(&mut self) {
        self.mend(Repair::Delivery, |attachment| {
            (!attachment.review_delivery())
                .then(|| ("frames did not reach the workers".into(), false))
        });
        self.follow_links();
        self.attachments.iter_mut().for_each(|each| each.review_clients(Instant::now()));
        self.surroundings.review(&mut self.attachments, &self.policy, Instant::now());
    }

    pub(crate) fn health(&self) -> Health {
        let problems = self.problems.iter().cloned().chain(self.surroundings.problems()).collect();
        Health { problems, is_stalled: self.heartbeat.is_stalled() }
    }

    pub(crate) fn redirects(&self) -> Vec<Redirect> {
        self.surroundings.rules.clone()
    }

    pub(crate) fn fallbacks(&self) -> Vec<String> {
        let attached = self.attachments.iter().flat_map(Attachment::fallbacks);
        attached.chain(self.fallbacks.iter().cloned()).collect()
    }

    pub(crate) fn set_scope(&mut self, scope: Option<Scope>) {
        if self.surroundings.scope != scope {
            self.surroundings.scope = scope;
            self.surroundings.follow_addresses(&mut self.attachments, &self.policy);
        }
    }

    pub(crate) fn guests(&self) -> Vec<IpAddr> {
        self.attachments.iter().flat_map(|each| each.programs.tables.guests()).collect()
    }

    pub(crate) fn paths(&self) -> Vec<Paths> {
        let of =
            |each: &Attachment| Paths::of(&each.link.name, &each.programs, self.job.is_serving());
        let is_attached =
            |name: &&String| self.attachments.iter().any(|each| each.link.name == **name);
        let others = self.config.interfaces.iter().filter(|name| !is_attached(name));
        self.attachments.iter().map(of).chain(others.map(|name| Paths::unattached(name))).collect()
    }

    pub(crate) fn status(&self) -> Status {
        let mut counters = self.retired.clone();
        self.attachments.iter().for_each(|each| each.programs.add_counters(&mut counters));
        self.pool.add_counters(&mut counters);
        let interfaces = self.attachments.iter().map(|each| each.status.clone()).collect();
        Status { interfaces, workers: self.pool.len(), counters }
    }
}

/// Fails for a name that is mistyped, whatever is to become of an unfit interface.
fn find_all(config: &Config, unfit: Unfit) -> Result<Vec<Link>, Error> {
    let is_left = |found: &Result<Link, Error>| {
        unfit == Unfit::LeaveToSockets && matches!(found, Err(Error::NotEthernet(_)))
    };
    config.interfaces.iter().map(|name| Link::find(name)).filter(|found| !is_left(found)).collect()
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.detach(|_| true);
    }
}
