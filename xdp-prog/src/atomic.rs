//! Changes to a word that other CPUs change too. `core` has none of these for this target.

use core::arch::asm;

use rootsentry_common::maps::Word;

/// Returns what the word held before.
#[inline(always)]
pub fn fetch_add(word: &Word, mut value: u64) -> u64 {
    // SAFETY: the word is aligned and may be shared.
    unsafe {
        asm!("{0} = atomic_fetch_add((u64 *)({1} + 0), {0})",
            inout(reg) value, in(reg) word, options(nostack));
    }
    value
}

/// Sets the word if it still holds `old`, and returns whether it did.
#[inline(always)]
pub fn replace(word: &Word, old: u64, new: u64) -> bool {
    let found: u64;
    // SAFETY: as in `fetch_add`.
    unsafe {
        asm!("r0 = cmpxchg_64({0} + 0, r0, {1})",
            in(reg) word, in(reg) new, inout("r0") old => found, options(nostack));
    }
    found == old
}
