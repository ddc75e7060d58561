//! A running data path: every interface's attachment, and the workers that serve their queues.

use std::sync::Arc;
use std::time::Duration;

use rootsentry_common::{Reason, Stage};

use crate::attach::{Attachment, check_capabilities};
use crate::error::{Doing, Error};
use crate::link::{self, Link};
use crate::worker::{Job, Queue, Worker};
use crate::{Config, Duty, Policy, Status, Verdicts, covers};

/// With the supervisor's tick, this makes a hung daemon fail open in under two seconds.
const HEARTBEAT_LIFETIME: Duration = Duration::from_millis(1200);
/// How long responses to marked queries get to pass at shutdown.
const DRAIN: Duration = Duration::from_millis(300);

pub(crate) struct Engine {
    workers: Vec<Worker>,
    attachments: Vec<Attachment>,
    job: Job,
    policy: Policy,
}

impl Engine {
    pub(crate) fn start(config: &Config, job: &Job, policy: &Policy) -> Result<Self, Error> {
        let mut links = Vec::new();
        for name in &config.interfaces {
            let link = Link::find(name)?;
            if !links.contains(&link) {
                links.push(link);
            }
        }
        check_capabilities()?;

        let (mut attachments, mut queues) = (Vec::new(), Vec::new());
        for link in links {
            let (attachment, sockets) = Attachment::new(link, config, &job.duty)?;
            for socket in sockets.iter().filter(|_| config.busy_poll) {
                socket
                    .prefer_busy_polling()
                    .doing("turn on busy polling", "leave out --busy-poll")?;
            }
            queues.extend(sockets.into_iter().enumerate().map(|(index, socket)| Queue {
                socket,
                index,
                shared: Arc::clone(attachment.programs.shared()),
                hot: attachment.programs.hot().cloned(),
                lost: 0,
            }));
            attachments.push(attachment);
        }
        let count = queues.len().min(config.workers.get());
        let mut shares: Vec<Vec<Queue>> = (0..count).map(|_| Vec::new()).collect();
        for (number, queue) in queues.into_iter().enumerate() {
            shares[number % count].push(queue);
        }
        let spawn = |(number, share)| Worker::spawn(number, share, job.clone());
        let workers = shares.into_iter().enumerate().map(spawn).collect::<Result<_, _>>();
        let workers = workers.doing("start a worker thread", "lower --workers")?;

        let mut engine = Self { workers, attachments, job: job.clone(), policy: Policy::default() };
        engine.publish(policy);
        engine.follow_network()?;
        engine.beat();
        Ok(engine)
    }

    /// Mirrors the anchor set and the policy into the kernel.
    pub(crate) fn publish(&mut self, policy: &Policy) {
        let (set, old) =
            (self.job.anchors.load(), std::mem::replace(&mut self.policy, policy.clone()));
        for Attachment { programs, .. } in &mut self.attachments {
            programs.shared().cache_generation.set(policy.generation.into());
            programs
                .shared()
                .mirror(Verdicts { dialects: policy.dialects, trusted: set.root_tags() });
            if old.allow != policy.allow {
                programs.set_allowed(&policy.allow);
            }
        }
        if old.listen != policy.listen
            && let Err(error) = self.follow_network()
        {
            tracing::warn!("{error}");
        }
    }

    /// Catches up with the host's addresses and routes.
    pub(crate) fn follow_network(&mut self) -> Result<(), Error> {
        let mut addresses =
            link::local_addresses().doing("list addresses", "allow AF_NETLINK sockets")?;
        if let Duty::Serve(_) = self.job.duty {
            addresses.retain(|&address| {
                self.policy.listen.iter().any(|&listen| covers(listen, address))
            });
        }
        self.attachments.iter_mut().try_for_each(|Attachment { programs, .. }| {
            let outcome = programs.set_addresses(&addresses);
            programs.shared().forget_routes();
            outcome
        })
    }

    /// Renews the heartbeat, unless a worker is stuck.
    pub(crate) fn tick(&mut self) {
        if self.workers.iter().all(Worker::has_progressed) {
            self.workers.iter_mut().for_each(Worker::note_progress);
            self.beat();
        }
        for attachment in &mut self.attachments {
            attachment.programs.flush_log();
            attachment.review_kernel_cache();
        }
    }

    fn beat(&self) {
        for attachment in &self.attachments {
            attachment.programs.shared().beat(HEARTBEAT_LIFETIME);
        }
    }

    pub(crate) fn status(&self) -> Status {
        let mut status = Status { workers: self.workers.len(), ..Status::default() };
        for attachment in &self.attachments {
            status.interfaces.push(attachment.status.clone());
            attachment.programs.add_counters(&mut status.counters);
        }
        self.workers.iter().for_each(|worker| worker.add_counters(&mut status.counters));
        status
    }
}

impl Drop for Engine {
    /// Stops taking new work, and lets what is under way finish before anything detaches.
    fn drop(&mut self) {
        for shared in self.attachments.iter().map(|attachment| attachment.programs.shared()) {
            shared.accepting.set(0);
            shared.rewrite_in_kernel.set(1);
        }
        let counters = self.status().counters;
        if counters.get(Stage::Ingress, Reason::AdSet)
            + counters.get(Stage::Egress, Reason::Diverted)
            > 0
        {
            std::thread::sleep(DRAIN);
        }
        self.workers.iter().for_each(Worker::ask_to_stop);
    }
}
