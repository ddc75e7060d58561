//! Shares out waiting work by zone, so that one slow or dead zone cannot take it all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Waker;

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::name_key::NameKey;

/// The shares of all waiting questions that one zone may have: hopeless ones, and any at all.
const HOPELESS_SHARE: usize = 16;
const WHOLE_SHARE: usize = 2;

#[derive(Default)]
struct Occupant {
    is_hopeless: AtomicBool,
    is_evicted: AtomicBool,
    waker: AtomicWaker,
}

/// For each zone, the questions that wait for its servers, oldest first.
#[derive(Default)]
pub(crate) struct Seats {
    by_zone: Mutex<HashMap<NameKey, BTreeMap<u64, Arc<Occupant>>>>,
    serial: AtomicU64,
}

pub(crate) struct Seat<'a> {
    seats: &'a Seats,
    zone: NameKey,
    serial: u64,
    occupant: Arc<Occupant>,
}

impl Seats {
    /// `None` if the zone has its whole share of `max_waiting`, and none of that is hopeless.
    pub(crate) fn take(&self, zone: NameKey, max_waiting: usize) -> Option<Seat<'_>> {
        let mut by_zone = self.by_zone.lock();
        let seated = by_zone.entry(zone.clone()).or_default();
        while seated.len() > max_waiting / HOPELESS_SHARE
            && let Some(oldest) = seated.first_entry().filter(|e| e.get().is_hopeless.load(Relaxed))
        {
            let evicted = oldest.remove();
            evicted.is_evicted.store(true, Relaxed);
            evicted.waker.wake();
        }
        if seated.len() >= (max_waiting / WHOLE_SHARE).max(1) {
            return None;
        }
        let serial = self.serial.fetch_add(1, Relaxed);
        let occupant = Arc::clone(seated.entry(serial).or_default());
        Some(Seat { seats: self, zone, serial, occupant })
    }
}

impl Seat<'_> {
    pub(crate) fn set_hopeless(&self, is_hopeless: bool) {
        self.occupant.is_hopeless.store(is_hopeless, Relaxed);
    }

    /// If it is not, `waker` is woken when it is.
    pub(crate) fn is_evicted(&self, waker: &Waker) -> bool {
        // Registering orders this reading after the store of any eviction that missed the waker.
        self.occupant.waker.register(waker);
        self.occupant.is_evicted.load(Relaxed)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut by_zone = self.seats.by_zone.lock();
        if let Some(seated) = by_zone.get_mut(&self.zone) {
            seated.remove(&self.serial);
            if seated.is_empty() {
                by_zone.remove(&self.zone);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::Name;

    use super::*;

    #[test]
    fn a_zone_gives_up_its_oldest_hopeless_work_and_otherwise_keeps_to_its_share() {
        let seats = Seats::default();
        let take = |zone| seats.take(NameKey::of(&Name::from_ascii(zone).unwrap()), 32);
        let held: Vec<Seat<'_>> = (0..20).filter_map(|_| take("slow.")).collect();
        assert_eq!(held.len(), 16);
        assert!(take("other.").is_some());

        held[0].set_hopeless(true);
        assert!(take("slow.").is_some());
        assert_eq!([0, 1].map(|n| held[n].is_evicted(Waker::noop())), [true, false]);
        drop(held);
        assert!(seats.by_zone.lock().is_empty());
    }
}
