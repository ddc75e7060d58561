//! NSEC and NSEC3 chains (RFC 4034 §4, RFC 5155 §7.1).

use std::collections::BTreeMap;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY as SHA1, digest};

use super::Zone;
use crate::dns::{Name, Rrset, Type};
use crate::scenario::Nsec3Params;

const HASH_SHA1: u8 = 1;

impl Zone {
    /// The record that matches or covers `name`. `None` if the zone is not signed.
    pub(crate) fn denial_for(&self, name: &Name) -> Option<&Rrset> {
        let place = match self.spec.nsec3 {
            Some(params) => hash(name, &params.salt(), params.iterations),
            None => name.sort_key().into(),
        };
        let before = self.denial_chain.range(..=place).next_back();
        before.or(self.denial_chain.last_key_value()).map(|(_, rrset)| rrset)
    }

    /// A record that spans nothing but `name`, and lists none of its data. Some load balancers
    /// make these, not knowing what other types the name has.
    pub(crate) fn spot_proof(&self, name: &Name) -> Rrset {
        let ttl = self.spec.ttls.nsec;
        let Some(params) = self.spec.nsec3 else {
            // The next name is `\000.name` (RFC 4471 §3.1.2).
            let bitmap = type_bitmap([Type::RRSIG, Type::NSEC].into_iter());
            return Rrset::single(
                name,
                Type::NSEC,
                ttl,
                [vec![1, 0], name.wire(), bitmap].concat(),
            );
        };
        let hash = hash(name, &params.salt(), params.iterations);
        let next = successor(hash.clone());
        let bitmap = type_bitmap([Type::RRSIG].into_iter());
        let rdata = [params.rdata(false), vec![next.len() as u8], next, bitmap].concat();
        Rrset::single(&self.apex().child(&base32hex(&hash)), Type::NSEC3, ttl, rdata)
    }

    pub(super) fn add_denial_chain(&mut self) {
        match self.spec.nsec3 {
            Some(params) => self.add_nsec3_chain(params),
            None => self.add_nsec_chain(),
        }
    }

    fn add_nsec_chain(&mut self) {
        let owners = self.nodes.iter().filter(|(_, node)| !node.is_empty());
        let owners: Vec<Name> = owners.map(|(owner, _)| owner.clone()).collect();
        for (owner, next) in owners.iter().zip(owners.iter().cycle().skip(1)) {
            let types = self.nodes[owner].keys().copied().chain([Type::RRSIG, Type::NSEC]);
            let rdata = [next.wire(), type_bitmap(types)].concat();
            let nsec = Rrset::single(owner, Type::NSEC, self.spec.ttls.nsec, rdata);
            self.denial_chain.insert(owner.sort_key().into(), nsec.clone());
            self.insert(nsec);
        }
    }

    fn add_nsec3_chain(&mut self, params: Nsec3Params) {
        let ttl = self.spec.ttls.nsec;
        self.insert(Rrset::single(self.apex(), Type::NSEC3PARAM, ttl, params.rdata(false)));
        let mut bitmaps = BTreeMap::new();
        for (owner, node) in &self.nodes {
            let is_unsigned_cut = self.is_unsigned_cut(owner);
            if !(is_unsigned_cut && params.opt_out) {
                let rrsig = (!node.is_empty() && !is_unsigned_cut).then_some(Type::RRSIG);
                let bitmap = type_bitmap(node.keys().copied().chain(rrsig));
                bitmaps.insert(hash(owner, &params.salt(), params.iterations), bitmap);
            }
        }
        for ((hash, bitmap), next) in bitmaps.iter().zip(bitmaps.keys().cycle().skip(1)) {
            let rdata =
                [&*params.rdata(params.opt_out), &[next.len() as u8], next, bitmap].concat();
            let owner = self.apex().child(&base32hex(hash));
            self.denial_chain.insert(hash.clone(), Rrset::single(&owner, Type::NSEC3, ttl, rdata));
        }
    }
}

impl Nsec3Params {
    fn salt(self) -> Vec<u8> {
        (0..self.salt_len).collect()
    }

    /// The fields that NSEC3 and NSEC3PARAM begin with.
    fn rdata(self, opt_out: bool) -> Vec<u8> {
        let iterations = self.iterations.to_be_bytes();
        [&[HASH_SHA1, opt_out.into()][..], &iterations, &[self.salt_len], &self.salt()].concat()
    }
}

/// RFC 5155 §5.
fn hash(name: &Name, salt: &[u8], iterations: u16) -> Vec<u8> {
    (0..=iterations)
        .fold(name.wire(), |data, _| digest(&SHA1, &[&data, salt].concat()).as_ref().into())
}

fn successor(mut hash: Vec<u8>) -> Vec<u8> {
    for byte in hash.iter_mut().rev() {
        *byte = byte.wrapping_add(1);
        if *byte != 0 {
            break;
        }
    }
    hash
}

/// RFC 4648 §7, for whole groups of five bytes.
fn base32hex(bytes: &[u8]) -> String {
    let digits = bytes.chunks(5).flat_map(|group| {
        let bits = group.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        (0..8).rev().map(move |place| (bits >> (5 * place)) as u32 % 32)
    });
    digits.filter_map(|digit| char::from_digit(digit, 32)).collect()
}

/// RFC 4034 §4.1.2. All of our types fit in the first window.
fn type_bitmap(types: impl Iterator<Item = Type>) -> Vec<u8> {
    let mut bits = Vec::new();
    for Type(number) in types {
        let byte = usize::from(number / 8);
        bits.resize(bits.len().max(byte + 1), 0);
        bits[byte] |= 0x80 >> (number % 8);
    }
    if bits.is_empty() { bits } else { [vec![0, bits.len() as u8], bits].concat() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_hashes_as_in_rfc_5155() {
        let hash = hash(&"a.example.".parse().unwrap(), &[0xaa, 0xbb, 0xcc, 0xdd], 12);
        assert_eq!(base32hex(&hash), "35mthgpgcu1qg68fab165klnsnk3dpvl");
    }

    #[test]
    fn types_are_listed_as_in_rfc_4034() {
        let types = [Type::A, Type::MX, Type::RRSIG, Type::NSEC];
        assert_eq!(type_bitmap(types.into_iter()), [0, 6, 0x40, 0x01, 0, 0, 0, 0x03]);
    }
}
