//! `probe --from`, on lists as people have them. The lab has no route to the addresses in them.

use std::fmt::Write;
use std::fs;

use rootsentry_lab::{Daemon, Lab, Run, Wiring};
use serde_json::Value;

const PROBE: &str = "probe --json --zone example --key-tag 1 --timeout 1 --from list";

/// As the `gzip` program packs it.
pub(crate) fn gzip(lab: &Lab, content: impl AsRef<[u8]>) -> Vec<u8> {
    lab.server.command("gzip").arg("-f1").arg(lab.write("to-pack", content)).run();
    fs::read(lab.path("to-pack.gz")).unwrap()
}

fn probed(lab: &Lab, list: impl AsRef<[u8]>) -> Vec<String> {
    lab.write("list", list);
    let output = Daemon::command(lab, PROBE).output().unwrap();
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let resolvers = report["resolvers"].as_array().unwrap().iter();
    resolvers.map(|resolver| resolver["address"].as_str().unwrap().into()).collect()
}

fn assert_read_however_saved(list: &str, expected: &[&str]) {
    let lab = Lab::new(Wiring::default());
    let windows = format!("\u{feff}{}", list.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [list.as_bytes(), windows.as_bytes(), &utf16, &gzip(&lab, &utf16)] {
        assert_eq!(probed(&lab, saved), expected, "{}", String::from_utf8_lossy(saved));
    }
}

#[test]
fn primary_and_secondary_columns_are_both_probed() {
    assert_read_however_saved(
        "Office,Primary resolver,Secondary resolver\nOslo,198.19.7.1,198.19.7.2\nLima,198.19.8.1,\n",
        &["198.19.7.1:53", "198.19.7.2:53", "198.19.8.1:53"],
    );
}

#[test]
fn a_column_for_each_address_family_is_probed() {
    assert_read_however_saved(
        "label,IPv4,IPv6\nOslo,198.19.7.1,2001:db8:7::1\nLima,,2001:db8:8::1\n",
        &["198.19.7.1:53", "[2001:db8:7::1]:53", "[2001:db8:8::1]:53"],
    );
}

#[test]
fn a_nameserver_that_is_commented_out_is_left_alone() {
    assert_read_however_saved(
        "search example\nnameserver 198.19.7.1\n;nameserver 198.19.7.2\n#nameserver 198.19.7.3\n",
        &["198.19.7.1:53"],
    );
}

#[test]
fn a_public_list_of_several_mebibytes_is_probed_whole() {
    let lab = Lab::new(Wiring::default());
    let mut list = String::from("ip_address,name,as_number,as_org,version,dnssec,checked_at\n");
    for number in 0..28_000u16 {
        let [high, low] = number.to_be_bytes();
        writeln!(
            list,
            "198.19.{high}.{low},{low}.{high}.19.198.static.example.,64496,\"Example, Inc.\",\
             9.11.4.{low},true,2026-01-01T00:00:00Z"
        )
        .unwrap();
    }
    assert!(list.len() > 2 << 20);
    let resolvers = probed(&lab, list);
    assert_eq!((resolvers.len(), resolvers[27_999].as_str()), (28_000, "198.19.109.95:53"));
}

#[test]
fn a_list_that_is_too_long_or_cut_is_refused() {
    let lab = Lab::new(Wiring::default());
    let mut longest = b"198.19.7.1\n#".to_vec();
    longest.resize(64 << 20, b'.');
    assert_eq!(probed(&lab, &longest), ["198.19.7.1:53"]);
    longest.push(b'.');
    let packed = gzip(&lab, &longest);
    for (list, refusal) in [
        (&longest[..], "more than 64 MiB"),
        (&packed, "more than 64 MiB"),
        (&packed[..1000], "cut or damaged"),
    ] {
        lab.write("list", list);
        let error = Daemon::command(&lab, PROBE).fail();
        assert!(error.contains(refusal), "{error}");
    }
}
