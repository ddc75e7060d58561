//! Follows both directions of a DNS connection (RFC 7766), and rewrites headers in place.
//!
//! A segment is first read, which may record decisions in the connection's [`Exchange`]s. Then
//! every decision that falls within it is written. A retransmission skips the first step, and so
//! says what the first transmission said, however it is cut.
//!
//! The caller runs one segment of each direction at a time. The two directions may run at once, and
//! neither waits for the other: each field has one writer, and what must be read together is in one
//! word. A reader may get an old value, but none older than the segment that its own segment answers
//! or acknowledges, because both directions' locks are full barriers.

mod buffer;
pub(crate) mod entry;
mod exchange;
mod gap;
pub(crate) mod lock;
mod queries;
mod responses;
pub(crate) mod table;

pub use buffer::Buffer;
use entry::Fate;
use exchange::Exchanges;
use queries::Queries;
use responses::Responses;

use crate::dns::HEADER_LEN;
pub use crate::memory::{Field, MAX_EXCHANGES, WAYS};
use crate::{Dialects, Label, Reason};

/// One interface's table has this many buckets, each of [`WAYS`] connections.
pub const BUCKETS: usize = 256;

// Offsets in a message, counted from the length that precedes it.
const ID: usize = 2;
const FLAGS: usize = 4;
/// The byte with RA, AD, CD and the RCODE.
const AD_BYTE: u32 = 5;
const QDCOUNT: usize = 6;
const ANCOUNT: usize = 8;
const NSCOUNT: usize = 10;
const ARCOUNT: usize = 12;
const QNAME: usize = 2 + HEADER_LEN;
/// Up to the first letter of the name, which is all that is read of an ordinary message.
const HEAD_LEN: u32 = QNAME as u32 + 2;

/// One segment's payload, and what the stream logic needs of its surroundings.
pub trait Segment {
    /// The sequence number of the payload's first byte.
    fn start(&self) -> u32;
    /// The sequence number after its last.
    fn end(&self) -> u32;
    /// Copies `len` bytes from `offset` in the payload to `at` in `buffer`.
    fn read(&self, offset: u32, buffer: &Buffer, at: u32, len: u32);
    /// Makes the byte at `offset` in the payload `byte & keep | set`.
    fn write(&self, offset: u32, keep: u8, set: u8);
    /// Calls `step` with 0, 1, and so on, until it returns false or has been called `times` times.
    fn repeat(&self, times: u32, step: impl Fn(u32) -> bool);
    fn count(&self, reason: Reason);
    /// `None` while no new mark or verdict may be made.
    fn dialects(&self) -> Option<Dialects>;
    fn trusts(&self, label: Label) -> bool;
}

/// Whether sequence number `a` comes before `b` (RFC 9293 §3.4).
#[inline(always)]
fn before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

/// Adds to `buffer` what the segment has of the `len` bytes at sequence number `from`. Returns
/// how many it now holds, given that earlier segments brought all that precedes this one.
#[inline(always)]
fn collect(segment: &impl Segment, buffer: &Buffer, from: u32, len: u32) -> u32 {
    let reached = |seq: u32| if before(seq, from) { 0 } else { seq.wrapping_sub(from).min(len) };
    let (had, has) = (reached(segment.start()), reached(segment.end()));
    if had < has {
        segment.read(from.wrapping_add(had).wrapping_sub(segment.start()), buffer, had, has - had);
    }
    has
}

/// Changes the byte at sequence number `seq`, if the segment has it.
#[inline(always)]
fn patch(segment: &impl Segment, seq: u32, keep: u8, set: u8) {
    let offset = seq.wrapping_sub(segment.start());
    if offset < segment.end().wrapping_sub(segment.start()) {
        segment.write(offset, keep, set);
    }
}

/// All that is remembered of one connection.
#[repr(C)]
#[derive(Default)]
pub struct Connection {
    queries: Queries,
    responses: Responses,
    exchanges: Exchanges,
}

impl Connection {
    /// Forgets everything. The client's first byte will have the sequence number `first`.
    #[inline(always)]
    pub fn open(&self, first: u32) {
        self.queries.open(first);
        self.responses.await_opening(first);
        self.exchanges.clear();
    }

    /// Whether a SYN whose data would start at `first` repeats the one that opened this.
    #[inline(always)]
    pub fn was_opened_at(&self, first: u32) -> bool {
        self.queries.first.get() == first
    }

    /// Takes the server's SYN, which acknowledges `ack` and whose data would start at `first`.
    /// Unless `is_ours`, the server is on another host, and its responses get no verdict.
    #[inline(always)]
    pub fn accept(&self, first: u32, ack: u32, is_ours: bool) {
        // With Fast Open (RFC 7413), queries have come already.
        let client_first = self.queries.first.get();
        let same_client =
            ack.wrapping_sub(client_first) <= self.queries.next.get().wrapping_sub(client_first);
        if same_client && self.responses.was_opened_at(first) {
            return;
        }
        if !same_client || self.responses.is_open() {
            self.open(ack);
        }
        self.responses.open(first, is_ours);
        self.queries.acknowledged.set(first);
    }

    /// Takes a segment from the client. `ack` is `None` in a SYN.
    #[inline(always)]
    pub fn arrive(&self, segment: &impl Segment, ack: Option<u32>) {
        self.filter_queries(segment, ack, false);
    }

    /// Takes a segment from the server.
    #[inline(always)]
    pub fn leave(&self, segment: &impl Segment, ack: u32, is_fin: bool) {
        self.filter_responses(segment, ack, is_fin, false);
    }

    #[inline(always)]
    fn filter_queries(&self, segment: &impl Segment, ack: Option<u32>, can_drop: bool) -> Fate {
        let (queries, responses) = (&self.queries, &self.responses);
        // A client that acknowledges what we never saw gets its responses by another way.
        let sees_responses = ack.is_none_or(|ack| responses.has_sent(ack));
        if let Some(ack) = ack {
            queries.acknowledged.set(ack);
            if sees_responses && self.exchanges.any_in_use() {
                self.exchanges.release(segment, ack, queries.next.get(), responses.has_said_all());
            }
        }
        if segment.start() == segment.end() {
            return Fate::Pass;
        }
        let in_step = sees_responses && responses.is_in_step_with(queries.next.get());
        if can_drop
            && in_step
            && responses.is_ours()
            && let Some(fate) = queries.meet_early(segment)
        {
            return fate;
        }
        queries.read(segment, &self.exchanges, in_step);
        self.exchanges.write_queries(segment);
        Fate::Pass
    }

    #[inline(always)]
    fn filter_responses(
        &self,
        segment: &impl Segment,
        ack: u32,
        is_fin: bool,
        can_drop: bool,
    ) -> Fate {
        let (responses, exchanges) = (&self.responses, &self.exchanges);
        responses.acknowledged.set(ack);
        if segment.start() != segment.end() {
            responses.note_sent(segment);
            exchanges.catch_up();
            let early = || responses.meet_early(segment, exchanges, &self.queries.acknowledged);
            match can_drop.then(early).flatten() {
                Some(Fate::Drop) => return Fate::Drop,
                Some(Fate::Pass) => {}
                None => {
                    responses.read(segment, exchanges);
                    exchanges.write_responses(segment);
                }
            }
        }
        if is_fin {
            responses.finish(segment.end());
        }
        Fate::Pass
    }

    /// Whether the server's TCP will take a reset with this sequence number (RFC 5961 §3.2).
    #[inline(always)]
    pub fn is_reset_by(&self, seq: u32) -> bool {
        let (next, acknowledged) = (self.queries.next.get(), self.responses.acknowledged.get());
        seq == if before(next, acknowledged) { acknowledged } else { next }
    }

    /// Whether the client has sent nothing, as after a forged SYN.
    #[inline(always)]
    pub fn is_silent(&self) -> bool {
        self.queries.next.get() == self.queries.first.get()
    }

    /// Whether a response or an acknowledgement is awaited, so that forgetting would do harm.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.exchanges.any_in_use()
    }

    /// Whether the server has sent its FIN.
    #[inline(always)]
    pub fn is_finished(&self) -> bool {
        self.responses.is_finished()
    }
}
