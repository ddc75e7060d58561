//! DNSSEC trust anchors: what they are, the set in force, the files that hold them, and the
//! tracker that follows their rollovers (RFC 5011).

mod abilities;
mod anchor;
pub mod configuration;
pub mod doubts;
mod edits;
pub mod format;
#[doc(hidden)]
pub mod internal;
mod key;
mod revoked_tags;
pub mod schedule;
mod set;
pub mod store;
pub mod tracker;

pub use anchor::{Anchor, Material, State, Summary};
pub use edits::Edits;
pub use key::{Dnskey, Ds};
pub use revoked_tags::{RevokedTags, WithTags};
pub use set::{AnchorSet, LiveAnchors};

/// The tags of the two current root keys.
pub const KSK_2017: u16 = 20326;
pub const KSK_2024: u16 = 38696;

/// The DS records of KSK-2017 and KSK-2024, as IANA publishes them in root-anchors.xml.
const ROOT_KEYS: &str = "\
. IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16
";

/// The anchors that hold when no file is given.
pub fn built_in() -> Vec<Anchor> {
    format::parse(ROOT_KEYS, jiff::Timestamp::UNIX_EPOCH).expect("the built-in anchors parse")
}

/// A warning if `set` is for the real root, and lacks the key that has signed it since
/// 11 October 2026.
pub fn outdated(set: &AnchorSet, now: jiff::Timestamp) -> Option<&'static str> {
    // 2024-07-18, when IANA published it.
    const PUBLISHED: i64 = 1_721_260_800;
    let has = |tag| {
        let mut root_keys = set.anchors().iter().filter(|anchor| anchor.zone.is_root());
        root_keys.any(|anchor| anchor.key_tag() == tag && anchor.material.algorithm() == 8)
    };
    let ksk_2017 = built_in().swap_remove(0);
    let is_real_root =
        has(19036) || set.anchors().iter().any(|anchor| anchor.is_same_key(&ksk_2017));
    (is_real_root && !has(KSK_2024) && now.as_second() >= PUBLISHED).then_some(
        "these anchors lack root key 38696, which signs the root from 2026-10-11; \
         add it from IANA's root-anchors.xml",
    )
}
