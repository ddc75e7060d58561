//! DS and DNSKEY records as in a zone file, with the states that validators note beside them.

use jiff::Timestamp;

use super::zone_lexer::{self, Record};
use super::{ParseError, fields, states};
use crate::Anchor;

pub(crate) fn parse(text: &str, now: Timestamp) -> Result<Vec<Anchor>, ParseError> {
    let text = &states::reveal_knot_lines(text);
    let records = zone_lexer::records(text)?;
    let expects_state = states::are_expected(text);
    let read = |record| anchor(record, expects_state, now).map_err(ParseError::at(record.line));
    records.iter().filter_map(|record| read(record).transpose()).collect()
}

fn anchor(
    record: &Record<'_>,
    expects_state: bool,
    now: Timestamp,
) -> Result<Option<Anchor>, String> {
    let (material, needs_state) = match record.record_type.as_str() {
        "DS" => (fields::ds(&record.rdata)?, false),
        "DNSKEY" => (fields::dnskey(&record.owner, &record.rdata)?, expects_state),
        "KEYDATA" | "TYPE65533" => return keydata(record, now),
        _ => return Ok(None),
    };
    let anchor = Anchor::new(record.owner.clone(), material);
    states::from_comment(anchor, &record.comment, needs_state).map(Some)
}

fn keydata(record: &Record<'_>, now: Timestamp) -> Result<Option<Anchor>, String> {
    match record.rdata[..] {
        // BIND keeps a placeholder with no key for a zone that it has yet to fetch.
        ["\\#", "16", ..] | [_, _, _, "0", "0", "0", ..] => Ok(None),
        [refresh, add, remove, ref key @ ..] if refresh != "\\#" => {
            let anchor = Anchor::new(record.owner.clone(), fields::dnskey(&record.owner, key)?);
            states::from_keydata(anchor, [refresh, add, remove], now).map(Some)
        }
        _ => {
            Err("this KEYDATA is not in BIND's usual text form; run `rndc managed-keys sync`"
                .into())
        }
    }
}
