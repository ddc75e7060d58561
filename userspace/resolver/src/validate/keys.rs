//! The chain of trust: from an anchor, through DS records, to a zone's keys (RFC 4035 §5.2).

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::{Dnskey, Ds, Material};

use super::signature::is_too_short;
use crate::budget::Work;
use crate::cache::Weigh;
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::lookup::{Mode, Task};
use crate::names;
use crate::rrset::Rrset;
use crate::step::{Outcome, Question, Security, Step};

/// What the parent, or an anchor, says of a name.
#[derive(Clone, Debug)]
pub(crate) enum Link {
    /// A zone whose key set one of these must sign.
    Signed(Arc<[Material]>),
    Insecure(Option<Failure>),
    NotAZone,
}

impl Weigh for Link {
    fn weight(&self) -> usize {
        match self {
            Self::Signed(materials) => materials.len() * (size_of::<Material>() + 80),
            Self::Insecure(reason) => reason.as_ref().map_or(0, Weigh::weight),
            Self::NotAZone => 0,
        }
    }
}

impl Link {
    /// RFC 6840 §5.2: a zone that we have no means to validate is treated as unsigned.
    fn through(zone: &Name, mut materials: Vec<Material>) -> Self {
        let insecure = |code, what| {
            Self::Insecure(Some(Failure::new(code, format!("{zone} uses an unsupported {what}"))))
        };
        materials.retain(|material| Dnskey::is_supported(material.algorithm()));
        if materials.is_empty() {
            return insecure(Code::UnsupportedAlgorithm, "algorithm");
        }
        materials.retain(
            |material| !matches!(material, Material::Digest(ds) if ds.expected_len().is_none()),
        );
        if materials.is_empty() {
            insecure(Code::UnsupportedDigest, "digest")
        } else {
            Self::Signed(materials.into())
        }
    }

    fn from_ds_step(zone: &Name, step: &Step) -> Self {
        match (&step.security, &step.outcome) {
            (Security::Insecure(reason), _) => Self::Insecure(reason.clone()),
            (_, Outcome::NoDataAtCut) => Self::Insecure(None),
            (_, Outcome::Data) => {
                let records = step.answer.iter().flat_map(|rrset| &rrset.data);
                let mut all: Vec<Ds> = records.filter_map(|data| Ds::from_rdata(data)).collect();
                // RFC 4509 §3: SHA-1 does not count beside a better digest.
                let is_better = |ds: &Ds| {
                    ds.digest_type != Ds::SHA1
                        && ds.expected_len().is_some()
                        && Dnskey::is_supported(ds.algorithm)
                };
                if all.iter().any(is_better) {
                    all.retain(is_better);
                }
                Self::through(zone, all.into_iter().map(Material::Digest).collect())
            }
            _ => Self::NotAZone,
        }
    }
}

pub(super) enum Keys {
    Secure(ZoneKeys),
    Insecure(Option<Failure>),
}

/// Keys that may sign for a zone, each with its tag.
pub(super) struct ZoneKeys {
    pub(super) zone: Name,
    pub(super) keys: Vec<(u16, Dnskey)>,
}

impl ZoneKeys {
    /// A revoked key signs nothing but its own revocation (RFC 5011 §2.1).
    fn of(rrset: &Rrset) -> Self {
        let keys = rrset.data.iter().filter_map(|data| Dnskey::from_rdata(data));
        let keys = keys.filter(|key| key.has(Dnskey::ZONE) && !key.has(Dnskey::REVOKE));
        Self { zone: rrset.name.clone(), keys: keys.map(|key| (key.key_tag(), key)).collect() }
    }
}

fn key_set<'a>(zone: &Name, step: &'a Step) -> Result<&'a Rrset> {
    let rrset = step.answer.first().filter(|rrset| rrset.record_type == RecordType::DNSKEY);
    rrset
        .map(Arc::as_ref)
        .ok_or_else(|| Failure::new(Code::DnskeyMissing, format!("{zone} has no DNSKEY")))
}

impl Task<'_> {
    /// The validated keys of `zone`, or `None` if the name is no zone at all.
    pub(super) async fn keys_of(&mut self, zone: &Name) -> Result<Option<Keys>> {
        Ok(Some(match self.link(zone).await? {
            Link::NotAZone => return Ok(None),
            Link::Insecure(reason) => Keys::Insecure(reason),
            Link::Signed(_) => {
                let step =
                    self.step(&Question::new(zone, RecordType::DNSKEY), Mode::Checked).await?;
                match &step.security {
                    Security::Secure => Keys::Secure(ZoneKeys::of(key_set(zone, &step)?)),
                    Security::Insecure(reason) => Keys::Insecure(reason.clone()),
                }
            }
        }))
    }

    /// Of the keys in a zone's own unvalidated DNSKEY answer, those that its parent or anchor names.
    pub(super) async fn keys_vouched_for(
        &mut self,
        zone: &Name,
        step: &Step,
    ) -> Result<Option<Keys>> {
        let materials = match self.link(zone).await? {
            Link::NotAZone => return Ok(None),
            Link::Insecure(reason) => return Ok(Some(Keys::Insecure(reason))),
            Link::Signed(materials) => materials,
        };
        let mut keys = Vec::new();
        for (tag, key) in ZoneKeys::of(key_set(zone, step)?).keys {
            for material in materials.iter().filter(|material| material.key_tag() == tag) {
                self.budget.spend(Work::KeyDigest)?;
                let is_named = match material {
                    Material::Key(anchored) => *anchored == key,
                    Material::Digest(ds) => ds.covers(zone, &key),
                };
                if is_named {
                    keys.push((tag, key));
                    break;
                }
            }
        }
        if keys.is_empty() {
            let text = format!("no DNSKEY of {zone} matches its DS record or trust anchor");
            return Err(Failure::new(Code::DnskeyMissing, text));
        }
        if keys.iter().all(|(_, key)| is_too_short(key)) {
            let text = format!("{zone} uses an RSA key of under 1,024 bits");
            return Ok(Some(Keys::Insecure(Some(Failure::new(Code::UnsupportedAlgorithm, text)))));
        }
        Ok(Some(Keys::Secure(ZoneKeys { zone: zone.clone(), keys })))
    }

    /// Unsigned data is acceptable only below an unsigned delegation. Looks for one from `start`,
    /// which is a zone, down to `name`: one server can hold both sides of a cut and never show it.
    pub(super) async fn find_unsigned_zone(
        &mut self,
        start: &Name,
        name: &Name,
    ) -> Result<Option<Security>> {
        for labels in names::depth(start)..=names::depth(name) {
            if let Link::Insecure(reason) = self.link(&name.trim_to(labels)).await? {
                return Ok(Some(Security::Insecure(reason)));
            }
        }
        Ok(None)
    }

    /// A stale signature on the parent's SOA is common, and must not take its unsigned children
    /// down: the proof that there is no DS stands without the SOA.
    async fn ds_step(&mut self, question: &Question) -> Result<Arc<Step>> {
        let failure = match self.step(question, Mode::Checked).await {
            Err(failure) if failure.code == Code::Bogus && !failure.exhausted => failure,
            result => return result,
        };
        let mut step = Arc::unwrap_or_clone(self.step(question, Mode::Unchecked).await?);
        step.soa().ok_or_else(|| failure.clone())?;
        step.authority.retain(|rrset| rrset.is_denial());
        self.validate(question, step, &Name::root()).await.map(Arc::new).or(Err(failure))
    }

    /// Boxed, because validating a referral's DS comes back here for the parent.
    fn link<'a>(&'a mut self, name: &'a Name) -> BoxFuture<'a, Result<Link>> {
        async move {
            let (trust, caches, now) = (&self.view.trust, &self.view.caches, Now::read());
            if trust.anchor_over(name) == Some(name) {
                let trusted: Vec<_> =
                    trust.anchors.trusted(name).map(|anchor| anchor.material.clone()).collect();
                let text =
                    format!("no trust anchor of {name} is left; see `rootsentry ctl status`");
                let none_left = Failure::new(Code::DnskeyMissing, text);
                return if trusted.is_empty() {
                    Err(none_left)
                } else {
                    Ok(Link::through(name, trusted))
                };
            }
            if let Some(link) = caches.links.get(name, now) {
                return Ok(link);
            }
            let question = Question::new(name, RecordType::DS);
            let referral =
                caches.delegations.get(name, now).and_then(|delegation| delegation.ds.clone());
            let from_referral = match referral.filter(|(_, step)| step.lifetime.is_live(now)) {
                Some((parent, step)) => self.validate(&question, step, &parent).await.ok(),
                None => None,
            };
            let step = match from_referral {
                Some(step) => Arc::new(step),
                None => self.ds_step(&question).await?,
            };
            let link = Link::from_ds_step(name, &step);
            caches.links.insert(name.clone(), link.clone(), step.lifetime);
            Ok(link)
        }
        .boxed()
    }
}
