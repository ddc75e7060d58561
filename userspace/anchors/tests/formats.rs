//! Anchor files of every format, as machines write them and as people save them.

use jiff::Timestamp;
use proptest::prelude::*;
use rootsentry_anchors::format::{Format, ParseError, parse, text};
use rootsentry_anchors::{AnchorSet, State};

const FORMATS: [&str; 10] =
    ["zone", "ds", "unbound", "bind", "knot", "dnsmasq", "systemd", "pdns-lua", "pdns-yaml", "xml"];

fn key(flags: u16, letter: &str) -> String {
    format!("{flags} 3 15 {}=", letter.repeat(43))
}

fn read(text: &str) -> Result<AnchorSet, ParseError> {
    parse(text, Timestamp::constant(1_800_000_000, 0)).map(AnchorSet::from_iter)
}

fn sample() -> AnchorSet {
    let line = |key, state| {
        format!(". 60 IN DNSKEY {key} ;;state={state} ;;count=0 ;;lastchange=1799000000\n")
    };
    read(
        &[
            line(key(257, "A"), 2),
            line(key(257, "E"), 3),
            line(key(257, "I"), 1),
            line(key(385, "M"), 4),
        ]
        .concat(),
    )
    .expect("the sample parses")
}

fn written(format: &str) -> String {
    format
        .parse::<Format>()
        .and_then(|format| format.write(&sample()))
        .expect("the sample can be written")
}

#[test]
fn every_format_reads_back_however_it_was_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for format in FORMATS {
        let plain = written(format);
        let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let spaced = format!("\n\n{}", plain.replace('\n', "  \n\n"));
        for bytes in [
            utf16(&windows, u16::to_le_bytes),
            utf16(&plain, u16::to_be_bytes),
            windows.into(),
            spaced.into(),
            plain.trim().into(),
        ] {
            assert_eq!(
                read(&text::decode(&bytes)).unwrap().root_tags(),
                sample().root_tags(),
                "{format}"
            );
        }
    }
}

#[test]
fn a_key_that_became_valid_by_a_faster_clock_stays_trusted() {
    let state = ";;state=2 ;;count=0 ;;lastchange=1900000000";
    let set = read(&format!(". 60 IN DNSKEY {} {state}\n", key(257, "A"))).unwrap();
    for format in FORMATS {
        let text = format.parse::<Format>().unwrap().write(&set).unwrap();
        assert!(read(&text).unwrap().anchors()[0].is_trusted(), "{format}");
    }
}

#[test]
fn states_and_timers_survive_the_formats_that_have_them() {
    let essence = |set: AnchorSet| {
        set.anchors().iter().map(|a| (a.key_tag(), a.state, a.hold_down_until)).collect::<Vec<_>>()
    };
    for format in ["unbound", "knot"] {
        assert_eq!(essence(read(&written(format)).unwrap()), essence(sample()), "{format}");
    }
}

#[test]
fn a_pending_key_is_not_trusted_wherever_its_line_is_cut() {
    let pending =
        sample().anchors().iter().find(|anchor| anchor.state == State::AddPend).unwrap().key_tag();
    for text in [format!(";;last_queried: 1\n{}", written("unbound")), written("knot")] {
        for set in (0..text.len()).filter_map(|len| read(&text[..len]).ok()) {
            assert!(!set.root_tags().contains(pending));
            let timers = set.anchors().iter().filter_map(|anchor| anchor.hold_down_until);
            assert!(timers.into_iter().all(|until| until.as_second() > 1_800_000_000));
        }
    }
}

#[test]
fn a_key_given_twice_or_with_its_ds_or_wrapped_is_one_anchor() {
    let (line, ds) = (format!(". IN DNSKEY {}\n", key(257, "A")), |set: AnchorSet| {
        Format::Ds.write(&set).unwrap()
    });
    let wrapped = format!("{}\n{}", &line[..40], &line[40..]);
    let bracketed = format!("@ 1d in dnskey ( {} ; the root\n )\n", key(257, "A"));
    let text = [ds(read(&line).unwrap()).to_lowercase(), line, wrapped, bracketed].concat();
    assert_eq!(read(&text).unwrap().anchors().len(), 1);
}

#[test]
fn what_is_unusable_is_refused_with_its_line() {
    let many: String = (0..1001).map(|tag| format!(". DS {tag} 8 2 {tag:064}\n")).collect();
    for (text, expected) in [
        ("; a comment\nnonsense here\n", "line 2"),
        ("\n. DS 1 8 2 abcd\n", "line 2: the digest has 2 bytes"),
        ("trust-anchors {\n. initial-ds 1 8 2;\n};", "line 2"),
        ("-- a comment\naddTA('.', variable)", "line 2"),
        ("dnssec:\n  trustanchors:\n    - dsrecords: ['1 8']\n", "line 3"),
        ("<TrustAnchor>\n<Zone>.</Zone>\n<KeyDigest/></TrustAnchor>", "line 3"),
        (&"<a>".repeat(100_000), "too deeply"),
        ("; nothing\n", "no trust anchor"),
        (&many, "more than 1000"),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000, rng_seed: prop::test_runner::RngSeed::Fixed(536), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn one_damaged_byte_never_trusts_the_pending_key(
        format in prop::sample::select(&FORMATS[..]), at: prop::sample::Index, byte: u8,
    ) {
        let pending = sample().anchors().iter().find(|anchor| anchor.state == State::AddPend).unwrap().clone();
        let mut bytes = written(format).into_bytes();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(set) = read(&text::decode(&bytes)) {
            prop_assert!(!set.anchors().iter().any(|anchor| anchor.is_trusted() && anchor.is_same_key(&pending)));
        }
    }
}
