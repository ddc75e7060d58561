//! The fields of DS and DNSKEY records, which every format spells alike.

use std::str::FromStr;

use data_encoding::{BASE64, HEXUPPER_PERMISSIVE};
use hickory_proto::rr::Name;

use super::text::excerpt;
use crate::{Dnskey, Ds, Material};

/// Reads a domain name, with or without its final dot, and makes it lower case.
pub fn zone_name(text: &str) -> Result<Name, String> {
    let name = Name::from_ascii(text).ok().filter(|_| !text.is_empty());
    let mut name = name.ok_or_else(|| format!("{} is not a domain name", excerpt(text)))?;
    name.set_fqdn(true);
    Ok(name.to_lowercase())
}

pub(crate) fn number<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| format!("{} is not a valid {what}", excerpt(text)))
}

/// A number, or one of the mnemonics of RFC 4034 appendix A.1 and its successors.
fn algorithm(text: &str) -> Result<u8, String> {
    match text.to_ascii_uppercase().replace('-', "").as_str() {
        "RSASHA1" => Ok(5),
        "RSASHA1NSEC3SHA1" | "NSEC3RSASHA1" => Ok(7),
        "RSASHA256" => Ok(8),
        "RSASHA512" => Ok(10),
        "ECDSAP256SHA256" => Ok(13),
        "ECDSAP384SHA384" => Ok(14),
        "ED25519" => Ok(15),
        "ED448" => Ok(16),
        _ => number(text, "algorithm"),
    }
}

fn joined(parts: &[&str]) -> Vec<u8> {
    parts.iter().flat_map(|part| part.bytes()).filter(|byte| !byte.is_ascii_whitespace()).collect()
}

pub(crate) fn ds(fields: &[&str]) -> Result<Material, String> {
    let [key_tag, algorithm_field, digest_type, digest @ ..] = fields else {
        return Err("a DS needs a key tag, an algorithm, a digest type and a digest".into());
    };
    let ds = Ds {
        key_tag: number(key_tag, "key tag")?,
        algorithm: algorithm(algorithm_field)?,
        digest_type: number(digest_type, "digest type")?,
        digest: HEXUPPER_PERMISSIVE
            .decode(&joined(digest))
            .map_err(|_| "the digest is not whole hexadecimal bytes; copy the record again")?,
    };
    let (found, expected) = (ds.digest.len(), ds.expected_len().unwrap_or(ds.digest.len().max(1)));
    if found != expected {
        return Err(format!("the digest has {found} bytes, not {expected}; copy the record again"));
    }
    Ok(Material::Digest(ds))
}

fn unchecked_dnskey(fields: &[&str]) -> Result<Dnskey, String> {
    let [flags, protocol, algorithm_field, key @ ..] = fields else {
        return Err("a DNSKEY needs flags, a protocol, an algorithm and a key".into());
    };
    if number::<u8>(protocol, "protocol")? != Dnskey::PROTOCOL {
        return Err(format!("the protocol is {protocol}, but a DNSKEY's is always 3"));
    }
    Ok(Dnskey {
        flags: number(flags, "flags field")?,
        algorithm: algorithm(algorithm_field)?,
        public_key: BASE64
            .decode(&joined(key))
            .map_err(|_| "the key is not valid base64; copy the record again")?,
    })
}

/// Reads what [`Material`] displays. The tracker may hold any key that a zone has published, so
/// the checks for a person's slips do not apply.
pub(crate) fn material(text: &str) -> Result<Material, String> {
    match text.split(' ').collect::<Vec<_>>().as_slice() {
        ["DS", fields @ ..] => ds(fields),
        ["DNSKEY", fields @ ..] => unchecked_dnskey(fields).map(Material::Key),
        _ => Err(format!("{} is neither a DS nor a DNSKEY", excerpt(text))),
    }
}

pub(crate) fn dnskey(zone: &Name, fields: &[&str]) -> Result<Material, String> {
    let key = unchecked_dnskey(fields)?;
    if !key.has(Dnskey::ZONE) {
        return Err(format!("flags {} do not make a zone key; a trust anchor has 257", key.flags));
    }
    if !is_whole(zone, &key) {
        return Err("the key has the wrong length for its algorithm; copy the record again".into());
    }
    Ok(Material::Key(key))
}

/// Catches a key that was cut short where the rest still decodes, as a half-written file's is.
fn is_whole(zone: &Name, key: &Dnskey) -> bool {
    let len = key.public_key.len();
    match key.algorithm {
        // RSA keys come in any size, but the root's are multiples of 256 bits.
        5 | 7 | 8 | 10 => key.rsa_parts().is_some_and(|(_, modulus)| {
            modulus.len() >= 64 && (!zone.is_root() || modulus.len() % 32 == 0)
        }),
        13 => len == 64,
        14 => len == 96,
        15 => len == 32,
        16 => len == 57,
        _ => len > 0,
    }
}
