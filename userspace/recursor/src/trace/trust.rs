//! The links of the chain of trust, as events.

use std::collections::BTreeSet;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{Cut, Outcome, Proven, Security, Step, Trust};
use rootsentry_sentinel::message::be16;

use super::text::{self, list};
use super::{Event, Kind, Tracer};
use crate::context::Context;

/// Where an RRSIG record has its key's tag (RFC 4034 §3.1).
const RRSIG_KEY_TAG: usize = 16;

impl Tracer {
    fn link(&self, kind: Kind, zone: &Name, key_tags: Vec<u16>, text: String) {
        self.add(Event { key_tags, ..Event::new(kind, zone, None, text) });
    }

    pub(crate) fn anchor(&self, zone: &Name, trust: &Trust) {
        let tags = sorted(trust.anchors.trusted(zone).map(|anchor| anchor.key_tag()));
        let text = format!("trusted: {}", keys(&tags));
        self.link(Kind::Anchor, zone, tags, text);
    }

    /// `cut` is what the answer `ds` says.
    pub(crate) fn cut(&self, ds: &Proven, cut: &Cut) {
        let step = ds.step();
        let (zone, parent) = (&step.question().name, text::zone(ds.zone()));
        let tags = tags_in(step);
        let (kind, text) = match cut {
            Cut::Signed(_) => (Kind::Ds, format!("{parent} vouches for {}", keys(&tags))),
            Cut::Insecure(_) if *step.outcome() == Outcome::Data && ds.is_secure() => {
                (Kind::Insecure, "no DS record has an algorithm and digest that we support".into())
            }
            Cut::Insecure(insecure) if insecure.is_delegation() => {
                (Kind::Insecure, format!("{parent} proves that this delegation has no DS record"))
            }
            Cut::Insecure(_) => {
                (Kind::Insecure, format!("{parent} leaves room for an unsigned delegation here"))
            }
            Cut::None(_) => return,
        };
        self.link(kind, zone, tags, text);
    }

    /// For a DNSKEY set that has been validated.
    pub(crate) fn keys(&self, step: &Step) {
        let tags = tags_in(step);
        let text = format!("accepted {}; signed with {}", keys(&tags), keys(&signers(step)));
        self.link(Kind::Dnskey, &step.question().name, tags, text);
    }

    pub(crate) fn verdict(&self, proven: &Proven, context: &Context) {
        let step = proven.step();
        let (kind, text) = match proven.security() {
            Security::Secure => {
                let zone = text::zone(proven.zone());
                (Kind::Secure, format!("signed with {} of {zone}", keys(&signers(step))))
            }
            Security::Insecure(Some(reason)) => (Kind::Insecure, reason.to_string()),
            Security::Insecure(None) => (Kind::Insecure, why_insecure(step, context)),
        };
        self.about(step.question(), kind, text);
    }
}

fn why_insecure(step: &Step, context: &Context) -> String {
    let Context { settings, trust, configured_trust, .. } = context;
    let holder = step.question().holder();
    if !settings.validate {
        return "not validated, because of --no-validation".into();
    }
    if trust.anchor_over(&holder).is_some() {
        return "it lies below an insecure delegation".into();
    }
    let exemptions = trust.insecure.iter().filter(|domain| domain.zone_of(&holder));
    match exemptions.max_by_key(|domain| domain.len()) {
        Some(domain) if configured_trust.insecure.contains(domain) => {
            format!("not validated, because of --insecure {}", domain.to_ascii())
        }
        Some(domain) => format!("not validated, because {} is for private use", domain.to_ascii()),
        None => "not validated, because no trust anchor is above it".into(),
    }
}

fn tags_in(step: &Step) -> Vec<u16> {
    sorted(step.answer().iter().flat_map(|rrset| {
        rrset.data.iter().filter_map(|data| text::key_tag(rrset.record_type, data))
    }))
}

fn signers(step: &Step) -> Vec<u16> {
    let rrsets = step.answer().iter().chain(step.authority());
    sorted(rrsets.flat_map(|rrset| &rrset.signatures).filter_map(|data| be16(data, RRSIG_KEY_TAG)))
}

fn sorted(tags: impl Iterator<Item = u16>) -> Vec<u16> {
    tags.collect::<BTreeSet<_>>().into_iter().collect()
}

fn keys(tags: &[u16]) -> String {
    match tags {
        [] => "no key".into(),
        [tag] => format!("key {tag}"),
        _ => format!("keys {}", list(tags)),
    }
}
