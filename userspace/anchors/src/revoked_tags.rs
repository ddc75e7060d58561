//! A revoked key has two tags, since the REVOKE bit is part of what a tag sums (RFC 5011 §2.1).

use serde::{Deserialize, Serialize};

use crate::tracker::Transition;
use crate::{Anchor, Dnskey, Material, Summary, format};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RevokedTags {
    pub original_key_tag: u16,
    pub revoked_key_tag: u16,
}

impl RevokedTags {
    fn of(key: &Dnskey) -> Self {
        let revoked = Dnskey { flags: key.flags | Dnskey::REVOKE, ..key.clone() };
        Self { original_key_tag: key.unrevoked().key_tag(), revoked_key_tag: revoked.key_tag() }
    }

    pub fn contains(self, key_tag: u16) -> bool {
        key_tag == self.original_key_tag || key_tag == self.revoked_key_tag
    }
}

impl Anchor {
    /// `None` unless the key is revoked, and is more than a digest.
    pub fn revoked_tags(&self) -> Option<RevokedTags> {
        match &self.material {
            Material::Key(key) if self.state.is_revoked() => Some(RevokedTags::of(key)),
            _ => None,
        }
    }
}

/// A [`Summary`] or a [`Transition`], whose JSON gains both tags if the key is revoked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WithTags<T> {
    #[serde(flatten)]
    pub entry: T,
    #[serde(flatten)]
    pub tags: Option<RevokedTags>,
}

impl From<Summary> for WithTags<Summary> {
    fn from(entry: Summary) -> Self {
        let tags = match format::material(&entry.record) {
            Ok(Material::Key(key)) if entry.state.is_revoked() => Some(RevokedTags::of(&key)),
            _ => None,
        };
        Self { entry, tags }
    }
}

impl WithTags<Transition> {
    /// The history holds only tags, so a key that has the very tag comes before one that had it.
    pub fn among(entry: Transition, keys: &[Anchor]) -> Self {
        let keys = || keys.iter().filter(|key| key.zone.to_ascii() == entry.zone);
        let is_revocation = entry.to.is_some_and(|state| state.is_revoked());
        let is_live = |key: &Anchor| key.key_tag() == entry.key_tag && !key.state.is_revoked();
        let tags =
            keys().filter_map(Anchor::revoked_tags).find(|tags| tags.contains(entry.key_tag));
        Self { tags: tags.filter(|_| is_revocation || !keys().any(is_live)), entry }
    }
}
