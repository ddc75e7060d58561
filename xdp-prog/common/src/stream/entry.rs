//! A connection's place in the table: its locks, its age, and what TCP's flags do to it.

use super::lock::{Cpu, Lock};
use super::{Connection, Field, Segment};
use crate::Reason;
use crate::memory::Relaxed;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

const SECOND: u64 = 1_000_000_000;
/// Longer than TCP waits between retransmissions, and than any validator works on one query.
const LIFETIME: u64 = 150 * SECOND;
/// A connection that has brought no data counts as idle for this much longer than it has been, so
/// that a flood of SYNs mostly evicts its own.
const SILENCE_PENALTY: u64 = 9 * SECOND;
/// Puts every open connection above every closed one, whatever their ages.
const OPEN: u64 = 1 << 62;
pub(super) const IN_USE: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pass,
    /// It could not be read now. TCP will send it again.
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

/// What a segment's TCP header says.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// The sequence numbers of the payload, which comes after any SYN.
    pub start: u32,
    pub end: u32,
    pub ack: u32,
    pub flags: u8,
}

impl Header {
    /// The fate of a segment whose connection is locked by another CPU. A bare ACK or a reset
    /// changes no byte of either stream, and would not be sent again.
    #[inline(always)]
    pub fn fate_unread(&self) -> Fate {
        let is_bare = self.start == self.end && self.flags & (SYN | FIN) == 0;
        if is_bare { Fate::Pass } else { Fate::Drop }
    }
}

/// The segment that a direction is working on. It is kept in the connection's entry, because all
/// the nested calls share 512 bytes of stack.
#[repr(C)]
#[derive(Default)]
pub struct Current {
    /// The packet offsets of the TCP header and of the payload.
    pub tcp: Field<u32>,
    pub payload: Field<u32>,
    pub start: Field<u32>,
    pub end: Field<u32>,
    ack: Field<u32>,
    flags: Field<u8>,
    /// Set if the kernel could not read or write it.
    pub failed: Field<u8>,
}

#[repr(C)]
#[derive(Default)]
pub(super) struct Direction {
    pub(super) lock: Lock,
    segment: Current,
}

impl Direction {
    #[inline(always)]
    pub(super) fn begin(&self, header: &Header) {
        self.segment.start.set(header.start);
        self.segment.end.set(header.end);
        self.segment.ack.set(header.ack);
        self.segment.flags.set(header.flags);
        self.segment.failed.set(0);
    }

    /// A segment that is half rewritten, for want of memory, is dropped.
    #[inline(always)]
    fn finish(&self, fate: Fate) -> Fate {
        let failed = self.segment.failed.get() != 0;
        self.lock.release();
        if failed { Fate::Drop } else { fate }
    }
}

#[repr(C)]
#[derive(Default)]
pub struct Entry {
    /// Zero in a place that has never been used.
    expires: Relaxed<u64>,
    /// These two offer its place to the next connection. Until then, it is still followed.
    is_reset: Relaxed<u8>,
    has_client_finished: Relaxed<u8>,
    from_client: Direction,
    from_server: Direction,
    pub(super) connection: Connection,
}

impl Entry {
    #[inline(always)]
    pub(super) fn direction(&self, side: Side) -> &Direction {
        if side == Side::Client { &self.from_client } else { &self.from_server }
    }

    /// The segment for which that side's direction is locked.
    #[inline(always)]
    pub fn current(&self, side: Side) -> &Current {
        &self.direction(side).segment
    }

    /// Takes the client's current segment, and unlocks its direction.
    #[inline(always)]
    pub fn arrive(&self, segment: &impl Segment, cpu: &impl Cpu) -> Fate {
        let (current, connection) = (self.current(Side::Client), &self.connection);
        let (flags, mut fate) = (current.flags.get(), Fate::Pass);
        if flags & RST != 0 {
            if connection.is_reset_by(segment.start()) {
                self.is_reset.set(1);
            }
        } else if flags & SYN != 0 && !connection.was_opened_at(segment.start()) {
            segment.count(Reason::Unusual);
        } else if flags & (SYN | ACK) != 0 {
            self.touch(cpu);
            // If the reset did end the connection, the server will answer this with another.
            if segment.start() != segment.end() {
                self.is_reset.set(0);
            }
            let ack = (flags & ACK != 0).then(|| current.ack.get());
            fate = connection.filter_queries(segment, ack, true);
            if current.flags.get() & FIN != 0 && segment.end() == connection.queries.next.get() {
                self.has_client_finished.set(1);
            }
        }
        self.from_client.finish(fate)
    }

    /// Takes the server's current segment, and unlocks its direction.
    #[inline(always)]
    pub fn leave(&self, segment: &impl Segment, cpu: &impl Cpu) -> Fate {
        let current = self.current(Side::Server);
        let (flags, mut fate) = (current.flags.get(), Fate::Pass);
        if flags & RST != 0 {
            self.is_reset.set(1);
        } else if flags & ACK != 0 {
            self.touch(cpu);
            fate = self.connection.filter_responses(
                segment,
                current.ack.get(),
                flags & FIN != 0,
                true,
            );
        }
        self.from_server.finish(fate)
    }

    #[inline(always)]
    fn touch(&self, cpu: &impl Cpu) {
        self.expires.set(cpu.now() + LIFETIME);
    }

    /// Notes a SYN, with both directions locked.
    #[inline(always)]
    pub(super) fn renew(&self, cpu: &impl Cpu) {
        self.is_reset.set(0);
        self.has_client_finished.set(0);
        self.touch(cpu);
    }

    /// Whether its client is owed something.
    #[inline(always)]
    pub(super) fn is_in_use(&self, now: u64) -> bool {
        self.connection.is_busy() && now < self.expires.get() && self.is_reset.get() == 0
    }

    /// How much it would be missed. Without the locks, this may be out of date.
    #[inline(always)]
    pub(super) fn worth(&self, now: u64) -> u64 {
        let expires = self.expires.get();
        let is_closed = self.is_reset.get() | self.has_client_finished.get() != 0;
        if self.is_in_use(now) {
            IN_USE
        } else if expires == 0 || is_closed || self.connection.is_finished() {
            expires
        } else {
            OPEN + expires - if self.connection.is_silent() { SILENCE_PENALTY } else { 0 }
        }
    }

    #[inline(always)]
    pub(super) fn lock_both(&self, cpu: &impl Cpu) -> bool {
        if !self.from_client.lock.take(cpu) {
            return false;
        }
        let is_locked = self.from_server.lock.take(cpu);
        if !is_locked {
            self.from_client.lock.release();
        }
        is_locked
    }

    #[inline(always)]
    pub(super) fn unlock_both(&self) {
        self.from_server.lock.release();
        self.from_client.lock.release();
    }
}
