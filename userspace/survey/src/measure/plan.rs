//! What a visit asks, and how its answers read, in each phase of a rollover.

use super::visit::Rollover;
use crate::root::{Phase, RootKeys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    /// Both are the signer if no rollover is under way.
    pub(super) keys: Rollover,
    pub(super) phase: Phase,
    /// A key that resolvers should have dropped, by its unrevoked tag.
    pub(super) revoked: Option<u16>,
}

impl Plan {
    /// The test of RFC 8509 §4 as it stands, which is for the time before the new key signs.
    pub(super) fn before(keys: Rollover) -> Self {
        Self { keys, phase: Phase::Published, revoked: None }
    }

    /// Given tags name a rollover, and `root` says how far that one has come.
    pub(super) fn new(root: &RootKeys, current: Option<u16>, new: Option<u16>) -> Self {
        let keys = Rollover::completed(root, current, new);
        if keys == Rollover::completed(root, None, None) || keys.current == keys.new {
            let revoked = root.revoked.first().map(|key| key.key_tag);
            return Self {
                keys: Rollover::completed(root, None, None),
                phase: root.phase,
                revoked,
            };
        }
        if keys.new != root.signer {
            return Self::before(keys);
        }
        let revoked = root.revocation_of(keys.current).map(|key| key.key_tag);
        let phase = match revoked {
            Some(_) => Phase::Revoked,
            None if root.outgoing.contains(&keys.current) => Phase::Signing,
            None => Phase::Steady,
        };
        Self { keys, phase, revoked }
    }

    /// The key that every working validator trusts, so that its not-ta name shows the sentinel.
    pub(super) fn signer(self) -> u16 {
        if self.phase == Phase::Published { self.keys.current } else { self.keys.new }
    }
}

impl Rollover {
    /// Takes the tags that were not given from `root`.
    pub fn completed(root: &RootKeys, current: Option<u16>, new: Option<u16>) -> Self {
        let new = new.unwrap_or(root.new_key());
        let replaced = if new == root.new_key() { root.old_key() } else { root.signer };
        Self { current: current.unwrap_or(replaced), new }
    }
}
