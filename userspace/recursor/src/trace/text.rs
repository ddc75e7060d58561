//! Records and codes as text. Whatever a server sent, the text is printable ASCII.

use std::fmt::{Display, Write};

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RData, RecordType};
use hickory_proto::serialize::binary::{BinDecoder, Restrict};
use rootsentry_anchors::{Dnskey, Ds};
use rootsentry_dnssec::{Denial, Outcome, Rrset, Step, names};

/// The most items that a line lists.
const MAX_LISTED: usize = 8;
/// The most that a line shows of one record.
const MAX_DATA_LEN: usize = 80;

pub fn rcode(rcode: ResponseCode) -> String {
    match rcode {
        ResponseCode::Unknown(number) => format!("RCODE{number}"),
        known => format!("{known:?}").to_uppercase(),
    }
}

/// Its name, or else `TYPE` and its number (RFC 3597 §5).
pub fn record_type(record_type: RecordType) -> String {
    match record_type {
        RecordType::Unknown(_) | RecordType::ZERO => format!("TYPE{}", u16::from(record_type)),
        known => known.to_string(),
    }
}

/// As a zone file has it. Hickory's escapes are octal, where RFC 1035 §5.1 has them decimal.
pub fn name(name: &Name) -> String {
    let label = |label| escaped(label, b".\\\"(); ").replace("\\ ", "\\032") + ".";
    if name.is_root() { ".".into() } else { name.iter().map(label).collect() }
}

/// For a sentence, in which a lone dot would be lost.
pub(crate) fn zone(zone: &Name) -> String {
    if zone.is_root() { "the root".into() } else { name(zone) }
}

fn escaped(bytes: &[u8], special: &[u8]) -> String {
    let escaped = |&byte: &u8| match byte {
        _ if special.contains(&byte) => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\{byte:03}"),
    };
    bytes.iter().map(escaped).collect()
}

/// A record's data, which has no compressed names, as a zone file has it.
pub fn data(record_type: RecordType, data: &[u8]) -> String {
    use RecordType::{CDNSKEY, CDS, CNAME, DNAME, DNSKEY, DS, NS, PTR, TXT};
    let known = match record_type {
        NS | CNAME | DNAME | PTR => names::read(data).map(|(target, _)| name(&target)),
        TXT => strings(data),
        DS | CDS => Ds::from_rdata(data).map(|ds| ds.to_string()),
        DNSKEY | CDNSKEY => Dnskey::from_rdata(data).map(|key| key.to_string()),
        RecordType::Unknown(_) | RecordType::NULL => None,
        _ => RData::read(&mut BinDecoder::new(data), record_type, Restrict::new(data.len() as u16))
            .ok()
            .and_then(|data| {
                // `to_string` would panic if hickory's formatter failed.
                let mut text = String::new();
                write!(text, "{data}").ok().map(|()| text)
            }),
    };
    let is_printable = |text: &String| text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    known.filter(is_printable).unwrap_or_else(|| {
        let hex: String = data.iter().map(|byte| format!("{byte:02X}")).collect();
        format!("\\# {} {hex}", data.len())
    })
}

/// RFC 1035 §5.1.
fn strings(mut data: &[u8]) -> Option<String> {
    let mut strings = Vec::new();
    while let Some((&len, rest)) = data.split_first() {
        let string;
        (string, data) = rest.split_at_checked(len.into())?;
        strings.push(format!("\"{}\"", escaped(string, b"\"\\")));
    }
    Some(strings.join(" "))
}

/// The first few, with commas between them.
pub fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let listed: Vec<_> = items.by_ref().take(MAX_LISTED).map(|item| item.to_string()).collect();
    match items.count() {
        0 if listed.is_empty() => "none".into(),
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}

/// What an answer says, in brief.
pub(crate) fn steps(steps: &[Step]) -> String {
    match steps.first().map(Step::outcome) {
        Some(Outcome::Denied(Denial::NxDomain)) => "no such name".into(),
        Some(Outcome::Denied(Denial::NoData)) => "no records of this type".into(),
        _ => list(steps.iter().flat_map(Step::answer).flat_map(|rrset| records(rrset))),
    }
}

fn records(rrset: &Rrset) -> impl Iterator<Item = String> {
    rrset.data.iter().map(|bytes| {
        let mut text = match key_tag(rrset.record_type, bytes) {
            Some(tag) => tag.to_string(),
            None => data(rrset.record_type, bytes),
        };
        if text.len() > MAX_DATA_LEN {
            text.replace_range(MAX_DATA_LEN.., "...");
        }
        format!("{} {text}", record_type(rrset.record_type))
    })
}

/// That of a DS or DNSKEY record.
pub(super) fn key_tag(record_type: RecordType, data: &[u8]) -> Option<u16> {
    match record_type {
        RecordType::DS => Some(Ds::from_rdata(data)?.key_tag),
        RecordType::DNSKEY => Some(Dnskey::from_rdata(data)?.key_tag()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_data_gives_a_terminal_anything_but_text() {
        assert_eq!(data(RecordType::TXT, b"\x03\x1b\"a\0"), r#""\027\"a" """#);
        assert_eq!(data(RecordType::PTR, b"\x05a b./\0"), r"a\032b\./.");
        assert_eq!(data(RecordType::MX, b"\0\x01\x01a\0"), "1 a.");
        assert_eq!(data(RecordType::A, b"\x01\xff"), r"\# 2 01FF");
        let mut dice = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let byte = |_| if dice.u8(..3) > 0 { dice.u8(..4) } else { dice.u8(..) };
            let bytes: Vec<u8> = (0..24).map(byte).collect();
            let bytes = &bytes[..dice.usize(..24)];
            let text = data(dice.u16(..260).into(), bytes);
            assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{text:?}");
        }
    }
}
