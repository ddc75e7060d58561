//! Zones on servers of a test's choosing, and questions and answers written as short text.

use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::op::Message;
use hickory_proto::rr::{Record, RecordType};
use rootsentry_lab::{Ask, Clock, Daemon, Internet, Key, Lab, Zone, wait_for};

use crate::serve::client;

/// Addresses for a test's own servers, beside those of [`Internet`].
pub const RELAY: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 9));
pub const SECOND_RELAY: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 10));

/// An unsigned zone whose name server has `address`.
pub fn zone_at(address: IpAddr, name: &str, records: &str) -> Zone {
    let zone = Zone::new(name, "");
    let head = zone.text.replace(&Internet::CHILDREN.to_string(), &address.to_string());
    Zone { text: format!("{head}{records}\n"), ..zone }
}

/// The records that the parent of a zone from [`zone_at`] needs.
pub fn delegation_to(address: IpAddr, zone: &Zone) -> String {
    zone.delegation().replace(&Internet::CHILDREN.to_string(), &address.to_string())
}

/// Signs with a new key. `options` go to ldns-signzone.
pub fn sign(lab: &Lab, zone: Zone, options: &str) -> Zone {
    let key = Key::generate(lab, &zone.name, Internet::ALGORITHM);
    zone.signed(lab, &[&key], options)
}

/// Like [`Daemon::serve`], but returns only once the caches will be left alone.
pub fn serve(lab: &Lab, flags: &str) -> Daemon {
    settled(Daemon::serve(lab, flags), flags)
}

/// Like [`serve`], with a wall clock that the test can put forward.
pub fn serve_with_clock(lab: &Lab, flags: &str) -> (Daemon, Clock) {
    let clock = Clock::new(lab);
    let arguments = format!("serve {} {flags}", Daemon::resolver_flags(lab));
    (settled(Daemon::spawn(lab, clock.govern(&mut Daemon::command(lab, &arguments))), flags), clock)
}

/// The first refresh turns the root's DS anchor into its key, and that empties the caches.
fn settled(daemon: Daemon, flags: &str) -> Daemon {
    if !flags.contains("--no-validation") {
        let refreshed = || daemon.json("status")["tracking"][0]["last_success"].is_string();
        wait_for("the first refresh of the anchors", || refreshed().then_some(()));
    }
    daemon
}

/// A query with DO, from a name, a type and perhaps `+cd`: `www.z. A +cd`.
pub fn query(text: &str) -> Ask {
    let words: Vec<&str> = text.split_whitespace().collect();
    let ask = Ask::new(words[0]).qtype(words[1].parse::<RecordType>().unwrap().into()).dnssec_ok();
    match words[2..] {
        [] => ask,
        ["+cd"] => ask.cd(),
        _ => panic!("unknown options in {text}"),
    }
}

#[track_caller]
pub fn ask(lab: &Lab, text: &str) -> Message {
    client(lab).ask(&query(text))
}

/// The rcode, AD, and each answer but the signatures: `NoError AD CNAME 203.0.113.1`.
pub fn summary(reply: &Message) -> String {
    let mut words = vec![format!("{:?}", reply.metadata.response_code)];
    // Under CD a resolver may or may not validate (RFC 4035 §3.2.2).
    if reply.metadata.authentic_data && !reply.metadata.checking_disabled {
        words.push("AD".into());
    }
    let word = |record: &Record| match record.record_type() {
        RecordType::RRSIG => None,
        RecordType::A => Some(record.data.to_string()),
        other => Some(other.to_string()),
    };
    words.extend(reply.answers.iter().filter_map(word));
    words.join(" ")
}

/// Asks the resolver each [`query`] in turn, and reports every [`summary`] that is not as given.
#[track_caller]
pub fn expect(lab: &Lab, rows: &[(impl AsRef<str>, &str)]) {
    let mut wrong = String::new();
    for (text, expected) in rows {
        let got = summary(&ask(lab, text.as_ref()));
        if got != *expected {
            wrong += &format!("\n{}: got {got}, expected {expected}", text.as_ref());
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}
