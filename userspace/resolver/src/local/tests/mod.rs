//! Files in, answers out.

mod damage;
mod hosts;
mod zones;

use std::time::Duration;

use hickory_proto::rr::RecordType::{CNAME, DNAME};
use hickory_proto::rr::{Name, RData};
use hickory_proto::serialize::binary::{BinDecoder, Restrict};
use rootsentry_dnssec::Rrset;

use super::*;

/// A file is a hosts file if its name starts with `hosts`, and only included if with `part`.
fn read(files: &[(&str, &[u8])]) -> Result<Local, String> {
    let directory = tempfile::tempdir().unwrap();
    let (mut hosts, mut zones) = (Vec::new(), Vec::new());
    for (name, content) in files {
        let path = directory.path().join(name);
        std::fs::write(&path, content).unwrap();
        if name.starts_with("hosts") {
            hosts.push(path);
        } else if !name.starts_with("part") {
            zones.push(path);
        }
    }
    let prefix = format!("{}/", directory.path().display());
    let mut names =
        LocalNames::read(&hosts, &zones).map_err(|e| e.to_string().replace(&prefix, ""))?;
    names.doubts.iter_mut().for_each(|doubt| *doubt = doubt.replace(&prefix, ""));
    Ok(Local(Some(names.into())))
}

fn one(name: &str, text: &str) -> Result<Local, String> {
    read(&[(name, text.as_bytes())])
}

fn doubts(local: &Local) -> String {
    local.0.as_ref().unwrap().doubts().join("\n")
}

fn step(local: &Local, question: &str) -> Option<Step> {
    let (name, qtype) = question.split_once(' ').unwrap();
    let name = Name::from_labels(name.split('.').map(str::as_bytes)).unwrap();
    let question = Question::new(&name, parse_record_type(qtype).unwrap());
    local.answer(&question, &Trust::none(), Now::new(Duration::ZERO, Duration::ZERO))
}

/// Each record's TTL and data as hickory reads it, or the denial and its zone.
fn ask(local: &Local, question: &str) -> String {
    let Some(step) = step(local, question) else { return "upstream".into() };
    if let Outcome::Denied(denial) = step.outcome() {
        return format!("{denial:?} {}", step.authority()[0].name.to_ascii());
    }
    let show = |rrset: &Rrset, data: &[u8]| {
        // Hickory does not read DNAME, whose data is like CNAME's.
        let read_as = if rrset.record_type == DNAME { CNAME } else { rrset.record_type };
        let len = Restrict::new(data.len() as u16);
        let data = RData::read(&mut BinDecoder::new(data), read_as, len).unwrap();
        format!("{} {data}", rrset.ttl)
    };
    let records = step.answer().iter().flat_map(|set| set.data.iter().map(|data| show(set, data)));
    records.collect::<Vec<_>>().join(", ")
}

#[track_caller]
fn expect(local: &Local, rows: &[(&str, &str)]) {
    for (question, expected) in rows {
        assert_eq!(ask(local, question), *expected, "{question}");
    }
}

/// The same text as various editors and systems save it.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace(' ', "\u{a0}").chars().map(|character| character as u8).collect(),
        text.replace(' ', "\u{a0}").into(),
        text.replace(' ', " \t").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \r\r\n\n").into(),
        text.trim_end().into(),
        text.to_uppercase().into(),
        format!("{crlf}\u{1a}").into(),
        marked.into(),
    ]
}
