//! DNSSEC trust anchors: what they are, the set in force, and the files that hold them.

mod anchor;
mod edits;
pub mod format;
mod key;
mod set;

pub use anchor::{Anchor, Material, State, Summary};
pub use edits::Edits;
pub use key::{Dnskey, Ds};
pub use set::{AnchorSet, LiveAnchors};

/// The DS records of KSK-2017 and KSK-2024, as IANA publishes them in root-anchors.xml.
const ROOT_KEYS: &str = "\
. IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16
";

/// The anchors that hold when no file is given.
pub fn built_in() -> Vec<Anchor> {
    format::parse(ROOT_KEYS).expect("the built-in anchors parse")
}
