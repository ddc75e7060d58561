//! Notices when clients that could be on the fast paths are not, and says why.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rootsentry_common::clients::WAYS;
use rootsentry_common::internal::Miss;
use rootsentry_common::maps::Host;

use crate::Programs;

/// As long as a client stays in the table.
const PERIOD: Duration = Duration::from_secs(30);
const TRANSLATION_MEMORY: Duration = Duration::from_secs(600);
/// Fewer odd queries may be a scanner's, or lost.
const MIN_QUERIES: u64 = 16;

/// The programs' counts at one review.
struct Counts {
    time: Instant,
    displaced: u64,
    misses: [u64; Miss::COUNT],
}

#[derive(Default)]
pub(crate) struct LeftOut {
    /// Those of the last period, oldest first.
    counts: VecDeque<Counts>,
    translated_until: Option<Instant>,
}

impl LeftOut {
    pub(crate) fn review(&mut self, programs: &Programs, now: Instant) {
        if self.counts.is_empty() {
            self.counts.push_back(Counts { time: now, displaced: 0, misses: [0; Miss::COUNT] });
        }
        self.counts.retain(|counts| now < counts.time + PERIOD);
        self.counts.push_back(Counts {
            time: now,
            displaced: programs.host().displaced_clients.get(),
            misses: std::array::from_fn(|index| programs.misses(Miss::ALL[index])),
        });
        if programs.host().saw_translation.replace(1, 0) {
            self.translated_until = Some(now + TRANSLATION_MEMORY);
        }
        self.translated_until.take_if(|until| now >= *until);
    }

    /// By how much a count grew in the period, up to so many reviews ago.
    fn growth(&self, reviews_ago: usize, count: impl Fn(&Counts) -> u64) -> u64 {
        let ends = self.counts.front().zip(self.counts.iter().nth_back(reviews_ago));
        ends.map_or(0, |(first, last)| count(last).saturating_sub(count(first)))
    }

    pub(crate) fn warnings(&self, interface: &str, host: &Host) -> Vec<String> {
        let misses = |reviews_ago, miss| self.growth(reviews_ago, |it| it.misses[miss as usize]);
        // The last second's queries may yet be answered.
        let noted = misses(1, Miss::Noted);
        let unanswered = noted.saturating_sub(misses(0, Miss::Answered));
        let capacity = (host.client_mask.get() + 1) * WAYS as u64 / 2;
        let slow = format!("some clients on {interface} stay off the fast paths");
        let warnings = [
            // Some buckets overflow even in a table that is large enough.
            (self.growth(0, |counts| counts.displaced) > capacity / 8).then(|| {
                format!(
                    "{interface} has more clients than its table of {capacity} holds, so some are \
                     answered more slowly; raise --client-entries"
                )
            }),
            self.translated_until.map(|_| {
                format!(
                    "the in-kernel cache on {interface} leaves out responses that come through NAT, \
                     since each client may reach another server; have the validator itself listen \
                     on the address and port that clients ask"
                )
            }),
            (unanswered >= MIN_QUERIES && unanswered >= noted / 2).then(|| {
                format!(
                    "{slow}, because no reply to them leaves by it unchanged; unless the firewall \
                     or the server is meant to ignore or translate their queries, see whether `ip route get CLIENT` \
                     names {interface}"
                )
            }),
            (misses(0, Miss::StrippedTag) > 0).then(|| {
                format!(
                    "{slow}, because their replies have a VLAN tag that XDP does not see on their \
                     queries; run `ethtool -K {interface} rxvlan off`, or name the VLAN's own interface"
                )
            }),
            (misses(0, Miss::NarrowRoute) > 0).then(|| {
                format!(
                    "{slow}, because a route to them has an MTU under 1280, and only the kernel's stack \
                     fragments replies; raise that of each route that `ip route show table all match \
                     CLIENT` lists, and of its interface"
                )
            }),
            (misses(0, Miss::UnfinishedChecksum) >= MIN_QUERIES).then(|| {
                format!(
                    "{slow}, because they leave their checksums to a device; name a bridge above \
                     {interface} in its place, or run `ethtool -K DEVICE tx off` on those clients"
                )
            }),
            (misses(0, Miss::TooManyWays) > 0).then(|| {
                format!(
                    "{slow}, because their replies go to too many other neighbours than their \
                     queries came from; route the replies through fewer gateways"
                )
            }),
        ];
        warnings.into_iter().flatten().collect()
    }
}
