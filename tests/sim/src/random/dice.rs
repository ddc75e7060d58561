//! Random names, zones and records.

use std::net::Ipv4Addr;

use fastrand::Rng;

use crate::dns::Name;
use crate::scenario::{Data, Nsec3Params, RecordSpec, Signing, SpareKey, Ttls, ZoneSpec};

/// So few that queries collide with existing names, with wildcards and with each other.
const LABELS: [&str; 4] = ["a", "b", "c", "d"];

const DAY: u32 = 86_400;

/// A scenario draws all its TTLs from one of these. Were they always mixed, the shortest on the
/// chain of trust would leave little in the caches.
const TTL_MIXES: [&[u32]; 4] = [
    &[0, 5, 5, 60, 60, 600, DAY, DAY],
    &[0, 5, 60, 60, 600, 600, DAY, DAY, DAY, DAY, DAY, DAY],
    &[60, 600, DAY, DAY],
    &[60, DAY, DAY, DAY, DAY],
];

pub(super) struct Dice {
    pub(super) rng: Rng,
    ttls: &'static [u32],
}

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { ttls: TTL_MIXES[rng.usize(..TTL_MIXES.len())], rng }
    }

    pub(super) fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    pub(super) fn ttl(&mut self) -> u32 {
        self.pick(self.ttls)
    }

    /// A name one label below `name`, or now and then two. It is never a wildcard.
    pub(super) fn plain_name_below(&mut self, name: &Name) -> Name {
        let child = name.child(self.pick(&LABELS));
        if self.chance(25) { child.child(self.pick(&LABELS)) } else { child }
    }

    /// The same, but a label may be `*`.
    pub(super) fn name_below(&mut self, name: &Name) -> Name {
        match self.rng.u8(..20) {
            0..3 => name.wildcard(),
            3..5 => name.child(self.pick(&LABELS)).wildcard(),
            5 => name.wildcard().child(self.pick(&LABELS)),
            _ => self.plain_name_below(name),
        }
    }

    /// A zone whose servers have glue.
    pub(super) fn zone(&mut self, apex: Name) -> ZoneSpec {
        let signing = match self.rng.u8(..10) {
            _ if apex.is_root() => Signing::Signed,
            0 => Signing::Unsigned,
            1..3 => Signing::Island,
            _ => Signing::Signed,
        };
        let nsec3 = self.chance(55).then(|| Nsec3Params {
            salt_len: self.pick(&[0, 0, 1, 8]),
            iterations: self.pick(&[0, 0, 1, 5]),
            opt_out: self.chance(30),
        });
        let spare_keys = [SpareKey::Standby, SpareKey::Rsa768, SpareKey::Rsa768];
        ZoneSpec {
            signing,
            nsec3,
            spare_key: self.chance(50).then(|| self.pick(&spare_keys)),
            validity: self.pick(&[120, 1800, DAY, 30 * DAY, 30 * DAY, 30 * DAY]),
            servers: self.pick(&[1, 1, 2]),
            shares_server: !apex.is_root() && self.chance(20),
            ttls: Ttls::from_fn(|| self.ttl()),
            ..ZoneSpec::new(apex)
        }
    }

    /// A record of any type. An alias points at or below one of `targets`.
    pub(super) fn record(&mut self, owner: Name, targets: &[Name]) -> RecordSpec {
        let known = self.pick(targets);
        let target = if self.chance(70) { known } else { self.name_below(&known) };
        let data = match self.rng.u8(..20) {
            0..4 => Data::Cname(target),
            4..6 if !owner.is_wildcard() => Data::Dname(target),
            6 => Data::Mx(target),
            7 => Data::Txt(self.pick(&[1, 2, 5])),
            _ => Data::A(Ipv4Addr::new(192, 0, 2, self.rng.u8(..))),
        };
        RecordSpec { owner, ttl: self.ttl(), data }
    }
}
