//! Answers from the in-kernel cache, by turning the query's own frame into the reply.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_TX};
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_xdp_adjust_head, bpf_xdp_adjust_tail};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;
use rootsentry_common::dns::{self, CD, CLASS_IN, HEADER_LEN, OPCODE, OPT_LEN};
use rootsentry_common::hot::{self, BODY_WORDS, MAX_RECORDS, NAME_WORDS, Slot, Summary};
use rootsentry_common::internal::hot::{Layout, MAX_OPT_LEN, Rotation};
use rootsentry_common::internal::ways::WAY_MASK;
use rootsentry_common::maps::Shared;
use rootsentry_common::{Reason, Response, Stage};
use rootsentry_ebpf::datagram::Datagram;
use rootsentry_ebpf::message::{Query, sentinel_label};
use rootsentry_ebpf::packet::{Packet, Plain, opaque, widen};

use crate::repeats::FILTER_CACHE;
use crate::steer::{Checksum, MAX_DATAGRAM_LEN};
use crate::ways::Way;
use crate::{maps, rates};

/// A cookie and a client subnet, say. A query with more goes to a worker.
const MAX_OPTIONS: usize = 3;
/// Ethernet with two tags, IPv6, UDP, the DNS header and the longest question that is cached.
const MAX_HEAD_LEN: usize = 22 + 40 + 8 + HEADER_LEN + NAME_WORDS * 8 + 4;

/// The daemon sets the size.
#[map]
static HOT: Array<Slot> = Array::with_max_entries(2, BPF_F_MMAPABLE);

/// What a query is looked up by.
pub struct Key {
    pub shape: u64,
    pub hash: u64,
    name: [u64; NAME_WORDS],
}

/// A slot that holds the answer, and its time of expiry when it was found.
pub type Found = (&'static Slot, u64);

/// How a reply is to leave. It is one word, which the verifier is told nothing of.
#[derive(Clone, Copy)]
pub struct Sending(usize);

impl Sending {
    #[inline(always)]
    pub fn new(way: Way, checksum: Checksum) -> Self {
        Self(widen(way.0 as usize | usize::from(checksum == Checksum::Offloaded) << 24, 0x1ff_ffff))
    }

    #[inline(always)]
    fn way(self) -> Way {
        Way(self.0 as u64 & WAY_MASK)
    }

    #[inline(always)]
    fn is_offloaded(self) -> bool {
        widen(self.0 >> 24, 1) != 0
    }
}

/// For the hosted resolver: the action for the reply, or `None` with the packet as it was.
#[inline(always)]
pub fn answer(
    ctx: &XdpContext,
    datagram: Datagram,
    query: Query,
    sending: Sending,
    shared: &Shared,
    now: u64,
) -> Option<u32> {
    let packet = Packet::of_xdp(ctx);
    if shared.cache_mask.get() == 0
        || query.flags & OPCODE != 0
        || query.question.class != CLASS_IN
        || query.edns_version != 0
    {
        return None;
    }
    let host = maps::host()?;
    check_options(packet, query, host.answered_options.get())?;
    let found = Key::of(packet, datagram, query, 0)?.find(shared, now)?;
    let place = rates::place(packet, datagram, host)?;
    let is_limited = rates::is_limited(place, host, now);
    let action = reply(ctx, datagram, query, found, is_limited, sending, now)?;
    // Only now, since a frame with no room for its reply goes on to a worker, which charges it.
    rates::charge(place, host, now);
    Some(action)
}

/// The action for the reply, or `None` with the packet as it was. A client that `is_limited` is
/// only sent to TCP.
#[inline(always)]
pub fn reply(
    ctx: &XdpContext,
    datagram: Datagram,
    query: Query,
    (slot, expires): Found,
    is_limited: bool,
    sending: Sending,
    now: u64,
) -> Option<u32> {
    let (packet, shared) = (Packet::of_xdp(ctx), maps::shared()?);
    let summary = slot.summary.get();
    let (summary, layout) = (Summary::from_word(summary), Layout::from_word(summary));
    let flags = dns::reply_flags(query.flags, query.dnssec_ok, summary.rcode, summary.secure);
    let verdict = match sentinel_label(packet, datagram.payload()) {
        Ok(label) => {
            let response =
                Response { label, flags, qtype: query.question.qtype, secure: summary.secure };
            Reason::of_verdict(
                label,
                shared.dialects().verdict(&response, maps::trusts(shared, label)),
            )
        }
        Err(_) => Reason::Ordinary,
    };
    let (flags, is_bare, outcome, verdict) = match verdict {
        _ if is_limited => {
            (dns::truncated_flags(query.flags), true, Reason::Refused, Reason::Ordinary)
        }
        verdict @ (Reason::IsTaServFail | Reason::NotTaServFail) => {
            (dns::servfail_flags(flags), true, Reason::CacheHit, verdict)
        }
        verdict => (flags, false, Reason::CacheHit, verdict),
    };
    // From here on the verifier need not tell the verdicts, or the kinds of query, apart.
    let outcome = widen(outcome.index(Stage::Ingress), 0xff);
    let verdict = widen(verdict.index(Stage::Ingress), 0xff);
    let flags = widen(flags.into(), 0xffff) as u16;
    let start = widen(query.question.end, 0x1ff);
    let is_bare = widen(is_bare.into(), 1) != 0;

    let end = widen(
        start + if is_bare { layout.opt_len.into() } else { usize::from(summary.body_len) },
        0x3ff,
    );
    resize(ctx, start, end, sending)?;
    maps::count_at(outcome);
    maps::count_at(verdict);
    let packet = Packet::of_xdp(ctx);
    let (header, written) = if is_bare {
        ([flags, 0, 0], write_bare(packet, start, slot))
    } else {
        (
            [flags, summary.answers.into(), summary.authorities.into()],
            write_body(ctx, start, end, slot, now),
        )
    };
    // A closure here would be a call, for whose frame Linux 6.1 has no stack left.
    let is_sent = written.is_some()
        && write_headers(Packet::of_xdp(ctx), datagram, header, end, sending).is_some();
    // Only a CPU that stood still for a whole grace period could have met a slot being rewritten.
    let is_intact = slot.expires.get() == expires;
    Some(if is_sent && is_intact { XDP_TX } else { XDP_DROP })
}

/// Gives the frame `len` bytes and keeps its first `kept`. If that fails, it is as it was.
#[inline(always)]
fn resize(ctx: &XdpContext, kept: usize, len: usize, sending: Sending) -> Option<()> {
    let packet = Packet::of_xdp(ctx);
    let growth = len as i32 - packet.size() as i32;
    let last: u64 = packet.read(widen(kept - 8, 0x1ff))?;
    // SAFETY: the helpers check that the frame has room, and `packet` is not used again.
    unsafe {
        if bpf_xdp_adjust_tail(ctx.ctx, growth) == 0 {
            return Some(());
        }
        // A veth leaves next to no room behind a frame, but there is always some before it. A
        // device would look for an offloaded checksum where it was, so such headers cannot move.
        if growth < 0 || sending.is_offloaded() || bpf_xdp_adjust_head(ctx.ctx, -growth) != 0 {
            return None;
        }
    }
    let (packet, shift) = (Packet::of_xdp(ctx), widen(growth as usize, 0x1ff));
    let limit = widen(kept, 0x1ff);
    for at in (0..MAX_HEAD_LEN).step_by(8).take_while(|&at| at + 8 <= limit) {
        packet.write(at, packet.read::<u64>(shift + at)?)?;
    }
    // A fresh view lets the verifier forget how far the loop got.
    Packet::of_xdp(ctx).write(widen(kept - 8, 0x1ff), last)
}

/// A cut option earns FORMERR, and those in `answered` change the reply. No other does.
#[inline(always)]
fn check_options(packet: Packet, query: Query, answered: u64) -> Option<()> {
    let mut at = widen(if query.edns { query.question.end + OPT_LEN } else { query.end }, 0x3ff);
    for _ in 0..MAX_OPTIONS {
        if at < query.end {
            let [code, len] = packet.read::<[u16; 2]>(widen(at, 0x3ff))?.map(u16::from_be);
            if code < 64 && answered >> code & 1 != 0 {
                return None;
            }
            at += 4 + usize::from(len);
        }
    }
    (at == query.end).then_some(())
}

impl Key {
    /// `variant` has whatever else the answer depends on, in the bits that the shape leaves free.
    #[inline(always)]
    pub fn of(packet: Packet, datagram: Datagram, query: Query, variant: u64) -> Option<Self> {
        let start = datagram.payload() + HEADER_LEN;
        let len = widen(query.question.end - 4 - start, 0xff);
        if len > NAME_WORDS * 8 {
            return None;
        }
        let (qtype, checking_disabled) = (query.question.qtype, query.flags & CD != 0);
        let shape =
            hot::shape(len, qtype, query.edns, query.dnssec_ok, checking_disabled) | variant;
        // The last word is read backwards from the name's end, since the packet may end soon after.
        let last =
            packet.read::<u64>(widen(start + len - 8, 0x1ff))? >> (len.wrapping_neg() % 8 * 8);
        // A plain zero would be written by a call to memset, a byte at a time.
        let (mut name, mut hash) = ([opaque(0) as u64; NAME_WORDS], shape);
        for (index, word) in name.iter_mut().enumerate() {
            let is_last = opaque(len) <= (index + 1) * 8;
            *word =
                hot::to_lowercase(if is_last { last } else { packet.read(start + index * 8)? });
            hash = hot::mix(hash, *word);
            if is_last {
                break;
            }
        }
        Some(Self { shape, hash, name })
    }

    #[inline(always)]
    pub fn find(&self, shared: &Shared, now: u64) -> Option<Found> {
        let [first, second] = hot::slots(self.hash, shared.cache_mask.get());
        let (slot, expires) = match holding(first, self.shape, &self.name, shared, now) {
            Some(found) => found,
            None => holding(second, self.shape, &self.name, shared, now)?,
        };
        // Writing only on a change keeps the line shared between CPUs.
        if slot.used.get() == 0 {
            slot.used.set(1);
        }
        Some((slot, expires))
    }
}

#[inline(always)]
fn holding(
    index: u32,
    shape: u64,
    name: &[u64; NAME_WORDS],
    shared: &Shared,
    now: u64,
) -> Option<Found> {
    let until = HOT.get(index)?.until.get();
    // Looking the slot up again, by a number that depends on `until`, keeps a weakly ordered CPU
    // from reading the rest of it first.
    let slot = HOT.get(index | (opaque(until as usize) >> 63) as u32).filter(|_| now < until)?;
    let (expires, mut difference) = (slot.expires.get(), slot.shape.get() ^ shape);
    for (held, asked) in slot.name.iter().zip(name) {
        difference |= held.get() ^ asked;
    }
    (difference == 0 && slot.generation.get() == shared.cache_generation.get())
        .then_some((slot, expires))
}

/// The value at any byte `offset` of the body.
#[inline(always)]
fn in_body<T: Plain>(slot: &Slot, offset: usize) -> Option<T> {
    let offset = widen(offset, 0x1ff);
    // SAFETY: the bytes lie within the body, and any make a `T`.
    (offset <= BODY_WORDS * 8 - size_of::<T>())
        .then(|| unsafe { T::load(slot.body.as_ptr() as usize + offset) })
}

/// A reply with no records keeps the answer's OPT record, which ends the body.
#[inline(always)]
fn write_bare(packet: Packet, start: usize, slot: &Slot) -> Option<()> {
    let summary = slot.summary.get();
    let len = widen(Layout::from_word(summary).opt_len.into(), 0xff);
    let opt = usize::from(Summary::from_word(summary).body_len).wrapping_sub(len);
    if len == 0 {
        return Some(());
    }
    for at in (0..MAX_OPT_LEN).step_by(8).take_while(|&at| at + 8 <= opaque(len)) {
        packet.write(start + at, in_body::<u64>(slot, opt + at)?)?;
    }
    packet.write(widen(start + len - 8, 0x3ff), slot.body_end.get())
}

#[inline(always)]
fn ttl_offset(slot: &Slot, record: usize) -> usize {
    (slot.ttl_offsets[record / 4 % 2].get() >> (record % 4 * 16)) as usize & 0x1ff
}

#[inline(always)]
fn write_body(ctx: &XdpContext, start: usize, end: usize, slot: &Slot, now: u64) -> Option<()> {
    let packet = Packet::of_xdp(ctx);
    for index in 0..BODY_WORDS {
        if packet.write(start + index * 8, slot.body[index].get()).is_none() {
            break;
        }
    }
    packet.write(widen(end - 8, 0x3ff), slot.body_end.get())?;
    let ttl = (slot.expires.get().wrapping_sub(now).div_ceil(1_000_000_000) as u32).to_be();
    for record in 0..MAX_RECORDS {
        let offset = ttl_offset(slot, record);
        if offset == 0 {
            break;
        }
        packet.write(start + offset, ttl)?;
    }
    let rotation = Layout::from_word(slot.summary.get()).rotation;
    if FILTER_CACHE.load() != 0 && rotation.others != 0 {
        rotate(Packet::of_xdp(ctx), start, slot, rotation)?;
    }
    Some(())
}

/// Puts any one of the addresses first.
#[inline(always)]
fn rotate(packet: Packet, start: usize, slot: &Slot, rotation: Rotation) -> Option<()> {
    // The TTL and RDLENGTH come before an address, and a pointer, type and class after it.
    let first = ttl_offset(slot, widen(rotation.first.into(), 7)) + 6;
    let (count, stride) =
        (usize::from(rotation.others) + 1, 16 + 12 * widen(rotation.ipv6.into(), 1));
    // SAFETY: the helper has no preconditions.
    let turn = unsafe { bpf_get_prandom_u32() } as usize;
    for record in (0..MAX_RECORDS).take_while(|&record| record < opaque(count)) {
        let from = first + (record + turn) % count * stride;
        let to = widen(start + first + record * stride, 0x3ff);
        if widen(stride, 0x1f) == 16 {
            packet.write(to, in_body::<u32>(slot, from)?)?;
        } else {
            packet.write(to, in_body::<[u64; 2]>(slot, from)?)?;
        }
    }
    Some(())
}

#[inline(always)]
fn write_headers(
    packet: Packet,
    datagram: Datagram,
    [flags, answers, authorities]: [u16; 3],
    end: usize,
    sending: Sending,
) -> Option<()> {
    let (Datagram { ip, udp, .. }, message) = (datagram, datagram.payload());
    packet
        .write(message + 2, [flags.to_be(), 1u16.to_be(), answers.to_be(), authorities.to_be()])?;
    sending.way().prepare(packet, datagram)?;
    datagram.turn_around(packet)?;
    let udp_len = widen(end - udp, 0x3ff);
    packet.write(udp + 4, [(udp_len as u16).to_be(), 0])?;
    if datagram.ipv6 {
        packet.write_be16(ip + 4, udp_len as u16)?;
    } else {
        // With DF clear a router may fragment it, for which the query's own ID is as good as any.
        packet.write(ip + 2, [(20 + udp_len as u16).to_be(), packet.read(message)?, 0])?;
        packet.write(ip + 10, 0u16)?;
        packet.write(ip + 10, !dns::fold(datagram.ipv4_header_sum(packet)?))?;
    }
    let pseudo_header = datagram.pseudo_header_sum(packet, udp_len)?;
    if sending.is_offloaded() {
        return packet.write(datagram.checksum(), dns::fold(pseudo_header));
    }
    let sum = pseudo_header + packet.sum::<MAX_DATAGRAM_LEN>(udp, udp_len)?;
    packet.write(datagram.checksum(), dns::udp_checksum(sum))
}
