//! Record data is carried as bytes (RFC 3597), so that no type's quirks can spoil a reply or its
//! signature. All that we need to know of a type is where its names are.

use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, BinEncodable, BinEncoder};

use crate::names;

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

enum Part<'a> {
    Bytes(&'a [u8]),
    Name(Name),
}

/// Hands each part of the `len` bytes of data at the decoder to `take`.
fn split(
    record_type: RecordType,
    decoder: &mut BinDecoder<'_>,
    len: usize,
    mut take: impl FnMut(Part<'_>) -> Option<()>,
) -> Option<()> {
    let end = decoder.index() + len;
    for field in fields(record_type) {
        let len = match field {
            Field::Name => {
                take(Part::Name(Name::read(decoder).ok()?))?;
                continue;
            }
            Field::Bytes(len) => *len,
            Field::Text => 1 + usize::from(decoder.peek()?.unverified()),
        };
        take(Part::Bytes(decoder.read_slice(len).ok()?.unverified()))?;
    }
    let rest = end.checked_sub(decoder.index())?;
    take(Part::Bytes(decoder.read_slice(rest).ok()?.unverified()))
}

fn copy(
    record_type: RecordType,
    decoder: &mut BinDecoder<'_>,
    len: usize,
    lower: bool,
) -> Option<Vec<u8>> {
    let mut data = Vec::with_capacity(len);
    split(record_type, decoder, len, |part| {
        match part {
            Part::Bytes(bytes) => data.extend(bytes),
            Part::Name(name) => {
                names::write(&if lower { name.to_lowercase() } else { name }, &mut data)
            }
        }
        Some(())
    })?;
    Some(data)
}

/// Reads data from a message, with its names uncompressed.
pub fn read(
    record_type: RecordType,
    decoder: &mut BinDecoder<'_>,
    len: usize,
) -> Option<Box<[u8]>> {
    let fits = match record_type {
        RecordType::A => len == 4,
        RecordType::AAAA => len == 16,
        _ => true,
    };
    let data = copy(record_type, decoder, len, false)?;
    (fits && data.len() <= u16::MAX.into()).then(|| data.into())
}

/// The form that is signed.
pub(crate) fn canonical(record_type: RecordType, data: &[u8]) -> Vec<u8> {
    copy(record_type, &mut BinDecoder::new(data), data.len(), true).unwrap_or_else(|| data.into())
}

/// Writes data into a message. Only RFC 1035's own types may be compressed (RFC 3597 §4).
pub fn write(record_type: RecordType, data: &[u8], encoder: &mut BinEncoder<'_>) -> Option<()> {
    if u16::from(record_type) > RecordType::MX.into() {
        return encoder.emit_vec(data).ok();
    }
    split(record_type, &mut BinDecoder::new(data), data.len(), |part| match part {
        Part::Bytes(bytes) => encoder.emit_vec(bytes).ok(),
        Part::Name(name) => name.emit(encoder).ok(),
    })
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
