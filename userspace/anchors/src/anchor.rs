//! One trust anchor and its state.

use std::fmt;

use hickory_proto::rr::Name;
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Dnskey, Ds};

/// The states of RFC 5011 §4.2, and one for an anchor past its published end date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    // Ordered so that, of two records of one key, the greater state holds.
    Expired,
    AddPend,
    Missing,
    Valid,
    Revoked,
    Removed,
}

impl State {
    /// RFC 8509 §2.2 asks which keys could validate right now, and a Missing key still can.
    pub fn is_trusted(self) -> bool {
        matches!(self, Self::Valid | Self::Missing)
    }

    pub fn is_revoked(self) -> bool {
        matches!(self, Self::Revoked | Self::Removed)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A key, or the digest of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Material {
    Key(Dnskey),
    Digest(Ds),
}

impl Material {
    pub fn key_tag(&self) -> u16 {
        match self {
            Self::Key(key) => key.key_tag(),
            Self::Digest(ds) => ds.key_tag,
        }
    }

    pub fn algorithm(&self) -> u8 {
        match self {
            Self::Key(key) => key.algorithm,
            Self::Digest(ds) => ds.algorithm,
        }
    }
}

impl fmt::Display for Material {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "DNSKEY {key}"),
            Self::Digest(ds) => write!(f, "DS {ds}"),
        }
    }
}

impl Serialize for Material {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Material {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        crate::format::material(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// Zone names in their ASCII form, which reads back whatever bytes they hold.
pub(crate) mod zone_text {
    use super::{Deserialize, Deserializer, Name, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(zone: &Name, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&zone.to_ascii())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Name, D::Error> {
        crate::format::zone_name(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    #[serde(with = "zone_text")]
    pub zone: Name,
    #[serde(rename = "record")]
    pub material: Material,
    pub state: State,
    /// When the state was entered, if known.
    pub since: Option<Timestamp>,
    /// When the hold-down of an AddPend or Revoked key ends.
    pub hold_down_until: Option<Timestamp>,
}

impl Anchor {
    /// A configured anchor, which is trusted unless it carries the REVOKE bit.
    pub fn new(zone: Name, material: Material) -> Self {
        let revoked = matches!(&material, Material::Key(key) if key.has(Dnskey::REVOKE));
        let state = if revoked { State::Revoked } else { State::Valid };
        Self { zone, material, state, since: None, hold_down_until: None }
    }

    pub fn key_tag(&self) -> u16 {
        self.material.key_tag()
    }

    pub fn is_trusted(&self) -> bool {
        self.state.is_trusted()
    }

    /// Whether the key lacks the SEP bit. A digest does not tell.
    pub fn is_zone_signing_key(&self) -> bool {
        matches!(&self.material, Material::Key(key) if !key.has(Dnskey::SEP))
    }

    /// Whether this is a zone-signing key, and `anchors` has a key-signing key of its zone that
    /// is trusted, or was until it was revoked.
    pub(crate) fn yields_to_any(&self, anchors: &[Self]) -> bool {
        self.is_zone_signing_key()
            && anchors.iter().any(|other| {
                other.zone == self.zone
                    && (other.is_trusted() || other.state.is_revoked())
                    && !other.is_zone_signing_key()
                    && !other.is_same_key(self)
            })
    }

    /// Whether this anchor stands for `key`, revoked or not. Tags collide, so they do not decide.
    pub fn stands_for(&self, key: &Dnskey) -> bool {
        match &self.material {
            Material::Key(own) => {
                own.algorithm == key.algorithm && own.public_key == key.public_key
            }
            Material::Digest(ds) => ds.covers(&self.zone, &key.unrevoked()),
        }
    }

    /// The anchor as a DS record.
    pub fn ds(&self) -> Ds {
        match &self.material {
            Material::Key(key) => key.ds(&self.zone, Ds::SHA256).expect("SHA-256 is supported"),
            Material::Digest(ds) => ds.clone(),
        }
    }

    pub fn is_same_key(&self, other: &Self) -> bool {
        self.zone == other.zone
            && match (&self.material, &other.material) {
                (_, Material::Key(key)) => self.stands_for(key),
                (Material::Key(key), _) => other.stands_for(key),
                (own, theirs) => own == theirs,
            }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            zone: self.zone.to_ascii(),
            key_tag: self.key_tag(),
            algorithm: self.material.algorithm(),
            state: self.state,
            trusted: self.is_trusted(),
            since: self.since,
            hold_down_until: self.hold_down_until,
            record: self.material.to_string(),
        }
    }
}

/// An anchor as programs see it in JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub zone: String,
    pub key_tag: u16,
    pub algorithm: u8,
    pub state: State,
    pub trusted: bool,
    pub since: Option<Timestamp>,
    pub hold_down_until: Option<Timestamp>,
    /// The type and data, as in a zone file.
    pub record: String,
}
