//! Record data is carried as bytes (RFC 3597), so that no type's quirks can spoil a reply or its
//! signature. All that we need to know of a type is where its names are.

use std::ops::Range;

use hickory_proto::rr::RecordType;
use hickory_proto::serialize::binary::{BinDecoder, BinEncodable, BinEncoder};

use crate::WireName;

// Types that hold names, and that hickory has no name for.
const MD: RecordType = RecordType::Unknown(3);
const MF: RecordType = RecordType::Unknown(4);
const MB: RecordType = RecordType::Unknown(7);
const MG: RecordType = RecordType::Unknown(8);
const MR: RecordType = RecordType::Unknown(9);
const MINFO: RecordType = RecordType::Unknown(14);
const RP: RecordType = RecordType::Unknown(17);
const AFSDB: RecordType = RecordType::Unknown(18);
const RT: RecordType = RecordType::Unknown(21);
const PX: RecordType = RecordType::Unknown(26);
const NXT: RecordType = RecordType::Unknown(30);
const KX: RecordType = RecordType::Unknown(36);

#[derive(Clone, Copy)]
enum Field {
    Bytes(usize),
    Text,
    Name,
}

/// The leading fields, for the types whose names may be compressed and are signed in lower case
/// (RFC 4034 §6.2, RFC 6840 §5.1).
fn fields(record_type: RecordType) -> &'static [Field] {
    use Field::{Bytes, Name, Text};
    use RecordType::{CNAME, DNAME, MX, NAPTR, NS, PTR, RRSIG, SIG, SOA, SRV};
    match record_type {
        NS | MD | MF | CNAME | MB | MG | MR | PTR | NXT | DNAME => &[Name],
        SOA => &[Name, Name, Bytes(20)],
        MINFO | RP => &[Name, Name],
        MX | AFSDB | RT | KX => &[Bytes(2), Name],
        SIG | RRSIG => &[Bytes(18), Name],
        PX => &[Bytes(2), Name, Name],
        SRV => &[Bytes(6), Name],
        NAPTR => &[Bytes(4), Text, Text, Text, Name],
        _ => &[],
    }
}

pub(crate) enum Part<'a> {
    Bytes(&'a [u8]),
    Name(&'a mut WireName),
}

/// Hands each part of the data at `span` to `take`. `None` if the data is malformed.
pub(crate) fn split(
    record_type: RecordType,
    message: &[u8],
    span: Range<usize>,
    mut take: impl FnMut(Part<'_>),
) -> Option<()> {
    let mut at = span.start;
    for field in fields(record_type) {
        let len = match field {
            Field::Name => {
                let mut name = WireName::default();
                at = name.read(message, at)?;
                take(Part::Name(&mut name));
                continue;
            }
            Field::Bytes(len) => *len,
            Field::Text => 1 + usize::from(*message.get(at)?),
        };
        take(Part::Bytes(message.get(at..at + len)?));
        at += len;
    }
    take(Part::Bytes(message.get(at..span.end)?));
    Some(())
}

/// The length of the data at `span` with its names uncompressed. `None` if it is malformed.
pub fn expanded_len(record_type: RecordType, message: &[u8], span: Range<usize>) -> Option<usize> {
    let mut len = 0;
    split(record_type, message, span, |part| match part {
        Part::Bytes(bytes) => len += bytes.len(),
        Part::Name(name) => len += name.bytes().len(),
    })?;
    let fits = match record_type {
        RecordType::A => len == 4,
        RecordType::AAAA => len == 16,
        _ => len <= u16::MAX.into(),
    };
    fits.then_some(len)
}

/// The data at `span`, with its names uncompressed.
pub fn expand(record_type: RecordType, message: &[u8], span: Range<usize>) -> Option<Box<[u8]>> {
    let mut data = Vec::with_capacity(expanded_len(record_type, message, span.clone())?);
    split(record_type, message, span, |part| match part {
        Part::Bytes(bytes) => data.extend_from_slice(bytes),
        Part::Name(name) => data.extend_from_slice(name.bytes()),
    })?;
    Some(data.into())
}

/// The same for the `len` bytes at one of hickory's decoders.
pub fn read(
    record_type: RecordType,
    decoder: &mut BinDecoder<'_>,
    len: usize,
) -> Option<Box<[u8]>> {
    let mut whole = decoder.clone(0);
    let message = whole.read_slice(whole.len()).ok()?.unverified();
    let start = decoder.index();
    decoder.read_slice(len).ok()?;
    expand(record_type, message, start..start + len)
}

/// The form that is signed.
pub(crate) fn canonical(record_type: RecordType, data: &[u8]) -> Vec<u8> {
    let mut canonical = Vec::with_capacity(data.len());
    let outcome = split(record_type, data, 0..data.len(), |part| match part {
        Part::Bytes(bytes) => canonical.extend_from_slice(bytes),
        Part::Name(name) => {
            name.make_lowercase();
            canonical.extend_from_slice(name.bytes());
        }
    });
    outcome.map_or_else(|| data.into(), |()| canonical)
}

/// Only RFC 1035's own types may be (RFC 3597 §4).
pub(crate) fn may_be_compressed(record_type: RecordType) -> bool {
    u16::from(record_type) <= RecordType::MX.into()
}

/// Writes data with one of hickory's encoders.
pub fn write(record_type: RecordType, data: &[u8], encoder: &mut BinEncoder<'_>) -> Option<()> {
    if !may_be_compressed(record_type) {
        return encoder.emit_vec(data).ok();
    }
    let mut fits = true;
    split(record_type, data, 0..data.len(), |part| {
        fits &= match part {
            Part::Bytes(bytes) => encoder.emit_vec(bytes).is_ok(),
            Part::Name(name) => name.to_name().emit(encoder).is_ok(),
        }
    })?;
    fits.then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_of_the_listed_types_are_signed_in_lower_case() {
        let lowers = |number: u16, prefix: &[u8], names: usize, suffix: &[u8]| {
            let data = |name: &[u8]| [prefix, &name.repeat(names), suffix].concat();
            canonical(number.into(), &data(b"\x01A\0")) == data(b"\x01a\0")
        };
        assert!([2, 3, 4, 5, 7, 8, 9, 12, 30, 39].into_iter().all(|n| lowers(n, b"", 1, b"")));
        assert!([15, 18, 21, 36].into_iter().all(|n| lowers(n, b"AA", 1, b"")));
        assert!(lowers(14, b"", 2, b"") && lowers(17, b"", 2, b"") && lowers(26, b"AA", 2, b""));
        assert!(lowers(6, b"", 2, &[b'A'; 20]) && lowers(33, b"AAAAAA", 1, b""));
        // NSEC is the exception of RFC 6840 §5.1, and TXT holds no name.
        assert!(!lowers(47, b"", 1, b"") && !lowers(16, b"", 1, b""));
    }
}
