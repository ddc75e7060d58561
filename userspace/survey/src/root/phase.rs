//! The phase of a rollover, as a pure function of the root's DNSKEY set and its signers.

use std::fmt;

use jiff::Timestamp;
use rootsentry_anchors::{Dnskey, KSK_2017, KSK_2024};
use rootsentry_sentinel::{Impact, Triplet};
use serde::Serialize;

/// The real root's keys, oldest first. Any other key is newer than these.
const SUCCESSION: [u16; 3] = [19036, KSK_2017, KSK_2024];
const RSASHA256: u8 = 8;
const KSK_2017_REVOKED: u16 = 20454;
/// 2026-10-11, and the planned 2027-01-11 and 2027-03-22.
const KSK_2024_SIGNS: i64 = 1_791_676_800;
const KSK_2017_IS_REVOKED: i64 = 1_799_625_600;
const KSK_2017_IS_REMOVED: i64 = 1_805_673_600;

/// In the order in which they follow each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// A new key is published, and does not sign yet.
    Published,
    /// The new key signs, and the old one is still in the set.
    Signing,
    /// The old key is revoked.
    Revoked,
    /// No rollover is under way.
    Steady,
}

impl Phase {
    pub(crate) const ALL: [Self; 4] = [Self::Published, Self::Signing, Self::Revoked, Self::Steady];

    /// What the triplet says, if its not-ta name is for the key that signs in this phase. Once that
    /// is the new key, a resolver that denies trusting it has given a clear answer.
    pub(crate) fn impact(self, triplet: Triplet) -> Option<Impact> {
        match triplet.impact()? {
            Impact::Indeterminate
                if self != Self::Published && triplet.is_ta_new == Some(false) =>
            {
                Some(Impact::Impacted)
            }
            impact => Some(impact),
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct RevokedKey {
    /// The tag by which a resolver that still trusts the key knows it.
    pub key_tag: u16,
    /// Its tag with the REVOKE bit.
    pub revoked_tag: u16,
}

/// The root's key-signing keys, by their part in the rollover. Each list is in order of tag.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct RootKeys {
    pub phase: Phase,
    /// The newest key that signs the set.
    pub signer: u16,
    /// Keys that may take over from the signer.
    pub incoming: Vec<u16>,
    /// Older keys that are not revoked yet.
    pub outgoing: Vec<u16>,
    pub revoked: Vec<RevokedKey>,
    /// Whether an incoming key might really be an outgoing one.
    pub order_assumed: bool,
}

impl RootKeys {
    /// `None` unless an unrevoked key-signing key is among the `signers`.
    ///
    /// A set does not say which of two keys is the newer. `elders` has the tags of keys that are
    /// known to have come first, oldest first. A key of unknown age counts as incoming, since the
    /// opposite mistake would call a resolver ready that is not.
    pub fn of(keys: &[Dnskey], signers: &[Dnskey], elders: &[u16]) -> Option<Self> {
        let generation = |key: &Dnskey| {
            let real = SUCCESSION.iter().position(|&tag| tag == key.key_tag());
            let elder = elders.iter().position(|&tag| tag == key.key_tag());
            real.filter(|_| key.algorithm == RSASHA256)
                .or(elder.map(|place| SUCCESSION.len() + place))
                .unwrap_or(usize::MAX)
        };
        let (flagged, standing): (Vec<&Dnskey>, Vec<&Dnskey>) = keys
            .iter()
            .filter(|key| key.has(Dnskey::ZONE) && key.has(Dnskey::SEP))
            .partition(|key| key.has(Dnskey::REVOKE));
        let signing = standing.iter().filter(|key| signers.contains(key));
        let signer = *signing.max_by_key(|key| (generation(key), key.key_tag()))?;

        let (mut incoming, mut outgoing, mut revoked) = (Vec::new(), Vec::new(), Vec::new());
        let (mut order_assumed, mut is_any_waiting) = (false, false);
        for key in standing.iter().filter(|key| key.key_tag() != signer.key_tag()) {
            if generation(key) < generation(signer) {
                outgoing.push(key.key_tag());
            } else {
                incoming.push(key.key_tag());
                order_assumed |= generation(key) == generation(signer);
                is_any_waiting |= !signers.contains(key);
            }
        }
        for key in flagged {
            let key_tag = key.unrevoked().key_tag();
            if standing.iter().any(|other| other.key_tag() == key_tag) {
                // The sentinel could not tell the two apart.
            } else if signers.contains(key) {
                revoked.push(RevokedKey { key_tag, revoked_tag: key.key_tag() });
            } else {
                // RFC 5011 §2.1: without its own signature, a resolver is right to keep the key.
                outgoing.push(key_tag);
            }
        }
        incoming.sort_unstable();
        outgoing.sort_unstable();
        revoked.sort_unstable();
        let phase = if is_any_waiting {
            Phase::Published
        } else if !revoked.is_empty() {
            Phase::Revoked
        } else if !outgoing.is_empty() || !incoming.is_empty() {
            Phase::Signing
        } else {
            Phase::Steady
        };
        Some(Self { phase, signer: signer.key_tag(), incoming, outgoing, revoked, order_assumed })
    }

    /// What the real root should have at `now`, by the planned dates.
    pub fn built_in(now: Timestamp) -> Self {
        let steady = Self {
            phase: Phase::Steady,
            signer: KSK_2024,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            revoked: Vec::new(),
            order_assumed: false,
        };
        match now.as_second() {
            ..KSK_2024_SIGNS => Self {
                phase: Phase::Published,
                signer: KSK_2017,
                incoming: vec![KSK_2024],
                ..steady
            },
            KSK_2024_SIGNS..KSK_2017_IS_REVOKED => {
                Self { phase: Phase::Signing, outgoing: vec![KSK_2017], ..steady }
            }
            KSK_2017_IS_REVOKED..KSK_2017_IS_REMOVED => {
                let old = RevokedKey { key_tag: KSK_2017, revoked_tag: KSK_2017_REVOKED };
                Self { phase: Phase::Revoked, revoked: vec![old], ..steady }
            }
            _ => steady,
        }
    }

    /// The key that is being replaced, or the signer if none is.
    pub fn old_key(&self) -> u16 {
        let revoked = self.revoked.first().map(|key| key.key_tag);
        let old = revoked.or(self.outgoing.first().copied());
        old.filter(|_| self.phase != Phase::Published).unwrap_or(self.signer)
    }

    /// The key that replaces it, or the signer if none does.
    pub fn new_key(&self) -> u16 {
        let incoming = self.incoming.last().copied();
        incoming.filter(|_| self.phase == Phase::Published).unwrap_or(self.signer)
    }

    /// The keys that a resolver must trust to be ready.
    pub fn needed(&self) -> Vec<u16> {
        let signer = (self.phase != Phase::Published).then_some(self.signer);
        self.incoming.iter().copied().chain(signer).collect()
    }

    /// The revoked key that has `tag` for either of its tags.
    pub fn revocation_of(&self, tag: u16) -> Option<RevokedKey> {
        self.revoked.iter().copied().find(|key| key.key_tag == tag || key.revoked_tag == tag)
    }
}

/// Such as "key 1" or "keys 1 and 2".
pub(crate) fn named(tags: &[u16]) -> String {
    let words = Vec::from_iter(tags.iter().map(u16::to_string));
    format!("{} {}", if tags.len() == 1 { "key" } else { "keys" }, words.join(" and "))
}

impl fmt::Display for RevokedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "The root has revoked key {}, whose tag is now {}.",
            self.key_tag, self.revoked_tag
        )
    }
}

/// In whole sentences.
impl fmt::Display for RootKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (signer, needed) = (self.signer, named(&self.needed()));
        match self.phase {
            Phase::Published => {
                write!(f, "Key {signer} signs the root, which has published new {needed}.")
            }
            Phase::Signing if self.incoming.is_empty() => write!(
                f,
                "The new key {signer} signs the root, which has yet to revoke {}.",
                named(&self.outgoing)
            ),
            Phase::Signing | Phase::Revoked => write!(f, "The root is signed by {needed}."),
            Phase::Steady => {
                write!(f, "Key {signer} signs the root, and no rollover is under way.")
            }
        }?;
        self.revoked.iter().try_for_each(|key| write!(f, " {key}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(seed: u8) -> Dnskey {
        Dnskey { flags: 257, algorithm: 13, public_key: vec![seed; 64] }
    }

    fn revoked(seed: u8) -> Dnskey {
        Dnskey { flags: 385, ..key(seed) }
    }

    fn tag(seed: u8) -> u16 {
        key(seed).key_tag()
    }

    #[test]
    fn each_set_has_its_phase_and_its_keys() {
        use Phase::{Published, Revoked, Signing, Steady};
        let zone_key = Dnskey { flags: 256, ..key(9) };
        for (keys, signers, phase, old, needed) in [
            (vec![key(1), zone_key.clone()], vec![key(1), zone_key], Steady, 1, vec![1]),
            (vec![key(1), key(2)], vec![key(1)], Published, 1, vec![2]),
            (vec![key(3), key(1), key(2)], vec![key(1)], Published, 1, vec![2, 3]),
            (vec![key(1), key(2)], vec![key(1), key(2)], Signing, 1, vec![2]),
            (vec![key(1), key(2)], vec![key(2)], Signing, 1, vec![2]),
            (vec![revoked(1), key(2)], vec![key(2)], Signing, 1, vec![2]),
            (vec![revoked(1), key(2)], vec![revoked(1), key(2)], Revoked, 1, vec![2]),
            (vec![revoked(1), key(2), key(3)], vec![revoked(1), key(2)], Published, 2, vec![3]),
        ] {
            let root = RootKeys::of(&keys, &signers, &[tag(1), tag(2)]).unwrap();
            let needed = Vec::from_iter(needed.into_iter().map(tag));
            assert_eq!((root.phase, root.old_key(), root.needed()), (phase, tag(old), needed));
            assert!(!root.order_assumed);
        }
    }

    #[test]
    fn keys_of_unknown_age_are_all_needed() {
        let keys = [key(1), key(2)];
        let root = RootKeys::of(&keys, &[key(2)], &[]).unwrap();
        assert_eq!((root.needed(), root.order_assumed), (vec![tag(1)], true));
        assert_eq!(RootKeys::of(&keys, &keys, &[]).unwrap().needed(), [tag(1), tag(2)]);
    }

    #[test]
    fn a_set_that_only_a_revoked_key_signs_says_nothing() {
        assert_eq!(RootKeys::of(&[revoked(1), key(2)], &[revoked(1)], &[]), None);
    }

    #[test]
    fn the_built_in_keys_change_on_the_planned_dates() {
        for (day, phases) in
            ["2026-10-11", "2027-01-11", "2027-03-22"].iter().zip(Phase::ALL.windows(2))
        {
            let midnight: Timestamp = format!("{day}T00:00Z").parse().unwrap();
            let eve = midnight - jiff::SignedDuration::from_secs(1);
            assert_eq!([eve, midnight].map(|now| RootKeys::built_in(now).phase), phases);
        }
    }
}
