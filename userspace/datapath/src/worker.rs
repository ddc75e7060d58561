//! A worker thread: takes batches from its sockets, filters or answers them, and sends them on.

use rootsentry_common::maps::Word;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rootsentry_anchors::LiveAnchors;
use rootsentry_common::{Reason, Stage};
use rootsentry_sentinel::filter_frame;
use rootsentry_sentinel::frame::Datagram;

use crate::programs::SharedMap;
use crate::udp::Peer;
use crate::xsk::BATCH;
use crate::{Counters, Duty, HotCache, Responder, XdpSocket};

/// How long an idle worker sleeps before it shows that it is alive.
const IDLE_WAKE: Duration = Duration::from_millis(200);

/// How long the filter's busy worker lets frames gather. Waking for each costs the validator two context
/// switches, which is more than its own work on a cached answer.
const GATHER: Duration = Duration::from_micros(500);

/// How long a busy-polling worker goes on after its last frame.
const SPIN: Duration = Duration::from_millis(1);
/// The program steers nothing longer.
const MAX_QUERY_LEN: usize = 512;

/// One queue of one interface.
pub(crate) struct Queue {
    pub(crate) socket: XdpSocket,
    pub(crate) index: usize,
    pub(crate) shared: Arc<SharedMap>,
    pub(crate) hot: Option<Arc<HotCache>>,
    pub(crate) lost: u64,
}

/// What every worker is to do.
#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) duty: Duty,
    pub(crate) anchors: LiveAnchors,
    pub(crate) busy_poll: bool,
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
    pub(crate) fn spawn(number: usize, queues: Vec<Queue>, job: Job) -> io::Result<Self> {
        let packets = std::array::from_fn(|_| Word::default());
        let gauges = Gauges { rounds: Word::default(), packets, stop: Word::default() };
        let gauges = Arc::new(CachePadded::new(gauges));
        let own = Arc::clone(&gauges);
        let thread = thread::Builder::new().name(format!("xsk-{number}")).spawn(move || {
            pin_thread(number);
            run(queues, &job, &own);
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

fn run(mut queues: Vec<Queue>, job: &Job, gauges: &Gauges) {
    let descriptors: Vec<_> =
        queues.iter().filter_map(|queue| queue.socket.as_fd().try_clone_to_owned().ok()).collect();
    let mut waits: Vec<_> =
        descriptors.iter().map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect();
    let mut last_frame = Instant::now();
    while gauges.stop.get() == 0 {
        bump(&gauges.rounds);
        let frames: u32 = queues.iter_mut().map(|queue| queue.work(job, gauges)).sum();
        if frames > 0 {
            last_frame = Instant::now();
            if frames < BATCH && matches!(job.duty, Duty::Filter) {
                thread::sleep(GATHER);
            }
        } else if job.busy_poll && last_frame.elapsed() < SPIN {
            queues.iter().for_each(|queue| queue.socket.poke());
        } else {
            let backlog = queues.iter().any(|queue| queue.socket.has_backlog());
            let timeout = if backlog { Duration::from_millis(1) } else { IDLE_WAKE };
            // An interrupted wait only starts the next round early.
            if poll(&mut waits, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) == Ok(0)
            {
                queues.iter_mut().for_each(Queue::write_off_lost_frames);
            }
        }
    }
}

impl Queue {
    /// Handles one batch, and returns its size.
    fn work(&mut self, job: &Job, gauges: &Gauges) -> u32 {
        let frames = match &job.duty {
            Duty::Filter => self.filter(&job.anchors, gauges),
            Duty::Serve(responder) => self.serve(responder.as_ref()),
        };
        self.socket.flush();
        // After the fill ring's own release, so the program never counts on a buffer too early.
        self.shared.credits[self.index].granted.set(self.socket.granted() + self.lost);
        frames
    }

    /// A redirect that fails in the kernel uses up a credit but no buffer.
    fn write_off_lost_frames(&mut self) {
        self.lost =
            self.shared.credits[self.index].spent.get().saturating_sub(self.socket.received());
    }

    fn filter(&mut self, anchors: &LiveAnchors, gauges: &Gauges) -> u32 {
        // Loaded after the batch has been counted, so no frame meets a set older than itself.
        let mut set = None;
        self.socket.receive(|buffer, len| {
            let trusted = set.get_or_insert_with(|| anchors.load()).root_tags();
            let outcome = filter_frame(&mut buffer[..len], self.shared.dialects(), trusted);
            bump(&gauges.packets[outcome.reason as usize]);
            // Whatever else the host sends on the private veth must not reach the wire.
            (!matches!(outcome.reason, Reason::Other | Reason::Ordinary)).then_some(outcome.len)
        })
    }

    fn serve(&mut self, responder: &dyn Responder) -> u32 {
        let (mut session, mut query) = (None, [0; MAX_QUERY_LEN]);
        let hot = self.hot.as_deref().filter(|_| self.shared.cache_mask.get() != 0);
        let interface = self.shared.interface.get() as u32;
        self.socket.receive(|frame, len| {
            let datagram = Datagram::parse(&frame[..len]).ok()?;
            let payload = datagram.payload();
            let query = query.get_mut(..payload.len())?;
            query.copy_from_slice(&frame[payload.clone()]);
            let [mut remote, local] = datagram.ends(frame);
            if let SocketAddr::V6(remote) = &mut remote {
                remote.set_scope_id(interface);
            }
            let (peer, out) =
                (Peer { remote, local: local.ip(), interface }, &mut frame[payload.start..]);
            let len = session
                .get_or_insert_with(|| responder.session())
                .answer(query, &peer, out, hot)?;
            datagram.turn_around(frame);
            Some(datagram.finish(frame, len))
        })
    }
}

/// Adds one without a locked instruction, which a counter with one writer does not need.
fn bump(counter: &Word) {
    counter.set(counter.get() + 1);
}
