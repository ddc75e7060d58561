//! The SERVFAIL rewrite in the kernel, for responses that no worker can take. A property test
//! holds it to the same bytes as the workers' rewrite.

use aya_ebpf::helpers::generated::{bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_store_bytes};
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::TcContext;
use rootsentry_common::dns::{self, MAX_LABEL_LEN, OPT_LEN, POINTER, RECORD_FIXED_LEN, TYPE_OPT};
use rootsentry_common::{Reason, Reason::Malformed};
use rootsentry_ebpf::datagram::Datagram;
use rootsentry_ebpf::message::{Header, Question};
use rootsentry_ebpf::packet::{Packet, opaque, widen};

use crate::maps::FOLLOW_TCP;
use crate::segment::repeat;

/// Labels and records walked in one response: more than 4,096 bytes of addresses hold.
const MAX_STEPS: u32 = 320;
const MAX_OPT_LEN: usize = 512;
/// The UDP and DNS headers, the longest question and the longest OPT record.
const MAX_SERVFAIL_LEN: usize = 800;

/// The state of a walk over the records. In a map, the verifier does not track it step by step.
#[repr(C)]
struct Walk {
    at: usize,
    record_start: usize,
    records_left: usize,
    additionals: usize,
    opt_start: usize,
    opt_len: usize,
    opt: [u8; MAX_OPT_LEN],
    failure: Option<Reason>,
}

#[map]
static WALK: PerCpuArray<Walk> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn to_servfail(ctx: &TcContext, datagram: Datagram, question: Question) -> Result<(), Reason> {
    let packet = Packet::of_tc(ctx);
    let header = Header::read(packet, datagram.payload()).ok_or(Malformed)?;
    let end = datagram.end(packet).ok_or(Malformed)?;
    // SAFETY: the slot belongs to this CPU, and tc programs run with softirqs off.
    let walk = unsafe { &mut *WALK.get_ptr_mut(0).ok_or(Malformed)? };
    (walk.at, walk.record_start) = (question.end, question.end);
    (walk.opt_start, walk.opt_len) = (0, 0);
    walk.additionals = header.additionals();
    walk.records_left = header.leading_records() + header.additionals();
    walk.failure = None;

    let (skb, shared) = (ctx.skb.skb, &raw mut *walk);
    let step = move |_| {
        // SAFETY: nothing else uses the walk until the loop has ended.
        let walk = core::hint::black_box(unsafe { &mut *shared });
        if walk.records_left == 0 {
            return false;
        }
        walk.failure = walk.step(&TcContext::new(skb)).err();
        walk.failure.is_none()
    };
    // Without `bpf_loop` the verifier follows every turn, which takes it a second.
    if FOLLOW_TCP.load() != 0 {
        repeat(MAX_STEPS, &step);
    } else {
        (0..MAX_STEPS).all(step);
    }
    if let Some(failure) = core::hint::black_box(&mut *walk).failure {
        return Err(failure);
    }
    if walk.records_left != 0 || walk.opt_len > MAX_OPT_LEN {
        return Err(Reason::TooLarge);
    }
    if walk.at != end {
        return Err(Malformed);
    }
    // The OPT record's first TTL byte extends the rcode (RFC 6891 §6.1.3).
    if walk.opt_len != 0 && ctx.load::<u8>(walk.opt_start + 5) != Ok(0) {
        return Err(Reason::NotApplicable);
    }
    replace(ctx, datagram, question, walk).ok_or(Malformed)
}

impl Walk {
    /// Moves past one label, and past the record if that label ends its owner name.
    #[inline(always)]
    fn step(&mut self, ctx: &TcContext) -> Result<(), Reason> {
        let fixed = match ctx.load::<u8>(self.at).map_err(|_| Malformed)? {
            0 => self.at + 1,
            POINTER.. => self.at + 2,
            len if usize::from(len) <= MAX_LABEL_LEN => {
                self.at += 1 + usize::from(len);
                return Ok(());
            }
            _ => return Err(Malformed),
        };
        let [record_type, _, _, _, len]: [u16; 5] = ctx.load(fixed).map_err(|_| Malformed)?;
        let (record_type, len) = (u16::from_be(record_type), usize::from(u16::from_be(len)));
        if dns::signs_message(record_type) && self.records_left == 1 {
            return Err(Reason::Signed);
        }
        if record_type == TYPE_OPT {
            let at_root = fixed == self.record_start + 1;
            if !at_root || self.opt_len != 0 || self.records_left > self.additionals {
                return Err(Malformed);
            }
            (self.opt_start, self.opt_len) = (self.record_start, OPT_LEN + len);
        }
        self.at = fixed + RECORD_FIXED_LEN + len;
        self.record_start = self.at;
        self.records_left -= 1;
        Ok(())
    }
}

#[inline(always)]
fn replace(ctx: &TcContext, datagram: Datagram, question: Question, walk: &mut Walk) -> Option<()> {
    // This copies a shared packet. Nothing after it allocates, so nothing fails half way.
    ctx.pull_data(ctx.len()).ok()?;
    let offloaded = checksum_is_offloaded(ctx, datagram)?;
    let (skb, opt) = (ctx.skb.skb, walk.opt.as_mut_ptr());
    if walk.opt_len != 0 {
        let len = (opaque(walk.opt_len - 1) & (MAX_OPT_LEN - 1)) as u32 + 1;
        // SAFETY: `opt` has room for `len` bytes, and the helpers check the packet's bounds.
        let failed = unsafe {
            bpf_skb_load_bytes(skb.cast(), walk.opt_start as u32, opt.cast(), len) != 0
                || bpf_skb_store_bytes(skb, question.end as u32, opt.cast(), len, 0) != 0
        };
        if failed {
            return None;
        }
    }
    let end = question.end + walk.opt_len;
    // SAFETY: the helper checks the length, and no `Packet` from before it is used again.
    if unsafe { bpf_skb_change_tail(skb, end as u32, 0) } != 0 {
        return None;
    }

    let packet = Packet::of_tc(ctx);
    let flags = dns::servfail_flags(packet.read_be16(datagram.payload() + 2)?);
    let additionals = u16::from(walk.opt_len != 0);
    packet
        .write(datagram.payload() + 2, [flags.to_be(), 1u16.to_be(), 0, 0, additionals.to_be()])?;
    let udp_len = widen(end - datagram.udp, 0xfff);
    datagram.set_udp_len(packet, udp_len)?;

    if packet.read::<u16>(datagram.checksum())? == 0 {
        return Some(());
    }
    let pseudo_header = datagram.pseudo_header_sum(packet, udp_len)?;
    if offloaded {
        return packet.write(datagram.checksum(), dns::fold(pseudo_header));
    }
    packet.write(datagram.checksum(), 0u16)?;
    let sum = packet.sum::<MAX_SERVFAIL_LEN>(datagram.udp, udp_len)?;
    packet.write(datagram.checksum(), dns::udp_checksum(pseudo_header + sum))
}

/// Whether the NIC is to finish the checksum. No field of the context says so, but the kernel
/// ignores a change of payload in just that case, so we report one and look.
#[inline(always)]
fn checksum_is_offloaded(ctx: &TcContext, datagram: Datagram) -> Option<bool> {
    let before: u16 = ctx.load(datagram.checksum()).ok()?;
    ctx.l4_csum_replace(datagram.checksum(), 0, 1, size_of::<u16>() as u64).ok()?;
    let after: u16 = ctx.load(datagram.checksum()).ok()?;
    ctx.store(datagram.checksum(), &before, 0).ok()?;
    Some(before == after)
}
