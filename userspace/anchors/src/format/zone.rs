//! DS and DNSKEY records as in a zone file, with the states that validators note beside them.

use super::zone_lexer::{self, Record};
use super::{ParseError, fields, states};
use crate::Anchor;

pub(super) fn parse(text: &str) -> Result<Vec<Anchor>, ParseError> {
    let records = zone_lexer::records(text)?;
    let expects_state = states::are_expected(text);
    let read = |record| anchor(record, expects_state).map_err(ParseError::at(record.line));
    records.iter().filter_map(|record| read(record).transpose()).collect()
}

fn anchor(record: &Record<'_>, expects_state: bool) -> Result<Option<Anchor>, String> {
    let (material, needs_state) = match record.record_type.as_str() {
        "DS" => (fields::ds(&record.rdata)?, false),
        "DNSKEY" => (fields::dnskey(&record.owner, &record.rdata)?, expects_state),
        _ => return Ok(None),
    };
    let anchor = Anchor::new(record.owner.clone(), material);
    states::from_comment(anchor, &record.comment, needs_state).map(Some)
}
