//! RFC 5011, on a clock that the tests own.

use hickory_proto::rr::Name;
use jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rootsentry_anchors::State::{self, *};
use rootsentry_anchors::tracker::{KeySignature, Sighting, Tracker};
use rootsentry_anchors::{Anchor, Dnskey, Material};

fn days(count: i64) -> SignedDuration {
    SignedDuration::from_hours(24 * count)
}

fn day(number: i64) -> Timestamp {
    Timestamp::UNIX_EPOCH + days(20_000 + number)
}

/// Keys 0 and 1 have one tag, and so have 2 and 3.
fn key(number: usize) -> Dnskey {
    let mut public_key = vec![0; 32];
    public_key[number % 2 * 2] = 1 + number as u8 / 2;
    Dnskey { flags: 257, algorithm: 15, public_key }
}

fn revoked(number: usize) -> Dnskey {
    Dnskey { flags: 385, ..key(number) }
}

fn anchor(number: usize) -> Anchor {
    Anchor::new(Name::root(), Material::Key(key(number)))
}

fn sighting(signers: &[Dnskey], others: &[Dnskey], inception: Timestamp) -> Sighting {
    let sign = |key: &Dnskey| KeySignature {
        key: key.clone(),
        inception,
        expiration: day(100_000),
        original_ttl: days(2),
    };
    Sighting { keys: [signers, others].concat(), signatures: signers.iter().map(sign).collect() }
}

fn seeded(numbers: &[usize]) -> Tracker {
    let mut tracker = Tracker::default();
    let as_ds = |&number: &usize| Anchor::new(Name::root(), Material::Digest(anchor(number).ds()));
    tracker.configure(numbers.iter().map(as_ds).collect(), day(0));
    tracker
}

fn see(
    tracker: &mut Tracker,
    on: i64,
    signers: &[Dnskey],
    others: &[Dnskey],
) -> [Option<State>; 3] {
    tracker.observe(&Name::root(), &sighting(signers, others, day(-1000)), day(on));
    [0, 1, 2].map(|number| state(tracker, number))
}

fn state(tracker: &Tracker, number: usize) -> Option<State> {
    tracker
        .anchors()
        .iter()
        .find(|anchor| anchor.stands_for(&key(number)))
        .map(|anchor| anchor.state)
}

#[test]
fn a_rollover_between_keys_whose_tags_collide() {
    assert_eq!(key(0).key_tag(), key(1).key_tag());
    let (tracker, old, new) = (&mut seeded(&[0]), [key(0)], [key(1)]);
    assert_eq!(see(tracker, 0, &new, &old), [Some(Valid), None, None], "not validated");
    assert_eq!(see(tracker, 1, &old, &new), [Some(Valid), Some(AddPend), None]);
    assert_eq!(see(tracker, 20, &old, &[]), [Some(Valid), None, None]);
    assert_eq!(see(tracker, 21, &old, &new)[1], Some(AddPend));
    assert_eq!(see(tracker, 50, &old, &new)[1], Some(AddPend));
    assert_eq!(see(tracker, 52, &new, &old)[1], Some(AddPend), "it cannot vouch for itself");
    assert_eq!(see(tracker, 52, &old, &new)[1], Some(Valid));
    assert_eq!(see(tracker, 53, &new, &[revoked(0)])[0], Some(Missing), "no signature of its own");
    assert_eq!(see(tracker, 54, &new, &old)[0], Some(Valid));
    assert_eq!(see(tracker, 55, &[revoked(0), key(1)], &[])[0], Some(Revoked));
    assert_eq!(see(tracker, 60, &new, &[])[0], Some(Revoked));
    assert_eq!(see(tracker, 89, &new, &[])[0], Some(Revoked));
    assert_eq!(see(tracker, 90, &new, &[])[0], Some(Removed));
    assert_eq!(see(tracker, 200, &new, &old)[0], Some(Removed));
    assert!(tracker.add(anchor(0), day(201)).is_err());
}

#[test]
fn five_new_keys_are_tracked_at_once() {
    let (mut tracker, new) = (seeded(&[0]), [1, 2, 3, 4, 5].map(key));
    for (on, expected) in [(0, AddPend), (29, AddPend), (30, Valid)] {
        see(&mut tracker, on, &[key(0)], &new);
        assert!((1..=5).all(|number| state(&tracker, number) == Some(expected)), "day {on}");
    }
}

#[test]
fn a_long_ttl_lengthens_the_hold_down() {
    let (mut tracker, mut first) = (seeded(&[0]), sighting(&[key(0)], &[key(1)], day(-1000)));
    first.signatures[0].original_ttl = days(45);
    tracker.observe(&Name::root(), &first, day(0));
    assert_eq!(see(&mut tracker, 44, &[key(0)], &[key(1)])[1], Some(AddPend));
    assert_eq!(see(&mut tracker, 45, &[key(0)], &[key(1)])[1], Some(Valid));
}

#[test]
fn revoking_a_sponsor_restarts_the_hold_down() {
    let tracker = &mut seeded(&[0, 1]);
    see(tracker, 0, &[key(0)], &[key(1), key(2)]);
    assert_eq!(
        see(tracker, 31, &[revoked(0), key(1)], &[key(2)]),
        [Some(Revoked), Some(Valid), Some(AddPend)]
    );
    assert_eq!(see(tracker, 61, &[key(1)], &[key(2)])[2], Some(Valid));
}

#[test]
fn a_step_ends_no_hold_down_unless_the_zone_shows_that_time_has_passed() {
    let tracker = &mut seeded(&[0]);
    see(tracker, 0, &[key(0)], &[key(1)]);
    tracker.clock_stepped(days(40), day(40));
    assert_eq!(see(tracker, 40, &[key(0)], &[key(1)])[1], Some(AddPend));
    assert_eq!(see(&mut tracker.clone(), 70, &[key(0)], &[key(1)])[1], Some(Valid));
    tracker.observe(&Name::root(), &sighting(&[key(0)], &[key(1)], day(39)), day(40));
    assert_eq!(state(tracker, 1), Some(Valid));
}

#[test]
fn an_unchanged_file_undoes_nothing_and_a_replaced_one_starts_afresh() {
    let tracker = &mut Tracker::default();
    let imported = Anchor { state: AddPend, hold_down_until: Some(day(5)), ..anchor(1) };
    tracker.configure(vec![anchor(0), imported.clone()], day(0));
    assert_eq!(see(&mut tracker.clone(), 5, &[key(0)], &[key(1)])[1], Some(Valid));
    see(tracker, 1, &[key(0)], &[key(2)]);
    tracker.configure(vec![anchor(0), imported], day(2));
    assert_eq!([0, 1, 2].map(|number| state(tracker, number)), [Some(Valid), None, Some(AddPend)]);
    tracker.configure(vec![anchor(3)], day(3));
    assert_eq!(tracker.anchors(), [anchor(3)]);
}

#[derive(Clone, Debug)]
enum Event {
    Wait(i64),
    Step(i64),
    Restart,
    Reconfigure(bool),
    /// For each key: absent, published, signing, revoked without a signature, or revoked with one.
    See([u8; 4]),
}

fn event() -> impl Strategy<Value = Event> {
    let role = || prop::sample::select([vec![0; 2], vec![1; 12], vec![2; 24], vec![3, 4]].concat());
    prop_oneof![
        3 => (0..25i64).prop_map(Event::Wait),
        2 => (-60..60i64).prop_map(Event::Step),
        1 => Just(Event::Restart),
        1 => any::<bool>().prop_map(Event::Reconfigure),
        6 => [role(), role(), role(), role()].prop_map(Event::See),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000, rng_seed: RngSeed::Fixed(5011), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn no_key_is_trusted_early_or_after_its_revocation(events in prop::collection::vec(event(), 1..80)) {
        let (mut tracker, mut real, mut skew) = (seeded(&[0]), 0, 0);
        let (mut first_seen, mut is_revoked) = ([None; 4], [false; 4]);
        for event in events {
            let was_trusted = [0, 1, 2, 3].map(|number| state(&tracker, number).is_some_and(State::is_trusted));
            match event {
                Event::Wait(time) => real += time,
                Event::Step(step) => {
                    skew += step;
                    tracker.clock_stepped(days(step), day(real + skew));
                }
                Event::Restart => tracker = serde_json::from_str(&serde_json::to_string(&tracker).unwrap()).unwrap(),
                Event::Reconfigure(more) => {
                    let other = Anchor { zone: Name::from_ascii("example.").unwrap(), ..anchor(9) };
                    tracker.configure([anchor(0)].into_iter().chain(more.then_some(other)).collect(), day(real + skew));
                }
                Event::See(roles) => {
                    let with = |role, form: fn(usize) -> Dnskey| (0..4).filter(move |&n| roles[n] == role).map(form);
                    let signers: Vec<_> = with(2, key).chain(with(4, revoked)).collect();
                    let others: Vec<_> = with(1, key).chain(with(3, revoked)).collect();
                    (0..4).for_each(|n| is_revoked[n] |= roles[n] == 4 && state(&tracker, n).is_some());
                    if (0..4).any(|n| roles[n] == 2 && was_trusted[n] && !is_revoked[n]) {
                        (0..4).for_each(|n| first_seen[n] = matches!(roles[n], 1 | 2).then(|| first_seen[n].unwrap_or(real)));
                    }
                    tracker.observe(&Name::root(), &sighting(&signers, &others, day(real - 5000)), day(real + skew));
                }
            }
            for number in (0..4).filter(|&number| state(&tracker, number).is_some_and(State::is_trusted)) {
                prop_assert!(!is_revoked[number]);
                prop_assert!(was_trusted[number] || first_seen[number].is_some_and(|first| real - first >= 30));
            }
        }
    }
}

fn zone_signing(number: usize) -> Dnskey {
    Dnskey { flags: 256, ..key(number) }
}

fn seeded_with(keys: &[Dnskey]) -> Tracker {
    let mut tracker = Tracker::default();
    let anchor = |key: &Dnskey| Anchor::new(Name::root(), Material::Key(key.clone()));
    tracker.configure(keys.iter().map(anchor).collect(), day(0));
    tracker
}

#[test]
fn a_zone_signing_key_vouches_for_nothing_beside_a_key_signing_key() {
    let (tracker, zsk) = (&mut seeded_with(&[key(0), zone_signing(1)]), [zone_signing(1)]);
    assert_eq!(see(tracker, 1, &zsk, &[key(2)]), [Some(Valid), Some(Valid), None]);
    assert_eq!(see(tracker, 2, &[key(0)], &[key(2)])[2], Some(AddPend));
    assert_eq!(see(tracker, 40, &zsk, &[key(2)])[2], Some(AddPend), "nor ends a hold-down");
    assert_eq!(see(tracker, 41, &[revoked(0), zone_signing(1)], &[key(2)])[2], None);
}

#[test]
fn a_root_whose_only_key_lacks_the_sep_bit_can_roll_to_one_that_has_it() {
    let (tracker, lone) = (&mut seeded_with(&[zone_signing(0)]), [zone_signing(0)]);
    assert_eq!(see(tracker, 1, &lone, &[key(1)]), [Some(Valid), Some(AddPend), None]);
    assert_eq!(see(tracker, 32, &lone, &[key(1)]), [Some(Valid), Some(Valid), None]);
    assert_eq!(see(tracker, 33, &lone, &[key(1), key(2)])[2], None);
}

#[test]
fn a_stored_key_that_only_a_zone_signing_key_vouched_for_is_dropped() {
    let (tracker, zsk) = (&mut seeded_with(&[zone_signing(1)]), [zone_signing(1)]);
    assert_eq!(see(tracker, 1, &zsk, &[key(2)])[2], Some(AddPend));
    tracker.add(anchor(0), day(1)).unwrap();
    let stored = &mut serde_json::from_value(serde_json::to_value(tracker).unwrap()).unwrap();
    assert_eq!(see(stored, 40, &zsk, &[key(0), key(2)])[2], None);
}
