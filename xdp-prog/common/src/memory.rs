//! The memory that TCP's state is made of, and how much there is of it.
//!
//! `xdp-prog/model` compiles [`crate::stream`] against its own version of this module, in which a
//! model checker holds each type to what is promised here.

use core::cell::Cell;

/// For each connection. Ordinary queries that arrive whole take none.
pub const MAX_EXCHANGES: usize = 128;
/// The connections in each bucket of the table.
pub const WAYS: usize = 8;

/// A number in a map, which no other CPU uses while one writes it. Each use is one load or store,
/// since the verifier follows a loop cheaply only if its state is not on the stack.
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

/// A number that another CPU may read while it is written. That CPU may get an old value, and may
/// see writes to two of these in either order.
pub(crate) type Relaxed<T> = Field<T>;

/// A word that orders the memory around it. Before Linux 6.15, BPF's only barriers are the atomic
/// instructions that return a value. Each is a full barrier, and costs what a lock does.
#[repr(transparent)]
#[derive(Default)]
pub(crate) struct Ordered(Field<u64>);

impl Ordered {
    /// Reads it as if it were [`Relaxed`].
    #[inline(always)]
    pub(crate) fn peek(&self) -> u64 {
        self.0.get()
    }
}

/// Off BPF these types are not `Sync`, so there is no other CPU.
#[cfg(not(target_arch = "bpf"))]
impl Ordered {
    pub(crate) fn swap(&self, value: u64) -> u64 {
        self.0.0.replace(value)
    }

    pub(crate) fn acquire(&self) -> u64 {
        self.peek()
    }
}

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "`core` has no atomic read-modify-write for this target")]
impl Ordered {
    /// Both acquires and releases.
    #[inline(always)]
    pub(crate) fn swap(&self, mut value: u64) -> u64 {
        // SAFETY: the word is aligned, and is a cell.
        unsafe {
            core::arch::asm!("{0} = xchg_64({1} + 0, {0})",
                inout(reg) value, in(reg) self, options(nostack));
        }
        value
    }

    /// Reads it, and sees all that came before the `swap` that wrote it.
    #[inline(always)]
    pub(crate) fn acquire(&self) -> u64 {
        let mut value = 0;
        // SAFETY: as in `swap`.
        unsafe {
            core::arch::asm!("{0} = atomic_fetch_add((u64 *)({1} + 0), {0})",
                inout(reg) value, in(reg) self, options(nostack));
        }
        value
    }
}
