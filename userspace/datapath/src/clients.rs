//! The daemon's part in choosing the clients of the fast paths. The programs keep the table.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use rootsentry_common::clients::{WAYS, buckets_for};
use rootsentry_common::maps::Host;

use crate::Options;

/// As long as a client stays in the table.
const PERIOD: Duration = Duration::from_secs(30);
const TRANSLATION_MEMORY: Duration = Duration::from_secs(600);

pub(crate) fn client_buckets(clients: u32) -> u32 {
    buckets_for(clients.clamp(1, Options::MAX_CLIENTS))
}

/// The networks that are within both lists.
pub(crate) fn intersection(ones: &[IpNet], others: &[IpNet]) -> Vec<IpNet> {
    let narrower = |one: &IpNet, other: &IpNet| {
        one.contains(other).then_some(*other).or(other.contains(one).then_some(*one))
    };
    ones.iter()
        .flat_map(|one| others.iter().filter_map(move |other| narrower(one, other)))
        .collect()
}

/// Notices when clients that could be on the fast paths are not.
#[derive(Default)]
pub(crate) struct LeftOut {
    /// When this period began, and how many clients had been displaced by then.
    period: Option<(Instant, u64)>,
    crowded_until: Option<Instant>,
    translated_until: Option<Instant>,
}

impl LeftOut {
    pub(crate) fn review(&mut self, host: &Host, now: Instant) {
        let displaced = host.displaced_clients.get();
        let (start, before) = *self.period.get_or_insert((now, 0));
        // Some buckets overflow even in a table that is large enough.
        if displaced.saturating_sub(before) > capacity(host) / 8 {
            self.crowded_until = Some(now + PERIOD);
        }
        if now >= start + PERIOD {
            self.period = Some((now, displaced));
        }
        if host.saw_translation.replace(1, 0) {
            self.translated_until = Some(now + TRANSLATION_MEMORY);
        }
        self.crowded_until.take_if(|until| now >= *until);
        self.translated_until.take_if(|until| now >= *until);
    }

    pub(crate) fn warnings(
        &self,
        interface: &str,
        host: &Host,
    ) -> impl Iterator<Item = String> + use<> {
        let crowded = self.crowded_until.map(|_| {
            format!(
                "{interface} has more clients than its table of {} holds, so some are answered \
                 more slowly; raise --client-entries",
                capacity(host)
            )
        });
        let translated = self.translated_until.map(|_| {
            format!(
                "the in-kernel cache on {interface} leaves out responses that come through NAT, \
                 since each client may reach another server; have the validator itself listen on \
                 the address and port that clients ask"
            )
        });
        crowded.into_iter().chain(translated)
    }
}

fn capacity(host: &Host) -> u64 {
    (host.client_mask.get() + 1) * WAYS as u64 / 2
}

#[cfg(test)]
mod tests {
    #[test]
    fn vouching_reaches_no_further_than_the_allowed_networks() {
        let networks = |text: &str| text.split(' ').flat_map(str::parse).collect::<Vec<_>>();
        let vouched = networks("10.0.0.0/8 192.0.2.128/25 198.51.100.0/24 ::/0");
        let allowed = networks("10.1.0.0/16 192.0.2.0/24 203.0.113.0/24");
        assert_eq!(super::intersection(&vouched, &allowed), networks("10.1.0.0/16 192.0.2.128/25"));
    }
}
