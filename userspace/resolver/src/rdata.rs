//! Record data is carried as bytes (RFC 3597), so that no type's quirks can spoil a reply or its
//! signature. All that we need to know of a type is where its names are.

use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, BinEncodable, BinEncoder};

use crate::names;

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
    match u16::from(record_type) {
        // NS, MD, MF, CNAME, MB, MG, MR, PTR, NXT, DNAME
        2..=5 | 7..=9 | 12 | 30 | 39 => &[Name],
        // SOA
        6 => &[Name, Name, Bytes(20)],
        // MINFO, RP
        14 | 17 => &[Name, Name],
        // MX, AFSDB, RT, KX
        15 | 18 | 21 | 36 => &[Bytes(2), Name],
        // SIG, RRSIG
        24 | 46 => &[Bytes(18), Name],
        // PX
        26 => &[Bytes(2), Name, Name],
        // SRV
        33 => &[Bytes(6), Name],
        // NAPTR
        35 => &[Bytes(4), Text, Text, Text, Name],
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
pub(crate) fn read(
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
pub(crate) fn write(
    record_type: RecordType,
    data: &[u8],
    encoder: &mut BinEncoder<'_>,
) -> Option<()> {
    if u16::from(record_type) > RecordType::MX.into() {
        return encoder.emit_vec(data).ok();
    }
    split(record_type, &mut BinDecoder::new(data), data.len(), |part| match part {
        Part::Bytes(bytes) => encoder.emit_vec(bytes).ok(),
        Part::Name(name) => name.emit(encoder).ok(),
    })
}
