//! A worker thread: takes batches from its sockets, applies the sentinel, and sends them on.

use rootsentry_common::maps::Word;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{io, time::Duration};

use crossbeam_utils::CachePadded;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rootsentry_anchors::LiveAnchors;
use rootsentry_common::{Reason, Stage};
use rootsentry_sentinel::filter_frame;

use crate::programs::SharedMap;
use crate::xsk::BATCH;
use crate::{Counters, XdpSocket};

/// How long an idle worker sleeps before it shows that it is alive.
const IDLE_WAKE: Duration = Duration::from_millis(200);

/// How long a busy worker lets frames gather. Waking for each costs the validator two context
/// switches, which is more than its own work on a cached answer.
const GATHER: Duration = Duration::from_micros(500);

/// One queue of one interface.
pub(crate) struct Queue {
    pub(crate) socket: XdpSocket,
    pub(crate) index: usize,
    pub(crate) shared: Arc<SharedMap>,
}

/// What a worker shows to other threads. Only the worker writes the counts.
struct Gauges {
    rounds: Word,
    packets: [Word; Reason::COUNT],
    stop: Word,
}

pub(crate) struct Worker {
    gauges: Arc<CachePadded<Gauges>>,
    rounds_seen: u64,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(crate) fn spawn(
        number: usize,
        queues: Vec<Queue>,
        anchors: LiveAnchors,
    ) -> io::Result<Self> {
        let packets = std::array::from_fn(|_| Word::default());
        let gauges = Gauges { rounds: Word::default(), packets, stop: Word::default() };
        let gauges = Arc::new(CachePadded::new(gauges));
        let own = Arc::clone(&gauges);
        let thread = thread::Builder::new().name(format!("xsk-{number}")).spawn(move || {
            pin_thread(number);
            run(queues, &anchors, &own);
        })?;
        Ok(Self { gauges, rounds_seen: 0, thread: Some(thread) })
    }

    /// Whether the worker has been round its loop since [`Self::note_progress`].
    pub(crate) fn has_progressed(&self) -> bool {
        self.gauges.rounds.get() != self.rounds_seen
    }

    pub(crate) fn note_progress(&mut self) {
        self.rounds_seen = self.gauges.rounds.get();
    }

    pub(crate) fn add_counters(&self, total: &mut Counters) {
        for (&reason, packets) in Reason::ALL.iter().zip(&self.gauges.packets) {
            total.add(Stage::Worker, reason, packets.get());
        }
    }

    pub(crate) fn ask_to_stop(&self) {
        self.gauges.stop.set(1);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.ask_to_stop();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("a worker thread panicked");
        }
    }
}

/// Pins the calling thread to the `number`th CPU of those that it may use.
pub fn pin_thread(number: usize) {
    let this_thread = Pid::from_raw(0);
    let Ok(allowed) = sched_getaffinity(this_thread) else { return };
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let mut only = CpuSet::new();
    if cpus.cycle().nth(number).is_some_and(|cpu| only.set(cpu).is_ok()) {
        // An unpinned worker is slower, but works.
        let _ = sched_setaffinity(this_thread, &only);
    }
}

fn run(mut queues: Vec<Queue>, anchors: &LiveAnchors, gauges: &Gauges) {
    let descriptors: Vec<_> =
        queues.iter().filter_map(|queue| queue.socket.as_fd().try_clone_to_owned().ok()).collect();
    let mut waits: Vec<_> =
        descriptors.iter().map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect();
    while gauges.stop.get() == 0 {
        bump(&gauges.rounds);
        let frames: u32 = queues.iter_mut().map(|queue| filter_batch(queue, anchors, gauges)).sum();
        if (1..BATCH).contains(&frames) {
            thread::sleep(GATHER);
        } else if frames == 0 {
            let backlog = queues.iter().any(|queue| queue.socket.has_backlog());
            let timeout = if backlog { Duration::from_millis(1) } else { IDLE_WAKE };
            // An interrupted wait only starts the next round early.
            let _ = poll(&mut waits, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX));
        }
    }
}

fn filter_batch(queue: &mut Queue, anchors: &LiveAnchors, gauges: &Gauges) -> u32 {
    // Loaded after the batch has been counted, so no frame meets a set older than itself.
    let mut set = None;
    let frames = queue.socket.receive(|buffer, len| {
        let trusted = set.get_or_insert_with(|| anchors.load()).root_tags();
        let outcome = filter_frame(&mut buffer[..len], queue.shared.dialects(), trusted);
        bump(&gauges.packets[outcome.reason as usize]);
        // Whatever else the host sends on the private veth must not reach the wire.
        (outcome.reason != Reason::Other && outcome.reason != Reason::Ordinary)
            .then_some(outcome.len)
    });
    queue.socket.flush();
    // After the fill ring's own release, so the program never counts on a buffer too early.
    queue.shared.credits[queue.index].granted.set(queue.socket.granted());
    frames
}

/// Adds one without a locked instruction, which a counter with one writer does not need.
fn bump(counter: &Word) {
    counter.set(counter.get() + 1);
}
