//! `rootsentry_common::memory`, with each type no stronger than it promises to be.

use std::marker::PhantomData;
use std::sync::atomic::Ordering;

use loom::cell::Cell;
use loom::sync::atomic::AtomicU64;

/// Few, so that places are soon used again.
pub const MAX_EXCHANGES: usize = 2;
pub const WAYS: usize = 2;

/// Loom fails if a write to it is not ordered with every other use.
#[derive(Default)]
pub struct Field<T>(Cell<T>);

impl<T: Copy> Field<T> {
    pub fn get(&self) -> T {
        self.0.get()
    }

    pub fn set(&self, value: T) {
        self.0.set(value);
    }
}

#[derive(Default)]
struct Word {
    value: AtomicU64,
    uses: AtomicU64,
}

impl Word {
    /// Loom reorders a write only with the word's last use, so a CPU that reads a word and then
    /// writes it would hide another's read. This makes every use a write, and orders no memory.
    fn atomic(&self) -> &AtomicU64 {
        self.uses.fetch_add(1, Ordering::Relaxed);
        &self.value
    }
}

#[derive(Default)]
pub struct Relaxed<T>(Word, PhantomData<T>);

impl<T: Into<u64> + TryFrom<u64>> Relaxed<T> {
    pub fn get(&self) -> T {
        T::try_from(self.0.atomic().load(Ordering::Relaxed))
            .ok()
            .expect("only a `T` is ever stored")
    }

    pub fn set(&self, value: T) {
        self.0.atomic().store(value.into(), Ordering::Relaxed);
    }
}

#[derive(Default)]
pub struct Ordered(Word);

impl Ordered {
    pub fn peek(&self) -> u64 {
        self.0.atomic().load(Ordering::Relaxed)
    }

    pub fn swap(&self, value: u64) -> u64 {
        self.0.atomic().swap(value, Ordering::AcqRel)
    }

    pub fn acquire(&self) -> u64 {
        self.0.atomic().fetch_add(0, Ordering::Acquire)
    }
}
