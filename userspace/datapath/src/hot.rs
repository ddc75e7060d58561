//! Fills the in-kernel cache. `rootsentry_common::hot` has its layout.

use std::slice;
use std::time::Duration;

use rootsentry_common::dns::{CD, OPT_LEN};
use rootsentry_common::hot::{self, BODY_WORDS, MAX_RECORDS, NAME_WORDS, Slot, Summary};
use rootsentry_common::internal::hot::{Layout, MAX_OPT_LEN, Rotation};
use rootsentry_sentinel::message::Question;

use crate::mapping::Mapping;

/// How long a slot rests between two entries.
const GRACE_NS: u64 = 20_000_000;
/// After this a name goes to a worker once, which shows the resolver's cache that it is in use.
const MAX_STAY: Duration = Duration::from_secs(30);
/// Marks a slot that some worker is writing.
const CLAIMED: u64 = u64::MAX;

/// An answer that a worker has just sent from the resolver's cache, or seen the validator send.
pub struct HotAnswer<'a> {
    pub question: Question<'a>,
    /// Whether the query had EDNS, and if so whether DO.
    pub dnssec_ok: Option<bool>,
    pub records: &'a [u8],
    pub opt: [u8; OPT_LEN],
    /// Of each TTL in `records`, as native 16-bit numbers.
    pub ttl_offsets: &'a [u8],
    pub counts: [u16; 2],
    pub rcode: u8,
    pub secure: bool,
    pub generation: u32,
    /// Until its TTL ends, and until it is to be fetched again.
    pub remaining: Duration,
    pub fresh_for: Duration,
}

/// What the filter's cache keeps beside a [`HotAnswer`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Extras<'a> {
    /// The OPT record's data.
    pub(crate) options: &'a [u8],
    pub(crate) rotation: Rotation,
}

impl Extras<'_> {
    fn opt_len(&self, answer: &HotAnswer<'_>) -> usize {
        answer.dnssec_ok.map_or(0, |_| OPT_LEN + self.options.len())
    }
}

/// What XDP looks a query up by.
pub(crate) struct Key {
    pub(crate) shape: u64,
    pub(crate) hash: u64,
    name: [u64; NAME_WORDS],
}

impl Key {
    /// `variant` has the bits that the filter adds to a shape. `None` if the name is too long.
    pub(crate) fn of(answer: &HotAnswer<'_>, variant: u64) -> Option<Self> {
        let HotAnswer { question, dnssec_ok, .. } = *answer;
        if question.name.len() > NAME_WORDS * 8 {
            return None;
        }
        let shape = variant
            | hot::shape(
                question.name.len(),
                question.qtype,
                dnssec_ok.is_some(),
                dnssec_ok == Some(true),
                question.flags & CD != 0,
            );
        let name = words::<NAME_WORDS>(&[question.name]).map(hot::to_lowercase);
        let hash = name[..question.name.len().div_ceil(8)]
            .iter()
            .fold(shape, |hash, &word| hot::mix(hash, word));
        Some(Self { shape, hash, name })
    }
}

pub struct HotCache {
    mapping: Mapping,
    /// A power of two.
    len: usize,
}

impl HotCache {
    pub(crate) fn new(mapping: Mapping, len: usize) -> Self {
        Self { mapping, len }
    }

    pub(crate) fn mask(&self) -> u64 {
        self.len as u64 - 1
    }

    fn slots(&self) -> &[Slot] {
        // SAFETY: `at` checks the range, which lives as long as `self`. A `Slot` is valid for any
        // bytes, and has only atomics.
        unsafe { slice::from_raw_parts(self.mapping.at(0, self.len), self.len) }
    }

    /// Gives the answer a slot if one is free. If not, it wears down one of the two entries in its
    /// way, so that of two names the more popular comes to hold the slot. `now` is monotonic.
    pub fn offer(&self, answer: &HotAnswer<'_>, now: Duration) {
        if let Some(key) = Key::of(answer, 0) {
            self.offer_as(&key, answer, Extras::default(), now);
        }
    }

    pub(crate) fn offer_as(
        &self,
        key: &Key,
        answer: &HotAnswer<'_>,
        extras: Extras<'_>,
        now: Duration,
    ) {
        let Key { shape, name, hash } = *key;
        let body_len = answer.records.len() + extras.opt_len(answer);
        let fits =
            (8..=BODY_WORDS * 8).contains(&body_len) && extras.opt_len(answer) <= MAX_OPT_LEN;
        if !fits || answer.ttl_offsets.len() > 2 * MAX_RECORDS || answer.fresh_for.is_zero() {
            return;
        }
        let pair = hot::slots(hash, self.mask()).map(|index| &self.slots()[index as usize]);

        let now_ns = now.as_nanos() as u64;
        let is_served = |slot: &Slot| now_ns < slot.until.get();
        let is_current =
            |slot: &Slot| is_served(slot) && slot.generation.get() >= answer.generation.into();
        let is_this = |slot: &Slot| {
            slot.shape.get() == shape && slot.name.iter().map(|word| word.get()).eq(name)
        };
        if let Some(held) = pair.into_iter().find(|slot| is_current(slot) && is_this(slot)) {
            // The validator may have left AD out for another query under the same port and ID.
            if answer.secure && !Summary::from_word(held.summary.get()).secure {
                retire(held, now_ns);
            }
            return;
        }
        for slot in pair {
            let free_at = slot.free_at.get();
            if free_at <= now_ns && slot.free_at.replace(free_at, CLAIMED) {
                return fill(slot, answer, extras, shape, &name, now);
            }
        }
        if pair.iter().any(|slot| !is_served(slot)) {
            return;
        }
        let stale = pair.into_iter().find(|slot| !is_current(slot));
        let victim = stale.unwrap_or(pair[usize::from(fastrand::bool())]);
        if stale.is_none() && victim.used.get() != 0 {
            return victim.used.set(0);
        }
        retire(victim, now_ns);
    }
}

fn retire(slot: &Slot, now_ns: u64) {
    let free_at = slot.free_at.get();
    if free_at != CLAIMED && slot.free_at.replace(free_at, CLAIMED) {
        slot.until.set(0);
        slot.free_at.set(now_ns + GRACE_NS);
    }
}

fn fill(
    slot: &Slot,
    answer: &HotAnswer<'_>,
    extras: Extras<'_>,
    shape: u64,
    name: &[u64],
    now: Duration,
) {
    let opt_len = extras.opt_len(answer);
    let body_len = answer.records.len() + opt_len;
    let body =
        words::<BODY_WORDS>(&[answer.records, &answer.opt[..opt_len.min(OPT_LEN)], extras.options]);
    let body_end = body.map(u64::to_le_bytes).as_flattened()[..body_len].last_chunk().copied();
    let [answers, authorities] = answer.counts.map(|count| count as u8);
    let summary = Summary {
        body_len: body_len as u16,
        answers,
        authorities,
        rcode: answer.rcode,
        secure: answer.secure,
    };
    let ttl_offsets = words::<{ MAX_RECORDS / 4 }>(&[answer.ttl_offsets]);
    // First, since a reader that took too long looks here to see that the slot has changed.
    slot.expires.set((now + answer.remaining).as_nanos() as u64);
    for (held, new) in [
        (&slot.name[..], name),
        (&slot.body[..body_len.div_ceil(8)], &body),
        (&slot.ttl_offsets, &ttl_offsets),
    ] {
        held.iter().zip(new).for_each(|(held, &new)| held.set(new));
    }
    slot.body_end.set(body_end.map_or(0, u64::from_le_bytes));
    let layout = Layout { opt_len: opt_len as u8, rotation: extras.rotation };
    slot.summary.set(summary.to_word() | layout.to_word());
    slot.shape.set(shape);
    slot.generation.set(answer.generation.into());
    slot.used.set(1);
    let until = (now + answer.fresh_for.min(MAX_STAY)).as_nanos() as u64;
    slot.until.set(until);
    slot.free_at.set(until + GRACE_NS);
}

/// The parts, which must fit, end to end and padded with zeroes.
fn words<const N: usize>(parts: &[&[u8]]) -> [u64; N] {
    let mut bytes = [[0; 8]; N];
    parts.iter().fold(0, |at, part| {
        bytes.as_flattened_mut()[at..at + part.len()].copy_from_slice(part);
        at + part.len()
    });
    bytes.map(u64::from_le_bytes)
}
