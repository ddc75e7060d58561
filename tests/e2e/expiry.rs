//! Nothing in the caches outlives what it rests on.

use std::net::IpAddr;

use rootsentry_lab::{Internet, Key, Lab, Wiring, Zone};

use crate::fixtures::{
    RELAY, SECOND_RELAY, delegation_to, expect, serve_with_clock, sign, zone_at,
};

const DAY: u32 = 86_400;

/// An unsigned zone at [`RELAY`] whose records last a day, and its denials `negative_ttl` seconds.
fn long_lived(name: &str, negative_ttl: u32, records: &str) -> Zone {
    let text = format!(
        "$ORIGIN {name}\n$TTL {DAY}\n@ SOA ns hostmaster 1 3600 600 {DAY} {negative_ttl}\n\
         @ NS ns\nns A {RELAY}\n{records}\n"
    );
    Zone { name: name.into(), text, ds: String::new() }
}

/// Lowers the TTL of one type in a signed zone, which leaves its signatures valid.
fn lasting_a_minute(zone: Zone, record_type: &str) -> Zone {
    zone.edited(|fields| {
        if fields[3] == record_type {
            fields[1] = "60".into();
        }
        true
    })
}

/// The parent of a signed child adds or withdraws its DS. Either way, what the parent said before
/// has a TTL of a minute, and the delegation one of a day.
fn the_parent_changes_its_mind(denial: &str, had_ds: bool) {
    let lab = Lab::new(Wiring::default());
    let child = sign(&lab, Zone::new("a.p.", "www A 203.0.113.1\nnew A 203.0.113.1"), "");
    let key = Key::generate(&lab, "p.", Internet::ALGORITHM);
    let parent = |has_ds: bool| {
        let ds = if has_ds { child.ds.clone() } else { String::new() };
        let zone = long_lived("p.", 60, &Zone { ds, ..child.clone() }.delegation());
        lasting_a_minute(zone.signed(&lab, &[&key], denial), "DS")
    };
    let answer = |has_ds| if has_ds { "NoError AD 203.0.113.1" } else { "NoError 203.0.113.1" };
    let [before, after] = [had_ds, !had_ds].map(parent);
    let _internet = Internet::new(&lab, &[child], &delegation_to(RELAY, &before));
    let server = Zone::serve(&lab, RELAY, &[before]);
    let (_daemon, clock) = serve_with_clock(&lab, "");
    expect(&lab, &[("www.a.p. A", answer(had_ds))]);

    drop(server);
    let _server = Zone::serve(&lab, RELAY, &[after]);
    clock.set_seconds(61);
    expect(&lab, &[("www.a.p. A", answer(!had_ds)), ("new.a.p. A", answer(!had_ds))]);
}

#[test]
fn a_new_ds_counts_once_the_nsec_that_denied_it_expires() {
    the_parent_changes_its_mind("", false);
}

#[test]
fn a_new_ds_counts_once_the_opt_out_nsec3_that_denied_it_expires() {
    the_parent_changes_its_mind("-n -t 0 -p", false);
}

#[test]
fn an_answer_is_secure_no_longer_than_the_ds_above_it_lasts() {
    the_parent_changes_its_mind("", true);
}

#[test]
fn an_answer_is_secure_no_longer_than_its_keys_last() {
    let lab = Lab::new(Wiring::default());
    let with_a_new_key =
        || lasting_a_minute(sign(&lab, zone_at(RELAY, "z.", "www A 203.0.113.1"), ""), "DNSKEY");
    let zone = with_a_new_key();
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &zone));
    let server = Zone::serve(&lab, RELAY, &[zone]);
    let (_daemon, clock) = serve_with_clock(&lab, "");
    expect(&lab, &[("www.z. A", "NoError AD 203.0.113.1")]);

    // The DS does not name the second key.
    drop(server);
    let _server = Zone::serve(&lab, RELAY, &[with_a_new_key()]);
    clock.set_seconds(61);
    expect(&lab, &[("www.z. A", "ServFail")]);
}

/// `ghost.tld.` is withdrawn, but its servers go on delegating ever deeper names.
fn a_withdrawn_zone_goes_on_delegating(flags: &str, inner_ttl: u32) {
    let lab = Lab::new(Wiring::default());
    let third = IpAddr::from([198, 51, 100, 11]);
    let delegating = |address, name, ttl: u32, delegation: String| {
        zone_at(address, name, &format!("* A 203.0.113.1\n$TTL {ttl}\n{delegation}"))
    };
    let b = zone_at(third, "b.a.ghost.tld.", "* A 203.0.113.1");
    let a = delegating(SECOND_RELAY, "a.ghost.tld.", inner_ttl, delegation_to(third, &b));
    let ghost =
        delegating(Internet::CHILDREN, "ghost.tld.", inner_ttl, delegation_to(SECOND_RELAY, &a));
    let tld = zone_at(RELAY, "tld.", &format!("$TTL 100\n{}", ghost.delegation()));
    let _internet = Internet::new(&lab, &[ghost], &delegation_to(RELAY, &tld));
    let _servers = [Zone::serve(&lab, SECOND_RELAY, &[a]), Zone::serve(&lab, third, &[b])];
    let registry = Zone::serve(&lab, RELAY, &[tld]);
    let (_daemon, clock) = serve_with_clock(&lab, flags);
    expect(&lab, &[("www.ghost.tld. A", "NoError 203.0.113.1")]);

    drop(registry);
    let _registry = Zone::serve(&lab, RELAY, &[zone_at(RELAY, "tld.", "")]);
    clock.set_seconds(70);
    expect(&lab, &[("www.a.ghost.tld. A", "NoError 203.0.113.1")]);
    clock.set_seconds(140);
    expect(&lab, &[("www.b.a.ghost.tld. A", "NXDomain"), ("new.a.ghost.tld. A", "NXDomain")]);
}

#[test]
fn a_withdrawn_zone_cannot_live_on_through_ever_deeper_delegations() {
    a_withdrawn_zone_goes_on_delegating("", 100);
}

#[test]
fn no_delegation_outlives_the_one_above_it_even_without_validation() {
    a_withdrawn_zone_goes_on_delegating("--no-validation", DAY);
}

#[test]
fn a_cached_proof_lasts_no_longer_than_the_hour_that_denials_get() {
    let lab = Lab::new(Wiring::default());
    let key = Key::generate(&lab, "z.", Internet::ALGORITHM);
    let zone = |more: &str| {
        let records = format!("a TXT here\nm TXT here\n*.wild A 203.0.113.9\n{more}");
        long_lived("z.", DAY, &records).signed(&lab, &[&key], "")
    };
    let [before, after] = ["", "c A 203.0.113.1\nc.wild A 203.0.113.1\nm A 203.0.113.1"].map(zone);
    // The keys and the DS last a day too, so that only the cap on denials can end the proofs.
    let delegation = delegation_to(RELAY, &before).replace("\t3600\t", "\t86400\t");
    let mut internet = Internet::new(&lab, &[], &delegation);
    let root = internet.root("");
    let root = Zone { text: root.text.replace("$TTL 3600", "$TTL 86400"), ..root };
    internet.serve_root(&lab, root.signed(&lab, &[&internet.root_key], ""));
    let server = Zone::serve(&lab, RELAY, &[before]);
    let (_daemon, clock) = serve_with_clock(&lab, "");
    expect(
        &lab,
        &[
            ("b.z. A", "NXDomain AD"),
            ("b.wild.z. A", "NoError AD 203.0.113.9"),
            ("m.z. AAAA", "NoError AD"),
        ],
    );

    drop(server);
    let _server = Zone::serve(&lab, RELAY, &[after]);
    clock.set_seconds(3601);
    // A denial elsewhere in the zone brings a fresh SOA, which the old proofs could be joined to.
    expect(&lab, &[("o.z. A", "NXDomain AD")]);
    let added = ["c.z. A", "c.wild.z. A", "m.z. A"].map(|text| (text, "NoError AD 203.0.113.1"));
    expect(&lab, &added);
}
