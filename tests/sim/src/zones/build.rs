//! Builds a zone from what the registry says of it and of its children.

use super::keys::{Dnskey, Keyring, Role};
use super::{Registration, Registry, Zone};
use crate::dns::{Name, Rrset, Time, Type};
use crate::scenario::SpareKey;

pub(super) struct Builder<'a> {
    pub(super) registry: &'a Registry,
    pub(super) keyring: &'a mut Keyring,
    pub(super) now: Time,
}

impl Builder<'_> {
    pub(super) fn build(&mut self, own: &Registration) -> Zone {
        let registry = self.registry;
        let is_ours = |name: &Name| {
            registry.closest(name).is_some_and(|closest| closest.spec.apex == own.spec.apex)
        };
        let mut zone = Zone {
            spec: own.spec.clone(),
            signing_generation: own.is_signed.then(|| own.signing_generation(self.now)),
            nodes: Default::default(),
            glue: Vec::new(),
            denial_chain: Default::default(),
        };
        zone.insert(soa(own));
        zone.insert(name_servers(own, own.spec.ttls.ns));
        for rrset in registry.rrsets.values().filter(|rrset| is_ours(&rrset.owner)) {
            zone.insert(rrset.clone());
        }
        for (apex, child) in &registry.zones {
            if !apex.is_root() && is_ours(&apex.parent()) && !child.is_withdrawn() {
                self.delegate(&mut zone, child);
            }
        }
        if own.is_signed {
            zone.insert(self.dnskeys(own));
            zone.add_denial_chain();
        }
        zone
    }

    fn delegate(&mut self, parent: &mut Zone, child: &Registration) {
        let ttl = child.spec.ttls.delegation;
        parent.insert(name_servers(child, ttl));
        for (host, address) in child.hosts().filter(|(host, _)| child.has_glue_for(host)) {
            parent.glue.push(Rrset::single(&host, Type::A, ttl, address.octets().into()));
        }
        if child.ds_at <= self.now {
            parent.insert(self.ds(child));
        }
    }

    fn published(&mut self, zone: &Registration, role: Role) -> Vec<Dnskey> {
        let key = |generation| self.keyring.key(&zone.spec.apex, role, generation).dnskey.clone();
        let mut keys: Vec<Dnskey> = zone.published_generations(self.now).map(key).collect();
        keys.dedup_by_key(|key| key.rdata());
        keys
    }

    fn dnskeys(&mut self, zone: &Registration) -> Rrset {
        let mut keys = self.published(zone, Role::KeySigning);
        keys.extend(self.published(zone, Role::ZoneSigning));
        keys.extend((zone.spec.spare_key == Some(SpareKey::Rsa768)).then(Dnskey::rsa768));
        let rdatas = keys.iter().map(Dnskey::rdata).collect();
        let ttl = zone.spec.ttls.dnskey;
        Rrset { owner: zone.spec.apex.clone(), rtype: Type::DNSKEY, ttl, rdatas }
    }

    fn ds(&mut self, zone: &Registration) -> Rrset {
        let apex = &zone.spec.apex;
        let mut keys = self.published(zone, Role::KeySigning);
        keys.extend(zone.spec.spare_key.map(|spare| match spare {
            SpareKey::Standby => self.keyring.key(apex, Role::Standby, 0).dnskey.clone(),
            SpareKey::Rsa768 => Dnskey::rsa768(),
        }));
        let rdatas = keys.iter().map(|key| key.ds_rdata(apex)).collect();
        Rrset { owner: apex.clone(), rtype: Type::DS, ttl: zone.spec.ttls.ds, rdatas }
    }
}

fn name_servers(zone: &Registration, ttl: u32) -> Rrset {
    let rdatas = zone.hosts().map(|(host, _)| host.wire()).collect();
    Rrset { owner: zone.spec.apex.clone(), rtype: Type::NS, ttl, rdatas }
}

fn soa(zone: &Registration) -> Rrset {
    const SERIAL: u32 = 1;
    const REFRESH: u32 = 7200;
    const RETRY: u32 = 900;
    const EXPIRE: u32 = 604_800;
    let apex = &zone.spec.apex;
    let mut rdata = [apex.child("primary").wire(), apex.child("hostmaster").wire()].concat();
    let numbers = [SERIAL, REFRESH, RETRY, EXPIRE, zone.spec.ttls.minimum];
    rdata.extend(numbers.map(u32::to_be_bytes).as_flattened());
    Rrset::single(apex, Type::SOA, zone.spec.ttls.soa, rdata)
}
