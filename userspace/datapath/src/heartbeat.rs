//! Tells the eBPF programs that the workers are alive. This has a thread of its own, because
//! attaching to one interface can take the supervisor longer than a heartbeat lasts on the others.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crate::programs::SharedMap;
use crate::requirements::keep_capabilities;

const INTERVAL: Duration = Duration::from_millis(250);
/// With the interval, this makes a hung daemon fail open in under two seconds.
const LIFETIME: Duration = Duration::from_millis(1200);
/// A worker that has not moved for this long is stuck, and not just short of CPU time.
const STALL: Duration = Duration::from_secs(5);

/// Reads how often a worker has been round its loop.
pub(crate) type Rounds = Box<dyn Fn() -> u64 + Send>;

/// The thread ends when this is dropped.
pub(crate) struct Heartbeat(Arc<Mutex<State>>);

struct State {
    /// Each with its count at the last beat.
    workers: Vec<(Rounds, u64)>,
    maps: Vec<Weak<SharedMap>>,
    last_beat: Instant,
}

impl Heartbeat {
    pub(crate) fn start() -> io::Result<Self> {
        let state = State { workers: Vec::new(), maps: Vec::new(), last_beat: Instant::now() };
        let state = Arc::new(Mutex::new(state));
        let weak = Arc::downgrade(&state);
        thread::Builder::new().name("heartbeat".into()).spawn(move || {
            let _ = keep_capabilities(&[]);
            while weak.upgrade().map(|state| Self(state).beat()).is_some() {
                thread::sleep(INTERVAL);
            }
        })?;
        Ok(Self(state))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn depend_on(&self, worker: Rounds) {
        self.state().workers.push((worker, 0));
    }

    /// Beats in `map` from now on, for as long as it exists.
    pub(crate) fn add(&self, map: &Arc<SharedMap>) {
        map.beat(LIFETIME);
        self.state().maps.push(Arc::downgrade(map));
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.state().last_beat.elapsed() > STALL
    }

    /// Does nothing unless every worker has moved since the last time.
    fn beat(&self) {
        let State { workers, maps, last_beat } = &mut *self.state();
        if workers.iter().all(|(rounds, seen)| rounds() != *seen) {
            workers.iter_mut().for_each(|(rounds, seen)| *seen = rounds());
            maps.retain(|map| map.upgrade().map(|map| map.beat(LIFETIME)).is_some());
            *last_beat = Instant::now();
        }
    }
}
