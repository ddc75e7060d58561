//! Holds the eBPF programs against the userspace code, on random frames.

use std::cell::RefCell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Rig};
use rootsentry_sentinel::{Dialects, Label, Reason, Stage, TagSet, filter_frame};

use crate::mock::{TRUSTED, answer, failing};

pub fn runner(cases: u32) -> TestRunner {
    let rng_seed = RngSeed::Fixed(8509);
    TestRunner::new(Config { cases, rng_seed, failure_persistence: None, ..Config::default() })
}

fn route() -> impl Strategy<Value = Route> {
    (any::<bool>(), prop::option::of(1..4095u16)).prop_map(|(ipv6, vlan)| Route { ipv6, vlan })
}

/// Sentinel labels, and labels one slip away from being one.
fn label() -> impl Strategy<Value = String> {
    let near = "((?i-u:root-key)-sentinel-(is|NOT)-ta-(20326|[0-7][0-9]{3,5})\
                |kskroll-(?i-u:sentinel)-(is|not)-ta-(4f66|[0-9a-gA-F]{0,5}))";
    let slip = prop::option::weighted(0.3, (any::<prop::sample::Index>(), 0..128u8));
    (near, slip).prop_map(|(label, slip)| {
        let mut label = label.into_bytes();
        if let Some((at, byte)) = slip.filter(|(_, byte)| *byte != b'.') {
            *at.get_mut(&mut label) = byte;
        }
        String::from_utf8(label).unwrap()
    })
}

#[test]
fn the_kernel_marks_just_the_labels_that_userspace_matches() {
    let rig = RefCell::new(Rig::new(Dialects::ALL, &TagSet::from_iter([])));
    let cases = (label(), "([a-z]{1,9}\\.){0,20}", route(), any::<u16>());
    let result = runner(5000).run(&cases, |(label, zone, route, id)| {
        let ask = Ask::new(format!("{label}.{zone}")).id(id);
        let ran = rig.borrow_mut().xdp("rootsentry_in", &route.query(&ask.wire()), 1);
        let expected = if Label::parse(label.as_bytes()).is_some() { ask.ad() } else { ask };
        prop_assert_eq!(ran.frame, route.query(&expected.wire()));
        Ok(())
    });
    result.unwrap();
    let counters = rig.borrow().counters();
    assert!(counters.get(Stage::Ingress, Reason::AdSet) > 1000);
    assert!(counters.get(Stage::Ingress, Reason::Ordinary) > 1000);
}

#[test]
fn the_kernel_rewrites_exactly_as_a_worker_does() {
    let trusted = TagSet::from_iter([TRUSTED]);
    let rig = RefCell::new(Rig::new(Dialects::ALL, &trusted));
    rig.borrow().programs.shared().rewrite_in_kernel.set(1);
    let cookie = prop::option::of(prop::collection::vec(any::<u8>(), 0..300));
    let damage = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3);
    let cases = (label(), "(s0[6-9][0-9]{2}\\.)?", route(), cookie, damage);
    let result = runner(20_000).run(&cases, |(label, zone, route, cookie, damage)| {
        let ask = Ask::new(format!("{label}.{zone}")).ad();
        let mut reply = answer(&cookie.map_or(ask.clone(), |data| ask.option(10, &data)).wire());
        for (at, byte) in damage {
            *at.get_mut(&mut reply) = byte;
        }
        let mut frame = route.response(&reply);
        let ran = rig.borrow_mut().tc("rootsentry_out", &frame, 1);
        let len = filter_frame(&mut frame, Dialects::ALL, &trusted).len;
        prop_assert_eq!(ran.frame, &frame[..len]);
        Ok(())
    });
    result.unwrap();
    assert!(rig.borrow().counters().get(Stage::Egress, Reason::IsTaServFail) > 1000);
}

/// One ID in 65,536 gives a real checksum that looks like an offloaded one.
#[test]
fn marking_keeps_the_checksum_right_for_every_id() {
    let mut rig = Rig::new(Dialects::RFC_8509, &TagSet::from_iter([]));
    for id in 0..=u16::MAX {
        let ran = rig.xdp("rootsentry_in", &Route::default().query(&failing().id(id).wire()), 1);
        assert_eq!(ran.frame, Route::default().query(&failing().id(id).ad().wire()));
    }
}

/// A bridge or VLAN over a card with many queues has every CPU at its one queue.
#[test]
fn two_cpus_at_one_queue_spend_just_the_buffers_that_were_granted() {
    const GRANTED: u64 = 3_000_000;
    let mut rig = Rig::new(Dialects::NONE, &TagSet::from_iter([]));
    let shared = std::sync::Arc::clone(rig.programs.shared());
    shared.credits[0].granted.set(GRANTED);
    let program = &*rig.programs.xdp("rootsentry_xsk").unwrap();
    let on_two_cpus = |repeat| {
        std::thread::scope(|scope| {
            for cpu in 0..2 {
                scope.spawn(move || {
                    rootsentry_datapath::pin_thread(cpu);
                    Rig::run(program, &[0; 64], repeat);
                });
            }
        });
        shared.credits[0].spent.get()
    };
    assert_eq!([on_two_cpus(1_000_000), on_two_cpus(1_000_000)], [2_000_000, GRANTED]);
}
