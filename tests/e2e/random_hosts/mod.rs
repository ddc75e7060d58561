//! The data path on random hosts. Each gets the same traffic with us and without, and every reply
//! is held to the same [`laws`]. `cargo xtask hosts` passes its arguments in `RANDOM_HOSTS`.

mod addresses;
mod dice;
mod host;
mod laws;
mod network;
mod questions;
mod replies;
mod script;
mod servers;
mod traffic;
mod trial;
mod upstream;

use std::time::{Duration, Instant};

use clap::Parser;

use self::dice::Dice;
use self::laws::Tally;
use self::trial::Outcome;
use self::upstream::Upstream;

#[rustfmt::skip]
const FIXED_SEEDS: &[u64] = &[
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20,
    // These take a fast path.
    30, 31, 33, 34, 36, 38, 40,
    // The dice give these rarely: unfinished checksums under generic XDP, a narrow route, NAT to a
    // wildcard socket or before a bridge, a vouched client's hop limit, and a port that comes late.
    86, 186, 44, 104, 1142, 2454, 129, 430, 829, 880_496_282_108, 880_496_282_109,
];

/// Tries the data path on random hosts. With no arguments, on those that CI tries.
#[derive(Parser)]
#[command(name = "cargo xtask hosts", no_binary_name = true)]
struct Arguments {
    /// Try fresh seeds for this long
    #[arg(conflicts_with = "seed")]
    seconds: Option<u64>,
    /// Try these seeds
    #[arg(long, value_delimiter = ',')]
    seed: Vec<u64>,
    /// Keep every dimension plain but these
    #[arg(long, value_delimiter = ',', num_args = 0.., requires = "seed")]
    only: Option<Vec<String>>,
    /// Find the plainest host that still breaks the same law
    #[arg(long, requires = "seed")]
    shrink: bool,
}

#[test]
fn every_host_keeps_the_laws() {
    let words = std::env::var("RANDOM_HOSTS").unwrap_or_default();
    let Arguments { seconds, seed, only, shrink } = Arguments::parse_from(words.split_whitespace());
    let is_fixed = seconds.is_none() && seed.is_empty();
    let seeds: Box<dyn Iterator<Item = u64>> = match seconds {
        Some(seconds) => {
            let end = Instant::now() + Duration::from_secs(seconds);
            Box::new((fastrand::u64(..1 << 40)..).take_while(move |_| Instant::now() < end))
        }
        None if is_fixed => Box::new(FIXED_SEEDS.iter().copied()),
        None => Box::new(seed.into_iter()),
    };

    let upstream = Upstream::start();
    let (mut tallies, mut failed) = (Vec::new(), Vec::new());
    for seed in seeds {
        let (mut dice, started) = (Dice::new(seed, only.clone()), Instant::now());
        let mut outcome = trial::run(&upstream, &dice);
        eprintln!("seed {seed}, {:.1?}: {}", started.elapsed(), dice.unusual().join(","));
        tallies.push(outcome.tally);
        if !outcome.breaches.is_empty() {
            if shrink {
                (dice, outcome) = plainest(&upstream, dice, outcome);
            }
            report(&dice, outcome);
            failed.push(seed);
        }
    }
    let coverage = coverage(&tallies);
    assert!(
        failed.is_empty(),
        "{} of {} hosts broke a law: seeds {failed:?}",
        failed.len(),
        tallies.len()
    );
    for (what, percent, least) in coverage.into_iter().take(if is_fixed { usize::MAX } else { 1 }) {
        assert!(percent >= least, "only {percent}% of the hosts had {what}");
    }
}

/// What a host may show, the percentage of hosts that did, and the least that the fixed seeds must reach.
fn coverage(tallies: &[Tally]) -> Vec<(&'static str, usize, usize)> {
    type Count = fn(&Tally) -> u64;
    let measures: [(&str, usize, Count); 8] = [
        ("replies", 90, |it| it.replies),
        ("verdicts of the filter", 50, |it| it.verdicts),
        ("verdicts on joined datagrams", 50, |it| it.joined_verdicts),
        ("verdicts over TCP", 50, |it| it.tcp_verdicts),
        ("verdicts withheld from another server", 15, |it| it.foreign),
        ("verdicts lost to fragments", 1, |it| it.fragments),
        ("flows on a fast path", 50, |it| it.fast_flows),
        ("slow flows under a warning", 25, |it| it.warned_flows),
    ];
    let measure = |(what, least, count): (&'static str, usize, Count)| {
        let hosts = tallies.iter().filter(|tally| count(tally) > 0).count();
        let total: u64 = tallies.iter().map(count).sum();
        eprintln!("{total} {what}, on {hosts} of {} hosts", tallies.len());
        (what, 100 * hosts / tallies.len().max(1), least)
    };
    measures.map(measure).into()
}

/// Makes one dimension after another plain, as long as the first law that broke still does.
fn plainest(upstream: &Upstream, mut dice: Dice, mut outcome: Outcome) -> (Dice, Outcome) {
    let law = outcome.breaches[0].0;
    for dimension in dice.unusual().into_iter().rev() {
        let others = dice.unusual().into_iter().filter(|other| *other != dimension);
        let plainer = Dice::new(dice.seed, Some(others.collect()));
        let tried = trial::run(upstream, &plainer);
        if tried.breaches.iter().any(|breach| breach.0 == law) {
            (dice, outcome) = (plainer, tried);
        }
    }
    (dice, outcome)
}

fn report(dice: &Dice, Outcome { mut breaches, script, status, .. }: Outcome) {
    eprintln!("\n--- the host\n{script}--- its status\n{status}--- what broke");
    breaches.sort_by_key(|breach| breach.0);
    for of_law in breaches.chunk_by(|one, next| one.0 == next.0) {
        for (law, what) in of_law.iter().take(3) {
            eprintln!("{law:?} (one of {}): {what}", of_law.len());
        }
    }
    let (seed, only) = (dice.seed, dice.unusual().join(","));
    eprintln!("--- again: cargo xtask hosts --shrink --seed {seed} --only {only}\n");
}
