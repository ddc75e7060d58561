//! The memory that a connection's state is made of.

use core::cell::Cell;

/// A number in a map. Each use is one load or store, since the other direction's CPU may be
/// looking, and since the verifier follows a loop cheaply only if its state is not on the stack.
#[repr(transparent)]
#[derive(Default)]
pub struct Field<T: Copy>(Cell<T>);

#[cfg(not(target_arch = "bpf"))]
impl<T: Copy> Field<T> {
    pub fn get(&self) -> T {
        self.0.get()
    }

    pub fn set(&self, value: T) {
        self.0.set(value);
    }
}

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "BPF has no atomic loads or stores before Linux 6.15")]
impl<T: Copy> Field<T> {
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the number is aligned, so this is one instruction, and cannot tear.
        unsafe { self.0.as_ptr().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.as_ptr().write_volatile(value) }
    }
}

/// Collects a part of a message, which may come in any number of segments.
#[repr(C, align(8))]
#[derive(Default)]
pub struct Buffer(pub Cell<[u8; Self::LEN]>);

impl Buffer {
    pub const LEN: usize = 32;

    #[inline(always)]
    pub(super) fn byte(&self, at: usize) -> u8 {
        self.0.as_array_of_cells()[at].get()
    }

    #[inline(always)]
    pub(super) fn be16(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.byte(at), self.byte(at + 1)])
    }

    #[inline(always)]
    pub(super) fn window(&self) -> crate::Window {
        let bytes = self.0.get();
        let word = |at: usize| u64::from_le_bytes(core::array::from_fn(|index| bytes[at + index]));
        [word(0), word(8), word(16), word(24)]
    }
}
