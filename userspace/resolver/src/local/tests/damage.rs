use rootsentry_dnssec::rdata;

use super::*;

const EXOTIC: &str = r#"
t TXT "a\"b" \065 ( "c"
  d )
h HTTPS 1 t alpn="h2,h3" port=1 ipv4hint=10.0.0.1 mandatory=port key9=a\,b ech=AA==
c CERT 1 2 3 AA==
l LOC 52 22 23.5 N 4 53 W -2.5m 30m 1 2
s CSYNC 1 3 A NS
n NAPTR 1 2 "u" "s" "!a!" .
g MX \# 3 000100
"#;
const PIECES: &[&str] = &[
    "\\",
    "\"",
    "(",
    ")",
    ";",
    "#",
    "$",
    "${",
    "}",
    "@",
    ".",
    "*",
    "%",
    "=",
    ",",
    "-",
    " ",
    "\n",
    "\r",
    "\0",
    "é",
    "”",
    "\u{a0}",
    "4294967295",
    "\\# ",
    " CNAME ",
    " DNAME ",
    "$INCLUDE ",
];

fn damaged(text: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(..4));
        match random.u8(..12) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            2 => drop(bytes.splice(at..at, [b'x'; 62])),
            3 | 4 => drop(bytes.drain(at..end)),
            _ => drop(bytes.splice(at..end, random.choice(PIECES).unwrap().bytes())),
        }
    }
    bytes
}

#[test]
fn a_damaged_file_gives_an_error_or_sound_records() {
    let exotic = format!("@ SOA a b 1 1 1 1 1{EXOTIC}");
    let samples = [("hosts", hosts::HOME), ("zone", zones::OFFICE), ("a.lan", &exotic)];
    let mut random = fastrand::Rng::with_seed(1035);
    for (file, text) in samples {
        let mut loaded = 0;
        for _ in 0..2000 {
            let bytes = damaged(text, &mut random);
            match read(&[(file, &bytes)]) {
                Ok(local) => {
                    loaded += 1;
                    check(&local);
                }
                Err(error) => {
                    assert!(error.starts_with(&format!("cannot use {file}: ")), "{error}")
                }
            }
        }
        assert!((100..1900).contains(&loaded), "{file}: {loaded}");
    }
}

/// Asks for every name, and for one below it.
fn check(local: &Local) {
    let names = local.0.as_ref().unwrap();
    let tables = names.zones.values().map(|zone| &zone.table).chain([&names.hosts]);
    for (key, _) in tables.flat_map(Table::nodes) {
        let name = Key::from_bytes(key).to_name();
        assert_eq!(Key::of(&name).bytes(), key);
        for name in name.prepend_label("x").into_iter().chain([name]) {
            let now = Now::new(Duration::ZERO, Duration::ZERO);
            let step = local.answer(&Question::new(&name, ANY), &Trust::none(), now);
            for rrset in step.iter().flat_map(Step::answer) {
                for data in &rrset.data {
                    let len = rdata::expanded_len(rrset.record_type, data, 0..data.len());
                    assert_eq!(len, Some(data.len()), "{rrset}");
                }
            }
        }
    }
}
