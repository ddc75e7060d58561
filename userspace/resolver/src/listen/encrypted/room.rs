//! A bounded set of connections, and who must go when it is full.
//!
//! The client with the most connections gives way, with the one that it has used least lately.
//! So however many connections others hold open, a client that has none gets in at once.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Door;
use crate::listen::tcp::{MAX_CONNECTIONS_A_CLIENT, MAX_STRANGERS};
use crate::waiting::Client;

/// How many of the busiest clients' oldest connections are searched for the idlest.
const SEARCH_DEPTH: usize = 64;

/// Strangers count as one client, [`Client::NOBODY`].
#[derive(Clone, Copy)]
pub(super) struct Guest {
    pub(super) client: Client,
    pub(super) door: Door,
}

/// Ends when the connection has lost its seat.
pub(super) type Dismissal = oneshot::Receiver<()>;

/// Connections are numbered in the order that they came.
type Serial = u64;

pub(super) struct Room(Mutex<Table>);

#[derive(Default)]
struct Table {
    size: usize,
    taken: usize,
    next_serial: Serial,
    by_client: HashMap<Client, BTreeMap<Serial, Occupant>>,
    /// By the number of seats, and then by the oldest.
    ranking: BTreeSet<(Reverse<usize>, Serial, Client)>,
}

struct Occupant {
    door: Door,
    last_use: Arc<Mutex<Instant>>,
    _dismiss: oneshot::Sender<()>,
}

/// Given up when dropped.
pub(super) struct Seat {
    room: Arc<Room>,
    client: Client,
    serial: Serial,
    last_use: Arc<Mutex<Instant>>,
    /// Whether another connection had to go.
    pub(super) has_displaced: bool,
}

impl Room {
    pub(super) fn new(size: usize) -> Arc<Self> {
        Arc::new(Self(Table { size, ..Table::default() }.into()))
    }

    /// Nobody has to leave for this.
    pub(super) fn resize(&self, size: usize) {
        self.0.lock().size = size;
    }

    pub(super) fn seats_of(&self, client: Client) -> usize {
        self.0.lock().seats_of(client)
    }

    /// `ahead` is how many of the client's connections are on their way in already.
    pub(super) fn would_admit(&self, client: Client, ahead: usize) -> bool {
        self.0.lock().would_admit(client, ahead)
    }

    pub(super) fn enter(self: &Arc<Self>, guest: Guest, now: Instant) -> Option<(Seat, Dismissal)> {
        let Guest { client, door } = guest;
        let mut table = self.0.lock();
        if !table.would_admit(client, 0) {
            return None;
        }
        let has_displaced = table.is_full();
        if has_displaced {
            let (loser, serial) = table.victim()?;
            table.edit(loser, |seats| drop(seats.remove(&serial)));
        }
        let (dismiss, dismissal) = oneshot::channel();
        let last_use = Arc::new(Mutex::new(now));
        let occupant = Occupant { door, last_use: Arc::clone(&last_use), _dismiss: dismiss };
        let serial = table.next_serial;
        table.next_serial += 1;
        table.edit(client, |seats| drop(seats.insert(serial, occupant)));
        Some((Seat { room: Arc::clone(self), client, serial, last_use, has_displaced }, dismissal))
    }

    pub(super) fn dismiss_all(&self, door: Door) {
        let mut table = self.0.lock();
        for client in table.by_client.keys().copied().collect::<Vec<_>>() {
            table.edit(client, |seats| seats.retain(|_, occupant| occupant.door != door));
        }
    }
}

impl Table {
    fn is_full(&self) -> bool {
        self.taken >= self.size
    }

    fn seats_of(&self, client: Client) -> usize {
        self.by_client.get(&client).map_or(0, BTreeMap::len)
    }

    fn most_seats(&self) -> usize {
        self.ranking.first().map_or(0, |(Reverse(seats), ..)| *seats)
    }

    fn would_admit(&self, client: Client, ahead: usize) -> bool {
        let seats = self.seats_of(client) + ahead;
        if client == Client::NOBODY {
            return seats < MAX_STRANGERS && !self.is_full();
        }
        seats < MAX_CONNECTIONS_A_CLIENT && (!self.is_full() || seats < self.most_seats())
    }

    fn victim(&self) -> Option<(Client, Serial)> {
        let most = self.most_seats();
        let busiest = self.ranking.iter().take_while(|(Reverse(seats), ..)| *seats == most);
        let candidates = busiest.flat_map(|&(.., client)| {
            let seats = self.by_client.get(&client).into_iter().flatten();
            seats.map(move |(&serial, occupant)| (*occupant.last_use.lock(), serial, client))
        });
        candidates.take(SEARCH_DEPTH).min().map(|(_, serial, client)| (client, serial))
    }

    /// Changes one client's seats, and keeps the total and the ranking true.
    fn edit(&mut self, client: Client, change: impl FnOnce(&mut BTreeMap<Serial, Occupant>)) {
        let rank = |seats: &BTreeMap<Serial, Occupant>| {
            Some((Reverse(seats.len()), *seats.first_key_value()?.0, client))
        };
        let mut seats = self.by_client.remove(&client).unwrap_or_default();
        if let Some(old) = rank(&seats) {
            self.ranking.remove(&old);
        }
        self.taken -= seats.len();
        change(&mut seats);
        self.taken += seats.len();
        if let Some(new) = rank(&seats) {
            self.ranking.insert(new);
            self.by_client.insert(client, seats);
        }
    }
}

impl Seat {
    pub(super) fn note_use(&self, now: Instant) {
        *self.last_use.lock() = now;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.room.0.lock().edit(self.client, |seats| drop(seats.remove(&self.serial)));
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::time::Duration;

    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;
    use crate::listen::Protocol;

    fn guest(address: &str) -> Guest {
        let client = address.parse::<IpAddr>().map_or(Client::NOBODY, Client::from);
        Guest { client, door: Door { protocol: Protocol::Tls, serial: 0 } }
    }

    fn dismissed<const N: usize>(places: &mut [(Seat, Dismissal); N]) -> [bool; N] {
        places.each_mut().map(|(_, dismissal)| dismissal.try_recv() == Err(TryRecvError::Closed))
    }

    #[test]
    fn the_busiest_client_gives_up_its_idlest_connection() {
        let (room, now) = (Room::new(4), Instant::now());
        let enter = |address| room.enter(guest(address), now);
        let mut places =
            ["192.0.2.1", "2001:db8::1", "2001:db8::2", "2001:db8::3"].map(|a| enter(a).unwrap());
        places[1].0.note_use(now + Duration::from_secs(1));
        assert!(enter("2001:db8::4").is_none() && enter("a stranger").is_none());
        let newcomer = enter("192.0.2.2").unwrap();
        assert!(newcomer.0.has_displaced);
        assert_eq!(dismissed(&mut places), [false, false, true, false]);

        drop((places, newcomer));
        let table = room.0.lock();
        assert!(table.taken == 0 && table.by_client.is_empty() && table.ranking.is_empty());
    }

    #[test]
    fn among_equals_the_idlest_goes() {
        let (room, now) = (Room::new(2), Instant::now());
        let enter = |address| room.enter(guest(address), now);
        let mut places = ["192.0.2.1", "192.0.2.2"].map(|address| enter(address).unwrap());
        places[0].0.note_use(now + Duration::from_secs(1));
        assert!(enter("192.0.2.1").is_none());
        assert!(enter("192.0.2.3").is_some());
        assert_eq!(dismissed(&mut places), [false, true]);
    }

    #[test]
    fn one_client_and_all_strangers_have_limits_of_their_own() {
        let room = Room::new(1000);
        for (address, limit) in [("192.0.2.1", 256), ("a stranger", 32)] {
            let places = (0..300).filter_map(|_| room.enter(guest(address), Instant::now()));
            assert_eq!(places.collect::<Vec<_>>().len(), limit);
        }
    }
}
