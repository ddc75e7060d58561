//! The anchor set: an immutable snapshot, and the pointer through which readers find it.

use std::sync::Arc;

use arc_swap::ArcSwap;
use hickory_proto::rr::Name;
use rootsentry_common::TagSet;

use crate::{Anchor, Material, Summary};

/// The set in force. `load` takes no lock, and a writer replaces the whole snapshot.
pub type LiveAnchors = Arc<ArcSwap<AnchorSet>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnchorSet {
    anchors: Vec<Anchor>,
    root_tags: TagSet,
}

impl AnchorSet {
    pub fn anchors(&self) -> &[Anchor] {
        &self.anchors
    }

    /// The tags of the trusted root keys, which are what the sentinel reports. RFC 8509 §2.2
    /// asks about key-signing keys, so a zone-signing key is never among them.
    #[inline]
    pub fn root_tags(&self) -> &TagSet {
        &self.root_tags
    }

    pub fn trusted<'a>(&'a self, zone: &'a Name) -> impl Iterator<Item = &'a Anchor> {
        self.anchors.iter().filter(move |anchor| anchor.is_trusted() && anchor.zone == *zone)
    }

    /// The anchored zones, each once.
    pub fn zones(&self) -> Vec<Name> {
        let mut zones: Vec<Name> = self.anchors.iter().map(|anchor| anchor.zone.clone()).collect();
        zones.dedup();
        zones
    }

    /// One entry a key. Digests of one key in several algorithms are all kept, but shown once.
    pub fn summaries(&self) -> Vec<Summary> {
        let mut shown: Vec<&Anchor> = self.anchors.iter().collect();
        shown.dedup_by(|a, b| match (&a.material, &b.material) {
            (Material::Digest(x), Material::Digest(y)) => {
                (&a.zone, a.state, x.key_tag, x.algorithm)
                    == (&b.zone, b.state, y.key_tag, y.algorithm)
                    && x.digest_type != y.digest_type
            }
            _ => false,
        });
        shown.into_iter().map(Anchor::summary).collect()
    }

    /// Narrows [`Self::root_tags`] to the keys that `is_usable`.
    pub(crate) fn reporting_only(self, is_usable: impl Fn(&Anchor) -> bool) -> Self {
        let root_tags = root_tags(self.anchors.iter().filter(|anchor| is_usable(anchor)));
        Self { root_tags, ..self }
    }

    pub fn into_live(self) -> LiveAnchors {
        Arc::new(ArcSwap::from_pointee(self))
    }
}

impl FromIterator<Anchor> for AnchorSet {
    /// Merges records of the same key, a DS with its DNSKEY too. A revocation outranks all else.
    fn from_iter<I: IntoIterator<Item = Anchor>>(records: I) -> Self {
        let mut records: Vec<Anchor> = records.into_iter().collect();
        // Keys come first, so that every digest finds its key already there.
        records.sort_by_key(|record| matches!(record.material, Material::Digest(_)));
        let mut anchors: Vec<(u16, Anchor)> = Vec::new();
        for record in records {
            let tag = match &record.material {
                Material::Key(key) => key.unrevoked().key_tag(),
                Material::Digest(ds) => ds.key_tag,
            };
            let twin =
                anchors.iter_mut().find(|(t, known)| *t == tag && known.is_same_key(&record));
            match (twin, &record.material) {
                (None, _) => anchors.push((tag, record)),
                (Some((_, known)), _) if known.state >= record.state => {}
                (Some((_, known)), Material::Key(_)) => *known = record,
                (Some((_, known)), Material::Digest(_)) => {
                    *known = Anchor { material: known.material.clone(), ..record };
                }
            }
        }
        let mut anchors: Vec<Anchor> = anchors.into_iter().map(|(_, anchor)| anchor).collect();
        anchors.sort_by_cached_key(|anchor| (anchor.zone.clone(), anchor.key_tag()));
        Self { root_tags: root_tags(anchors.iter()), anchors }
    }
}

fn root_tags<'a>(anchors: impl Iterator<Item = &'a Anchor>) -> TagSet {
    let reported = anchors.filter(|anchor| {
        anchor.is_trusted() && anchor.zone.is_root() && !anchor.is_zone_signing_key()
    });
    reported.map(Anchor::key_tag).collect()
}
