//! Record types and their data, from text to wire form. Hickory's parsers know no origin and no
//! decimal escapes, so they serve only for data that has neither names nor strings.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use data_encoding::{BASE64, Encoding, HEXUPPER_PERMISSIVE};
use hickory_proto::rr::{RData, RecordType};
use hickory_proto::serialize::binary::BinEncodable;
use rootsentry_anchors::format::text::excerpt;
use rootsentry_dnssec::rdata;

use super::lexer::Word;
use super::location;
use crate::local::name::{Key, unescape};

const MAX_STRING_LEN: usize = 255;
/// RFC 2181 §8.
const MAX_TTL: u32 = i32::MAX as u32;

#[derive(Clone, Copy)]
enum Field {
    V4,
    V6,
    U8,
    U16,
    U32,
    Seconds,
    Name,
    /// A name that keeps its letter case, since people see it (RFC 6763 §4.1.1).
    ShownName,
    String,
    /// A string without a length, which ends the data.
    Tail,
    // Each of these takes all the words that are left.
    Strings,
    Hex,
    Base64,
    ServiceParameters,
    Location,
    Hickory,
}

struct Syntax {
    mnemonic: &'static str,
    number: u16,
    /// Empty if the data can be given only in the generic form.
    fields: &'static [Field],
    /// What the fields are, for a message.
    hint: &'static str,
}

const SYNTAXES: &[Syntax] = {
    use Field::*;
    const fn of(
        mnemonic: &'static str,
        number: u16,
        fields: &'static [Field],
        hint: &'static str,
    ) -> Syntax {
        Syntax { mnemonic, number, fields, hint }
    }
    const SOA: &[Field] = &[Name, Name, U32, Seconds, Seconds, Seconds, Seconds];
    const NAPTR: &[Field] = &[U16, U16, String, String, String, Name];
    &[
        of("A", 1, &[V4], "ADDRESS"),
        of("NS", 2, &[Name], "SERVER"),
        of("CNAME", 5, &[Name], "TARGET"),
        of("SOA", 6, SOA, "SERVER MAILBOX SERIAL REFRESH RETRY EXPIRE MINIMUM"),
        of("PTR", 12, &[ShownName], "NAME"),
        of("HINFO", 13, &[String, String], "CPU OS"),
        of("MX", 15, &[U16, Name], "PREFERENCE SERVER"),
        of("TXT", 16, &[Strings], "\"TEXT\""),
        of("RP", 17, &[Name, Name], "MAILBOX NAME"),
        of("AFSDB", 18, &[U16, Name], "SUBTYPE SERVER"),
        of("AAAA", 28, &[V6], "ADDRESS"),
        of("LOC", 29, &[Location], "52 22 23 N 4 53 32 E ALTITUDE [SIZE [PRECISION [PRECISION]]]"),
        of("SRV", 33, &[U16, U16, U16, Name], "PRIORITY WEIGHT PORT TARGET"),
        of("NAPTR", 35, NAPTR, "ORDER PREFERENCE FLAGS SERVICES REGEXP REPLACEMENT"),
        of("KX", 36, &[U16, Name], "PREFERENCE SERVER"),
        of("CERT", 37, &[Hickory], "TYPE TAG ALGORITHM BASE64"),
        of("DNAME", 39, &[Name], "TARGET"),
        of("DS", 43, &[U16, U8, U8, Hex], "TAG ALGORITHM TYPE HEX"),
        of("SSHFP", 44, &[U8, U8, Hex], "ALGORITHM TYPE HEX"),
        of("DHCID", 49, &[Base64], "BASE64"),
        of("NSEC3PARAM", 51, &[], ""),
        of("TLSA", 52, &[U8, U8, U8, Hex], "USAGE SELECTOR TYPE HEX"),
        of("SMIMEA", 53, &[U8, U8, U8, Hex], "USAGE SELECTOR TYPE HEX"),
        of("OPENPGPKEY", 61, &[Base64], "BASE64"),
        of("CSYNC", 62, &[Hickory], "SERIAL FLAGS TYPE..."),
        of("ZONEMD", 63, &[U32, U8, U8, Hex], "SERIAL SCHEME ALGORITHM HEX"),
        of("SVCB", 64, &[U16, Name, ServiceParameters], "PRIORITY TARGET KEY=VALUE..."),
        of("HTTPS", 65, &[U16, Name, ServiceParameters], "PRIORITY TARGET KEY=VALUE..."),
        of("SPF", 99, &[Strings], "\"TEXT\""),
        of("URI", 256, &[U16, U16, Tail], "PRIORITY WEIGHT \"URI\""),
        of("CAA", 257, &[U8, String, Tail], "FLAGS TAG \"VALUE\""),
    ]
};

/// Reads a type's name in either case, or `TYPE` and its number (RFC 3597 §5).
pub fn parse_record_type(text: &str) -> Option<RecordType> {
    let text = text.to_ascii_uppercase();
    let known = SYNTAXES.iter().find(|syntax| syntax.mnemonic == text).map(|syntax| syntax.number);
    let number = known.or_else(|| text.strip_prefix("TYPE")?.parse().ok());
    number.map(RecordType::from).or_else(|| text.parse().ok())
}

/// A number of seconds, or of BIND's units, as in `1h30m`.
pub(super) fn seconds(text: &str) -> Result<u32, String> {
    let part = |part: &str| {
        let unit = match part.as_bytes().last()?.to_ascii_lowercase() {
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return part.parse().ok(),
        };
        part[..part.len() - 1].parse::<u32>().ok()?.checked_mul(unit)
    };
    let mut parts = text.split_inclusive(|character: char| !character.is_ascii_digit());
    let total = parts.try_fold(0_u32, |total, each| total.checked_add(part(each)?));
    total.filter(|total| *total <= MAX_TTL && !text.is_empty()).ok_or_else(|| {
        format!("{} is not a time; give seconds, or a time such as 1h or 2d", excerpt(text))
    })
}

/// `name` reads a name, which may be relative.
pub(super) fn parse(
    record_type: RecordType,
    words: &[Word<'_>],
    mut name: impl FnMut(&str) -> Result<Key, String>,
) -> Result<Vec<u8>, String> {
    let number = u16::from(record_type);
    if matches!(number, 0 | 41 | 128..=255) {
        return Err(format!("type {number} is for queries, and cannot be in a zone"));
    }
    if let [Word { text: "\\#", is_quoted: false }, rest @ ..] = words {
        return generic(record_type, rest);
    }
    let syntax = SYNTAXES.iter().find(|each| each.number == number && !each.fields.is_empty());
    let Syntax { mnemonic, fields, hint, .. } = syntax.ok_or_else(|| {
        format!("this type's data can be read only as `TYPE{number} \\# LENGTH HEX` (RFC 3597)")
    })?;
    let explained = |problem: String| format!("{problem}; the form is `{mnemonic} {hint}`");
    let mut data = Vec::new();
    let mut rest = words;
    for &field in *fields {
        let taken = write(field, record_type, rest, &mut name, &mut data).map_err(explained)?;
        rest = &rest[taken..];
    }
    match rest.first() {
        Some(extra) if extra.text.starts_with(['#', '/']) => {
            Err(format!("{} follows the record; start a comment with `;`", excerpt(extra.text)))
        }
        Some(extra) => Err(explained(format!("{} follows the record", excerpt(extra.text)))),
        None => Ok(data),
    }
}

/// Returns how many of `words` the field took.
fn write(
    field: Field,
    record_type: RecordType,
    words: &[Word<'_>],
    name: &mut impl FnMut(&str) -> Result<Key, String>,
    data: &mut Vec<u8>,
) -> Result<usize, String> {
    let text = || words.first().map(|word| word.text).ok_or("the record is incomplete");
    match field {
        Field::V4 => data.extend(value::<Ipv4Addr>(text()?, "an IPv4 address")?.octets()),
        Field::V6 => data.extend(value::<Ipv6Addr>(text()?, "an IPv6 address")?.octets()),
        Field::U8 => data.push(value(text()?, "a number up to 255")?),
        Field::U16 => data.extend(value::<u16>(text()?, "a number up to 65535")?.to_be_bytes()),
        Field::U32 => data.extend(value::<u32>(text()?, "a number of 32 bits")?.to_be_bytes()),
        Field::Seconds => data.extend(seconds(text()?)?.to_be_bytes()),
        Field::Name => name(text()?)?.write_wire(data),
        Field::ShownName => name(text()?)?.write_wire_as_spelled(text()?, data),
        Field::String => write_string(&unescape(text()?)?, data)?,
        Field::Tail => data.extend(unescape(text()?)?),
        Field::Strings => {
            text()?;
            for word in words {
                match unescape(word.text)? {
                    bytes if bytes.is_empty() => data.push(0),
                    // Keys for DKIM are pasted whole, and their readers join the strings again.
                    bytes => bytes
                        .chunks(MAX_STRING_LEN)
                        .try_for_each(|part| write_string(part, data))?,
                }
            }
        }
        Field::Hex => data.extend(text().map(|_| decode(&HEXUPPER_PERMISSIVE, "hex", words))??),
        Field::Base64 => data.extend(text().map(|_| decode(&BASE64, "base64", words))??),
        Field::ServiceParameters => data.extend(service_parameters(words)?),
        Field::Location => {
            let texts: Vec<_> = words.iter().map(|word| word.text).collect();
            data.extend(location::parse(&texts).ok_or("this is not a valid location")?);
        }
        Field::Hickory => data.extend(by_hickory(record_type, &joined(words, " "))?),
    }
    let takes_all = matches!(
        field,
        Field::Strings
            | Field::Hex
            | Field::Base64
            | Field::ServiceParameters
            | Field::Location
            | Field::Hickory
    );
    Ok(if takes_all { words.len() } else { 1 })
}

fn value<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("{} is not {what}", excerpt(text)))
}

fn write_string(bytes: &[u8], data: &mut Vec<u8>) -> Result<(), String> {
    data.push(bytes.len().try_into().or(Err("a string may have 255 bytes at most"))?);
    data.extend_from_slice(bytes);
    Ok(())
}

fn joined(words: &[Word<'_>], separator: &str) -> String {
    words.iter().map(|word| word.text).collect::<Vec<_>>().join(separator)
}

fn decode(encoding: &Encoding, what: &str, words: &[Word<'_>]) -> Result<Vec<u8>, String> {
    let text = joined(words, "");
    encoding.decode(text.as_bytes()).map_err(|_| format!("{} is not valid {what}", excerpt(&text)))
}

fn by_hickory(record_type: RecordType, text: &str) -> Result<Vec<u8>, String> {
    let data = RData::try_from_str(record_type, text).ok().and_then(|data| data.to_bytes().ok());
    data.ok_or_else(|| format!("{} is not valid data for this type", excerpt(text)))
}

/// They may be written in any order, and are sent in that of their keys (RFC 9460 §2.2).
fn service_parameters(words: &[Word<'_>]) -> Result<Vec<u8>, String> {
    let parameter = |word: &Word<'_>| {
        service_parameter(word.text)
            .ok_or_else(|| format!("{} is not a valid parameter", excerpt(word.text)))
    };
    let mut parameters = words.iter().map(parameter).collect::<Result<Vec<_>, _>>()?;
    parameters.sort();
    if parameters.windows(2).any(|pair| pair[0].get(..2) == pair[1].get(..2)) {
        return Err("a parameter is given twice".into());
    }
    Ok(parameters.concat())
}

/// Its key, length and value.
fn service_parameter(text: &str) -> Option<Vec<u8>> {
    const PRIORITY_AND_ROOT: usize = 3;
    let (key, value) = text.split_once('=').unwrap_or((text, ""));
    // Hickory lacks the keys of RFC 9461 and RFC 9540.
    let numbered = |keys: &str| keys.replace("dohpath", "key7").replace("ohttp", "key8");
    if let Some(number) = numbered(key).strip_prefix("key") {
        let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
        let value = unescape(unquoted.unwrap_or(value)).ok()?;
        let header = [number.parse().ok()?, value.len().try_into().ok()?].map(u16::to_be_bytes);
        return Some([header.as_flattened(), &value].concat());
    }
    let text = if key == "mandatory" { &numbered(text) } else { text };
    let data = by_hickory(RecordType::SVCB, &format!("1 . {text}")).ok()?;
    Some(data.get(PRIORITY_AND_ROOT..)?.to_vec())
}

/// RFC 3597 §5.
fn generic(record_type: RecordType, words: &[Word<'_>]) -> Result<Vec<u8>, String> {
    let (len, hex) = words.split_first().ok_or("`\\#` needs a length, and then the data in hex")?;
    let len: usize = value(len.text, "a length")?;
    let data = decode(&HEXUPPER_PERMISSIVE, "hex", hex)?;
    if data.len() != len {
        return Err(format!("the data has {} bytes, but its length is given as {len}", data.len()));
    }
    if rdata::expanded_len(record_type, &data, 0..len) != Some(len) {
        return Err("the data is malformed for its type".into());
    }
    Ok(data)
}
