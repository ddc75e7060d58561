//! Every version of every zone. Servers give out the latest, and the laws look back at the others.

use std::collections::BTreeMap;

use super::build::Builder;
use super::{Registry, Signer, Zone};
use crate::dns::{FOREVER, Name, Time};
use crate::scenario::Change;

pub(crate) struct Version {
    pub(crate) zone: Zone,
    pub(crate) since: Time,
    pub(crate) until: Time,
}

pub(crate) struct History {
    pub(crate) registry: Registry,
    versions: BTreeMap<Name, Vec<Version>>,
    published_at: Time,
}

impl History {
    /// What `registry` holds has always been so.
    pub(crate) fn new(registry: Registry, signer: &mut Signer) -> Self {
        let mut history = Self { registry, versions: BTreeMap::new(), published_at: 0 };
        history.publish(0, signer);
        history
    }

    /// Oldest first.
    pub(crate) fn versions(&self, apex: &Name) -> &[Version] {
        &self.versions[apex]
    }

    pub(crate) fn latest(&self, apex: &Name) -> &Zone {
        &self.versions(apex).last().expect("a zone is published as it is made").zone
    }

    /// Takes the steps of rollovers and signings that have come due by `now`.
    pub(crate) fn advance(&mut self, now: Time, signer: &mut Signer) {
        while let due = self.registry.next_planned(self.published_at)
            && due <= now
        {
            self.publish(due, signer);
        }
    }

    pub(crate) fn apply(
        &mut self,
        change: &Change,
        now: Time,
        signer: &mut Signer,
    ) -> Result<(), &'static str> {
        self.registry.apply(change, now)?;
        self.publish(now, signer);
        Ok(())
    }

    fn publish(&mut self, now: Time, signer: &mut Signer) {
        let mut builder = Builder { registry: &self.registry, keyring: &mut signer.keyring, now };
        for (apex, registration) in &self.registry.zones {
            let zone = builder.build(registration);
            let versions = self.versions.entry(apex.clone()).or_default();
            match versions.last_mut() {
                Some(latest) if latest.zone == zone => continue,
                Some(latest) => latest.until = now,
                None => {}
            }
            versions.push(Version { zone, since: now, until: FOREVER });
        }
        self.published_at = now;
    }
}
