//! The thread that owns the data path and follows the host's interfaces.
//! It alone keeps the capabilities that attaching takes.

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, select, tick};
use rootsentry_anchors::LiveAnchors;

use crate::engine::Engine;
use crate::error::{Doing, Error};
use crate::process::return_freed_memory;
use crate::queue::Job;
use crate::watch::Watch;
use crate::{Config, Duty, Health, Options, Policy, Redirect, Status, Unfit};

const TICK: Duration = Duration::from_millis(250);
/// The kernel announces neither a new number of queues nor a change to a BPF link.
const REVIEW: Duration = Duration::from_secs(1);

/// `None` stops the thread.
type Task = Option<Box<dyn FnOnce(&mut Engine) + Send>>;

/// A handle on the attached data path. Dropping it detaches.
pub struct Datapath {
    tasks: Sender<Task>,
    thread: Option<JoinHandle<()>>,
}

impl Datapath {
    /// Returns once every interface is attached and served.
    pub fn start(
        config: Config,
        duty: Duty,
        anchors: LiveAnchors,
        policy: Policy,
    ) -> Result<Self, Error> {
        Self::start_with(config, Unfit::Refuse, duty, anchors, policy)
    }

    /// Like [`Self::start`], with a choice of what becomes of an interface that is unfit.
    pub fn start_with(
        config: Config,
        unfit: Unfit,
        duty: Duty,
        anchors: LiveAnchors,
        policy: Policy,
    ) -> Result<Self, Error> {
        let options = Options { unfit, ..Options::default() };
        Self::start_with_options(config, options, duty, anchors, policy)
    }

    pub fn start_with_options(
        config: Config,
        options: Options,
        duty: Duty,
        anchors: LiveAnchors,
        policy: Policy,
    ) -> Result<Self, Error> {
        let watch = Watch::start().doing("watch the interfaces", "allow AF_NETLINK sockets")?;
        let engine = Engine::start(config, options, Job { duty, anchors }, policy)?;
        return_freed_memory();
        let (tasks, inbox) = bounded(0);
        let thread = thread::Builder::new()
            .name("supervisor".into())
            .spawn(move || supervise(engine, &watch, &inbox))
            .doing("start a thread", "raise the limit on processes")?;
        Ok(Self { tasks, thread: Some(thread) })
    }

    /// Changes all but `workers` and `debug`. After an error the old configuration holds.
    pub fn reconfigure(&self, config: Config) -> Result<(), Error> {
        self.reconfigure_with(config, Unfit::Refuse)
    }

    /// Like [`Self::reconfigure`], with a choice of what becomes of an interface that is unfit.
    pub fn reconfigure_with(&self, config: Config, unfit: Unfit) -> Result<(), Error> {
        self.reconfigure_with_options(config, Options { unfit, ..Options::default() })
    }

    /// Like [`Self::reconfigure`]. A client table that is larger than `options` need stays so.
    pub fn reconfigure_with_options(&self, config: Config, options: Options) -> Result<(), Error> {
        self.ask(move |engine| engine.reconfigure(config, options)).unwrap_or(Ok(()))
    }

    /// Mirrors the live anchor set into the kernel. Every later response follows it.
    pub fn publish(&self, policy: Policy) {
        self.ask(|engine| engine.publish(policy));
    }

    pub fn status(&self) -> Status {
        self.ask(|engine| engine.status()).unwrap_or_default()
    }

    pub fn health(&self) -> Health {
        self.ask(|engine| engine.health())
            .unwrap_or(Health { problems: Vec::new(), is_stalled: true })
    }

    /// A line for each way in which an interface is slower, or does less, than was asked for.
    pub fn fallbacks(&self) -> Vec<String> {
        self.ask(|engine| engine.fallbacks()).unwrap_or_default()
    }

    /// What the filter last read with [`redirects`](crate::redirects()), for a caller that has given
    /// up the capability.
    pub fn redirects(&self) -> Vec<Redirect> {
        self.ask(|engine| engine.redirects()).unwrap_or_default()
    }

    /// `None` if the supervisor has died.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.tasks.send(Some(Box::new(move |engine| drop(reply.send(task(engine)))))).ok()?;
        answer.recv().ok()
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        let _ = self.tasks.send(None);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the data path's supervisor panicked");
        }
    }
}

fn supervise(mut engine: Engine, watch: &Watch, inbox: &Receiver<Task>) {
    let (ticks, mut next_review) = (tick(TICK), Instant::now() + REVIEW);
    loop {
        select! {
            recv(inbox) -> task => match task {
                Ok(Some(task)) => task(&mut engine),
                Ok(None) | Err(_) => return,
            },
            recv(ticks) -> _ => engine.tick(&watch.news()),
        }
        if Instant::now() >= next_review {
            engine.review();
            return_freed_memory();
            // From its end, so that a canary always has time to come back.
            next_review = Instant::now() + REVIEW - TICK / 2;
        }
    }
}
