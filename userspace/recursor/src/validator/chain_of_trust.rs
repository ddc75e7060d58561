//! The chain of trust: from an anchor, through DS records, to a zone's keys (RFC 4035 §5.2).

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{
    self as dnssec, Cut, ExtendedError, InfoCode, Insecure, Now, Proven, Question, WireName,
    ZoneKeys, names,
};

use super::Validator;
use crate::budget::MAX_DEPTH;
use crate::cache::{Fetch, Purpose};
use crate::failure::{Failure, Result};
use crate::name_key::NameKey;

impl Validator<'_> {
    pub(super) fn known_keys(&self, zone: &Name) -> Option<Arc<ZoneKeys>> {
        let now = self.context.now();
        recall(&self.keys, zone).or_else(|| {
            let keys = self.context.caches.proven.keys.get(WireName::of(zone).bytes(), now)?;
            self.request.takes_as_fresh(keys.lifetime(), now).then_some(keys)
        })
    }

    pub(super) fn remember_keys(&mut self, zone: &Name, keys: ZoneKeys) {
        let keys = Arc::new(keys);
        self.context.caches.proven.keys.insert(
            NameKey::of(zone),
            Arc::clone(&keys),
            keys.lifetime(),
        );
        self.keys.push((zone.clone(), keys));
    }

    /// For a zone that is known to be signed. Boxed, because validation recurses here.
    pub(super) fn fetch_keys<'b>(
        &'b mut self,
        zone: &'b Name,
    ) -> BoxFuture<'b, Result<Arc<ZoneKeys>>> {
        async move {
            self.fetch(&Question::new(zone, RecordType::DNSKEY), Purpose::Keys, self.context.now())
                .await?;
            self.known_keys(zone).ok_or_else(|| no_keys(zone))
        }
        .boxed()
    }

    /// The first name from `top` down to `bottom` that is provably Insecure.
    pub(super) async fn find_insecure(
        &mut self,
        top: &Name,
        bottom: &Name,
    ) -> Result<Option<Arc<Insecure>>> {
        for labels in names::depth(top)..=names::depth(bottom) {
            if let Cut::Insecure(insecure) = self.cut(&names::ancestor(bottom, labels)).await? {
                return Ok(Some(insecure));
            }
        }
        Ok(None)
    }

    pub(super) fn known_cut(&self, name: &Name, now: Now) -> Option<Cut> {
        recall(&self.cuts, name).or_else(|| {
            let cut = self.context.caches.proven.cuts.get(WireName::of(name).bytes(), now)?;
            self.request.takes_as_fresh(cut.lifetime(), now).then_some(cut)
        })
    }

    /// What an anchor or the parent says of `name`.
    pub(super) async fn cut(&mut self, name: &Name) -> Result<Cut> {
        let now = self.context.now();
        match self.known_cut(name, now) {
            Some(cut) => Ok(cut),
            None => self.learn_cut(name, now).await,
        }
    }

    /// Boxed, because validation recurses here. It does so only for names further up, so it cannot
    /// come round in a circle.
    fn learn_cut<'b>(&'b mut self, name: &'b Name, now: Now) -> BoxFuture<'b, Result<Cut>> {
        async move {
            if let Some(anchored) = self.context.trust.cut_at(name, now) {
                self.context.trace(|tracer| tracer.anchor(name, &self.context.trust));
                return Ok(anchored?);
            }
            if self.depth == MAX_DEPTH {
                return Err(Failure::too_many("nested lookups"));
            }
            self.depth += 1;
            let cut = self.find_cut(name).await;
            self.depth -= 1;
            let cut = cut?;
            self.context.caches.proven.cuts.insert(NameKey::of(name), cut.clone(), cut.lifetime());
            self.cuts.push((name.clone(), cut.clone()));
            Ok(cut)
        }
        .boxed()
    }

    async fn find_cut(&mut self, name: &Name) -> Result<Cut> {
        let parent = names::parent(name);
        let Some(anchor) = self.context.trust.anchor_over(&parent) else {
            return Ok(Cut::None(self.context.now().lasting(0)));
        };
        // An unsigned zone is never asked for a DS: it could prove nothing, and may well fail.
        if let Some(above) = self.iteration.closest_known_delegation(&parent, self.context.now())
            && anchor.zone_of(&above.zone)
            && let insecure @ Cut::Insecure(_) = self.cut(&above.zone).await?
        {
            return Ok(insecure);
        }
        match self.ds(name).await {
            Ok(ds) => {
                let cut = Cut::from_ds(&ds);
                self.context.trace(|tracer| tracer.cut(&ds, &cut));
                Ok(cut)
            }
            // No referral need have shown the zone that failed to answer, so it may be unsigned too.
            Err(failure) if failure.kind.is_want_of_an_answer() => {
                self.find_insecure(anchor, &parent).await?.map(Cut::Insecure).ok_or(failure)
            }
            Err(failure) => Err(failure),
        }
    }

    async fn ds(&mut self, name: &Name) -> Result<Arc<Proven>> {
        let fetch = Fetch { question: Question::new(name, RecordType::DS), purpose: Purpose::Cut };
        let now = self.context.now();
        if let Some(failure) = self.context.caches.failures.get(&fetch, now) {
            return Err(failure);
        }
        if let Some(ds) = self.ds_from_referral(name).await {
            return Ok(ds.into());
        }
        if let Some(ds) =
            super::cached(self.context, self.request, &fetch.question, &mut self.budget, now)
        {
            return Ok(ds);
        }
        Ok(self.fetch(&fetch.question, Purpose::Cut, self.context.now()).await?.swap_remove(0))
    }

    /// The DS records, or the proof of none, that came with the referral. They have a TTL of their
    /// own, which may end long before the delegation's.
    async fn ds_from_referral(&mut self, zone: &Name) -> Option<Proven> {
        let zone = &NameKey::of(zone);
        let delegation = self.iteration.delegation(zone.bytes(), self.context.now())?;
        let referral = delegation.referral.as_ref()?;
        let ds = self.validate(&referral.ds, &referral.parent).await.ok()?.proven;
        let is_usable = self.request.takes_as_fresh(ds.step().lifetime(), self.context.now())
            || self
                .iteration
                .fresh_delegation(zone.bytes())
                .is_some_and(|own| Arc::ptr_eq(&own, &delegation));
        is_usable.then_some(ds)
    }
}

fn recall<T: Clone>(fetched: &[(Name, T)], name: &Name) -> Option<T> {
    fetched.iter().rfind(|(known, _)| known == name).map(|(_, value)| value.clone())
}

pub(super) fn no_keys(zone: &Name) -> Failure {
    let text = format!("{zone} has no DNSKEY");
    dnssec::Error::Bogus(ExtendedError::new(InfoCode::DnskeyMissing, text)).into()
}
