//! The time that the network costs even a good resolver. The fourth law promises nothing where
//! that alone would outlast the client's patience.
//!
//! Nothing that a resolver can waste is counted: a question's round trip counts once, however often
//! it is asked, and a silent server counts only when it is first found to be so.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::dns::Question;
use crate::internet::{Fate, Transport};

/// The longest that the resolver waits for a near server before it asks again.
const RETRY_INTERVAL: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(crate) struct Toll {
    round_trips: HashMap<(Question, Transport), Duration>,
    timeouts: Duration,
    known_silent: HashSet<Ipv4Addr>,
}

impl Toll {
    pub(crate) fn note(
        &mut self,
        server: Ipv4Addr,
        question: &Question,
        transport: Transport,
        fate: Fate,
    ) {
        match fate {
            Fate::Answered { round_trip } => {
                let longest = self.round_trips.entry((question.clone(), transport)).or_default();
                *longest = round_trip.max(*longest);
            }
            Fate::Lost { round_trip } => self.timeouts += RETRY_INTERVAL.max(2 * round_trip),
            Fate::Ignored if self.known_silent.insert(server) => self.timeouts += RETRY_INTERVAL,
            Fate::Ignored => {}
        }
    }

    /// All that has been noted since the last call.
    pub(crate) fn take(&mut self) -> Duration {
        let round_trips: Duration = self.round_trips.drain().map(|(_, time)| time).sum();
        round_trips + std::mem::take(&mut self.timeouts)
    }

    /// Time has passed or servers have changed, so the resolver may rightly try each one again.
    pub(crate) fn forget_silent_servers(&mut self) {
        self.known_silent.clear();
    }
}
