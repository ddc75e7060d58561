//! Random scenarios, from fixed seeds.

use rootsentry_sim::{Tally, check_seed};

/// About twenty seconds of one core, in a release build.
const SEEDS: u64 = 1000;

#[test]
fn the_laws_hold() {
    let mut total = Tally::default();
    for seed in 0..SEEDS {
        total += check_seed(seed).unwrap_or_else(|report| panic!("{report}"));
    }
    let Tally { secure, insecure, servfail, nxdomain, tampered_replies, .. } = total;
    let counts = [secure, insecure, servfail, nxdomain, tampered_replies];
    assert!(!counts.contains(&0), "the run proves too little: {total}");

    let Tally { unanswered_queries, promised, promised_without_retry, retried, .. } = total;
    let counts = [unanswered_queries, promised_without_retry, retried];
    assert!(!counts.contains(&0), "the network gave too little trouble: {total}");
    assert!(promised > total.not_promised, "the fourth law excuses too much: {total}");
}

#[test]
fn a_seed_always_runs_the_same_way() {
    for seed in 0..25 {
        assert_eq!(check_seed(seed), check_seed(seed));
    }
}
