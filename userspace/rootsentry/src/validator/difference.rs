//! How a validator's root keys differ from those that the sentinel reports. Pure.

use rootsentry_anchors::{Anchor, AnchorSet, Dnskey, Material};

use crate::output::list;

/// In words that follow the validator's name.
pub(super) fn difference(reported: &AnchorSet, validator: &AnchorSet) -> Option<String> {
    fn of_root(set: &AnchorSet) -> impl Iterator<Item = &Anchor> {
        set.anchors().iter().filter(|anchor| anchor.zone.is_root())
    }
    fn sentinel_keys(set: &AnchorSet) -> impl Iterator<Item = &Anchor> {
        of_root(set)
            .filter(|anchor| anchor.is_trusted() && set.root_tags().contains(anchor.key_tag()))
    }
    let lacked = sentinel_keys(reported)
        .filter(|ours| !sentinel_keys(validator).any(|theirs| may_be_same(ours, theirs)));
    // A validator makes an anchor of any record in its file. The sentinel rightly passes over a
    // zone-signing key, and over the revoked form of a key.
    let is_covered = |theirs: &Anchor| {
        of_root(reported).any(|ours| match &ours.material {
            Material::Key(key) if key.has(Dnskey::REVOKE) => key.key_tag() == theirs.key_tag(),
            Material::Key(key) if !key.has(Dnskey::SEP) => may_be_same(ours, theirs),
            _ => ours.is_trusted() && may_be_same(ours, theirs),
        })
    };
    let extra = sentinel_keys(validator).filter(|theirs| !is_covered(theirs));
    in_words(lacked.map(Anchor::key_tag).collect(), extra.map(Anchor::key_tag).collect())
}

/// The same for a validator that has given only its `tags`.
pub(super) fn difference_of_tags(reported: &AnchorSet, tags: &[u16]) -> Option<String> {
    let is_covered = |tag: &u16| {
        let mut ours = reported.anchors().iter().filter(|anchor| anchor.zone.is_root());
        ours.any(|anchor| anchor.is_trusted() && anchor.key_tag() == *tag)
    };
    let lacked = reported.root_tags().iter().filter(|tag| !tags.contains(tag));
    in_words(lacked.collect(), tags.iter().copied().filter(|tag| !is_covered(tag)).collect())
}

fn in_words(lacked: Vec<u16>, extra: Vec<u16>) -> Option<String> {
    let phrase = |verb: &str, mut tags: Vec<u16>| {
        tags.dedup();
        (!tags.is_empty()).then(|| format!("{verb} root key {}", list(tags)))
    };
    let lacked = phrase("lacks", lacked);
    let extra = phrase(if lacked.is_some() { "has another" } else { "also trusts" }, extra);
    lacked.into_iter().chain(extra).reduce(|one, other| format!("{one}, and {other}"))
}

/// Digests of different types can be compared only by their tags.
fn may_be_same(one: &Anchor, other: &Anchor) -> bool {
    match (&one.material, &other.material) {
        (Material::Digest(a), Material::Digest(b)) if a.digest_type != b.digest_type => {
            (a.key_tag, a.algorithm) == (b.key_tag, b.algorithm)
        }
        _ => one.is_same_key(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(text: &str) -> AnchorSet {
        rootsentry_anchors::format::parse(text, jiff::Timestamp::UNIX_EPOCH)
            .unwrap()
            .into_iter()
            .collect()
    }

    #[test]
    fn a_mistyped_digest_is_another_key_and_one_of_another_type_is_not() {
        let ds =
            |kind, digit: &str, len| set(&format!(". IN DS 7 13 {kind} {}", digit.repeat(len)));
        assert_eq!(difference(&ds(2, "a", 64), &ds(2, "a", 64)), None);
        assert_eq!(difference(&ds(2, "a", 64), &ds(4, "b", 96)), None);
        let mistyped = difference(&ds(2, "a", 64), &ds(2, "b", 64));
        assert_eq!(mistyped.as_deref(), Some("lacks root key 7, and has another root key 7"));
    }
}
