//! Anchors that need a second look: zone-signing keys, revoked keys, and keys long missing.

use rootsentry_lab::{Ask, Daemon, Internet, Key, Run};
use serde_json::Value;

use crate::configurations::show;
use crate::serve::{client, standard};

const SERVFAIL: u16 = 2;

#[test]
fn a_zone_signing_key_is_warned_of_and_neither_reported_nor_believed() {
    let (lab, mut internet) = standard();
    let ksk = internet.root_key.clone();
    let zsk = Key::generate_zone_signing(&lab, ".", Internet::ALGORITHM, 2048);
    lab.write("root.ds", format!("{}{}", zsk.dnskey, ksk.dnskey));
    let daemon = Daemon::serve(&lab, "");
    assert_eq!(daemon.trusted_tags(), [ksk.tag]);
    let is_ta = |key: &Key| client(&lab).rcode(&Ask::sentinel("is", key.tag, "signed."));
    assert_eq!((is_ta(&ksk), is_ta(&zsk)), (0, SERVFAIL));

    let warning = format!("root.ds: key {} of . is a zone-signing key", zsk.tag);
    assert!(show(&lab, "root.ds").1.contains(&warning));
    let warnings = daemon.warnings();
    assert!(warnings.contains("doubtful-anchor") && warnings.contains(&warning), "{warnings}");
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
    assert!(daemon.ctl(&format!("anchors remove {}", ksk.tag)).fail().contains("--force"));

    internet.roll(&lab, &[&zsk], &[&ksk, &Key::generate(&lab, ".", Internet::ALGORITHM)]);
    daemon.ctl("anchors refresh").run();
    assert_eq!(daemon.states().len(), 2, "the new key is not even pending");
}

#[test]
fn a_revoked_key_goes_by_both_its_tags() {
    let (lab, mut internet) = standard();
    let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
    let gone = old.revoked(&lab);
    lab.write("root.ds", format!("{}{}", old.ds, new.ds));
    internet.roll(&lab, &[&new, &gone], &[]);
    let has_both = |list: Value| {
        let mut entries = list.as_array().unwrap().iter();
        entries.any(|key| key["original_key_tag"] == old.tag && key["revoked_key_tag"] == gone.tag)
    };
    let (was, now) = (format!("{} (was {})", gone.tag, old.tag), format!("as {})", gone.tag));
    let filter = "filter --interface eth0";

    for (role, listed) in [("serve --state-dir state", &was), (filter, &now)] {
        let daemon =
            Daemon::start(&lab, &format!("{role} --root-hints root.hints --anchors root.ds"));
        daemon.ctl("anchors refresh").run();
        assert!(has_both(daemon.json("anchors list")) && has_both(daemon.json("anchors history")));
        assert!(daemon.ctl("anchors list").run().contains(listed));
        assert!(daemon.ctl("anchors history").run().contains(&was));
        let remove = |key: &Key| daemon.ctl(&format!("anchors remove {}", key.tag));
        if role == filter {
            remove(&gone).run();
        } else {
            assert!([&old, &gone].iter().all(|key| remove(key).fail().contains("stays on record")));
        }
        assert_eq!(daemon.trusted_tags(), [new.tag]);
    }

    lab.write("revoked.key", &gone.dnskey);
    let shown = |flags| Daemon::command(&lab, &format!("anchors show revoked.key {flags}")).run();
    assert!(shown("").contains(&was) && has_both(serde_json::from_str(&shown("--json")).unwrap()));
}

#[test]
fn a_key_that_has_been_missing_for_a_year_is_warned_of() {
    let (lab, internet) = standard();
    let absent = Key::generate(&lab, ".", Internet::ALGORITHM);
    for (days, is_warned_of) in [(364, false), (366, true)] {
        let since = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - days * 86_400;
        let missing = format!("{} ;;state=3 ;;lastchange={since}\n", absent.dnskey.trim());
        lab.write("root.ds", missing + &internet.root_key.dnskey);
        let daemon = Daemon::serve(&lab, "");
        daemon.ctl("anchors refresh").run();
        let warning = format!("key {} has been missing", absent.tag);
        assert_eq!(daemon.warnings().contains(&warning), is_warned_of);
        assert_eq!(show(&lab, "root.ds").1.contains(&warning), is_warned_of);
        daemon.ctl(&format!("anchors remove {}", absent.tag)).run();
        assert_eq!(daemon.warnings(), "");
    }
}
