//! The probe and the page, in each phase of a rollover.

use std::fs;

use rootsentry_lab::{
    Clock, Daemon, Internet, Key, Lab, Peer, RunningPeer, Site, Visitor, Wiring, Zone, wait_for,
};
use serde_json::{Value, json};

use crate::anchor_files::shared;
use crate::browser::{browse, counts, headline};
use crate::probe::{World, host};

impl World {
    fn revoke(&mut self) {
        let revoked = self.internet.root_key.revoked(&self.lab);
        self.internet.roll(&self.lab, &[&self.new_key, &revoked], &[]);
    }

    fn unbound(&self, number: u8, keys: &[&Key]) -> RunningPeer {
        Peer::Unbound.setup(&self.lab, &self.internet).at(host(number)).trusting(keys).start()
    }

    /// The exit codes without and with `--rollover`, and the advice for the first host.
    fn codes(&self, hosts: &[u8]) -> ([i32; 2], String) {
        let (report, code) = self.probe("", hosts);
        ([code, self.probe("--rollover", hosts).1], report["resolvers"][0]["advice"].to_string())
    }
}

#[test]
fn a_healthy_resolver_exits_0_in_every_phase() {
    let mut world = World::plain();
    let (old, new) = (world.internet.root_key.clone(), world.new_key.clone());
    let revoked = old.revoked(&world.lab);
    let third = Key::generate(&world.lab, ".", "RSASHA256");
    let (only_old, only_new, both) = (&[&old][..], &[&new][..], &[&old, &new][..]);
    for (signers, others, trusted, phase, words) in [
        (only_old, &[][..], only_old, "steady", "nothing to do"),
        (only_old, only_new, both, "published", "already trusts the new key"),
        (both, &[], both, "signing", "now signing"),
        // Nothing shows that this private root's other key is the older one.
        (only_new, only_old, both, "published", "nothing to do"),
        (&[&new, &revoked], &[], only_new, "revoked", "has dropped the revoked key"),
        (&[&new, &revoked], &[&third], &[&new, &third], "published", "already trusts"),
        (only_new, &[], only_new, "steady", "nothing to do"),
    ] {
        world.internet.roll(&world.lab, signers, others);
        let _resolver = world.unbound(11, trusted);
        let (codes, advice) = world.codes(&[11]);
        assert!(codes == [0, 0] && advice.contains(words), "{phase}: {codes:?} {advice}");
        let root = &world.probe("", &[11]).0["root"];
        assert_eq!([&root["phase"], &root["source"]], [phase, "live"]);
    }
}

#[test]
fn a_resolver_must_trust_every_published_key() {
    let mut world = World::plain();
    let (old, new) = (world.internet.root_key.clone(), world.new_key.clone());
    let third = Key::generate(&world.lab, ".", Internet::ALGORITHM);
    world.internet.roll(&world.lab, &[&old], &[&new, &third]);
    for (number, has, lacks) in [(11, &new, &third), (12, &third, &new)] {
        let _resolver = world.unbound(number, &[&old, has]);
        let (codes, advice) = world.codes(&[number]);
        assert_eq!(codes, [2, 2]);
        assert!(advice.contains(&format!("key {} yet", lacks.tag)), "{advice}");
    }
}

#[test]
fn after_revocation_the_old_key_should_be_gone_and_given_tags_keep_their_meaning() {
    let mut world = World::plain();
    world.revoke();
    let (old, new) = (&world.internet.root_key, &world.new_key);
    let _resolvers =
        [world.unbound(11, &[new]), world.unbound(12, &[old, new]), world.unbound(13, &[old])];
    for tag in [old.tag, old.revoked(&world.lab).tag] {
        let (report, code) = world.probe(&format!("--key-tag {tag}"), &[11]);
        let resolver = &report["resolvers"][0];
        assert!(resolver["advice"].to_string().contains("which is right"), "{report}");
        assert_eq!((&resolver["class"], code), (&json!("Vold"), 2));
        assert!(report["notes"][0].to_string().contains("has revoked key"), "{report}");
    }
    let (report, code) = world.probe(&format!("--rollover {}", world.keys()), &[11]);
    assert_eq!((&report["triplet"], code), (&json!("SAA"), 1));
    assert!(report["notes"][0].to_string().contains("has revoked key"), "{report}");

    let (codes, advice) = world.codes(&[12]);
    assert!(codes == [1, 1] && advice.contains(&format!("revoked key {}", old.tag)), "{advice}");
    // This one validates nothing now, and gives the root's keys only with CD.
    let (codes, advice) = world.codes(&[13]);
    assert!(codes == [3, 3] && advice.contains(&format!("needs root key {}", new.tag)), "{advice}");
}

#[test]
fn one_resolvers_key_set_does_not_decide_for_a_list() {
    let mut world = World::plain();
    let (old, new) = (world.internet.root_key.clone(), world.new_key.clone());
    world.internet.roll(&world.lab, &[&old], &[]);
    let _behind = world.unbound(11, &[&old]);
    assert_eq!(world.codes(&[11]).0, [0, 0]);
    world.internet.roll(&world.lab, &[&old], &[&new]);
    let _others = [12, 13].map(|number| world.unbound(number, &[&old, &new]));
    for hosts in [&[11, 12, 13][..], &[11, 12]] {
        let (report, code) = world.probe("", hosts);
        assert_eq!((&report["root"]["dissenters"], code), (&json!(["192.0.2.11:53"]), 2));
        assert!(report["notes"].to_string().contains("came from 192.0.2.11:53"), "{report}");
    }
}

#[test]
fn the_built_in_keys_stand_in_and_say_so() {
    let lab = Lab::new(Wiring::default());
    let clock = Clock::new(&lab);
    for (date, words) in [
        ("2026-12-01", "yet to revoke key 20326"),
        ("2027-01-12", "whose tag is now 20454"),
        ("2027-03-23", "no rollover is under way"),
    ] {
        clock.set_date(date);
        let mut probe = Daemon::command(&lab, "probe --zone signed 192.0.2.53");
        let output = String::from_utf8(clock.govern(&mut probe).output().unwrap().stdout).unwrap();
        assert!(output.contains(words) && output.contains("built-in"), "{output}");
    }
}

#[test]
fn a_validator_that_validates_only_on_request_is_named() {
    [Peer::PowerDns, Peer::PowerDns4].into_iter().for_each(is_named_for_validating_on_request);
}

fn is_named_for_validating_on_request(peer: Peer) {
    let world = World::plain();
    let keys = [&world.internet.root_key, &world.new_key];
    let setup = peer.setup(&world.lab, &world.internet).trusting(&keys);
    let _peer = setup.with("dnssec=process").start();
    let check = |class: &str, expected: i32| {
        let (report, code) = world.probe("", &[53]);
        let resolver = &report["resolvers"][0];
        assert!(resolver["advice"].to_string().contains("only on request"), "{report}");
        assert_eq!((&resolver["class"], code), (&json!(class), expected));
        assert_eq!(resolver["validates_on_request"], true);
    };
    check("Vind", 1);
    let _filter =
        Daemon::start(&world.lab, "filter --interface eth0 --anchors both.ds --no-tracking");
    check("Vnew", 0);
}

#[test]
fn the_page_knows_that_the_old_key_is_revoked() {
    let mut world = World::new(Site::init);
    world.revoke();
    let (old, new) = (&world.internet.root_key, &world.new_key);
    let _resolvers = [world.unbound(11, &[new]), world.unbound(12, &[old, new])];
    let _site = Site::serve(&world.lab, "--resolver 192.0.2.11");
    let page = browse(&world, 11, "http://www.survey/");
    assert_eq!(headline(&page), "You are not affected");
    assert!(page.contains("They have dropped the revoked key"), "{page}");
    assert!(page.contains(&format!("The revoked key ({})", old.tag)), "{page}");
    let page = browse(&world, 12, "http://www.survey/");
    assert_eq!(headline(&page), "Your DNS works, but still trusts the revoked key");
    assert_eq!(counts(&Site::report(&world.lab, "")["total"]), json!([2, 0, 0, 0]));
}

/// Runs a site through a rollover, with or without its tags given.
fn follow_a_rollover(gives_tags: bool) {
    let mut world = World::new(Site::init);
    let (old, new) = (world.internet.root_key.clone(), world.new_key.clone());
    let revoked = old.revoked(&world.lab);
    let clock = Clock::new(&world.lab);
    let tags = if gives_tags { world.keys() } else { String::new() };
    let serve = |lab: &Lab| {
        let flags = format!("measure serve --rate-limit 100000 --resolver 192.0.2.11 {tags}");
        Site::spawn(lab, clock.govern(&mut Daemon::command(lab, &flags)))
    };
    let visit_in = |lab: &Lab, phase: &str| {
        let start = || Visitor::new(&lab.client).start().unwrap();
        wait_for(phase, || Some(start()).filter(|visit| visit["phase"] == phase))
    };
    let asks_about = |visit: &Value, resource: &str, key: &Key| {
        visit["names"][resource].to_string().contains(&format!("-ta-{:05}.", key.tag))
    };
    let mut resolver = world.unbound(11, &[]);
    let mut site = serve(&world.lab);
    let visit = visit_in(&world.lab, "published");
    assert!(asks_about(&visit, "not_ta", &old) && asks_about(&visit, "is_ta", &new), "{visit}");

    for (day, phase, signers, others) in [
        (1, "signing", &[&new][..], &[&old][..]),
        (2, "revoked", &[&new, &revoked], &[]),
        (3, "steady", &[&new], &[]),
    ] {
        world.internet.roll(&world.lab, signers, others);
        drop(resolver);
        resolver = world.unbound(11, &[]);
        clock.set_days(day);
        let visit = visit_in(&world.lab, phase);
        assert!(asks_about(&visit, "not_ta", &new) && asks_about(&visit, "is_ta", &new), "{visit}");
        assert_eq!(asks_about(&visit, "revoked", &old), phase == "revoked", "{visit}");
        // A restart forgets neither the phase nor which key is the older.
        drop(site);
        site = serve(&world.lab);
        assert_eq!(Visitor::new(&world.lab.client).start().unwrap()["phase"], phase);
    }
}

#[test]
fn a_running_site_follows_the_root() {
    follow_a_rollover(false);
}

#[test]
fn a_running_site_follows_the_rollover_that_it_was_given() {
    follow_a_rollover(true);
}

#[test]
fn a_visit_is_judged_in_the_phase_in_which_it_began() {
    let mut world = World::new(Site::init);
    let site = Site::serve(&world.lab, &world.keys());
    let early = Visitor::new(&world.lab.client).start().unwrap();
    drop(site);
    world.revoke();
    let _resolver = world.unbound(11, &[]);
    let _site = Site::serve(&world.lab, "--resolver 192.0.2.11");
    let mut visitor = Visitor::new(&world.lab.client);
    // The same answers leave doubt about two keys, and none about one.
    assert_eq!(visitor.finish(&early, "ASAS").unwrap(), 200);
    assert_eq!(counts(&Site::report(&world.lab, "")["total"]), json!([0, 0, 1, 0]));
    visitor.visit("ASAS").unwrap();
    assert_eq!(counts(&Site::report(&world.lab, "")["total"]), json!([0, 1, 1, 0]));
}

#[test]
#[ignore = "needs ../shared; .ci/run runs it"]
fn the_real_roots_key_sets_have_their_phases() {
    let lab = Lab::new(Wiring::default());
    let clock = Clock::new(&lab);
    let files = shared("root-dnskey").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = Vec::from_iter(files.filter(|path| path.extension().unwrap() == "zone"));
    assert!(files.len() >= 25);
    for file in files {
        let date = &file.file_name().unwrap().to_str().unwrap()[..8];
        let expected = match date.parse().unwrap() {
            ..20170711 => json!(["steady", 19036, []]),
            20170711..20181011 => json!(["published", 19036, [20326]]),
            20190302 => json!(["revoked", 20326, []]),
            // The other sets of 2019 have lost the revoked key's own signature.
            20181011..20190322 => json!(["signing", 20326, []]),
            20190322..20250111 => json!(["steady", 20326, []]),
            20250111..20261011 => json!(["published", 20326, [38696]]),
            _ => json!(["signing", 38696, []]),
        };
        let records = fs::read_to_string(&file).unwrap();
        let text = format!(". 60 SOA a. b. 1 1 1 1 1\n. 60 NS absent.\n{records}");
        let zone = Zone { name: ".".into(), text, ds: String::new() };
        let _root = Zone::serve(&lab, Internet::ROOT, &[zone]);
        clock.set_date(&format!("{date} 12:00"));
        let mut probe =
            Daemon::command(&lab, &format!("probe --json --zone absent {}", Internet::ROOT));
        let output = clock.govern(&mut probe).output().unwrap();
        let root = &serde_json::from_slice::<Value>(&output.stdout).unwrap()["root"];
        assert_eq!(root["source"], "live", "{date}");
        assert_eq!(json!([root["phase"], root["signer"], root["incoming"]]), expected, "{date}");
    }
}
