//! The filter's cache. XDP answers repeats of popular queries, and notes the queries that it leaves
//! to the validator. tc matches each response to its note, learns from it that the validator
//! answers that client, and shows the popular ones to a worker, which fills the cache.

use aya_ebpf::Global;
use aya_ebpf::bindings::__sk_buff;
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
use rootsentry_common::internal::Miss;
use rootsentry_common::maps::{Shared, Word};
use rootsentry_common::sample::{ASKS_FOR_AD, COMMON_SHAPE, MAX_MESSAGE_LEN, Sample};
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::message::{Query, sentinel_label};
use rootsentry_ebpf::network::{Network, PROTOCOL_ICMP, PROTOCOL_ICMPV6, PROTOCOL_TCP};
use rootsentry_ebpf::packet::{Packet, widen};

use crate::clients::Route;
use crate::egress::pull;
use crate::hot::{self, Key, Sending};
use crate::maps::{self, PORT};
use crate::notes::{self, Asked, Suspicion};
use crate::ways::{Link, Way};
use crate::{sockets, steer};

/// A response is popular if another to the same query came no longer ago than this.
const POPULAR_WITHIN_NS: u64 = 5_000_000_000;
/// Spares the worker a flood of what it cannot keep.
const SAMPLE_EVERY_NS: u64 = 20_000_000;

/// Fixed at load time, so without `--cache` none of this is in the programs.
#[unsafe(no_mangle)]
pub static FILTER_CACHE: Global<u8> = Global::new(0);

/// The daemon sets the sizes. The first has a slot for each of [`arrival::slot`].
#[map]
static ANSWERED: Array<Answered> = Array::with_max_entries(1, 0);
#[map]
static SAMPLES: RingBuf = RingBuf::with_byte_size(4096, 0);

/// The last response for a key.
#[repr(C)]
struct Answered {
    /// Its lowest bit says whether the response had AD.
    key: Word,
    /// Its lowest bit says whether that is the second of a pair.
    next_sample: Word,
}

/// The action for the reply, or `None` with the packet as it was.
#[inline(always)]
pub fn answer(ctx: &XdpContext) -> Option<u32> {
    let (packet, now) = (Packet::of_xdp(ctx), maps::now());
    let network = Network::parse(packet)?;
    let Some(datagram) = Datagram::within(network) else {
        // The stack may find a query behind an extension header, or in a tunnel.
        if !matches!(network.protocol, PROTOCOL_TCP | PROTOCOL_ICMP | PROTOCOL_ICMPV6) {
            let Network { ip, transport, ipv6, fragment, .. } = network;
            notes::suspect(packet, Datagram { ip, udp: transport, ipv6, fragment }, now);
        }
        return None;
    };
    datagram.port(packet, End::Destination).filter(|&port| port == PORT.load())?;
    let mut asked = Asked::default();
    let miss = match look_up(ctx, datagram, &mut asked, now) {
        Ok(action) => return Some(action),
        Err(miss) => miss,
    };
    maps::count_miss(miss);
    notes::note(Packet::of_xdp(ctx), datagram, asked, now);
    None
}

/// Fills in `asked` if the query's response may teach.
#[inline(always)]
fn look_up(ctx: &XdpContext, datagram: Datagram, asked: &mut Asked, now: u64) -> Result<u32, Miss> {
    let (packet, shared) = (Packet::of_xdp(ctx), maps::shared().ok_or(Miss::CacheOff)?);
    if datagram.fragment {
        // Its ID may be in another fragment.
        notes::suspect(packet, datagram, now);
        return Err(Miss::Unusual);
    }
    let query = Query::read(packet, datagram).map_err(|_| Miss::Unusual)?;
    let is_on = shared.cache_mask.get() != 0 && shared.accepting.get() != 0;
    if !is_on || now >= shared.heartbeat_until.get() {
        return Err(Miss::CacheOff);
    }
    let checksum = steer::check_headers(packet, datagram, shared).ok_or(Miss::Unusual)?;
    let link = Link::of_query(packet, datagram).ok_or(Miss::Unusual)?;
    let route = Route::of(packet, datagram, End::Source, link).ok_or(Miss::Unusual)?;
    let way = route.known_way(now);
    let is_new_client = way.is_none() && maps::is_ours(&route.own);
    let (is_known, sending) =
        (widen(way.is_some().into(), 1), Sending::new(way.unwrap_or(Way::BACK), checksum));
    let is_new_client = widen(is_new_client.into(), 1);
    let key = plain_key(packet, datagram, query, shared).ok_or(Miss::Unusual)?;
    *asked = Asked { shape: key.shape, hash: key.hash, is_new_client: is_new_client != 0 };
    if is_new_client != 0 {
        maps::count_miss(Miss::Noted);
    }
    if is_known == 0 {
        return Err(Miss::NewRoute);
    }
    let found = key.find(shared, now).ok_or(Miss::NotCached)?;
    sockets::has_listener(ctx, datagram).ok_or(Miss::NoListener)?;
    hot::reply(ctx, datagram, query, found, false, sending, now).ok_or(Miss::NoRoom)
}

/// The query's key, if that holds all there is to it: no option or odd flag.
#[inline(always)]
fn plain_key(packet: Packet, datagram: Datagram, query: Query, shared: &Shared) -> Option<Key> {
    if query.flags & !(AD | CD) != RD || query.question.class != CLASS_IN {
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
    Key::of(packet, datagram, query, variant)
}

/// Is shown each leaving packet, before the sentinel has changed it.
#[inline(never)]
pub fn observe(skb: *mut __sk_buff) -> Option<()> {
    let ctx = &TcContext::new(skb);
    let datagram = Datagram::parse(Packet::of_tc(ctx))?;
    datagram.port(Packet::of_tc(ctx), End::Source).filter(|&port| port == PORT.load())?;
    // One that comes back from a worker has been here before.
    let (shared, came_in_on) = (maps::shared()?, maps::came_in_on(ctx));
    if came_in_on == shared.host_end.get() || came_in_on == shared.worker_end.get() {
        return None;
    }
    pull(ctx, (datagram.payload() + HEADER_LEN) as u32).ok()?;
    let (packet, generation) = (Packet::of_tc(ctx), shared.cache_generation.get());
    let (note, matched) = notes::close(packet, datagram)?;
    let route = Route::of(packet, datagram, End::Destination, Link::noted(&note.link))?;
    let flags = packet.read_be16(datagram.payload() + 2)?;
    if flags & RCODE == REFUSED {
        route.forget();
    }
    if matched.is_of_new_client() {
        maps::count_miss(Miss::Answered);
    }
    let (shape, hash) = (note.shape.get(), note.hash.get());
    // A second response with AD may show that the first was to a query that did not ask for it.
    let may_teach = matched.is_first() || flags & AD != 0;
    if shape == 0 || !may_teach || !matched.is_of_generation(generation) {
        return None;
    }
    // A server may give its own names even to a client that it would not recurse for.
    if flags & (QR | AA | TC | RA) != QR | RA || !matches!(flags & RCODE, NOERROR | NXDOMAIN) {
        return None;
    }
    if !maps::is_ours(&route.own) {
        return None;
    }
    // NAT may lead each client to another server, under the one address.
    if sockets::is_untranslated(ctx, datagram).is_none() {
        maps::host()?.saw_translation.set(1);
        return None;
    }
    if !maps::sent_by_us(ctx, &route.own) {
        return None;
    }
    route.remember(Way::of_reply(ctx, datagram, &note.link)?, note.time.get());
    let (len, now) = (datagram.end(packet)?.wrapping_sub(datagram.payload()), maps::now());
    let has_ad = flags & AD != 0;
    let is_doubtful = match matched.suspicion(now) {
        Suspicion::None => false,
        Suspicion::Shared => shape & ASKS_FOR_AD != 0 && !has_ad,
        Suspicion::Own => true,
    };
    if datagram.fragment || len > MAX_MESSAGE_LEN || is_doubtful {
        return None;
    }
    is_due(mix(hash, generation), has_ad, now).then_some(())?;
    copy_sample(ctx, datagram.payload(), len, [shape, hash, generation, now])
}

#[inline(always)]
fn is_due(key: u64, has_ad: bool, now: u64) -> bool {
    let Some(answered) = ANSWERED.get(arrival::slot(key)) else { return false };
    let (last, next_sample) = (answered.key.get(), answered.next_sample.get());
    let key = key & !1 | u64::from(has_ad);
    if last ^ key > 1 || now > next_sample + POPULAR_WITHIN_NS {
        answered.key.set(key);
        answered.next_sample.set(now & !1);
        return false;
    }
    // AD can only be missing by mistake, so a response that has it overrules one that has not.
    let is_due = if last == key { now >= next_sample } else { has_ad };
    if is_due {
        answered.key.set(key);
        // Samples come in pairs, since the first of each burst may always have the same order.
        let is_second = next_sample & 1 != 0;
        answered.next_sample.set(if is_second {
            (now + SAMPLE_EVERY_NS) & !1
        } else {
            (now - 1) | 1
        });
    }
    is_due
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
