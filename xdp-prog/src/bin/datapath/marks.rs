//! Remembers which queries got their AD bit from us, so that their responses lose it again.
//!
//! A plain map of marked queries would forget some under a flood, and their clients would see AD.
//! So a mark is only a time in a slot that queries may share, and cannot be lost. The queries
//! that were left alone are what an exact map holds. If it forgets one whose slot is marked, a
//! client misses an AD bit, which is the safe mistake.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LruHashMap};
use rootsentry_common::Label;
use rootsentry_common::hot::mix;
use rootsentry_common::maps::Word;
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::Packet;

use crate::maps::now;

const SLOT_BITS: u32 = 16;
/// Longer than any validator works on one query.
const MARK_LIFETIME_NS: u64 = 60_000_000_000;

#[map]
static MARKED_UNTIL: Array<Word> = Array::with_max_entries(1 << SLOT_BITS, 0);

/// The daemon sets the size.
#[map]
static LEFT_ALONE: LruHashMap<Exchange, u8> = LruHashMap::with_max_entries(1, 0);

/// What a query and its response have in common.
#[repr(C)]
pub struct Exchange {
    client: Address,
    port_id_and_label: u64,
}

impl Exchange {
    #[inline(always)]
    pub fn of(
        packet: Packet,
        datagram: Datagram,
        client: End,
        id: u16,
        label: Label,
    ) -> Option<Self> {
        let (port, id) = (u64::from(datagram.port(packet, client)?), u64::from(id));
        let label = u64::from(label.key_tag) << 1 | u64::from(label.is_ta);
        let client = datagram.address(packet, client)?;
        Some(Self { client, port_id_and_label: label << 32 | port << 16 | id })
    }

    #[inline(always)]
    fn slot(&self) -> Option<&'static Word> {
        let hash = mix(mix(mix(0, self.client[0]), self.client[1]), self.port_id_and_label);
        MARKED_UNTIL.get((hash >> (64 - SLOT_BITS)) as u32)
    }

    #[inline(always)]
    pub fn mark(&self) {
        if let Some(slot) = self.slot() {
            slot.set(now() + MARK_LIFETIME_NS);
        }
        // A client may reuse its port and ID. The lookup spares most queries the map's lock.
        if LEFT_ALONE.get_ptr(self).is_some() {
            let _ = LEFT_ALONE.remove(self);
        }
    }

    #[inline(always)]
    pub fn leave_alone(&self) {
        if LEFT_ALONE.get_ptr(self).is_none() {
            let _ = LEFT_ALONE.insert(self, 0, 0);
        }
    }

    #[inline(always)]
    pub fn is_marked(&self) -> bool {
        self.slot().is_some_and(|slot| now() < slot.get()) && LEFT_ALONE.get_ptr(self).is_none()
    }
}
