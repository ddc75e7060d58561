//! The queries that need attention, each from its arrival until its response is acknowledged.

use super::{AD_BYTE, ANCOUNT, ARCOUNT, Field, QNAME, Segment, before, patch};
use crate::dns::{AD, SERVFAIL, servfail_flags};
use crate::{Label, Spelling};

/// For each connection. Ordinary queries that arrive whole take none.
pub const MAX_EXCHANGES: usize = 128;

// An exchange's states. The client's direction leaves all but `ASKED`, and the server's that one.
const FREE: u8 = 0;
pub(super) const ASKED: u8 = 1;
pub(super) const AD_CLEARED: u8 = 2;
pub(super) const FAILED: u8 = 3;

// What is known of its query.
pub(super) const WE_SET_AD: u8 = 1;
pub(super) const DNSSEC_OK: u8 = 2;
pub(super) const EDNS: u8 = 4;
/// It is a whole, unsigned sentinel query for an address, so its response gets a verdict.
const SENTINEL: u8 = 8;
const IS_TA: u8 = 16;
const KSK_ROLL: u8 = 32;

/// A query this far back will not be answered, and its sequence number would soon recur.
const ABANDONED_AFTER: u32 = 1 << 30;

#[repr(C)]
#[derive(Default)]
pub(super) struct Exchange {
    /// The sequence number at which the query starts, or, once that has left, the response.
    pub(super) message: Field<u32>,
    pub(super) id: Field<u16>,
    key_tag: Field<u16>,
    /// The ARCOUNT of a response that has been made to fail.
    pub(super) additionals: Field<u16>,
    pub(super) facts: Field<u8>,
    pub(super) state: Field<u8>,
}

impl Exchange {
    #[inline(always)]
    pub(super) fn has(&self, fact: u8) -> bool {
        self.facts.get() & fact != 0
    }

    #[inline(always)]
    pub(super) fn note(&self, facts: u8) {
        self.facts.set(self.facts.get() | facts);
    }

    #[inline(always)]
    pub(super) fn note_label(&self, label: Label) {
        self.key_tag.set(label.key_tag);
        let ksk_roll = label.spelling == Spelling::KskRoll;
        self.note(SENTINEL | (u8::from(label.is_ta) * IS_TA) | (u8::from(ksk_roll) * KSK_ROLL));
    }

    #[inline(always)]
    pub(super) fn label(&self) -> Option<Label> {
        let facts = self.facts.get();
        (facts & SENTINEL != 0).then(|| Label {
            spelling: if facts & KSK_ROLL != 0 { Spelling::KskRoll } else { Spelling::RootKey },
            is_ta: facts & IS_TA != 0,
            key_tag: self.key_tag.get(),
        })
    }

    #[inline(always)]
    pub(super) fn free(&self) {
        self.state.set(FREE);
    }
}

#[repr(C)]
pub(super) struct Exchanges {
    /// All from this index on are free, whatever they hold.
    used: Field<u32>,
    /// The result of a loop in the client's direction.
    found: Field<u32>,
    all: [Exchange; MAX_EXCHANGES],
}

impl Default for Exchanges {
    fn default() -> Self {
        let all = core::array::from_fn(|_| Exchange::default());
        Self { used: Field::default(), found: Field::default(), all }
    }
}

/// The index of no exchange.
pub(super) const NONE: u32 = u32::MAX;

impl Exchanges {
    #[inline(always)]
    pub(super) fn clear(&self) {
        self.used.set(0);
    }

    #[inline(always)]
    pub(super) fn any_in_use(&self) -> bool {
        self.used.get() != 0
    }

    #[inline(always)]
    pub(super) fn at(&self, index: u32) -> &Exchange {
        &self.all[index as usize % MAX_EXCHANGES]
    }

    /// Visits those that may be in use, until `step` returns false.
    #[inline(always)]
    pub(super) fn each(&self, segment: &impl Segment, step: impl Fn(u32, &Exchange) -> bool) {
        let used = self.used.get();
        if used != 0 {
            segment.repeat(used, move |index| step(index, self.at(index)));
        }
    }

    /// Begins an exchange for the query at `message`, and returns its index, if there is room.
    #[inline(always)]
    pub(super) fn ask(&self, segment: &impl Segment, message: u32, id: u16) -> Option<u32> {
        self.found.set(self.used.get());
        self.each(segment, |index, exchange| {
            let is_free = exchange.state.get() == FREE;
            if is_free {
                self.found.set(index);
            }
            !is_free
        });
        let index = self.found.get();
        if index as usize >= MAX_EXCHANGES {
            return None;
        }
        let exchange = self.at(self.found.get());
        exchange.message.set(message);
        exchange.id.set(id);
        exchange.facts.set(0);
        exchange.state.set(ASKED);
        self.used.set(self.used.get().max(index + 1));
        Some(index)
    }

    /// Frees those whose response's header the client has, and those that will get no response.
    #[inline(always)]
    pub(super) fn release(&self, segment: &impl Segment, ack: u32, next: u32, is_finished: bool) {
        self.found.set(0);
        self.each(segment, move |index, exchange| {
            let is_over = match exchange.state.get() {
                FREE => true,
                ASKED => {
                    is_finished
                        || before(exchange.message.get().wrapping_add(ABANDONED_AFTER), next)
                }
                _ => !before(ack, exchange.message.get().wrapping_add(QNAME as u32)),
            };
            if is_over {
                exchange.free();
            } else {
                self.found.set(index + 1);
            }
            true
        });
        self.used.set(self.found.get());
    }

    #[inline(always)]
    pub(super) fn write_queries(&self, segment: &impl Segment) {
        self.each(segment, move |_, exchange| {
            let message = exchange.message.get();
            if exchange.state.get() == ASKED && exchange.has(WE_SET_AD) {
                patch(segment, message.wrapping_add(AD_BYTE), 0xff, AD as u8);
            }
            true
        });
    }

    #[inline(always)]
    pub(super) fn write_responses(&self, segment: &impl Segment) {
        self.each(segment, move |_, exchange| {
            let (state, message) = (exchange.state.get(), exchange.message.get());
            if state == AD_CLEARED {
                patch(segment, message.wrapping_add(AD_BYTE), !AD as u8, 0);
            } else if state == FAILED {
                let kept = (servfail_flags(u16::MAX) & !SERVFAIL) as u8;
                patch(segment, message.wrapping_add(AD_BYTE), kept, SERVFAIL as u8);
                segment.repeat((QNAME - ANCOUNT) as u32, move |index| {
                    let (at, additionals) = (ANCOUNT as u32 + index, exchange.additionals.get());
                    let byte = match at.checked_sub(ARCOUNT as u32) {
                        None => 0,
                        Some(0) => (additionals >> 8) as u8,
                        Some(_) => additionals as u8,
                    };
                    patch(segment, message.wrapping_add(at), 0, byte);
                    true
                });
            }
            true
        });
    }
}
