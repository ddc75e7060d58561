//! Which departures from the right answer each kind of trouble explains.

use std::time::{Duration, Instant};

/// A reply that is on its way through a worker at a kill is lost.
const INSTANT_OF_A_KILL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Upstream,
    Link,
    Kill,
}

#[derive(Debug)]
pub struct Window {
    pub trouble: Trouble,
    pub start: Instant,
    pub end: Instant,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Departure {
    Lost,
    /// SERVFAIL for a name that should resolve.
    Failed,
    /// The validator's own answer, with or without the AD that the filter asked for.
    Unfiltered,
    Wrong(String),
}

#[derive(Debug)]
pub struct Oddity {
    pub departure: Departure,
    #[expect(dead_code, reason = "it is shown when the test fails")]
    pub name: String,
    pub sent: Instant,
    pub ended: Instant,
}

impl Window {
    pub fn excuses(&self, oddity: &Oddity, is_filter: bool) -> bool {
        let was_under_way = oddity.sent <= self.end && oddity.ended >= self.start;
        let was_sent_within =
            |end| oddity.sent + INSTANT_OF_A_KILL >= self.start && oddity.sent <= end;
        match (self.trouble, &oddity.departure) {
            (Trouble::Upstream, Departure::Failed) => was_under_way,
            (Trouble::Link | Trouble::Kill, Departure::Unfiltered) => is_filter && was_under_way,
            (Trouble::Kill, Departure::Lost) if is_filter => {
                was_sent_within(self.start + INSTANT_OF_A_KILL)
            }
            (Trouble::Link | Trouble::Kill, Departure::Lost) => was_sent_within(self.end),
            _ => false,
        }
    }
}
