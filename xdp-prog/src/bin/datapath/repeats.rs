//! The filter's cache. XDP answers repeats of popular queries, and notes the queries that it leaves
//! to the validator. tc matches each response to its note, learns from it that the validator
//! answers that client, and shows the popular ones to a worker, which fills the cache.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use rootsentry_common::arrival::{self, stir};
use rootsentry_common::dns::{
    AA, AD, CD, CLASS_IN, DO, HEADER_LEN, NOERROR, NXDOMAIN, OPT_LEN, QR, RA, RCODE, RD, REFUSED,
    TC,
};
use rootsentry_common::hot::mix;
use rootsentry_common::maps::{Shared, Word};
use rootsentry_common::sample::{ASKS_FOR_AD, COMMON_SHAPE, MAX_MESSAGE_LEN, Sample};
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::message::{Query, sentinel_label};
use rootsentry_ebpf::packet::{Packet, widen};

use crate::clients::Route;
use crate::egress::pull;
use crate::hot::{self, Key};
use crate::maps::{self, PORT};
use crate::{routes, sockets, steer};

/// A response is popular if another to the same query came no longer ago than this.
const POPULAR_WITHIN_NS: u64 = 5_000_000_000;
/// A query that has had no response for this long is taken to be lost.
const LONGEST_WAIT_NS: u64 = 30_000_000_000;
/// Spares the worker a flood of what it cannot keep.
const SAMPLE_EVERY_NS: u64 = 20_000_000;

/// Fixed at load time, so without `--cache` none of this is in the programs.
#[unsafe(no_mangle)]
pub static FILTER_CACHE: Global<u8> = Global::new(0);

/// The daemon sets the sizes. The first two have a slot for each of [`arrival::slot`].
#[map]
static ASKED: Array<Asked> = Array::with_max_entries(1, 0);
#[map]
static ANSWERED: Array<Answered> = Array::with_max_entries(1, 0);
#[map]
static SAMPLES: RingBuf = RingBuf::with_byte_size(4096, 0);

/// A query that the validator has yet to answer. A later one may take the slot.
#[repr(C)]
struct Asked {
    token: Word,
    time: Word,
    /// The queries with this token that have had no response.
    open: Word,
    /// Its key. The shape is zero if its response must teach nothing.
    shape: Word,
    hash: Word,
}

/// The last response for a key.
#[repr(C)]
struct Answered {
    key: Word,
    next_sample: Word,
}

/// What a query and its response have in common. The generation is part of it, so that no answer
/// from before a flush is learnt after it.
#[inline(always)]
fn token(packet: Packet, datagram: Datagram, client: End, generation: u64) -> Option<u64> {
    let seed = stir(maps::host()?.token_seed.get(), generation);
    let (ends, port) = (datagram.ends(packet, client)?, datagram.port(packet, client)?);
    Some(arrival::token(seed, ends, port, packet.read_be16(datagram.payload())?) | 1)
}

/// The action for the reply, or `None` with the packet as it was.
#[inline(always)]
pub fn answer(ctx: &XdpContext) -> Option<u32> {
    let (packet, shared, now) = (Packet::of_xdp(ctx), maps::shared()?, maps::now());
    let datagram = Datagram::parse(packet)?;
    datagram.port(packet, End::Destination).filter(|&port| port == PORT.load())?;
    let is_on = shared.cache_mask.get() != 0 && shared.accepting.get() != 0;
    if !is_on || now >= shared.heartbeat_until.get() {
        return None;
    }
    let token = token(packet, datagram, End::Source, shared.cache_generation.get())?;
    let (mut shape, mut hash) = (0, 0);
    if let Some((query, key)) = plain_query(packet, datagram, shared) {
        if let Some(found) = key.find(shared, now)
            && may_answer(ctx, datagram, now).is_some()
            && let Some(action) = hot::reply(ctx, datagram, query, found, false, shared, now)
        {
            return Some(action);
        }
        (shape, hash) = (key.shape, key.hash);
    }
    let asked = ASKED.get(arrival::slot(token))?;
    if asked.token.get() == token && now < asked.time.get() + LONGEST_WAIT_NS {
        // With two queries open under one port and ID, a response could be to either.
        asked.shape.set(0);
        asked.open.set(asked.open.get() + 1);
        return None;
    }
    asked.shape.set(shape);
    asked.hash.set(hash);
    asked.time.set(now);
    asked.open.set(1);
    asked.token.set(token);
    None
}

/// The query and its key, if that holds all there is to it: no option, signature or odd flag.
#[inline(always)]
fn plain_query(packet: Packet, datagram: Datagram, shared: &Shared) -> Option<(Query, Key)> {
    steer::check_headers(packet, datagram, shared)?;
    let query = Query::read(packet, datagram).ok()?;
    if datagram.fragment || query.flags & !(AD | CD) != RD || query.question.class != CLASS_IN {
        return None;
    }
    let mut edns_size = 0;
    if query.edns {
        let [size, version, flags, options_len]: [u16; 4] =
            packet.read(query.question.end + OPT_LEN - 8)?;
        edns_size = (version | flags & !DO.to_be() | options_len == 0).then_some(size)?;
    }
    // `ingress` sets AD on these.
    let gets_ad = sentinel_label(packet, datagram.payload()).is_ok_and(|label| {
        shared.dialects().apply_to(label.spelling, query.flags, query.question.qtype)
    });
    let asks_for_ad = widen((gets_ad || query.flags & AD != 0).into(), 1) as u64 * ASKS_FOR_AD;
    let [high, low] = datagram.address(packet, End::Destination)?;
    let server = stir(stir(stir(maps::host()?.token_seed.get(), high), low), edns_size.into());
    let variant = server & !(COMMON_SHAPE | ASKS_FOR_AD) | asks_for_ad;
    Some((query, Key::of(packet, datagram, query, variant)?))
}

/// Whether the validator would get this query, and answer it.
#[inline(always)]
fn may_answer(ctx: &XdpContext, datagram: Datagram, now: u64) -> Option<()> {
    let packet = Packet::of_xdp(ctx);
    Route::of(packet, datagram, End::Source)?.is_known(now)?;
    sockets::has_listener(ctx, datagram)
}

/// Is shown each leaving packet, before the sentinel has changed it.
#[inline(always)]
pub fn observe(ctx: &TcContext) -> Option<()> {
    let datagram = Datagram::parse(Packet::of_tc(ctx))?;
    datagram.port(Packet::of_tc(ctx), End::Source).filter(|&port| port == PORT.load())?;
    pull(ctx, (datagram.payload() + HEADER_LEN) as u32).ok()?;
    let (packet, generation) = (Packet::of_tc(ctx), maps::shared()?.cache_generation.get());
    let route = Route::of(packet, datagram, End::Destination)?;
    let flags = packet.read_be16(datagram.payload() + 2)?;
    if flags & RCODE == REFUSED {
        route.forget();
    }
    let token = token(packet, datagram, End::Destination, generation)?;
    let asked = ASKED.get(arrival::slot(token)).filter(|asked| asked.token.get() == token)?;
    let (shape, hash, open) = (asked.shape.get(), asked.hash.get(), asked.open.get());
    asked.open.set(open.saturating_sub(1));
    if open <= 1 {
        asked.token.set(0);
    }
    if shape == 0 || routes::has_offloaded_tag(ctx) || !maps::is_ours(&route.own) {
        return None;
    }
    // A server may give its own names even to a client that it would not recurse for.
    if flags & (QR | AA | TC | RA) != QR | RA || !matches!(flags & RCODE, NOERROR | NXDOMAIN) {
        return None;
    }
    // NAT may lead each client to another server, under the one address.
    if sockets::is_untranslated(ctx, route.own, datagram.ipv6).is_none() {
        maps::host()?.saw_translation.set(1);
        return None;
    }
    route.remember(asked.time.get());
    let len = datagram.end(packet)?.wrapping_sub(datagram.payload());
    let now = maps::now();
    if datagram.fragment || len > MAX_MESSAGE_LEN || !is_due(mix(hash, generation), now) {
        return None;
    }
    copy_sample(ctx, datagram.payload(), len, [shape, hash, generation, now])
}

#[inline(always)]
fn is_due(key: u64, now: u64) -> bool {
    let Some(answered) = ANSWERED.get(arrival::slot(key)) else { return false };
    let next_sample = answered.next_sample.get();
    if answered.key.get() != key || now > next_sample + POPULAR_WITHIN_NS {
        answered.key.set(key);
        answered.next_sample.set(now);
        return false;
    }
    if now >= next_sample {
        answered.next_sample.set(now + SAMPLE_EVERY_NS);
    }
    now >= next_sample
}

#[inline(always)]
fn copy_sample(
    ctx: &TcContext,
    message: usize,
    len: usize,
    [shape, hash, generation, time]: [u64; 4],
) -> Option<()> {
    let mut entry = SAMPLES.reserve::<Sample>(0)?;
    let sample = entry.as_mut_ptr();
    // The verifier must see that the length is not zero, and fits.
    let last = widen(len.wrapping_sub(1), 0x1ff);
    // SAFETY: the entry is ours until it is submitted, and the helper checks the packet's bounds.
    let is_copied = last < MAX_MESSAGE_LEN
        && unsafe {
            ((*sample).shape, (*sample).hash) = (shape, hash);
            ((*sample).generation, (*sample).time, (*sample).len) = (generation, time, len as u64);
            let (skb, out) = (ctx.skb.skb.cast(), (&raw mut (*sample).message).cast());
            bpf_skb_load_bytes(skb, message as u32, out, last as u32 + 1) == 0
        };
    if is_copied {
        entry.submit(0)
    } else {
        entry.discard(0)
    }
    Some(())
}
