//! Replies that are ready only after their query's frame has gone. They leave as the query came,
//! past the kernel's stack: its firewall never saw the query, and would drop or translate them.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use nix::sys::eventfd::{EfdFlags, EventFd};
use rootsentry_common::maps::MAX_FRAME_LEN;
use rootsentry_sentinel::frame::Datagram;
use rootsentry_sentinel::internal::turn_around_as_marked;

use crate::XdpSocket;

/// Ethernet with two tags, IPv6 and UDP.
const MAX_HEADERS_LEN: usize = 22 + 40 + 8;
/// Room for a reply to every query that can wait on one question, several times over.
const MAX_FRAMES: usize = 16_384;

/// One queue's waiting frames.
pub(crate) struct Outbox {
    frames: Mutex<VecDeque<Vec<u8>>>,
    /// Spares the worker the lock. It changes only under the lock.
    has_frames: AtomicBool,
    /// Wakes the worker. Others ring it outside the lock, which the worker would wait for.
    bell: EventFd,
    /// Rings that the worker has not read. Each is counted before it is rung.
    rings: AtomicU64,
}

/// Wakes a worker when it is dropped, to send the replies that wait for it by then.
#[must_use = "dropping it at once wakes the worker for a single reply"]
pub struct Bell(Arc<Outbox>);

impl Drop for Bell {
    fn drop(&mut self) {
        // A worker that was awake has taken them already.
        if self.0.has_frames.load(Ordering::Relaxed) {
            self.0.ring();
        }
    }
}

impl Outbox {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let (frames, has_frames, rings) = Default::default();
        Ok(Arc::new(Self { frames, has_frames, bell, rings }))
    }

    pub(crate) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    fn ring(&self) {
        self.rings.fetch_add(1, Ordering::SeqCst);
        let _ = self.bell.write(1);
    }

    pub(crate) fn push(&self, frame: Vec<u8>) {
        if self.push_quietly(frame) {
            self.ring();
        }
    }

    /// Returns whether it is the first frame, whose sender must ring the bell. Drops the frame if
    /// the worker is far behind, as a full ring would.
    fn push_quietly(&self, frame: Vec<u8>) -> bool {
        let mut frames = self.frames();
        if frames.len() < MAX_FRAMES {
            frames.push_back(frame);
        }
        !self.has_frames.swap(true, Ordering::Relaxed)
    }

    /// Queues on `socket` as many frames as it has buffers for.
    #[inline]
    pub(crate) fn empty_into(&self, socket: &mut XdpSocket) {
        // Before the frames are taken, so that no ring is lost for a frame that comes after them.
        if self.rings.load(Ordering::SeqCst) > 0
            && let Ok(rings) = self.bell.read()
        {
            self.rings.fetch_sub(rings, Ordering::SeqCst);
        }
        if !self.has_frames.load(Ordering::Relaxed) {
            return;
        }
        let mut frames = self.frames();
        let copy = |frame: &[u8], buffer: &mut [u8]| {
            buffer[..frame.len()].copy_from_slice(frame);
            frame.len()
        };
        while frames.front().is_some_and(|frame| socket.send(|buffer| copy(frame, buffer))) {
            frames.pop_front();
        }
        if frames.is_empty() {
            self.has_frames.store(false, Ordering::Relaxed);
        } else {
            // The worker must come back for the rest.
            self.ring();
        }
    }

    fn frames(&self) -> MutexGuard<'_, VecDeque<Vec<u8>>> {
        self.frames.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The frame that a query came in, for as long as a worker has it.
pub struct Origin<'a> {
    pub(crate) headers: &'a [u8],
    pub(crate) datagram: Datagram,
    pub(crate) outbox: &'a Arc<Outbox>,
}

impl Origin<'_> {
    /// `None` if the frame's headers are too long to keep.
    pub fn return_path(&self) -> Option<ReturnPath> {
        let mut headers = [0; MAX_HEADERS_LEN];
        headers.get_mut(..self.headers.len())?.copy_from_slice(self.headers);
        Some(ReturnPath { headers, datagram: self.datagram, outbox: Arc::downgrade(self.outbox) })
    }
}

/// The way back to the client of one query.
pub struct ReturnPath {
    headers: [u8; MAX_HEADERS_LEN],
    datagram: Datagram,
    outbox: Weak<Outbox>,
}

/// What has become of a reply.
pub enum Posted {
    /// It is the first that waits. It leaves when the bell is dropped, if not before.
    First(Bell),
    /// It leaves with an earlier one.
    Joined,
    /// The interface has been detached since, or the reply does not fit a frame.
    Refused,
}

impl ReturnPath {
    /// Does not block. Returns false if the interface has been detached since.
    pub fn send(&self, reply: &[u8]) -> bool {
        !matches!(self.post(reply), Posted::Refused)
    }

    /// The same, but leaves it to the caller when the worker is woken.
    pub fn post(&self, reply: &[u8]) -> Posted {
        let mut frame = [&self.headers[..self.datagram.payload().start], reply].concat();
        let Some(outbox) = self.outbox.upgrade().filter(|_| frame.len() <= MAX_FRAME_LEN) else {
            return Posted::Refused;
        };
        turn_around_as_marked(self.datagram, &mut frame);
        self.datagram.finish(&mut frame, reply.len());
        if outbox.push_quietly(frame) { Posted::First(Bell(outbox)) } else { Posted::Joined }
    }
}
