//! A running data path: keeps each configured interface attached, through whatever happens to it.

use std::sync::Arc;
use std::time::Duration;

use rootsentry_common::{Reason, Stage};

use crate::attach::Attachment;
use crate::error::{Doing, Error};
use crate::heartbeat::Heartbeat;
use crate::link::{self, Link};
use crate::pool::Pool;
use crate::queue::{Job, Queue};
use crate::requirements::check_capabilities;
use crate::{Config, Counters, Duty, Health, Policy, Status, Verdicts, covers};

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
    problems: Vec<String>,
    heartbeat: Heartbeat,
}

impl Engine {
    pub(crate) fn start(config: Config, job: Job, policy: Policy) -> Result<Self, Error> {
        let mut engine = Self {
            pool: Pool::new(job.clone(), config.workers),
            attachments: Vec::new(),
            config,
            job,
            policy,
            retired: Counters::default(),
            problems: Vec::new(),
            heartbeat: Heartbeat::start()
                .doing("start a thread", "raise the limit on processes")?,
        };
        engine.attach_all()?;
        Ok(engine)
    }

    /// If the new configuration cannot be put in force, the old one is again.
    pub(crate) fn reconfigure(&mut self, config: Config) -> Result<(), Error> {
        let config = Config { workers: self.config.workers, debug: self.config.debug, ..config };
        if config == self.config {
            return Ok(());
        }
        // A mistyped name must be found before anything is detached.
        config.interfaces.iter().try_for_each(|name| Link::find(name).map(drop))?;
        let old = std::mem::replace(&mut self.config, config);
        let is_attached_alike =
            Config { interfaces: self.config.interfaces.clone(), ..old.clone() } == self.config;
        if !is_attached_alike {
            self.detach(|_| true);
        }
        let outcome = self.attach_all();
        if outcome.is_err() {
            self.config = old;
            self.detach(|_| !is_attached_alike);
        }
        self.follow_links();
        outcome
    }

    fn attach_all(&mut self) -> Result<(), Error> {
        let links = self.config.interfaces.iter().map(|name| Link::find(name));
        links.collect::<Result<Vec<_>, _>>()?.into_iter().try_for_each(|link| self.attach(link))
    }

    /// Does nothing if `link` is attached already.
    fn attach(&mut self, link: Link) -> Result<(), Error> {
        if self.attachments.iter().any(|attachment| attachment.link.index == link.index) {
            return Ok(());
        }
        check_capabilities()?;
        let index = link.index;
        let (mut attachment, sockets) = Attachment::new(link, &self.config, &self.job.duty)?;
        attachment.programs.set_allowed(&self.policy.allow);
        attachment.programs.set_addresses(&self.addresses()?)?;
        for (number, socket) in sockets.into_iter().enumerate() {
            if let Err(error) = self
                .pool
                .adopt(Queue::new(socket, number, &attachment, &self.config), &self.heartbeat)
            {
                self.pool.release(index);
                return Err(error).doing("start a worker thread", "lower --workers");
            }
        }
        tracing::info!("attached to {}, port {}", attachment.link.name, self.config.port);
        let shared = Arc::clone(attachment.programs.shared());
        self.attachments.push(attachment);
        // The anchors come before the heartbeat, so that no packet meets an empty set.
        self.publish(self.policy.clone());
        self.heartbeat.add(&shared);
        self.announce();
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
        if let Duty::Filter(filtered) = &self.job.duty {
            let places = self.attachments.iter().map(|each| (each.link.index, self.config.port));
            filtered.0.store(Arc::new(places.collect()));
        }
    }

    /// Mirrors the anchor set and the policy into the kernel.
    pub(crate) fn publish(&mut self, policy: Policy) {
        let (set, old) = (self.job.anchors.load(), std::mem::replace(&mut self.policy, policy));
        let Policy { dialects, generation, ref allow, .. } = self.policy;
        for Attachment { programs, .. } in &mut self.attachments {
            programs.shared().cache_generation.set(generation.into());
            programs.shared().mirror(Verdicts { dialects, trusted: set.root_tags() });
            if old.allow != *allow {
                programs.set_allowed(allow);
            }
        }
        if old.listen != self.policy.listen {
            self.follow_addresses();
        }
    }

    /// Catches up with interfaces that have gone, come back, or changed their shape.
    pub(crate) fn follow_links(&mut self) {
        let found: Vec<_> = self.config.interfaces.iter().map(|name| Link::find(name)).collect();
        // A lookup that failed for want of a descriptor says nothing of the interface.
        if found.iter().any(|link| matches!(link, Err(Error::System { .. }))) {
            return;
        }
        self.detach(|attachment| !found.iter().flatten().any(|link| attachment.still_fits(link)));
        self.problems.clear();
        for name in self.config.interfaces.clone() {
            // Looked up again, since our own program may just have left it.
            match Link::find(&name).and_then(|link| self.attach(link.clone()).map(|()| link.up)) {
                Ok(true) => {}
                Ok(false) => self
                    .problems
                    .push(format!("{name} is down; `ip link set {name} up` brings it up")),
                Err(error) => self.problems.push(error.to_string()),
            }
        }
    }

    /// Catches up with the host's addresses and routes.
    pub(crate) fn follow_addresses(&mut self) {
        let outcome = self.addresses().and_then(|addresses| {
            self.attachments.iter_mut().try_for_each(|Attachment { programs, .. }| {
                let outcome = programs.set_addresses(&addresses);
                programs.shared().forget_routes();
                outcome
            })
        });
        if let Err(error) = outcome {
            tracing::warn!("{error}");
        }
    }

    fn addresses(&self) -> Result<Vec<std::net::IpAddr>, Error> {
        let mut addresses =
            link::local_addresses().doing("list addresses", "allow AF_NETLINK sockets")?;
        if let Duty::Serve(_) = self.job.duty {
            addresses.retain(|&address| {
                self.policy.listen.iter().any(|&listen| covers(listen, address))
            });
        }
        Ok(addresses)
    }

    pub(crate) fn tick(&mut self) {
        for attachment in &mut self.attachments {
            attachment.programs.flush_log();
            attachment.review_kernel_cache();
        }
    }

    pub(crate) fn health(&self) -> Health {
        Health { problems: self.problems.clone(), is_stalled: self.heartbeat.is_stalled() }
    }

    pub(crate) fn status(&self) -> Status {
        let mut counters = self.retired.clone();
        self.attachments.iter().for_each(|each| each.programs.add_counters(&mut counters));
        self.pool.add_counters(&mut counters);
        let interfaces = self.attachments.iter().map(|each| each.status.clone()).collect();
        Status { interfaces, workers: self.pool.len(), counters }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.detach(|_| true);
    }
}
