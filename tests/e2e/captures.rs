//! `rootsentry signals`, on captures as people have them.

use std::fs;
use std::process::Output;

use etherparse::PacketBuilder;
use rootsentry_lab::{Ask, Daemon, Lab, Run, Wiring};
use serde_json::{Value, json};

use crate::lists::gzip;

/// A pcap file of raw IP, with each query from the numbered source.
fn pcap(queries: impl IntoIterator<Item = (u16, Ask)>) -> Vec<u8> {
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101];
    let mut file = header.map(u32::to_le_bytes).concat();
    for (source, ask) in queries {
        let ([high, low], mut packet) = (source.to_be_bytes(), Vec::new());
        let builder = PacketBuilder::ipv4([198, 18, high, low], [192, 0, 2, 53], 64);
        builder.udp(40_000, 53).write(&mut packet, &ask.wire()).unwrap();
        let len = packet.len() as u32;
        file.extend([0, 0, len, len].map(u32::to_le_bytes).concat());
        file.extend(packet);
    }
    file
}

fn signal() -> Ask {
    Ask::new("_ta-4f66.").qtype(10)
}

/// The report, and the warnings.
fn signals(lab: &Lab, files: &str) -> (Value, String) {
    let Output { status, stdout, stderr } =
        Daemon::command(lab, &format!("signals --json {files}")).output().unwrap();
    let warnings = String::from_utf8(stderr).unwrap();
    assert!(status.success(), "{warnings}");
    (serde_json::from_slice(&stdout).unwrap(), warnings)
}

fn sets(sources: u64, queries: u64) -> Value {
    json!([{"zone": ".", "key_tags": [20326], "sources": sources, "queries": queries}])
}

#[test]
fn a_minimised_key_tag_query_is_a_signal() {
    let lab = Lab::new(Wiring::default());
    let minimised = [1, 2, 28, 48].map(|qtype| (qtype, signal().qtype(qtype)));
    let others = ["_ta-4f6.", "_tab.", "a._ta-4f66.", "_ta."].map(|name| (9, Ask::new(name)));
    lab.write("capture", pcap(minimised.into_iter().chain(others)));
    assert_eq!(signals(&lab, "capture").0["sets"], sets(4, 4));
}

#[test]
fn gzip_is_known_by_its_content_and_read_through_every_member() {
    let lab = Lab::new(Wiring::default());
    let whole = pcap((0..10).map(|source| (source, signal())));
    let (first, second) = whole.split_at(200);
    lab.write("packed.pcap", [gzip(&lab, first), gzip(&lab, second)].concat());
    lab.write("plain.gz", &whole);
    for file in ["packed.pcap", "plain.gz"] {
        let (report, warnings) = signals(&lab, file);
        assert_eq!((&report["sets"], warnings.as_str()), (&sets(10, 10), ""), "{file}");
    }
}

#[test]
fn a_cut_gzip_keeps_what_was_read_and_says_so() {
    let lab = Lab::new(Wiring::default());
    let packed = gzip(&lab, pcap((0..5000).map(|source| (source, signal()))));
    let cut = lab.write("cut.gz", &packed[..packed.len() / 2]);
    let rescued = lab.server.command("gzip").arg("-dc").arg(cut).output().unwrap().stdout;
    lab.write("rescued", rescued);
    let (report, warnings) = signals(&lab, "cut.gz");
    let sources = report["sources"].as_u64().unwrap();
    assert!((2000..3000).contains(&sources), "{report}");
    assert_eq!(report, signals(&lab, "rescued").0);
    assert!(warnings.contains("cut.gz") && warnings.contains(&format!("after {sources} packets")));

    // Every packet is there, but not the checksum that vouches for them.
    lab.write("unchecked.gz", &packed[..packed.len() - 6]);
    assert!(signals(&lab, "unchecked.gz").1.contains("after 5000 packets"));
}

#[test]
fn a_source_counts_once_across_captures() {
    let lab = Lab::new(Wiring::default());
    lab.write("monday", pcap([(1, signal()), (2, signal())]));
    lab.write("tuesday", gzip(&lab, pcap([(2, signal()), (3, signal())])));
    let (report, _) = signals(&lab, "monday tuesday");
    assert_eq!((&report["sources"], &report["sets"]), (&json!(3), &sets(3, 4)));

    fs::write(lab.path("notes"), "not a capture").unwrap();
    let error = Daemon::command(&lab, "signals monday notes").fail();
    assert!(error.contains("cannot read notes"), "{error}");
}
