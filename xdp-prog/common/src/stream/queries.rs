//! The client's direction: finds the sentinel queries, and decides which get AD.

use super::entry::Fate;
use super::exchange::{DNSSEC_OK, EDNS, Exchanges, NONE, Question, WE_SET_AD};
use super::gap::Gap;
use super::{
    AD_BYTE, ANCOUNT, ARCOUNT, Buffer, FLAGS, Field, HEAD_LEN, ID, NSCOUNT, QDCOUNT, QNAME,
    Segment, before, collect,
};
use crate::dns::{AD, DO, HEADER_LEN, MAX_LABEL_LEN, MAX_NAME_LEN, OPT_LEN, QR, TYPE_A, TYPE_OPT};
use crate::memory::Relaxed;
use crate::{Label, Reason, Spelling};

// The part of a query that is being collected.
const HEAD: u8 = 0;
const FIRST_LABEL: u8 = 1;
const LABEL_LEN: u8 = 2;
const TYPE_AND_CLASS: u8 = 3;
const OPT: u8 = 4;
/// There is no telling any more where messages start.
const LOST: u8 = 5;

/// The root label, the type and the class.
const QUESTION_TAIL_LEN: u32 = 5;
const MIN_SENTINEL_QUERY_LEN: u16 = 42;
/// A TSIG record with HMAC-MD5 and a key name of one letter. Those with SHA-2 are longer.
const MIN_SIGNATURE_LEN: u32 = 71;

#[repr(C)]
#[derive(Default)]
pub(super) struct Queries {
    head: Buffer,
    part: Buffer,
    gap: Gap,
    pub(super) first: Field<u32>,
    /// The sequence number of the first byte that has not been read.
    pub(super) next: Relaxed<u32>,
    /// How much of the server's stream the client has.
    pub(super) acknowledged: Relaxed<u32>,
    /// Where the current message starts.
    message: Field<u32>,
    /// The offset and length in it of the part that is being collected.
    offset: Field<u32>,
    len: Field<u32>,
    /// Its exchange, if it was given AD before it had been read to the end.
    exchange: Field<u32>,
    key_tag: Field<u16>,
    qtype: Field<u16>,
    reading: Field<u8>,
    is_sentinel: Field<u8>,
    is_ta: Field<u8>,
    is_ksk_roll: Field<u8>,
    /// Once it has been read to the end: whether a sentinel query like it can get a verdict.
    form: Field<u8>,
    /// Likewise: `EDNS` and `DNSSEC_OK`.
    facts: Field<u8>,
}

const PLAIN: u8 = 0;
const SIGNED: u8 = 1;
const MALFORMED: u8 = 2;

enum Progress {
    /// The segment has no more.
    Waiting,
    Reading,
    /// All that matters of the message is known.
    Read,
}

impl Queries {
    #[inline(always)]
    pub(super) fn open(&self, first: u32) {
        self.first.set(first);
        self.next.set(first);
        self.gap.open(first);
        self.begin(first);
    }

    #[inline(always)]
    fn begin(&self, message: u32) {
        self.message.set(message);
        self.exchange.set(NONE);
        self.is_sentinel.set(0);
        self.form.set(PLAIN);
        self.facts.set(0);
        self.reading.set(HEAD);
        self.offset.set(0);
        self.len.set(HEAD_LEN);
    }

    /// What becomes of a segment that has overtaken another, unless it is to be read as usual.
    #[inline(always)]
    pub(super) fn meet_early(&self, segment: &impl Segment) -> Option<Fate> {
        if self.reading.get() == LOST {
            return None;
        }
        self.gap.meet(segment, self.next.get(), |head| {
            head.be16(FLAGS) & QR == 0
                && !Label::may_start(head.byte(QNAME).into(), head.byte(QNAME + 1))
        })
    }

    #[inline(always)]
    pub(super) fn read(&self, segment: &impl Segment, exchanges: &Exchanges, in_step: bool) {
        if !before(self.next.get(), segment.end()) {
            return;
        }
        if !in_step || before(self.next.get(), segment.start()) || self.reading.get() == LOST {
            return segment.count(Reason::Unusual);
        }
        self.message.set(self.gap.skip(self.message.get()));
        // Each step but the first and the last moves on by a byte or more.
        segment.repeat(segment.end().wrapping_sub(segment.start()) + 2, move |_| {
            match self.step(segment) {
                Progress::Waiting => return false,
                Progress::Reading => return true,
                Progress::Read => self.conclude(segment, exchanges),
            }
            self.begin(self.gap.skip(self.message.get().wrapping_add(self.message_end())));
            before(self.message.get(), segment.end())
        });
        if self.reading.get() == LOST {
            segment.count(Reason::Unusual);
        } else {
            self.speculate(segment, exchanges);
        }
        self.next.set(self.gap.advance(segment.end()));
    }

    /// The offset at which the current message ends.
    #[inline(always)]
    fn message_end(&self) -> u32 {
        2 + u32::from(self.head.be16(0))
    }

    #[inline(always)]
    fn step(&self, segment: &impl Segment) -> Progress {
        let (reading, offset, len) = (self.reading.get(), self.offset.get(), self.len.get());
        let from = self.message.get().wrapping_add(offset);
        if reading == HEAD {
            return self.read_head(collect(segment, &self.head, from, HEAD_LEN));
        }
        if collect(segment, &self.part, from, len) < len {
            return Progress::Waiting;
        }
        let after = offset + len;
        match reading {
            FIRST_LABEL => match Label::from_window(len as usize, self.part.window()) {
                None if self.exchange.get() == NONE => Progress::Read,
                label => {
                    self.remember(label);
                    self.expect(LABEL_LEN, after, 1)
                }
            },
            LABEL_LEN => self.skip_label(offset, self.part.byte(0)),
            TYPE_AND_CLASS => {
                self.qtype.set(self.part.be16(0));
                match self.head.be16(ARCOUNT) {
                    0 => self.end_at(after),
                    _ => self.expect(OPT, after, OPT_LEN as u32),
                }
            }
            _ => self.read_opt(after),
        }
    }

    #[inline(always)]
    fn read_head(&self, has: u32) -> Progress {
        if has < 2 {
            return Progress::Waiting;
        }
        let end = self.message_end();
        if end >= QNAME as u32 && has < end.min(HEAD_LEN) {
            return Progress::Waiting;
        }
        // A PROXY protocol header of either version reads as thousands of questions.
        if end < QNAME as u32 || self.head.be16(FLAGS) & QR != 0 || self.head.be16(QDCOUNT) > 1 {
            self.reading.set(LOST);
            return Progress::Waiting;
        }
        let label_len = self.head.byte(QNAME);
        if Label::may_start(label_len.into(), self.head.byte(QNAME + 1)) {
            self.expect(FIRST_LABEL, QNAME as u32 + 1, label_len.into())
        } else if self.exchange.get() != NONE {
            // Whether its response may keep AD depends on DO.
            self.skip_label(QNAME as u32, label_len)
        } else {
            Progress::Read
        }
    }

    #[inline(always)]
    fn skip_label(&self, offset: u32, len: u8) -> Progress {
        if len == 0 {
            self.expect(TYPE_AND_CLASS, offset + 1, 4)
        } else if usize::from(len) > MAX_LABEL_LEN || offset as usize >= QNAME + MAX_NAME_LEN {
            self.end_as(MALFORMED)
        } else {
            self.expect(LABEL_LEN, offset + 1 + u32::from(len), 1)
        }
    }

    #[inline(always)]
    fn read_opt(&self, after: u32) -> Progress {
        let is_opt = self.part.byte(0) == 0 && self.part.be16(1) == TYPE_OPT;
        if is_opt {
            self.facts.set(if self.part.be16(7) & DO != 0 { EDNS | DNSSEC_OK } else { EDNS });
        }
        // In a query, an additional record that is not OPT can only be a signature.
        if !is_opt || self.head.be16(ARCOUNT) > 1 {
            return self.end_as(SIGNED);
        }
        self.end_at(after + u32::from(self.part.be16(9)))
    }

    #[inline(always)]
    fn expect(&self, reading: u8, offset: u32, len: u32) -> Progress {
        if offset + len > self.message_end() {
            return self.end_as(MALFORMED);
        }
        self.reading.set(reading);
        self.offset.set(offset);
        self.len.set(len);
        Progress::Reading
    }

    #[inline(always)]
    fn end_at(&self, offset: u32) -> Progress {
        let leading_records = self.head.be16(ANCOUNT) | self.head.be16(NSCOUNT);
        let is_plain =
            offset == self.message_end() && self.head.be16(QDCOUNT) == 1 && leading_records == 0;
        self.end_as(if is_plain { PLAIN } else { MALFORMED })
    }

    #[inline(always)]
    fn end_as(&self, form: u8) -> Progress {
        self.form.set(form);
        Progress::Read
    }

    #[inline(always)]
    fn remember(&self, label: Option<Label>) {
        if let Some(label) = label {
            self.is_sentinel.set(1);
            self.is_ta.set(label.is_ta.into());
            self.is_ksk_roll.set((label.spelling == Spelling::KskRoll).into());
            self.key_tag.set(label.key_tag);
        }
    }

    #[inline(always)]
    fn label(&self) -> Label {
        let is_ksk_roll = self.is_ksk_roll.get() != 0;
        let spelling = if is_ksk_roll { Spelling::KskRoll } else { Spelling::RootKey };
        Label { spelling, is_ta: self.is_ta.get() != 0, key_tag: self.key_tag.get() }
    }

    /// Whether this segment is the first to carry the current message's AD bit.
    #[inline(always)]
    fn can_set_ad(&self, segment: &impl Segment) -> bool {
        let at = self.message.get().wrapping_add(AD_BYTE);
        !before(at, self.next.get()) && before(at, segment.end())
    }

    #[inline(always)]
    fn conclude(&self, segment: &impl Segment, exchanges: &Exchanges) {
        let index = self.exchange.get();
        // A validator may refuse a query without waiting for the end of it.
        if index != NONE && !exchanges.is_open(index) {
            return;
        }
        let mut is_noted = false;
        if self.is_sentinel.get() != 0 {
            let outcome = self.note_sentinel(segment, exchanges);
            is_noted = outcome.is_ok();
            let (Ok(reason) | Err(reason)) = outcome;
            segment.count(reason);
        }
        if !is_noted && self.exchange.get() != NONE {
            exchanges.amend(self.exchange.get(), self.question(WE_SET_AD));
        }
    }

    #[inline(always)]
    fn note_sentinel(
        &self,
        segment: &impl Segment,
        exchanges: &Exchanges,
    ) -> Result<Reason, Reason> {
        match self.form.get() {
            PLAIN => {}
            SIGNED => return Err(Reason::Signed),
            _ => return Err(Reason::Malformed),
        }
        let flags = self.head.be16(FLAGS) | if self.requests_ad() { AD } else { 0 };
        let dialects = segment.dialects().ok_or(Reason::FailOpen)?;
        if !dialects.apply_to(self.label().spelling, flags, self.qtype.get()) {
            return Err(Reason::NotApplicable);
        }
        if self.exchange.get() != NONE {
            exchanges.amend(self.exchange.get(), self.question(WE_SET_AD).with_label(self.label()));
        } else if self.requests_ad() || self.can_set_ad(segment) {
            let index = exchanges.vacancy(segment).ok_or(Reason::Overloaded)?;
            let marked = if self.requests_ad() { 0 } else { WE_SET_AD };
            self.ask(exchanges, index, self.question(marked).with_label(self.label()));
        } else {
            return Err(Reason::Unusual);
        }
        Ok(if self.requests_ad() { Reason::AdRequested } else { Reason::AdSet })
    }

    #[inline(always)]
    fn requests_ad(&self) -> bool {
        self.head.be16(FLAGS) & AD != 0 || self.facts.get() & DNSSEC_OK != 0
    }

    #[inline(always)]
    fn question(&self, marked: u8) -> Question {
        Question::new(self.head.be16(ID), self.facts.get() | marked)
    }

    #[inline(always)]
    fn ask(&self, exchanges: &Exchanges, index: u32, question: Question) {
        self.exchange.set(index);
        exchanges.ask(index, self.message.get(), question);
    }

    /// Sets AD on a query that goes on in a later segment, and may yet prove a stub's sentinel.
    #[inline(always)]
    fn speculate(&self, segment: &impl Segment, exchanges: &Exchanges) {
        if !self.can_set_ad(segment) || self.may_be_signed(segment) {
            return;
        }
        let (flags, Some(dialects)) = (self.head.be16(FLAGS), segment.dialects()) else { return };
        let may_apply = dialects.apply_to(Spelling::RootKey, flags, TYPE_A)
            || dialects.apply_to(Spelling::KskRoll, flags, TYPE_A);
        if may_apply
            && flags & (QR | AD) == 0
            && self.head.be16(0) >= MIN_SENTINEL_QUERY_LEN
            && let Some(index) = exchanges.vacancy(segment)
        {
            self.ask(exchanges, index, self.question(WE_SET_AD));
        }
    }

    /// Whether what has yet to come of the message could be a signature, which AD would break.
    #[inline(always)]
    fn may_be_signed(&self, segment: &impl Segment) -> bool {
        let has = segment.end().wrapping_sub(self.message.get());
        if has >= QNAME as u32 && self.head.be16(ARCOUNT) == 0 {
            return false;
        }
        let offset = self.offset.get();
        let earliest_question_end = match self.reading.get() {
            HEAD => 2 + HEADER_LEN as u32 + QUESTION_TAIL_LEN,
            FIRST_LABEL => offset + self.len.get() + QUESTION_TAIL_LEN,
            LABEL_LEN => offset + QUESTION_TAIL_LEN,
            TYPE_AND_CLASS => offset + self.len.get(),
            _ => offset,
        };
        earliest_question_end + MIN_SIGNATURE_LEN <= self.message_end()
    }
}
