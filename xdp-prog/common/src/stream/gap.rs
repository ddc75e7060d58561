//! Segments that overtake others of their direction, as they do when two CPUs carry it.
//!
//! Bytes that pass unread end the following of a stream. So a segment that is early passes only if
//! it is whole messages that need nothing done. Any other is dropped, and TCP sends it again.

use super::entry::Fate;
use super::{Buffer, Field, HEAD_LEN, QDCOUNT, Segment, before, collect};
use crate::Reason;

/// A segment that is further ahead has not merely overtaken another.
const MAX_LEN: u32 = 1 << 20;
/// A sender that repeats one segment this often is not going to fill the gap before it.
const MAX_DROPS: u8 = 3;

#[repr(C)]
#[derive(Default)]
pub(super) struct Gap {
    head: Buffer,
    /// The sequence numbers of the messages that have passed early. They are equal if none has.
    start: Field<u32>,
    end: Field<u32>,
    /// The first of those messages that the reader has not skipped.
    unskipped: Field<u32>,
    cursor: Field<u32>,
    /// Where the earliest segment starts that was dropped since the reader last moved.
    dropped: Field<u32>,
    /// How often that one was dropped.
    drops: Field<u8>,
}

impl Gap {
    #[inline(always)]
    pub(super) fn open(&self, at: u32) {
        self.start.set(at);
        self.end.set(at);
        self.unskipped.set(at);
        self.drops.set(0);
    }

    /// Decides on a segment that starts after `next`, the first byte that has not been read.
    /// Returns `None` for any other, and when the gap is not worth waiting for.
    #[inline(always)]
    pub(super) fn meet(
        &self,
        segment: &impl Segment,
        next: u32,
        needs_nothing: impl Fn(&Buffer) -> bool,
    ) -> Option<Fate> {
        if !(1..MAX_LEN).contains(&segment.start().wrapping_sub(next)) {
            return None;
        }
        if self.admits(segment, needs_nothing) {
            return Some(Fate::Pass);
        }
        if self.drops.get() >= MAX_DROPS || segment.dialects().is_none() {
            return None;
        }
        if self.drops.get() == 0 || before(segment.start(), self.dropped.get()) {
            self.dropped.set(segment.start());
            self.drops.set(1);
        } else if segment.start() == self.dropped.get() {
            self.drops.set(self.drops.get() + 1);
        }
        segment.count(Reason::Unusual);
        Some(Fate::Drop)
    }

    /// Only one run of early messages is remembered, so a segment must begin it or join it.
    #[inline(always)]
    fn admits(&self, segment: &impl Segment, needs_nothing: impl Fn(&Buffer) -> bool) -> bool {
        if self.start.get() == self.end.get() {
            self.start.set(segment.start());
            self.end.set(segment.start());
            self.unskipped.set(segment.start());
        }
        if before(segment.start(), self.start.get()) || before(self.end.get(), segment.start()) {
            return false;
        }
        self.cursor.set(self.end.get());
        segment.repeat(segment.end().wrapping_sub(segment.start()), move |_| {
            let (head, message) = (&self.head, self.cursor.get());
            let is_plain = collect(segment, head, message, HEAD_LEN) == HEAD_LEN
                && u32::from(head.be16(0)) >= HEAD_LEN
                && head.be16(QDCOUNT) == 1
                && needs_nothing(head);
            if is_plain {
                self.cursor.set(message.wrapping_add(2 + u32::from(head.be16(0))));
            }
            is_plain
        });
        if self.cursor.get() == segment.end() {
            self.end.set(segment.end());
        }
        !before(self.end.get(), segment.end())
    }

    /// Where to read on, given that a message starts at `message`. Until the reader comes upon the
    /// early messages here, it was only a guess that their segment began with one.
    #[inline(always)]
    pub(super) fn skip(&self, message: u32) -> u32 {
        if message != self.unskipped.get() {
            return message;
        }
        self.unskipped.set(self.end.get());
        self.end.get()
    }

    /// The first byte that has not been read, now that the reader has come to `reached`.
    #[inline(always)]
    pub(super) fn advance(&self, reached: u32) -> u32 {
        self.drops.set(0);
        let (start, end) = (self.start.get(), self.end.get());
        if start == end || before(reached, start) {
            return reached;
        }
        let next = if self.unskipped.get() == end && before(reached, end) { end } else { reached };
        self.open(next);
        next
    }
}
