//! The table of questions that wait for upstream servers, and who must go when it is full.
//!
//! A question is charged to the client that asked it first. Any client may use the whole table
//! while nobody else wants it, and gives way when somebody does.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::AbortHandle;
use rootsentry_recursor::Progress;
use rootsentry_sentinel::Stage;

use crate::cookie::Cookie;
use crate::statistics::Limit;

/// Queries that may wait on one question, and on all.
const MAX_DUPLICATES: usize = 4096;
const MAX_QUERIES: usize = 65_536;
/// How many of the oldest questions are searched for a hopeless one.
const SEARCH_DEPTH: usize = 32;

/// How a query arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Udp,
    /// Over UDP, through the filter, which applies the sentinel to the reply.
    FilteredUdp,
    Tcp,
    /// Over TLS or HTTPS.
    Encrypted,
}

/// The EDNS options of a reply that depend on its query, and so are in no cache.
#[derive(Clone, Copy, Default)]
pub(crate) struct Extras {
    pub(crate) cookie: Option<Cookie>,
    pub(crate) nsid: bool,
    pub(crate) padding: bool,
}

/// Sends a reply on its way. It must not block.
pub(crate) type Deliver = Box<dyn FnOnce(Vec<u8>) + Send>;

/// A client's query that waits. This is all that a duplicate costs.
pub(crate) struct Waiter {
    /// The query, without its EDNS options.
    pub(crate) query: Box<[u8]>,
    pub(crate) extras: Extras,
    pub(crate) channel: Channel,
    pub(crate) stage: Stage,
    /// By the monotonic clock.
    pub(crate) arrived: Duration,
    pub(crate) deliver: Deliver,
}

/// An IPv4 address or an IPv6 /64, within which a host can take any address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Client(Option<IpAddr>);

impl Client {
    /// For a prefetch, or a question that has to be asked again.
    pub(crate) const NOBODY: Self = Self(None);
}

impl From<IpAddr> for Client {
    fn from(address: IpAddr) -> Self {
        Self(Some(match address.to_canonical() {
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }))
    }
}

pub(crate) struct Entry {
    /// The question's key in the answer cache.
    pub(crate) key: Arc<[u8]>,
    pub(crate) client: Client,
    pub(crate) started: Duration,
    pub(crate) progress: Arc<Progress>,
    /// Tells its resolution to stop.
    pub(crate) eviction: AbortHandle,
    /// Oldest first.
    pub(crate) waiters: Vec<Waiter>,
}

/// Entries are numbered in the order that they came.
pub(crate) type Serial = u64;

#[derive(Default)]
pub(crate) struct Table {
    entries: HashMap<Serial, Entry>,
    by_key: HashMap<Arc<[u8]>, Serial>,
    /// Kept only from when the table is full until it is half empty, since it is costly to keep.
    ranking: Option<Ranking>,
    queries: usize,
    next_serial: Serial,
}

impl Table {
    pub(crate) fn questions(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn queries(&self) -> usize {
        self.queries
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<(Serial, &Entry)> {
        let serial = *self.by_key.get(key)?;
        Some((serial, self.entries.get(&serial)?))
    }

    /// Gives the waiter back if there is no room for it.
    pub(crate) fn join(&mut self, serial: Serial, waiter: Waiter) -> Option<Waiter> {
        match self.entries.get_mut(&serial) {
            Some(entry) if entry.waiters.len() < MAX_DUPLICATES && self.queries < MAX_QUERIES => {
                entry.waiters.push(waiter);
                self.queries += 1;
                None
            }
            _ => Some(waiter),
        }
    }

    pub(crate) fn insert(&mut self, entry: Entry) -> Serial {
        let serial = self.next_serial;
        self.next_serial += 1;
        self.queries += entry.waiters.len();
        self.by_key.insert(Arc::clone(&entry.key), serial);
        if let Some(ranking) = &mut self.ranking {
            ranking.insert(serial, entry.client);
        }
        self.entries.insert(serial, entry);
        serial
    }

    pub(crate) fn remove(&mut self, serial: Serial) -> Option<Entry> {
        let entry = self.entries.remove(&serial)?;
        self.queries -= entry.waiters.len();
        self.by_key.remove(&entry.key);
        self.ranking.take_if(|ranking| self.entries.len() <= ranking.made_for / 2);
        if let Some(ranking) = &mut self.ranking {
            ranking.remove(serial, entry.client);
        }
        Some(entry)
    }

    pub(crate) fn first_arrival(&self, serial: Serial) -> Option<Duration> {
        Some(self.entries.get(&serial)?.waiters.first()?.arrived)
    }

    /// Takes out the waiters that arrived by `time`. The question stays.
    pub(crate) fn take_waiters(&mut self, serial: Serial, time: Duration) -> Vec<Waiter> {
        let Some(Entry { waiters, .. }) = self.entries.get_mut(&serial) else { return Vec::new() };
        let count = waiters.iter().take_while(|waiter| waiter.arrived <= time).count();
        self.queries -= count;
        waiters.drain(..count).collect()
    }

    /// The question that must go to make room for one of `newcomer`'s, if any should.
    pub(crate) fn victim(&mut self, newcomer: Client) -> Option<(Serial, Limit)> {
        let Ranking { by_age, by_client, by_load, .. } =
            self.ranking.get_or_insert_with(|| Ranking::of(&self.entries));
        let &(most, heaviest) = by_load.last()?;
        let heaviests = by_client.get(&heaviest)?;
        let mut oldest =
            heaviests.iter().take(SEARCH_DEPTH).chain(by_age.iter().take(SEARCH_DEPTH));
        if let Some(&serial) = oldest.find(|serial| self.entries[serial].progress.is_hopeless()) {
            return Some((serial, Limit::Hopeless));
        }
        // The newest, which has had the least work spent on it.
        let load = by_client.get(&newcomer).map_or(0, BTreeSet::len);
        heaviests.last().filter(|_| most > load + 1).map(|&serial| (serial, Limit::Client))
    }
}

/// The entries in the orders in which a victim is sought.
#[derive(Default)]
struct Ranking {
    by_age: BTreeSet<Serial>,
    by_client: HashMap<Client, BTreeSet<Serial>>,
    by_load: BTreeSet<(usize, Client)>,
    /// How many entries there were at first.
    made_for: usize,
}

impl Ranking {
    fn of(entries: &HashMap<Serial, Entry>) -> Self {
        let mut ranking = Self { made_for: entries.len(), ..Self::default() };
        entries.iter().for_each(|(&serial, entry)| ranking.insert(serial, entry.client));
        ranking
    }

    fn insert(&mut self, serial: Serial, client: Client) {
        self.by_age.insert(serial);
        self.change_load(client, |serials| serials.insert(serial));
    }

    fn remove(&mut self, serial: Serial, client: Client) {
        self.by_age.remove(&serial);
        self.change_load(client, |serials| serials.remove(&serial));
    }

    fn change_load(&mut self, client: Client, change: impl FnOnce(&mut BTreeSet<Serial>) -> bool) {
        let serials = self.by_client.entry(client).or_default();
        self.by_load.remove(&(serials.len(), client));
        change(serials);
        if serials.is_empty() {
            self.by_client.remove(&client);
        } else {
            self.by_load.insert((serials.len(), client));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(address: &str) -> Client {
        address.parse::<IpAddr>().unwrap().into()
    }

    fn add(table: &mut Table, client: Client) -> Serial {
        let key = table.next_serial.to_be_bytes().into();
        let (progress, started, waiters) = Default::default();
        let (eviction, _) = AbortHandle::new_pair();
        table.insert(Entry { key, client, started, progress, eviction, waiters })
    }

    #[test]
    fn the_client_with_the_most_gives_way_but_not_to_itself() {
        let mut table = Table::default();
        let light = add(&mut table, client("192.0.2.1"));
        let heavy =
            ["2001:db8::1", "2001:db8::2", "2001:db8::3"].map(|a| add(&mut table, client(a)));
        assert_eq!(table.victim(client("192.0.2.1")), Some((heavy[2], Limit::Client)));
        assert_eq!(table.victim(client("2001:db8::4")), None);

        // What comes and goes while the table is crowded counts too.
        let later = [(); 3].map(|()| add(&mut table, client("192.0.2.1")));
        assert_eq!(table.victim(client("192.0.2.2")), Some((later[2], Limit::Client)));
        later.into_iter().for_each(|serial| drop(table.remove(serial)));
        assert_eq!(table.victim(client("192.0.2.2")), Some((heavy[2], Limit::Client)));

        heavy.into_iter().chain([light]).for_each(|serial| drop(table.remove(serial)));
        assert!(table.by_key.is_empty() && table.ranking.is_none());
    }
}
