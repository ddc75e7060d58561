//! A TCP segment at tc, as the stream logic sees it. The payload is reached through helpers,
//! which cope with data in pages and with checksums that are left to hardware.

use core::ffi::c_void;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::{
    bpf_l4_csum_replace, bpf_loop, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use rootsentry_common::internal::tcp::Current;
use rootsentry_common::stream::{Buffer, Segment};
use rootsentry_common::{Dialects, Label, Reason, Stage};
use rootsentry_ebpf::packet::opaque;

use crate::maps;

const CHECKSUM: u32 = 16;

pub struct Payload<const ARRIVING: bool> {
    pub skb: *mut __sk_buff,
    pub current: &'static Current,
}

impl<const ARRIVING: bool> Segment for Payload<ARRIVING> {
    #[inline(always)]
    fn start(&self) -> u32 {
        self.current.start.get()
    }

    #[inline(always)]
    fn end(&self) -> u32 {
        self.current.end.get()
    }

    #[inline(always)]
    fn read(&self, offset: u32, buffer: &Buffer, at: u32, len: u32) {
        let at = opaque(at as usize) % Buffer::LEN;
        let len = opaque(len as usize - 1) % Buffer::LEN + 1;
        // SAFETY: the bytes that are written lie within the buffer, which is a cell.
        let is_read = opaque(at + len) <= Buffer::LEN
            && unsafe {
                let to = buffer.0.as_ptr().cast::<c_void>().add(at);
                bpf_skb_load_bytes(
                    self.skb.cast(),
                    self.current.payload.get() + offset,
                    to,
                    len as u32,
                ) == 0
            };
        if !is_read {
            self.current.failed.set(1);
        }
    }

    #[inline(always)]
    fn write(&self, offset: u32, keep: u8, set: u8) {
        let (skb, at, mut byte) = (self.skb, self.current.payload.get() + offset, 0u8);
        // SAFETY: the helpers check the offsets, and each is given one byte of the stack.
        let status = unsafe {
            let loaded = bpf_skb_load_bytes(skb.cast(), at, (&raw mut byte).cast(), 1);
            // The payload starts on a word of the checksum, and this target is little-endian.
            let as_word = |byte: u8| u64::from(byte) << (offset % 2 * 8);
            let old = as_word(byte);
            byte = byte & keep | set;
            loaded
                | bpf_skb_store_bytes(skb, at, (&raw const byte).cast(), 1, 0)
                | bpf_l4_csum_replace(skb, self.current.tcp.get() + CHECKSUM, old, as_word(byte), 2)
        };
        if status != 0 {
            self.current.failed.set(1);
        }
    }

    #[inline(always)]
    fn repeat(&self, times: u32, step: impl Fn(u32) -> bool) {
        repeat(times, &step);
    }

    #[inline(always)]
    fn count(&self, reason: Reason) {
        maps::count(if ARRIVING { Stage::Ingress } else { Stage::Egress }, reason);
    }

    #[inline(always)]
    fn dialects(&self) -> Option<Dialects> {
        let shared = maps::shared()?;
        let is_stopping = ARRIVING && shared.accepting.get() == 0;
        (!is_stopping && maps::daemon_exists() && maps::heartbeat_is_fresh(shared))
            .then(|| shared.dialects())
    }

    #[inline(always)]
    fn trusts(&self, label: Label) -> bool {
        maps::shared().is_some_and(|shared| maps::trusts(shared, label))
    }
}

/// Calls `step` until it returns false, at most `times` times, and returns how often it did.
///
/// The verifier checks the body of this loop once or twice, however often it runs. Older ones take
/// it to run exactly once, which is why `step` may change nothing on its caller's stack.
#[inline(always)]
pub fn repeat<F: Fn(u32) -> bool>(times: u32, step: &F) -> u32 {
    extern "C" fn callback<F: Fn(u32) -> bool>(index: u64, step: &F) -> u64 {
        // The verifier must see that the result is 0, to go on, or 1.
        opaque(usize::from(!step(index as u32))) as u64 & 1
    }
    // SAFETY: the callback has the type that the helper wants, and `step` outlives the call.
    unsafe {
        bpf_loop(times, callback::<F> as *mut c_void, (&raw const *step).cast_mut().cast(), 0)
            as u32
    }
}
