//! Room for the bytes of a message that the filter reads.

use core::cell::Cell;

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
