//! The queries that need attention, each from its arrival until its response is acknowledged.
//!
//! An exchange is two words. Only the client's direction writes the [`Question`], and only the
//! server's the [`Answer`]. Each has a turn bit: asking makes the bits differ, and answering makes
//! them equal. So neither direction can see half of what the other has done.

use super::{AD_BYTE, ANCOUNT, ARCOUNT, Field, MAX_EXCHANGES, QNAME, Segment, before, patch};
use crate::dns::{AD, SERVFAIL, servfail_flags};
use crate::memory::{Ordered, Relaxed};
use crate::{Label, Spelling};

// What is known of a query.
pub(super) const WE_SET_AD: u8 = 1;
pub(super) const DNSSEC_OK: u8 = 2;
pub(super) const EDNS: u8 = 4;
/// It is a whole, unsigned sentinel query for an address, so its response gets a verdict.
const SENTINEL: u8 = 8;
const IS_TA: u8 = 16;
const KSK_ROLL: u8 = 32;
/// The server's direction is to settle it, with or without a response.
const ABANDONED: u8 = 64;
const IN_USE: u8 = 128;

const TURN: u64 = 1 << 8;

/// A query this far back will not be answered, and its sequence number would soon recur.
const ABANDONED_AFTER: u32 = 1 << 30;

/// The index of no exchange.
pub(super) const NONE: u32 = u32::MAX;

/// From the low bits up, 16 each: the facts and the turn, the ID, and the key tag.
#[derive(Clone, Copy)]
pub(super) struct Question(u64);

impl Question {
    #[inline(always)]
    pub(super) fn new(id: u16, facts: u8) -> Self {
        Self(u64::from(id) << 16 | u64::from(facts | IN_USE))
    }

    #[inline(always)]
    pub(super) fn with_label(self, label: Label) -> Self {
        let ksk_roll = label.spelling == Spelling::KskRoll;
        let facts = SENTINEL | (u8::from(label.is_ta) * IS_TA) | (u8::from(ksk_roll) * KSK_ROLL);
        Self(self.0 | u64::from(label.key_tag) << 32 | u64::from(facts))
    }

    #[inline(always)]
    pub(super) fn id(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline(always)]
    pub(super) fn has(self, fact: u8) -> bool {
        self.0 as u8 & fact != 0
    }

    #[inline(always)]
    pub(super) fn hides_ad(self) -> bool {
        self.0 as u8 & (WE_SET_AD | DNSSEC_OK) == WE_SET_AD
    }

    #[inline(always)]
    pub(super) fn label(self) -> Option<Label> {
        self.has(SENTINEL).then(|| Label {
            spelling: if self.has(KSK_ROLL) { Spelling::KskRoll } else { Spelling::RootKey },
            is_ta: self.has(IS_TA),
            key_tag: (self.0 >> 32) as u16,
        })
    }

    /// Whether it awaits a response.
    #[inline(always)]
    pub(super) fn is_open(self, answer: Answer) -> bool {
        self.has(IN_USE) && (self.0 ^ answer.0) & TURN != 0
    }
}

#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Unchanged,
    AdCleared,
    Failed,
}

/// From the low bits up: 16 for the outcome and the turn, 16 for the ARCOUNT of a response that
/// has been made to fail, and 32 for the sequence number at which the response starts.
#[derive(Clone, Copy)]
pub(super) struct Answer(u64);

impl Answer {
    #[inline(always)]
    fn is(self, outcome: Outcome) -> bool {
        self.0 as u8 == outcome as u8
    }

    #[inline(always)]
    pub(super) fn additionals(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline(always)]
    fn response(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

#[repr(C)]
pub(super) struct Exchanges {
    /// All from this index on are free, whatever they hold.
    used: Ordered,
    /// The result of a loop in the client's direction.
    found: Field<u32>,
    /// The server's direction's copy of `used`.
    known: Field<u32>,
    questions: [Relaxed<u64>; MAX_EXCHANGES],
    answers: [Relaxed<u64>; MAX_EXCHANGES],
    /// The sequence numbers at which the queries start. They are the client's direction's alone.
    queries: [Field<u32>; MAX_EXCHANGES],
}

impl Default for Exchanges {
    fn default() -> Self {
        Self {
            used: Ordered::default(),
            found: Field::default(),
            known: Field::default(),
            questions: core::array::from_fn(|_| Relaxed::default()),
            answers: core::array::from_fn(|_| Relaxed::default()),
            queries: core::array::from_fn(|_| Field::default()),
        }
    }
}

#[inline(always)]
fn at<T>(all: &[T; MAX_EXCHANGES], index: u32) -> &T {
    &all[index as usize % MAX_EXCHANGES]
}

/// Visits the first `count`, until `step` returns false.
#[inline(always)]
fn each(segment: &impl Segment, count: u32, step: impl Fn(u32) -> bool) {
    if count != 0 {
        segment.repeat(count, step);
    }
}

impl Exchanges {
    #[inline(always)]
    pub(super) fn clear(&self) {
        self.used.swap(0);
    }

    #[inline(always)]
    pub(super) fn any_in_use(&self) -> bool {
        self.used.peek() != 0
    }

    #[inline(always)]
    pub(super) fn question(&self, index: u32) -> Question {
        Question(at(&self.questions, index).get())
    }

    #[inline(always)]
    pub(super) fn answer(&self, index: u32) -> Answer {
        Answer(at(&self.answers, index).get())
    }

    #[inline(always)]
    pub(super) fn is_open(&self, index: u32) -> bool {
        self.question(index).is_open(self.answer(index))
    }
}

/// For the client's direction.
impl Exchanges {
    #[inline(always)]
    fn used(&self) -> u32 {
        self.used.peek() as u32
    }

    /// The index of a free exchange, if there is one.
    #[inline(always)]
    pub(super) fn vacancy(&self, segment: &impl Segment) -> Option<u32> {
        self.found.set(self.used());
        each(segment, self.used(), move |index| {
            let is_in_use = self.question(index).has(IN_USE);
            if !is_in_use {
                self.found.set(index);
            }
            is_in_use
        });
        Some(self.found.get()).filter(|&index| (index as usize) < MAX_EXCHANGES)
    }

    /// Begins an exchange, in a vacancy, for the query that starts at `query`.
    #[inline(always)]
    pub(super) fn ask(&self, index: u32, query: u32, question: Question) {
        at(&self.queries, index).set(query);
        at(&self.questions, index).set(question.0 | !self.answer(index).0 & TURN);
        if index >= self.used() {
            // Releases the question to `catch_up`. Its place may have held an earlier connection's.
            self.used.swap(u64::from(index) + 1);
        }
    }

    /// Replaces a question, now that more of its query is known.
    #[inline(always)]
    pub(super) fn amend(&self, index: u32, question: Question) {
        at(&self.questions, index).set(question.0 | self.question(index).0 & TURN);
    }

    /// Frees those whose response's header the client has, and those that will get no response.
    #[inline(always)]
    pub(super) fn release(&self, segment: &impl Segment, ack: u32, next: u32, has_said_all: bool) {
        self.found.set(0);
        segment.repeat(self.used(), move |index| {
            let (question, answer) = (self.question(index), self.answer(index));
            if !question.has(IN_USE) {
                return true;
            }
            let is_over = if question.is_open(answer) {
                if before(at(&self.queries, index).get().wrapping_add(ABANDONED_AFTER), next) {
                    at(&self.questions, index).set(question.0 | u64::from(ABANDONED));
                }
                has_said_all
            } else {
                answer.is(Outcome::Unchanged)
                    || !before(ack, answer.response().wrapping_add(QNAME as u32))
            };
            if is_over {
                at(&self.questions, index).set(question.0 & !u64::from(IN_USE));
            } else {
                self.found.set(index + 1);
            }
            true
        });
        if self.found.get() != self.used() {
            self.used.swap(self.found.get().into());
        }
    }

    #[inline(always)]
    pub(super) fn write_queries(&self, segment: &impl Segment) {
        each(segment, self.used(), move |index| {
            let question = self.question(index);
            if question.has(IN_USE) && question.has(WE_SET_AD) && !question.has(ABANDONED) {
                let query = at(&self.queries, index).get();
                patch(segment, query.wrapping_add(AD_BYTE), 0xff, AD as u8);
            }
            true
        });
    }
}

/// For the server's direction.
impl Exchanges {
    /// Learns of every query that this segment can answer. With none, it takes no barrier.
    #[inline(always)]
    pub(super) fn catch_up(&self) {
        self.known.set(if self.any_in_use() { self.used.acquire() as u32 } else { 0 });
    }

    #[inline(always)]
    pub(super) fn any_known(&self) -> bool {
        self.known.get() != 0
    }

    #[inline(always)]
    pub(super) fn each_known(&self, segment: &impl Segment, step: impl Fn(u32) -> bool) {
        each(segment, self.known.get(), step);
    }

    /// Answers an open question, whose response starts at `response`.
    #[inline(always)]
    pub(super) fn settle(&self, index: u32, outcome: Outcome, response: u32) {
        let turn = !self.answer(index).0 & TURN;
        at(&self.answers, index).set(u64::from(response) << 32 | turn | outcome as u64);
    }

    #[inline(always)]
    pub(super) fn set_additionals(&self, index: u32, additionals: u16) {
        let rest = self.answer(index).0 & !(0xffff << 16);
        at(&self.answers, index).set(rest | u64::from(additionals) << 16);
    }

    #[inline(always)]
    pub(super) fn write_responses(&self, segment: &impl Segment) {
        self.each_known(segment, move |index| {
            let (question, answer) = (self.question(index), self.answer(index));
            let flags = answer.response().wrapping_add(AD_BYTE);
            if !question.has(IN_USE) {
                return true;
            }
            if question.is_open(answer) {
                if question.has(ABANDONED) {
                    self.settle(index, Outcome::Unchanged, 0);
                }
            } else if answer.is(Outcome::AdCleared) {
                patch(segment, flags, !AD as u8, 0);
            } else if answer.is(Outcome::Failed) && touches_header(segment, answer.response()) {
                patch(segment, flags, (servfail_flags(u16::MAX) & !SERVFAIL) as u8, SERVFAIL as u8);
                write_counts(segment, at(&self.answers, index));
            }
            true
        });
    }
}

#[inline(always)]
fn touches_header(segment: &impl Segment, message: u32) -> bool {
    before(message, segment.end()) && before(segment.start(), message.wrapping_add(QNAME as u32))
}

#[inline(always)]
fn write_counts(segment: &impl Segment, answer: &Relaxed<u64>) {
    segment.repeat((QNAME - ANCOUNT) as u32, move |index| {
        let (at, answer) = (ANCOUNT as u32 + index, Answer(answer.get()));
        let byte = match at.checked_sub(ARCOUNT as u32) {
            None => 0,
            Some(0) => (answer.additionals() >> 8) as u8,
            Some(_) => answer.additionals() as u8,
        };
        patch(segment, answer.response().wrapping_add(at), 0, byte);
        true
    });
}
