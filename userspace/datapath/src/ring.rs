//! The single-producer, single-consumer rings of an AF_XDP socket. We are one side of each.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::mapping::Mapping;

pub(crate) struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// A power of two.
    size: u32,
    /// Our own index, which the kernel sees only once it is published.
    cursor: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    pub(crate) fn map(
        socket: BorrowedFd<'_>,
        page: u64,
        offsets: libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        let mapping = Mapping::shared(socket, page, len)?;
        Ok(Self { mapping, offsets, size, cursor: 0, entries: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned word that both sides use atomically,
        // and the mapping lives as long as `self`.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset as usize, 1)) }
    }

    #[inline]
    fn slot(&self, ahead: u32) -> *mut T {
        let index = (self.cursor.wrapping_add(ahead) & (self.size - 1)) as usize;
        self.mapping.at(self.offsets.desc as usize + index * size_of::<T>(), 1)
    }

    #[inline]
    fn next_slot(&mut self) -> *mut T {
        let slot = self.slot(0);
        self.cursor = self.cursor.wrapping_add(1);
        slot
    }

    #[inline]
    pub(crate) fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// As consumer: the entries that may be popped.
    #[inline]
    pub(crate) fn ready(&self) -> u32 {
        // Pairs with the kernel's release of the producer index, after it wrote the entries.
        self.word(self.offsets.producer).load(Ordering::Acquire).wrapping_sub(self.cursor)
    }

    /// As consumer: takes one of the entries that `ready` counted.
    #[inline]
    pub(crate) fn pop(&mut self) -> T {
        // SAFETY: the slot is within the mapping, entries are plain integers, and the kernel does
        // not write the slot again before `release`.
        unsafe { self.next_slot().read() }
    }

    /// As consumer: looks at one of the entries that `ready` counted.
    #[inline]
    pub(crate) fn peek(&self, ahead: u32) -> T {
        // SAFETY: as in `pop`.
        unsafe { self.slot(ahead).read() }
    }

    #[inline]
    pub(crate) fn release(&self) {
        // Pairs with the kernel's read of the consumer index, before it reuses the slots.
        self.word(self.offsets.consumer).store(self.cursor, Ordering::Release);
    }

    /// As producer: the entries that the kernel has yet to take.
    #[inline]
    pub(crate) fn backlog(&self) -> u32 {
        // Pairs with the kernel's release of the consumer index, after it read the entries.
        self.cursor.wrapping_sub(self.word(self.offsets.consumer).load(Ordering::Acquire))
    }

    /// As producer: adds an entry. The socket has fewer buffers than a ring has slots.
    #[inline]
    pub(crate) fn push(&mut self, entry: T) {
        // SAFETY: the slot is within the mapping, and the kernel does not read it before `submit`.
        unsafe { self.next_slot().write(entry) }
    }

    #[inline]
    pub(crate) fn submit(&self) {
        // Pairs with the kernel's acquire of the producer index, before it reads the entries.
        self.word(self.offsets.producer).store(self.cursor, Ordering::Release);
    }
}
