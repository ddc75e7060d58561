//! Anchors that are trusted, and probably should not be.

use jiff::{SignedDuration, Timestamp};

use crate::{Anchor, State};

const YEAR: SignedDuration = SignedDuration::from_hours(365 * 24);

/// A warning for each trusted zone-signing key.
pub fn zone_signing_keys(anchors: &[Anchor]) -> impl Iterator<Item = String> {
    anchors.iter().filter(|anchor| anchor.is_trusted() && anchor.is_zone_signing_key()).map(|key| {
        let remedy = if key.yields_to_any(anchors) {
            "remove it, and keep only key-signing keys"
        } else {
            "anchor the zone's key-signing key (flags 257) instead"
        };
        format!(
            "key {} of {} is a zone-signing key, which the sentinel never reports; {remedy}",
            key.key_tag(),
            key.zone
        )
    })
}

/// A warning for each key that its zone has not published for a year. RFC 5011 trusts it for ever.
pub fn long_missing(anchors: &[Anchor], now: Timestamp) -> impl Iterator<Item = String> {
    anchors.iter().filter(|anchor| anchor.state == State::Missing).filter_map(move |key| {
        let since = key.since.filter(|since| now.duration_since(*since) >= YEAR)?;
        Some(format!(
            "key {} has been missing from {} since {}, over a year, and is still trusted; \
             if it is retired, remove it from the anchors",
            key.key_tag(),
            key.zone,
            since.strftime("%F")
        ))
    })
}
