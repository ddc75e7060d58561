//! What NSEC and NSEC3 records prove, in a reply and from the cache.

use hickory_proto::dnssec::rdata::DNSSECRData;
use hickory_proto::op::Message;
use hickory_proto::rr::{RData, Record, RecordType};
use rootsentry_lab::{Client, Internet, Lab, Wiring, Zone};

use crate::fixtures::{RELAY, ask, delegation_to, expect, query, serve, sign, zone_at};
use crate::scripted::{Relay, name, qname};

/// A parent's NSEC3 chain covers the hash of every name in its children, whether it exists or not.
#[test]
fn a_cached_wildcard_is_joined_only_to_proofs_of_its_own_zone() {
    let lab = Lab::new(Wiring::default());
    let addresses = "www A 192.0.2.1\n* A 192.0.2.99";
    let mut children = [
        ("shop.tld.", addresses),
        ("alias.tld.", "www A 192.0.2.1\n* CNAME ns"),
        ("deep.tld.", "www.sub A 192.0.2.1\n*.sub A 192.0.2.99"),
        ("claim.tld.", addresses),
    ]
    .map(|(name, records)| sign(&lab, zone_at(RELAY, name, records), ""));
    // A signature that merely names the parent must not make the wildcard the parent's.
    children[3].text += &format!(
        "*.claim.tld. 3600 IN RRSIG A 13 2 3600 20370101000000 20200101000000 1 tld. {}==\n",
        "A".repeat(86)
    );
    let delegations: String = children.iter().map(|child| delegation_to(RELAY, child)).collect();
    let parent = sign(&lab, Zone::new("tld.", &delegations), "-n -t 0");
    let _internet = Internet::new(&lab, &[parent], "");
    let relay = Relay::start(&lab, RELAY, &children);
    let _daemon = serve(&lab, "");

    let missing: Vec<_> = (0..60).map(|n| (format!("n{n}.tld. A"), "NXDomain AD")).collect();
    expect(&lab, &missing);
    expect(
        &lab,
        &[
            ("*.shop.tld. A", "NoError AD 192.0.2.99"),
            ("*.alias.tld. A", "NoError AD CNAME 198.51.100.9"),
            ("*.sub.deep.tld. A", "NoError AD 192.0.2.99"),
            ("*.claim.tld. A", "NoError AD 192.0.2.99"),
        ],
    );
    let real = ["shop", "alias", "sub.deep", "claim"]
        .map(|under| (format!("www.{under}.tld. A"), "NoError AD 192.0.2.1"));
    expect(&lab, &real);

    // With the zone's own proof, the wildcard still answers for names never asked.
    expect(&lab, &[("a.shop.tld. A", "NoError AD 192.0.2.99")]);
    let before = relay.count(RecordType::A);
    expect(&lab, &[("b.shop.tld. A", "NoError AD 192.0.2.99")]);
    assert_eq!(relay.count(RecordType::A), before);
}

/// The zone that signed each RRset of this type in the authority section, in order of name.
fn signers(reply: &Message, covered: RecordType) -> Vec<String> {
    let signer = |record: &Record| match &record.data {
        RData::DNSSEC(DNSSECRData::RRSIG(rrsig)) if rrsig.input().type_covered == covered => {
            Some(rrsig.input().signer_name.to_ascii())
        }
        _ => None,
    };
    let mut signers: Vec<String> = reply.authorities.iter().filter_map(signer).collect();
    signers.sort();
    signers
}

fn count(reply: &Message, wanted: RecordType) -> usize {
    reply.authorities.iter().filter(|record| record.record_type() == wanted).count()
}

/// Compact denial says that a missing name exists, with no types but the proof's own (RFC 9824).
#[test]
fn any_for_a_missing_name_is_nodata_under_compact_denial() {
    let lab = Lab::new(Wiring::default());
    // ldns signs the NSEC records that it is given, and then makes none itself.
    let proofs = [
        ("gone", "RRSIG NSEC TYPE128"),
        ("missing", "RRSIG NSEC TYPE128"),
        ("cached", "RRSIG NSEC TYPE128"),
        ("empty", "RRSIG NSEC"),
        ("www", "A RRSIG NSEC"),
    ]
    .map(|(label, types)| format!("{label} NSEC \\000.{label}.z. {types}\n"));
    let zone = sign(&lab, zone_at(RELAY, "z.", &proofs.concat()), "");
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &zone));
    let relay = Relay::start(&lab, RELAY, &[zone]);
    let denials = ["missing.z.", "cached.z.", "empty.z.", "www.z."]
        .map(|name| (name, relay.unedited(&lab, &format!("{name} TXT")).authorities));
    relay.edit(move |query, reply| {
        if let Some((_, denial)) = denials.iter().find(|(name, _)| *name == qname(query)) {
            reply.answers.clear();
            reply.authorities.clone_from(denial);
        }
    });
    let _daemon = serve(&lab, "");

    expect(&lab, &[("gone.z. A", "NoError AD"), ("cached.z. A", "NoError AD")]);
    expect(
        &lab,
        &[
            ("missing.z. ANY", "NoError AD"),
            ("cached.z. ANY", "NoError AD"),
            ("empty.z. ANY", "NoError AD"),
            // This proof lists a type, which would have answered.
            ("www.z. ANY", "ServFail"),
        ],
    );
}

/// A client that validates for itself may accept more iterations than we do.
#[test]
fn a_wildcard_proof_with_too_many_iterations_is_still_passed_on() {
    let lab = Lab::new(Wiring::default());
    let records = "*.wild A 203.0.113.1\n*.alias CNAME www\nwww A 203.0.113.2";
    let zone = sign(&lab, Zone::new("z.", records), "-n -t 200");
    let _internet = Internet::new(&lab, &[zone], "");
    let _daemon = serve(&lab, "");
    assert!(count(&ask(&lab, "absent.z. A +cd"), RecordType::NSEC3) > 0);

    let rows = [
        ("a.wild.z. A +cd", "NoError 203.0.113.1"),
        ("b.wild.z. A", "NoError 203.0.113.1"),
        ("a.alias.z. A +cd", "NoError CNAME 203.0.113.2"),
    ];
    expect(&lab, &rows);
    let proofs = rows.map(|(text, _)| {
        let reply = ask(&lab, text);
        (count(&reply, RecordType::NSEC3), signers(&reply, RecordType::NSEC3).len())
    });
    assert_eq!(proofs, [(1, 1); 3], "NSEC3 records and their signatures");
}

/// The parent's NSEC at `c.p.` shows that the wildcard applies to `d.p.`, and the child's NSEC at
/// `c.p.` denies the wildcard's target.
fn both_sides_of_a_cut_are_needed(target: &str, expected: &str) {
    let lab = Lab::new(Wiring::default());
    let child = sign(&lab, Zone::new("c.p.", ""), "");
    let records = format!("* CNAME {target}\n{}", child.delegation());
    let parent = sign(&lab, Zone::new("p.", &records), "");
    let _internet = Internet::new(&lab, &[parent, child], "");
    let has_both = |reply: &Message| {
        let at_cut = |record: &&Record| {
            record.record_type() == RecordType::NSEC && record.name == name("c.p.")
        };
        assert_eq!(reply.authorities.iter().filter(at_cut).count(), 2, "{reply}");
        assert_eq!(signers(reply, RecordType::NSEC), ["c.p.", "p."], "{reply}");
    };
    has_both(&Client::new(&lab.server, (Internet::CHILDREN, 53)).ask(&query("d.p. A")));
    let daemon = serve(&lab, "");
    // The proof for this name has another owner.
    expect(&lab, &[("x.p. A", expected)]);
    drop(daemon);

    let _daemon = serve(&lab, "");
    for text in ["d.p. A", "e.p. A"] {
        expect(&lab, &[(text, expected)]);
        has_both(&ask(&lab, text));
    }
}

#[test]
fn a_parents_and_a_childs_nsec_with_one_owner_prove_nxdomain_together() {
    both_sides_of_a_cut_are_needed("missing.c.p.", "NXDomain AD CNAME");
}

#[test]
fn a_parents_and_a_childs_nsec_with_one_owner_prove_nodata_together() {
    both_sides_of_a_cut_are_needed("c.p.", "NoError AD CNAME");
}
