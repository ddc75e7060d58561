//! A rate limit for each client network, for a server with no XDP program to share one with.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use rootsentry_common::maps::Word;
use rootsentry_common::rate::{self, SLOTS};

/// It takes 2 MiB, however many networks there are.
pub struct RateTable {
    spent_until: Box<[Word]>,
    seed: u64,
}

impl Default for RateTable {
    fn default() -> Self {
        let spent_until = (0..SLOTS).map(|_| Word::default()).collect();
        Self { spent_until, seed: RandomState::new().hash_one(0) }
    }
}

impl RateTable {
    /// Charges one query to the client's /24 or /56, if that has room. `now` is monotonic.
    #[inline]
    pub fn admits(&self, client: IpAddr, now: Duration, queries_a_second: NonZeroU32) -> bool {
        let octets = match client {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        let words = [0, 1].map(|half| u64::from_ne_bytes(octets.as_chunks().0[half]));
        let spent_until = &self.spent_until[rate::slot(self.seed, words) as usize];
        rate::admits(spent_until, now.as_nanos() as u64, rate::interval(queries_a_second))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn table() -> RateTable {
        RateTable { seed: 8509, ..RateTable::default() }
    }

    #[test]
    fn an_allowance_is_shared_by_a_network_and_by_nobody_else() {
        let table = table();
        let admits = |client: &str| {
            client.parse().is_ok_and(|client| table.admits(client, Duration::ZERO, NonZeroU32::MIN))
        };
        for [first, same, other] in [
            ["192.0.2.1", "192.0.2.255", "192.0.3.1"],
            ["198.51.100.1", "::ffff:198.51.100.2", "198.51.101.1"],
            ["2001:db8::1", "2001:db8:0:ff:1::", "2001:db8:0:100::1"],
        ] {
            assert_eq!([first, same, other].map(admits), [true, false, true], "{first}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 24,
            rng_seed: RngSeed::Fixed(7873),
            ..Default::default()
        })]

        #[test]
        fn a_flood_gets_the_rate_and_one_burst(
            rate in 1..200_u32,
            gaps in prop::collection::vec(0..2000_u64, 4000),
        ) {
            let (table, limit) = (table(), NonZeroU32::MIN.saturating_add(rate - 1));
            let (mut now, mut admitted) = (Duration::ZERO, 0.0);
            for gap in gaps {
                now += Duration::from_micros(gap);
                admitted += f64::from(table.admits([192, 0, 2, 1].into(), now, limit));
            }
            let due = (now.as_secs_f64() + 1.0) * f64::from(rate);
            prop_assert!((due - 2.0..=due + 0.001).contains(&admitted), "{admitted} of {due}");
        }
    }
}
