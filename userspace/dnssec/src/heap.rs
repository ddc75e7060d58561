//! Estimates of memory, by which the caches keep to their limit.

use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::Name;
use triomphe::ThinArc;

use crate::Lifetime;

/// What the allocator adds to a block, on average.
pub const ALLOCATION_OVERHEAD: usize = 16;

pub trait HeapSize {
    /// The bytes that a value holds beyond its own size.
    fn heap_size(&self) -> usize {
        0
    }
}

impl HeapSize for () {}
impl HeapSize for u8 {}
impl HeapSize for Lifetime {}
impl HeapSize for IpAddr {}

impl HeapSize for Name {
    fn heap_size(&self) -> usize {
        // Hickory keeps up to 32 bytes inline.
        if self.len() > 32 { 2 * self.len() + ALLOCATION_OVERHEAD } else { 0 }
    }
}

impl<T: HeapSize> HeapSize for Arc<T> {
    fn heap_size(&self) -> usize {
        size_of::<T>() + 2 * size_of::<usize>() + ALLOCATION_OVERHEAD + T::heap_size(self)
    }
}

/// The header must hold nothing on the heap.
impl<H> HeapSize for ThinArc<H, u8> {
    fn heap_size(&self) -> usize {
        // The count of references and the length come first.
        2 * size_of::<usize>() + size_of::<H>() + self.slice.len() + ALLOCATION_OVERHEAD
    }
}

impl<T: HeapSize> HeapSize for Option<T> {
    fn heap_size(&self) -> usize {
        self.as_ref().map_or(0, T::heap_size)
    }
}

impl<T: HeapSize> HeapSize for Vec<T> {
    fn heap_size(&self) -> usize {
        let block = match self.capacity() {
            0 => 0,
            slots => slots * size_of::<T>() + ALLOCATION_OVERHEAD,
        };
        block + self.iter().map(T::heap_size).sum::<usize>()
    }
}

impl HeapSize for Box<[u8]> {
    fn heap_size(&self) -> usize {
        self.len() + ALLOCATION_OVERHEAD
    }
}
