//! The server's direction: finds the responses to the queries that were noted, and judges them.

use super::entry::Fate;
use super::exchange::{EDNS, Exchanges, NONE, Outcome, Question};
use super::gap::Gap;
use super::{
    AD_BYTE, ANCOUNT, ARCOUNT, Buffer, FLAGS, Field, HEAD_LEN, ID, NSCOUNT, QDCOUNT, QNAME,
    Segment, before, collect,
};
use crate::dns::{AD, QR, TYPE_A};
use crate::memory::{Ordered, Relaxed};
use crate::{Label, Reason, Response, Verdict};

/// The server has not sent its SYN.
const UNOPENED: u8 = 0;
const FOLLOWED: u8 = 1;
/// Some bytes left by another way, so later ones have passed unread.
const GAPPED: u8 = 2;

const OPEN: u64 = 0;
/// The server's FIN has overtaken some of its responses.
const FINISHED_EARLY: u64 = 1;
const SAID_ALL: u64 = 2;

// What a segment shows of a response's first label. Any other value is a sentinel's `code`.
const UNSEEN: u32 = 0;
const ORDINARY: u32 = 1;

#[inline(always)]
fn code(label: Label) -> u32 {
    u32::from(label.key_tag) << 16 | (label.spelling as u32) << 3 | u32::from(label.is_ta) << 2 | 2
}

#[repr(C)]
#[derive(Default)]
pub(super) struct Responses {
    head: Buffer,
    /// The head of a segment that follows a gap.
    stray_head: Buffer,
    label: Buffer,
    gap: Gap,
    /// `OPEN`, or what the server's FIN showed.
    ending: Ordered,
    first: Field<u32>,
    /// The sequence number of the first byte that has not been read.
    next: Field<u32>,
    /// That of the first that has not been sent.
    sent: Relaxed<u32>,
    /// How much of the client's stream the server has.
    pub(super) acknowledged: Relaxed<u32>,
    /// Where the current message starts.
    message: Field<u32>,
    shown_label: Field<u32>,
    /// The exchange that the current message belongs to.
    exchange: Field<u32>,
    /// The same, if the message is failing and its counts have yet to leave.
    failing: Field<u32>,
    state: Relaxed<u8>,
    is_ours: Field<u8>,
}

impl Responses {
    #[inline(always)]
    pub(super) fn await_opening(&self, acknowledged: u32) {
        self.state.set(UNOPENED);
        self.ending.swap(OPEN);
        self.acknowledged.set(acknowledged);
    }

    #[inline(always)]
    pub(super) fn open(&self, first: u32, is_ours: bool) {
        self.first.set(first);
        self.next.set(first);
        self.sent.set(first);
        self.message.set(first);
        self.gap.open(first);
        self.failing.set(NONE);
        self.is_ours.set(is_ours.into());
        self.state.set(FOLLOWED);
    }

    #[inline(always)]
    pub(super) fn is_open(&self) -> bool {
        self.state.get() != UNOPENED
    }

    #[inline(always)]
    pub(super) fn was_opened_at(&self, first: u32) -> bool {
        self.is_open() && self.first.get() == first
    }

    #[inline(always)]
    pub(super) fn has_sent(&self, ack: u32) -> bool {
        // The first test tells apart two SYN cookies. It soon ceases to matter, and would wrap.
        let is_young = self.sent.get().wrapping_sub(self.first.get()) < 1 << 16;
        self.is_open()
            && !(is_young && before(ack, self.first.get()))
            && !before(self.sent.get(), ack)
    }

    /// Whether we have read all that the server has, and can expect to read what it answers.
    #[inline(always)]
    pub(super) fn is_in_step_with(&self, next_query_byte: u32) -> bool {
        self.state.get() != GAPPED && !before(next_query_byte, self.acknowledged.get())
    }

    #[inline(always)]
    pub(super) fn finish(&self, fin: u32) {
        self.sent.set(fin.wrapping_add(1));
        let is_early = self.state.get() == FOLLOWED && before(self.next.get(), fin);
        // Releases the answers to `has_said_all`.
        self.ending.swap(if is_early { FINISHED_EARLY } else { SAID_ALL });
    }

    #[inline(always)]
    pub(super) fn is_finished(&self) -> bool {
        self.ending.peek() != OPEN
    }

    /// Whether an exchange that is seen to have no answer after this call will never get one.
    #[inline(always)]
    pub(super) fn has_said_all(&self) -> bool {
        self.ending.peek() == SAID_ALL && self.ending.acquire() == SAID_ALL
    }

    #[inline(always)]
    pub(super) fn is_ours(&self) -> bool {
        self.is_open() && self.is_ours.get() != 0
    }

    #[inline(always)]
    pub(super) fn note_sent(&self, segment: &impl Segment) {
        if before(self.sent.get(), segment.end()) {
            self.sent.set(segment.end());
        }
    }

    /// What becomes of a segment that has overtaken another, unless it is to be read as usual.
    #[inline(always)]
    pub(super) fn meet_early(
        &self,
        segment: &impl Segment,
        exchanges: &Exchanges,
        received: &Relaxed<u32>,
    ) -> Option<Fate> {
        let next = self.next.get();
        // What the client has already will not come by here.
        if !before(next, segment.start())
            || self.state.get() != FOLLOWED
            || self.is_ours.get() == 0
            || before(next, received.get())
        {
            return None;
        }
        self.gap
            .meet(segment, next, move |head| head.be16(FLAGS) & QR != 0 && !exchanges.any_known())
    }

    #[inline(always)]
    pub(super) fn read(&self, segment: &impl Segment, exchanges: &Exchanges) {
        if !self.is_open() {
            return segment.count(Reason::Unusual);
        }
        if before(self.next.get(), segment.start()) {
            self.state.set(GAPPED);
            segment.count(Reason::Unusual);
            self.read_stray(segment, exchanges);
        } else if before(self.next.get(), segment.end()) {
            self.message.set(self.gap.skip(self.message.get()));
            let times = segment.end().wrapping_sub(segment.start()) + 1;
            segment.repeat(times, move |_| self.step(segment, exchanges));
            self.next.set(self.gap.advance(segment.end()));
        }
    }

    /// Reads what the segment has of one message's header. Returns whether another may follow.
    #[inline(always)]
    fn step(&self, segment: &impl Segment, exchanges: &Exchanges) -> bool {
        let message = self.message.get();
        let has = collect(segment, &self.head, message, HEAD_LEN);
        if has < 2 {
            return false;
        }
        let end = 2 + u32::from(self.head.be16(0));
        if end >= QNAME as u32 {
            let is_new = has > AD_BYTE && !before(message.wrapping_add(AD_BYTE), self.next.get());
            if is_new && exchanges.any_known() {
                self.find(segment, exchanges, &self.head, message);
                if self.exchange.get() != NONE {
                    self.judge(segment, exchanges);
                }
            }
            if self.failing.get() != NONE {
                self.move_records(segment, exchanges);
            }
            if has < QNAME as u32 {
                return false;
            }
        }
        self.failing.set(NONE);
        self.message.set(self.gap.skip(message.wrapping_add(end)));
        before(self.message.get(), segment.end())
    }

    /// Sets `exchange` to that of the response at `message`, whose ID and flags are in `head`.
    #[inline(always)]
    fn find(&self, segment: &impl Segment, exchanges: &Exchanges, head: &Buffer, message: u32) {
        self.exchange.set(NONE);
        if head.be16(FLAGS) & QR == 0 {
            return;
        }
        self.shown_label.set(self.read_label(segment, head, message));
        exchanges.each_known(segment, move |index| {
            let question = exchanges.question(index);
            if question.id() != head.be16(ID) || !question.is_open(exchanges.answer(index)) {
                return true;
            }
            // The label tells apart the queries of a client that uses one ID for all.
            let shown = self.shown_label.get();
            let differs = shown != UNSEEN && question.label().is_some_and(|own| code(own) != shown);
            if !differs {
                self.exchange.set(index);
            }
            differs
        });
    }

    #[inline(always)]
    fn read_label(&self, segment: &impl Segment, head: &Buffer, message: u32) -> u32 {
        let has = segment.end().wrapping_sub(message).min(2 + u32::from(head.be16(0)));
        if has < HEAD_LEN || head.be16(QDCOUNT) == 0 {
            return UNSEEN;
        }
        let len = head.byte(QNAME);
        if !Label::may_start(len.into(), head.byte(QNAME + 1)) {
            return ORDINARY;
        }
        let label = message.wrapping_add(QNAME as u32 + 1);
        if collect(segment, &self.label, label, len.into()) < len.into() {
            return UNSEEN;
        }
        Label::from_window(len.into(), self.label.window()).map_or(ORDINARY, code)
    }

    #[inline(always)]
    fn judge(&self, segment: &impl Segment, exchanges: &Exchanges) {
        let (flags, question) = (self.head.be16(FLAGS), exchanges.question(self.exchange.get()));
        if let Some(label) = question.label() {
            let seen_flags = if question.hides_ad() { flags & !AD } else { flags };
            // Only queries for an address have a label, and both types are judged alike.
            let response =
                Response { label, flags: seen_flags, qtype: TYPE_A, secure: flags & AD != 0 };
            let verdict = self.verdict(segment, &response);
            segment.count(verdict.map_or_else(|why| why, |it| Reason::of_verdict(label, it)));
            if verdict == Ok(Verdict::ServFail) {
                exchanges.settle(self.exchange.get(), Outcome::Failed, self.message.get());
                return self.failing.set(self.exchange.get());
            }
        }
        exchanges.settle(self.exchange.get(), pass(segment, question, flags), self.message.get());
    }

    #[inline(always)]
    fn verdict(&self, segment: &impl Segment, response: &Response) -> Result<Verdict, Reason> {
        if self.is_ours.get() == 0 {
            return Err(Reason::Foreign);
        }
        // The client may have part of this header already, as the validator wrote it.
        if self.state.get() == GAPPED {
            return Err(Reason::Unusual);
        }
        let dialects = segment.dialects().ok_or(Reason::FailOpen)?;
        Ok(dialects.verdict(response, segment.trusts(response.label)))
    }

    /// Works out the ARCOUNT that takes in the answer and authority sections.
    #[inline(always)]
    fn move_records(&self, segment: &impl Segment, exchanges: &Exchanges) {
        let index = self.failing.get();
        let moved = self.head.be16(ANCOUNT).wrapping_add(self.head.be16(NSCOUNT));
        let low_byte = self.message.get().wrapping_add(ARCOUNT as u32 + 1);
        let mut additionals = self.head.be16(ARCOUNT);
        if segment.end() == low_byte {
            // The high byte of the sum has to leave before the carry into it is known.
            additionals = additionals & 0xff00 | u16::from(exchanges.question(index).has(EDNS));
        }
        let mut sum = moved.wrapping_add(additionals);
        let promised = exchanges.answer(index).additionals();
        if self.next.get() == low_byte && sum >> 8 != promised >> 8 {
            segment.count(Reason::TooLarge);
            sum = if sum > promised { promised | 0xff } else { promised & 0xff00 };
        }
        exchanges.set_additionals(self.failing.get(), sum);
    }

    /// After a gap, most segments still start with a message. If this one starts with the ID and
    /// the label of a query that got AD from us, that is proof enough to clear one bit.
    #[inline(always)]
    fn read_stray(&self, segment: &impl Segment, exchanges: &Exchanges) {
        if collect(segment, &self.stray_head, segment.start(), HEAD_LEN) < HEAD_LEN {
            return;
        }
        self.find(segment, exchanges, &self.stray_head, segment.start());
        if self.exchange.get() != NONE && self.shown_label.get() > ORDINARY {
            let question = exchanges.question(self.exchange.get());
            let outcome = pass(segment, question, self.stray_head.be16(FLAGS));
            exchanges.settle(self.exchange.get(), outcome, segment.start());
        }
    }
}

/// How a response goes as it would have with no filter.
#[inline(always)]
fn pass(segment: &impl Segment, question: Question, flags: u16) -> Outcome {
    if flags & AD == 0 || !question.hides_ad() {
        return Outcome::Unchanged;
    }
    segment.count(Reason::AdCleared);
    Outcome::AdCleared
}
