//! A worker thread: goes round its queues, and sleeps when they are empty.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use crossbeam_utils::CachePadded;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use rootsentry_common::maps::Word;
use rootsentry_common::{Reason, Stage};

use crate::gather::Gather;
use crate::heartbeat::Rounds;
use crate::process::pin_thread;
use crate::queue::{Job, Queue};
use crate::requirements::keep_capabilities;
use crate::xsk::BATCH;
use crate::{Counters, GiveWay};

/// How long an idle worker sleeps before it shows that it is alive.
const IDLE_WAKE: Duration = Duration::from_millis(200);
/// With more frames than this waiting in a queue, its worker is behind.
const BEHIND: u32 = 2 * BATCH;
/// How long a busy-polling worker goes on after its last frame.
const SPIN: Duration = Duration::from_millis(1);
/// How long the supervisor waits for an order to be carried out. A stuck worker must not hold it.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) enum Order {
    Adopt(Box<Queue>),
    /// Finish what waits in this interface's queues, and close them.
    Release(u32),
    Stop,
}

/// What a worker shares with the supervisor. Only the worker writes the counts.
struct Gauges {
    rounds: Word,
    packets: [Word; Reason::COUNT],
    /// Rung for each order.
    bell: EventFd,
}

/// The sender is dropped when the order has been carried out.
type Ordered = (Order, Sender<()>);

pub(crate) struct Worker {
    gauges: Arc<CachePadded<Gauges>>,
    orders: Sender<Ordered>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(crate) fn spawn(number: usize, job: Job) -> io::Result<Self> {
        let gauges = Arc::new(CachePadded::new(Gauges {
            rounds: Word::default(),
            packets: std::array::from_fn(|_| Word::default()),
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        }));
        let (own, (orders, inbox)) = (Arc::clone(&gauges), unbounded());
        let thread = thread::Builder::new().name(format!("xsk-{number}")).spawn(move || {
            pin_thread(number);
            let _ = keep_capabilities(&[]);
            obey(&inbox, &job, &own);
        })?;
        Ok(Self { gauges, orders, thread: Some(thread) })
    }

    pub(crate) fn give(&self, order: Order) {
        let (receipt, done) = bounded(0);
        if self.orders.send((order, receipt)).is_ok() {
            let _ = self.gauges.bell.write(1);
            let _ = done.recv_timeout(COMMAND_TIMEOUT);
        }
    }

    pub(crate) fn rounds(&self) -> Rounds {
        let gauges = Arc::clone(&self.gauges);
        Box::new(move || gauges.rounds.get())
    }

    pub(crate) fn add_counters(&self, total: &mut Counters) {
        for (&reason, packets) in Reason::ALL.iter().zip(&self.gauges.packets) {
            total.add(Stage::Worker, reason, packets.get());
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.give(Order::Stop);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("a worker thread panicked");
        }
    }
}

fn obey(inbox: &Receiver<Ordered>, job: &Job, gauges: &Gauges) {
    let mut queues = Vec::new();
    while let Ok((order, receipt)) = inbox.recv() {
        match order {
            Order::Adopt(queue) => queues.push(*queue),
            Order::Release(interface) => {
                for mut queue in queues.extract_if(.., |queue| queue.interface() == interface) {
                    while queue.work(job, |reason| gauges.count(reason)) > 0 {}
                }
            }
            Order::Stop => return,
        }
        drop(receipt);
        work(&mut queues, job, gauges, || !inbox.is_empty());
    }
}

fn work(queues: &mut [Queue], job: &Job, gauges: &Gauges, is_called_away: impl Fn() -> bool) {
    let sockets: Vec<_> =
        queues.iter().flat_map(Queue::descriptors).flat_map(|fd| fd.try_clone_to_owned()).collect();
    let descriptors = std::iter::once(gauges.bell.as_fd()).chain(sockets.iter().map(AsFd::as_fd));
    let mut waits: Vec<_> = descriptors.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    let busy_poll = queues.iter().any(|queue| queue.busy_poll);
    let mut last_frame = Instant::now();
    let (mut give_way, mut gather) = (GiveWay::default(), Gather::default());
    while !is_called_away() {
        bump(&gauges.rounds);
        let now = Instant::now();
        queues.iter_mut().for_each(|queue| queue.socket.review_depth(now));
        let is_behind =
            job.is_serving() && queues.iter().any(|queue| queue.socket.waiting() > BEHIND);
        let frames: u32 = give_way.after(is_behind, || {
            queues.iter_mut().map(|queue| queue.work(job, |reason| gauges.count(reason))).sum()
        });
        if let Some(pause) = gather.pause_after(frames).filter(|_| !job.is_serving()) {
            thread::sleep(pause);
        }
        if frames > 0 {
            last_frame = now;
        } else if busy_poll && last_frame.elapsed() < SPIN {
            queues.iter().for_each(|queue| queue.socket.poke());
        } else {
            let backlog = queues.iter().any(|queue| queue.socket.has_backlog());
            let timeout = if backlog { Duration::from_millis(1) } else { IDLE_WAKE };
            // An interrupted wait only starts the next round early.
            if poll(&mut waits, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) == Ok(0)
            {
                queues.iter_mut().for_each(Queue::write_off_lost_frames);
            } else if waits[0].any() == Some(true) {
                let _ = gauges.bell.read();
            }
        }
    }
}

impl Gauges {
    fn count(&self, reason: Reason) {
        bump(&self.packets[reason as usize]);
    }
}

/// Adds one without a locked instruction, which a counter with one writer does not need.
fn bump(counter: &Word) {
    counter.set(counter.get() + 1);
}
