//! A lock that is waited for only briefly. The kernel's spin lock would forbid the helpers.

use crate::memory::Ordered;

/// What the table needs of the machine that it runs on.
pub trait Cpu {
    /// The monotonic time in nanoseconds.
    fn now(&self) -> u64;
    /// Calls `attempt` until it succeeds, or for a short while. Returns whether it did.
    fn retry(&self, attempt: impl Fn() -> bool) -> bool;
    /// Returns `value & mask`, and makes the verifier forget all else that it knew of the value.
    fn widen(&self, value: usize, mask: usize) -> usize;
}

#[repr(transparent)]
#[derive(Default)]
pub(super) struct Lock(Ordered);

impl Lock {
    /// A holder cannot sleep, so this fails only if its CPU has been taken away.
    #[inline(always)]
    pub(super) fn take(&self, cpu: &impl Cpu) -> bool {
        // A waiter only reads, so as not to take the cache line from the holder.
        self.0.swap(1) == 0 || cpu.retry(move || self.0.peek() == 0 && self.0.swap(1) == 0)
    }

    #[inline(always)]
    pub(super) fn release(&self) {
        self.0.swap(0);
    }
}
