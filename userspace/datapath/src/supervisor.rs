//! The thread that owns the data path, keeps its heartbeat and follows the host's addresses.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, select};
use rootsentry_anchors::LiveAnchors;

use crate::engine::Engine;
use crate::error::{Doing, Error};
use crate::link::Watch;
use crate::worker::Job;
use crate::{Config, Duty, Policy, Status};

const TICK: Duration = Duration::from_millis(250);

enum Command {
    Publish(Policy, Sender<()>),
    Report(Sender<Status>),
    Stop,
}

/// A handle on the attached data path. Dropping it detaches.
pub struct Datapath {
    commands: Sender<Command>,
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
        let watch = Watch::start().doing("watch the interfaces", "allow AF_NETLINK sockets")?;
        let engine =
            Engine::start(&config, &Job { duty, anchors, busy_poll: config.busy_poll }, &policy)?;
        let (commands, inbox) = bounded(0);
        let thread = thread::Builder::new()
            .name("supervisor".into())
            .spawn(move || supervise(engine, &watch, &inbox))
            .doing("start a thread", "raise the limit on processes")?;
        Ok(Self { commands, thread: Some(thread) })
    }

    /// Mirrors the live anchor set into the kernel. Every later response follows it.
    pub fn publish(&self, policy: Policy) {
        self.ask(|done| Command::Publish(policy, done));
    }

    pub fn status(&self) -> Status {
        self.ask(Command::Report).unwrap_or_default()
    }

    fn ask<T>(&self, command: impl FnOnce(Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.commands.send(command(reply)).ok()?;
        answer.recv().ok()
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        let _ = self.commands.send(Command::Stop);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the data path's supervisor panicked");
        }
    }
}

fn supervise(mut engine: Engine, watch: &Watch, inbox: &Receiver<Command>) {
    let ticks = crossbeam_channel::tick(TICK);
    loop {
        select! {
            recv(inbox) -> command => match command {
                Ok(Command::Publish(policy, done)) => {
                    engine.publish(&policy);
                    let _ = done.send(());
                }
                Ok(Command::Report(reply)) => drop(reply.send(engine.status())),
                Ok(Command::Stop) | Err(_) => return,
            },
            recv(ticks) -> _ => {
                engine.tick();
                if watch.changed() && let Err(error) = engine.follow_network() {
                    tracing::warn!("{error}");
                }
            }
        }
    }
}
