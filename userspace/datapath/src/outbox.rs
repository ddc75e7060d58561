//! Replies that are ready only after their query's frame has gone. They leave as the query came,
//! past the kernel's stack: its firewall never saw the query, and would drop or translate them.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use nix::sys::eventfd::{EfdFlags, EventFd};
use rootsentry_common::maps::MAX_FRAME_LEN;
use rootsentry_sentinel::frame::Datagram;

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
    /// Readable for as long as there are frames.
    bell: EventFd,
}

impl Outbox {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Arc::new(Self { frames: Mutex::default(), has_frames: false.into(), bell }))
    }

    pub(crate) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    /// Drops the frame if the worker is that far behind, as a full ring would.
    pub(crate) fn push(&self, frame: Vec<u8>) {
        let mut frames = self.frames();
        if frames.len() < MAX_FRAMES {
            frames.push_back(frame);
        }
        if !self.has_frames.swap(true, Ordering::Relaxed) {
            let _ = self.bell.write(1);
        }
    }

    /// Queues on `socket` as many frames as it has buffers for.
    #[inline]
    pub(crate) fn empty_into(&self, socket: &mut XdpSocket) {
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
            let _ = self.bell.read();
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

impl ReturnPath {
    /// Does not block. Returns false if the interface has been detached since.
    pub fn send(&self, reply: &[u8]) -> bool {
        let mut frame = [&self.headers[..self.datagram.payload().start], reply].concat();
        let Some(outbox) = self.outbox.upgrade().filter(|_| frame.len() <= MAX_FRAME_LEN) else {
            return false;
        };
        self.datagram.turn_around(&mut frame);
        self.datagram.finish(&mut frame, reply.len());
        outbox.push(frame);
        true
    }
}
