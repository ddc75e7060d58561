//! The time that the network costs even a good resolver. The fourth law promises nothing where
//! that alone would outlast the client's patience.
//!
//! Nothing that a resolver can waste is counted: a question's round trip counts once, however often
//! it is asked, and a silent server counts only until the resolver has waited for it in vain.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::client::STUB_INTERVAL;
use crate::dns::{Question, Type};
use crate::internet::{Fate, Transport};

/// The longest that the resolver waits for a near server before it asks again.
const RETRY_INTERVAL: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(crate) struct Toll {
    round_trips: HashMap<(Question, Transport), Duration>,
    losses: Duration,
    newly_silent: HashSet<Ipv4Addr>,
    /// The server that has ignored the latest query for each question.
    awaited: HashMap<Question, Ipv4Addr>,
    /// Silence to one type says nothing of the others, unless that type is A.
    known_silent: HashSet<(Ipv4Addr, Type)>,
    /// Servers that have not been heard since they were silent, however long ago.
    unheard: HashSet<Ipv4Addr>,
}

impl Toll {
    pub(crate) fn note(
        &mut self,
        server: Ipv4Addr,
        question: &Question,
        transport: Transport,
        fate: Fate,
    ) {
        // Had another server's reply come first, the resolver would have learnt nothing of this one.
        self.known_silent
            .extend(self.awaited.remove(question).map(|silent| (silent, question.qtype)));
        match fate {
            Fate::Answered { round_trip } => {
                self.unheard.remove(&server);
                let longest = self.round_trips.entry((question.clone(), transport)).or_default();
                *longest = round_trip.max(*longest);
            }
            // A zone that fails fast tries each server only twice, so this loss may cost a whole try.
            Fate::Lost { .. } if self.unheard.contains(&server) => self.losses += STUB_INTERVAL,
            Fate::Lost { round_trip } => self.losses += RETRY_INTERVAL.max(2 * round_trip),
            Fate::Ignored => {
                self.unheard.insert(server);
                let is_known = |qtype| self.known_silent.contains(&(server, qtype));
                if !is_known(question.qtype) && !is_known(Type::A) {
                    self.newly_silent.insert(server);
                    self.awaited.insert(question.clone(), server);
                }
            }
        }
    }

    /// All that has been noted since the last call.
    pub(crate) fn take(&mut self) -> Duration {
        let round_trips: Duration = self.round_trips.drain().map(|(_, time)| time).sum();
        let silences = RETRY_INTERVAL * self.newly_silent.drain().count() as u32;
        self.awaited.clear();
        round_trips + silences + std::mem::take(&mut self.losses)
    }

    /// Time has passed or servers have changed, so the resolver may rightly try each one again.
    pub(crate) fn forget_silent_servers(&mut self) {
        self.known_silent.clear();
    }
}
