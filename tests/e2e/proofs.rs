//! What NSEC and NSEC3 records prove, in a reply and from the cache.

use hickory_proto::rr::RecordType;
use rootsentry_lab::{Daemon, Internet, Lab, Wiring, Zone};

use crate::fixtures::{RELAY, delegation_to, expect, sign, zone_at};
use crate::scripted::Relay;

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
    let _daemon = Daemon::serve(&lab, "");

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
