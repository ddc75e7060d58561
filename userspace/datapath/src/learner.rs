//! Fills the filter's cache from the validator's responses, with only what is safely the same for
//! every client.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use rootsentry_common::dns::{self, AD, CD, CLASS_IN, DO, NOERROR, NXDOMAIN, OPT_LEN, RCODE, RD};
use rootsentry_common::sample::{ASKS_FOR_AD, COMMON_SHAPE, Sample};
use rootsentry_sentinel::message::{Question, RecordSpan, be16, find_opt, options};
use rootsentry_sentinel::signal;

use crate::hot::{Extras, Key};
use crate::rotation::Orders;
use crate::xsk::BATCH;
use crate::{HotAnswer, HotCache, monotonic_now};

/// For so long at most may an answer lag behind the validator's own cache and policy.
const HOLD: Duration = Duration::from_secs(5);
/// ANY, the transfers and their like (RFC 6895 §3.1).
const META_TYPES: std::ops::RangeInclusive<u16> = 128..=255;
/// RFC 8914. It describes the answer, whoever asks.
const OPTION_EXTENDED_ERROR: u16 = 15;

pub(crate) struct Learner {
    samples: RingBuf<MapData>,
    hot: Arc<HotCache>,
    orders: Orders,
}

impl Learner {
    pub(crate) fn new(samples: RingBuf<MapData>, hot: Arc<HotCache>) -> Self {
        Self { samples, hot, orders: Orders::default() }
    }

    /// Handles one batch, and returns its size.
    pub(crate) fn learn(&mut self) -> u32 {
        let (mut count, mut ttl_offsets) = (0, Vec::new());
        while count < BATCH
            && let Some(item) = self.samples.next()
        {
            count += 1;
            let Some(bytes) = item.first_chunk::<{ size_of::<Sample>() }>() else { continue };
            // SAFETY: there are enough bytes, and any make a `Sample`.
            let sample = unsafe { bytes.as_ptr().cast::<Sample>().read_unaligned() };
            let now = monotonic_now();
            if let Some((key, answer, options)) = shareable(&sample, &mut ttl_offsets, now)
                && let Some(rotation) =
                    self.orders.rotation(key.hash, answer.generation, answer.records)
            {
                self.hot.offer_as(&key, &answer, Extras { options, rotation }, now);
            }
        }
        count
    }
}

impl AsFd for Learner {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.samples.as_fd()
    }
}

/// The answer and its EDNS options, if it is to the query that was seen, and XDP can give it again
/// byte for byte.
fn shareable<'a>(
    sample: &'a Sample,
    ttl_offsets: &'a mut Vec<u8>,
    now: Duration,
) -> Option<(Key, HotAnswer<'a>, &'a [u8])> {
    let message = sample.message.get(..sample.len as usize)?;
    let question = Question::parse(message)?;
    let records_end = plain_opt(message, &question)?;
    let opt = message[records_end..].split_first_chunk::<OPT_LEN>();
    let (opt, options) = (opt.map(|(&opt, _)| opt), opt.map_or(&[][..], |(_, options)| options));
    let dnssec_ok = opt.map(|opt| be16(&opt, 7) == Some(DO));
    let (rcode, secure) = (question.flags & RCODE, question.flags & AD != 0);
    let asked = RD | question.flags & CD | if sample.shape & ASKS_FOR_AD != 0 { AD } else { 0 };
    let is_plain = matches!(rcode, NOERROR | NXDOMAIN)
        && question.flags == dns::reply_flags(asked, dnssec_ok == Some(true), rcode as u8, secure)
        && question.class == CLASS_IN
        && !META_TYPES.contains(&question.qtype);
    // The validator is to count signals. And a sentinel's answer may lack AD just because its query
    // passed without it, which must not spare later queries their verdict.
    if !is_plain || signal::may_be_in(&question) || question.sentinel().is_some() && !secure {
        return None;
    }
    let counts = [be16(message, 6)?, be16(message, 8)?];
    let is_negative = rcode == NXDOMAIN || counts[0] == 0;
    let records = message.get(question.end()..records_end)?;
    let ttl = Duration::from_secs(lowest_ttl(records, is_negative, ttl_offsets)?.into());
    let age = now.saturating_sub(Duration::from_nanos(sample.time));
    let answer = HotAnswer {
        question,
        dnssec_ok,
        records,
        opt: opt.unwrap_or_default(),
        ttl_offsets,
        counts,
        rcode: rcode as u8,
        secure,
        generation: sample.generation as u32,
        remaining: ttl.checked_sub(age)?,
        fresh_for: ttl.min(HOLD).checked_sub(age).filter(|left| !left.is_zero())?,
    };
    let key = Key::of(&answer, sample.shape & !COMMON_SHAPE)?;
    ((key.shape, key.hash) == (sample.shape, sample.hash)).then_some((key, answer, options))
}

/// Where the records before OPT end. `None` if the message is cut or signed, has another additional
/// record, or has an option that may be one client's own, such as a subnet or a cookie.
fn plain_opt(message: &[u8], question: &Question<'_>) -> Option<usize> {
    match (find_opt(message, question.end()).ok()?, be16(message, 10)?) {
        (None, 0) => Some(message.len()),
        (Some(place), 1) => {
            let (opt, data) = message.get(place.clone())?.split_at_checked(OPT_LEN)?;
            let errors = options(data).take_while(|&(code, _)| code == OPTION_EXTENDED_ERROR);
            let is_shared = errors.map(|(_, text)| 4 + text.len()).sum::<usize>() == data.len();
            // The extended rcode and the version (RFC 6891 §6.1.3).
            (be16(opt, 5) == Some(0) && is_shared).then_some(place.start)
        }
        _ => None,
    }
}

/// Also lists where the TTLs are. `None` for a negative answer with no SOA (RFC 2308 §5).
fn lowest_ttl(records: &[u8], is_negative: bool, offsets: &mut Vec<u8>) -> Option<u32> {
    let number = |at: usize| {
        let ttl = u32::from_be_bytes(*records.get(at..)?.first_chunk()?);
        // RFC 2181 §8.
        Some(if ttl >> 31 == 0 { ttl } else { 0 })
    };
    let (mut at, mut lowest, mut has_soa) = (0, u32::MAX, false);
    offsets.clear();
    while at < records.len() {
        let RecordSpan { record_type, fixed, end } = RecordSpan::at(records, at)?;
        offsets.extend((fixed as u16 + 4).to_ne_bytes());
        lowest = lowest.min(number(fixed + 4)?);
        if record_type == dns::TYPE_SOA && is_negative {
            (lowest, has_soa) = (lowest.min(number(end - 4)?), true);
        }
        at = end;
    }
    (has_soa || !is_negative).then_some(lowest)
}

#[cfg(test)]
mod tests {
    use rootsentry_common::hot;
    use rootsentry_common::sample::MAX_MESSAGE_LEN;

    use super::*;

    /// `a. 300 A 192.0.2.1`, with an OPT record.
    const RESPONSE: &[u8] = b"\0\x07\x81\x80\0\x01\0\x01\0\0\0\x01\x01a\0\0\x01\0\x01\
        \xc0\x0c\0\x01\0\x01\0\0\x01\x2c\0\x04\xc0\0\x02\x01\0\0\x29\x02\0\0\0\0\0\0\0";

    /// How long it is kept, if it is seen a second after it answered `a. A` with EDNS.
    fn kept(response: &[u8]) -> Option<Duration> {
        let shape = hot::shape(3, 1, true, false, false);
        let hash = hot::mix(shape, u64::from_le_bytes(*b"\x01a\0\0\0\0\0\0"));
        let (mut message, len) = ([0; MAX_MESSAGE_LEN], response.len() as u64);
        message[..response.len()].copy_from_slice(response);
        let sample = Sample { shape, hash, generation: 0, time: 0, len, message };
        shareable(&sample, &mut Vec::new(), Duration::from_secs(1)).map(|(_, it, _)| it.fresh_for)
    }

    fn with(changes: &[(usize, u8)]) -> Vec<u8> {
        let mut response = RESPONSE.to_vec();
        changes.iter().for_each(|&(at, byte)| response[at] = byte);
        response
    }

    #[test]
    fn an_answer_is_held_for_five_seconds_from_when_it_passed_and_never_past_its_ttl() {
        assert_eq!(kept(RESPONSE), Some(Duration::from_secs(4)));
        assert_eq!(kept(&with(&[(27, 0), (28, 3)])), Some(Duration::from_secs(2)));
        assert_eq!(kept(&with(&[(27, 0), (28, 1)])), None);
        assert_eq!(kept(&with(&[(25, 0x80)])), None);
    }

    #[test]
    fn nothing_is_kept_that_answers_another_query_or_is_not_whole() {
        let (truncated, unasked_ad, cd, nxdomain) = ((2, 0x83), (3, 0xa0), (3, 0x90), (3, 0x83));
        let (name, qtype, bad_version, dnssec_ok) = ((13, b'b'), (16, 2), (40, 1), (42, 0x80));
        for change in [truncated, unasked_ad, cd, nxdomain, name, qtype, bad_version, dnssec_ok] {
            assert_eq!(kept(&with(&[change])), None, "{change:?}");
        }
        assert!((0..RESPONSE.len()).all(|len| kept(&RESPONSE[..len]).is_none()));
        assert_eq!(kept(&[&with(&[(45, 4)])[..], &[0, 10, 0, 0]].concat()), None);
    }

    #[test]
    fn no_damage_to_a_response_panics_or_prolongs_its_stay() {
        let mut random = fastrand::Rng::with_seed(2308);
        for _ in 0..50_000 {
            let changes = [(); 3].map(|()| (random.usize(..RESPONSE.len()), random.u8(..)));
            assert!(kept(&with(&changes)) <= Some(Duration::from_secs(4)));
        }
    }
}
