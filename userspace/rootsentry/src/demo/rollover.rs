//! Plays a whole rollover to the daemon's own RFC 5011 tracker, on a simulated clock.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::RecordType;
use jiff::{SignedDuration, Timestamp};
use rootsentry_sentinel::{Class, Spelling};
use rootsentry_survey::authority::Key;
use rootsentry_survey::probe::{Finding, Probe, Test};
use rootsentry_survey::root::{Poll, RootKeys};
use rootsentry_survey::stub::Stub;

use super::stage::{Stage, Tracking};
use crate::control::{Command, client};
use crate::output::{list, print};
use crate::process;

struct Step<'a> {
    day: i64,
    event: &'static str,
    signers: &'a [&'a Key],
    others: &'a [&'a Key],
    expected: Class,
}

pub(super) fn play(stage: &Stage) -> Result<()> {
    use Class::{Vnew, Vold};
    let (old, new, revoked) = (&stage.old_key, &stage.new_key, &stage.old_key.revoked()?);
    let step =
        |day, event, signers, others, expected| Step { day, event, signers, others, expected };
    let (only_old, only_new, both) = (&[old], &[new], &[new, revoked]);
    let steps = [
        step(0, "the root has one key", only_old, &[], Vnew),
        step(1, "it publishes the new key, and a hold-down starts", only_old, only_new, Vold),
        step(32, "the hold-down is over", only_old, only_new, Vnew),
        step(90, "the new key signs", only_new, only_old, Vnew),
        step(180, "the old key is revoked, which changes its tag", both, &[], Vnew),
        step(250, "the old key leaves the root", only_new, &[], Vnew),
    ];
    print(
        "\nNow a whole rollover on a simulated clock. A second resolver follows it by itself (RFC 5011).",
    )?;
    stage.sign_root(only_old, &[])?;
    let Tracking { daemon, address, control } = stage.start_tracking()?;
    // The daemon's first refresh is on the real clock, so it must be over before the play begins.
    client::ask(&control, &Command::AnchorsRefresh)?;
    let start = Timestamp::now();
    for Step { day, event, signers, others, expected } in steps {
        stage.sign_root(signers, others)?;
        // As many days as these would have emptied the cache.
        client::ask(&control, &Command::Flush { name: None })?;
        let anchors = daemon.refresh_root_at(start + SignedDuration::from_hours(24 * day))?;
        let (root, finding) = probe(stage, address)?;
        print(format_args!(
            "\nDay {day}: {event}\n   keys:  {}\n   phase: {}\n   probe: {}\n          {}",
            list(anchors.iter().map(|anchor| format!("{} {}", anchor.key_tag, anchor.state))),
            root.phase,
            list(finding.keys.iter().map(|key| format!("{} for {}", key.class, key.key_tag))),
            finding.advice
        ))?;
        ensure!(
            finding.class == Some(expected) && finding.trusts_revoked.is_empty(),
            "that should have been {expected}; please report this as a bug"
        );
    }
    // The first resolver may be kept running, and needs the root as it was.
    stage.publish_new_key()
}

/// As `rootsentry probe` does when it is given no tags.
fn probe(stage: &Stage, resolver: SocketAddr) -> Result<(RootKeys, Finding)> {
    let stub = Stub { tcp: false, patience: Duration::from_secs(10) };
    let (resolvers, elders) = (&[resolver], &[stage.old_key.tag()]);
    let examine = async || {
        let root =
            Poll { resolvers, stub, concurrency: 1, elders }.run(Timestamp::now()).await.keys;
        let probe = Probe {
            test: Test::Class { key: root.new_key(), beside: None },
            zone: stage.zone.clone(),
            bogus: stage.zone.prepend_label("bogus")?,
            qtype: RecordType::A,
            spelling: Spelling::RootKey,
            asks_for_ad: false,
            random_label: false,
            repeats: 1,
            stub,
        };
        let finding = probe.run_in_phase(&root, resolvers, 1, || ()).await?.pop();
        Ok((root, finding.context("the probe found nothing")?))
    };
    stage.as_client(|| process::runtime()?.block_on(examine()))
}
