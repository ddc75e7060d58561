//! Bounds-checked access to packet memory, in a shape that the verifier can follow.

use core::arch::asm;

use aya_ebpf::programs::{TcContext, XdpContext};

/// Hides a value from the optimiser. Otherwise it merges and moves bounds checks into forms that
/// are correct but that the verifier does not recognise.
///
/// It also ends the verifier's link between `offset + 20` and `offset`, so pass such a sum through
/// it before comparing. Linux 6.12 carries the outcome back over the link, loses the unsigned
/// bounds of `offset` on the way, and then refuses it as an offset into the packet.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the move changes nothing. Empty assembly would spoil the BTF line table.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Always zero, but writable, so the verifier must assume that it holds anything.
static mut UNKNOWN_ZERO: usize = 0;

/// Returns `value & mask`, and makes the verifier forget all else that it knew of the value.
/// Each exit of a loop then leaves the same state, and the code after it is verified once.
#[inline(always)]
pub fn widen(value: usize, mask: usize) -> usize {
    // SAFETY: nothing ever writes this static.
    let zero = unsafe { (&raw const UNKNOWN_ZERO).read_volatile() };
    opaque(opaque(value) ^ zero) & mask
}

/// Integers and arrays of them, which can be moved to and from any address. Packet fields are
/// not aligned, and the compiler would move an unaligned word a byte at a time.
pub trait Plain: Copy {
    /// # Safety
    /// The value's bytes at `address` must be readable.
    unsafe fn load(address: usize) -> Self;
    /// # Safety
    /// The value's bytes at `address` must be writable.
    unsafe fn store(self, address: usize);
}

macro_rules! plain {
    ($($integer:ident)*) => {$(
        impl Plain for $integer {
            #[inline(always)]
            unsafe fn load(address: usize) -> Self {
                let value: u64;
                // SAFETY: the caller vouches for the address.
                unsafe {
                    asm!(concat!("{} = *(", stringify!($integer), " *)({} + 0)"),
                        lateout(reg) value, in(reg) address, options(pure, readonly, nostack));
                }
                value as Self
            }

            #[inline(always)]
            unsafe fn store(self, address: usize) {
                // SAFETY: the caller vouches for the address.
                unsafe {
                    asm!(concat!("*(", stringify!($integer), " *)({} + 0) = {}"),
                        in(reg) address, in(reg) u64::from(self), options(nostack));
                }
            }
        }
    )*};
}
plain!(u8 u16 u32 u64);

impl<T: Plain, const N: usize> Plain for [T; N] {
    #[inline(always)]
    unsafe fn load(address: usize) -> Self {
        // SAFETY: each element lies within the array, which the caller vouches for.
        core::array::from_fn(|index| unsafe { T::load(address + index * size_of::<T>()) })
    }

    #[inline(always)]
    unsafe fn store(self, address: usize) {
        for (index, element) in self.iter().enumerate() {
            // SAFETY: as in `load`.
            unsafe { element.store(address + index * size_of::<T>()) };
        }
    }
}

/// The linear bytes of a packet. A helper that resizes or writes the packet makes it stale, and
/// the verifier rejects any later use.
#[derive(Clone, Copy)]
pub struct Packet {
    start: usize,
    end: usize,
}

impl Packet {
    #[inline(always)]
    pub fn of_xdp(ctx: &XdpContext) -> Self {
        Self { start: opaque(ctx.data()), end: opaque(ctx.data_end()) }
    }

    #[inline(always)]
    pub fn of_tc(ctx: &TcContext) -> Self {
        Self { start: opaque(ctx.data()), end: opaque(ctx.data_end()) }
    }

    /// The same bytes without the first `len`, which the verifier must know to be under 32 KiB.
    #[inline(always)]
    pub fn skip(self, len: usize) -> Self {
        Self { start: opaque(self.start + len), end: self.end }
    }

    #[inline(always)]
    fn pointer<T>(self, offset: usize) -> Option<usize> {
        let at = opaque(self.start + offset);
        (opaque(at + size_of::<T>()) <= self.end).then_some(at)
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        opaque(self.end) - opaque(self.start)
    }

    /// Whether the packet has at least `len` bytes, up to 16 KiB.
    #[inline(always)]
    pub fn holds(self, len: usize) -> bool {
        len <= 0x3fff && opaque(self.start + (opaque(len) & 0x3fff)) <= self.end
    }

    /// Reads a value as it lies in memory.
    #[inline(always)]
    pub fn read<T: Plain>(self, offset: usize) -> Option<T> {
        // SAFETY: `pointer` checked the bounds, and any bytes make a `T`.
        self.pointer::<T>(offset).map(|at| unsafe { T::load(at) })
    }

    #[inline(always)]
    pub fn read_be16(self, offset: usize) -> Option<u16> {
        self.read(offset).map(u16::from_be)
    }

    #[inline(always)]
    pub fn write<T: Plain>(self, offset: usize, value: T) -> Option<()> {
        // SAFETY: `pointer` checked the bounds, and the program owns the packet while it runs.
        self.pointer::<T>(offset).map(|at| unsafe { value.store(at) })
    }

    #[inline(always)]
    pub fn write_be16(self, offset: usize, value: u16) -> Option<()> {
        self.write(offset, value.to_be())
    }

    /// Sums `len` bytes, from eight to `MAX`, as native words for the Internet checksum.
    #[inline(always)]
    pub fn sum<const MAX: usize>(self, offset: usize, len: usize) -> Option<u64> {
        if len > MAX {
            return None;
        }
        let halves = |word: u64| (word & 0xffff_ffff) + (word >> 32);
        let (mut sum, whole) = (0, widen(len, 0xffe0));
        let mut done = 0;
        while done < MAX && opaque(done) < whole {
            let [a, b, c, d]: [u64; 4] = self.read(offset + done)?;
            sum += halves(a) + halves(b) + halves(c) + halves(d);
            done = opaque(done + 32);
        }
        // Each of the last pieces starts where the bits of the length above its own say.
        let after = |bits: usize| widen(offset + (len & !bits), 0xfff);
        if opaque(len) & 16 != 0 {
            let [a, b]: [u64; 2] = self.read(after(31))?;
            sum += halves(a) + halves(b);
        }
        if opaque(len) & 8 != 0 {
            sum += halves(self.read(after(15))?);
        }
        // The rest is the top of the last eight bytes, which a UDP header makes sure there are.
        let last: u64 = self.read(widen(offset + len - 8, 0xfff))?;
        Some(sum + halves(last >> 8 >> (56 - len % 8 * 8)))
    }
}
