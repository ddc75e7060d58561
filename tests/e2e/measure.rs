//! `rootsentry measure`: its zone, its authority, its database and its report.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use rootsentry_lab::{
    Ask, Client, Clock, Daemon, Dig, Lab, Peer, Run, Site, Visitor, Wiring, wait_for,
};
use rusqlite::Connection;
use serde_json::json;

use crate::browser::counts;
use crate::probe::{World, host};

fn lab_with_site() -> Lab {
    let lab = Lab::new(Wiring::default());
    Site::init(&lab);
    lab
}

fn database(lab: &Lab) -> Connection {
    Connection::open(lab.path("measurement/visits.sqlite")).unwrap()
}

#[test]
fn the_zone_loads_everywhere_and_only_its_bogus_name_is_at_fault() {
    let lab = Lab::new(Wiring::default());
    let init = "measure init --zone survey --address 192.0.2.80 --address 2001:db8::80";
    let parent = Daemon::command(&lab, init).run();
    let zone = lab.path("measurement/signed.zone").display().to_string();
    let first = fs::read(&zone).unwrap();
    assert_eq!(Daemon::command(&lab, init).run(), parent);
    assert_ne!(fs::read(&zone).unwrap(), first);
    assert!(parent.contains("survey. IN DS "), "{parent}");
    let key = fs::metadata(lab.path("measurement/zone-key.pem")).unwrap();
    assert_eq!(key.permissions().mode() & 0o077, 0);

    lab.server.shell(&format!(
        "nsd-checkzone survey {zone}; named-checkzone survey {zone}; kzonecheck --dnssec off -o survey {zone}"
    ));
    let ds = lab.write("ds", parent.lines().last().unwrap());
    let faults = lab.server.command("ldns-verify-zone").arg("-k").arg(ds).arg(&zone).fail();
    let faults: Vec<&str> = faults.lines().filter(|line| line.starts_with("Error")).collect();
    let is_intended =
        |fault: &&str| fault.contains("Bogus DNSSEC signature") && fault.contains("bogus.survey.");
    assert!(faults.len() == 4 && faults.iter().all(is_intended), "{faults:?}");

    let other = Daemon::command(&lab, "measure init --zone other --address 192.0.2.80").fail();
    assert!(other.contains("belongs to the zone survey."), "{other}");
    assert!(Daemon::command(&lab, "measure serve --dir absent").fail().contains("measure init"));
}

#[test]
fn unbound_validates_against_the_authority_which_tallies_signals() {
    let world = World::new(Site::init);
    let (_site, _unbound) = (Site::serve(&world.lab, ""), world.peer(Peer::Unbound, 11, 1));
    for (query, status) in [
        ("control.survey", "NOERROR"),
        ("a.b.survey", "NOERROR"),
        ("a.b.survey TXT", "NOERROR"),
        ("a.control.survey", "NXDOMAIN"),
        ("bogus.survey", "SERVFAIL"),
        ("a.bogus.survey", "SERVFAIL"),
    ] {
        let reply = Dig::one(&world.lab, host(11), query);
        assert_eq!(
            (reply.status.as_str(), reply.has("ad")),
            (status, status != "SERVFAIL"),
            "{query}"
        );
    }
    assert!(Dig::one(&world.lab, Site::ADDRESS, "survey DNSKEY +tcp +dnssec").has("aa"));
    let signal = Ask::new("_ta-002a.survey").qtype(10);
    assert_eq!(Client::new(&world.lab.client, (Site::ADDRESS, 53)).rcode(&signal), 0);
    let signals = world.lab.server.shell("curl -sSf http://127.0.0.1:8509/signals.json");
    assert!(signals.contains("\"key_tags\":[42]"), "{signals}");
}

#[test]
fn the_zone_is_signed_again_long_before_it_expires() {
    let lab = lab_with_site();
    let clock = Clock::new(&lab);
    let _site = Site::spawn(&lab, clock.govern(&mut Daemon::command(&lab, "measure serve")));
    let expiry = || -> u64 {
        let reply = lab.client.shell("dig -r @192.0.2.80 +short +dnssec control.survey");
        reply.lines().nth(1).unwrap().split(' ').nth(4).unwrap().parse().unwrap()
    };
    let first = expiry();
    clock.set_days(8);
    wait_for("new signatures", || (expiry() > first + 7_000_000).then_some(()));
}

#[test]
fn a_result_counts_once_for_a_visit_that_was_issued() {
    let lab = lab_with_site();
    let _site = Site::serve(&lab, "--rate-limit 5");
    let mut visitor = Visitor::new(&lab.client);
    let visit = visitor.visit("ASSS").unwrap();
    assert_eq!(visitor.finish(&visit, "AAAA").unwrap(), 409);

    // A resolver sees a visit's names, which do not give its ticket away.
    let open = visitor.start().unwrap();
    let label = open["names"]["bogus"].as_str().unwrap().split('.').next().unwrap();
    for ticket in [label, &format!("{label}000000000000"), "'; DROP TABLE visits; --"] {
        assert_eq!(visitor.finish(&json!({ "ticket": ticket }), "AAAA").unwrap(), 409);
    }
    // Neither a failed control nor a time-out is a SERVFAIL.
    for fetches in ["SSSS", "ASST", "AATT"] {
        visitor.visit(fetches).unwrap();
    }
    assert_eq!(visitor.post("/visit", "").unwrap().0, 429);
    assert_eq!(visitor.post("/result", "{").unwrap().0, 400);
    assert_eq!(visitor.post("/result", &" ".repeat(1025)).unwrap().0, 413);
    assert_eq!(counts(&Site::report(&lab, "")["total"]), json!([1, 1, 0, 3]));
    let networks: String = database(&lab)
        .query_row("SELECT group_concat(DISTINCT network) FROM visits", [], |row| row.get(0))
        .unwrap();
    assert_eq!(networks, "192.0.2.0/24");
}

#[test]
fn what_a_visitor_sends_stays_text() {
    let lab = lab_with_site();
    let _site = Site::serve(&lab, "");
    let mut visitor = Visitor::new(&lab.client);
    visitor.origin = "=1+1,\"<script>'); DROP TABLE visits;--".into();
    visitor.visit("ASSA").unwrap();
    assert_eq!(Site::report(&lab, "")["origins"][0]["name"], visitor.origin);
    let [html, csv] = ["html", "csv"]
        .map(|format| Daemon::command(&lab, &format!("measure report --{format}")).run());
    assert!(html.contains("&lt;script&gt;") && !html.contains("<script"), "{html}");
    assert!(csv.contains(",origin,\"'=1+1,\"\"<script>"), "{csv}");
}

#[test]
fn acknowledged_visits_survive_a_kill_and_copies_merge_without_doubling() {
    let lab = lab_with_site();
    let mut site = Site::serve(&lab, "");
    let mut visitor = Visitor::new(&lab.client);
    (0..20).for_each(|_| drop(visitor.visit("ASSA").unwrap()));
    let open = visitor.start().unwrap();
    site.stop(Signal::SIGKILL);
    assert_eq!(counts(&Site::report(&lab, "")["total"]), json!([20, 0, 0, 1]));
    lab.server.shell(&format!("cd {}; cp -r measurement copy", lab.path("").display()));

    let site = Site::serve(&lab, "");
    assert_eq!(Visitor::new(&lab.client).finish(&open, "ASSS").unwrap(), 200);
    drop(site);
    Daemon::command(&lab, "measure init --dir second --zone second --address 192.0.2.80").run();
    let _second = Site::serve(&lab, "--dir second");
    Visitor::new(&lab.client).visit("ASAA").unwrap();
    let merged = Site::report(&lab, "copy measurement/visits.sqlite second");
    assert_eq!(counts(&merged["total"]), json!([20, 1, 1, 0]));
    let table = Daemon::command(&lab, "measure report copy measurement second").run();
    assert!(table.contains("90.9% (72.2–97.5)"), "{table}");
}

#[test]
fn a_version_1_database_opens_and_a_stranger_is_refused() {
    let lab = lab_with_site();
    database(&lab).execute_batch(include_str!("visits-v1.sql")).unwrap();
    assert_eq!(counts(&Site::report(&lab, "")["total"]), json!([1, 1, 0, 1]));
    let site = Site::serve(&lab, "--current 20326 --new 38696");
    Visitor::new(&lab.client).visit("ASAA").unwrap();
    drop(site);
    let migrated = "SELECT count(*) FROM visits WHERE started = 1767225600 AND phase = 'published'";
    assert_eq!(database(&lab).query_row(migrated, [], |row| row.get(0)), Ok(3));
    let report = Site::report(&lab, "");
    assert_eq!(
        (counts(&report["total"]), &report["period_seconds"]),
        (json!([1, 1, 1, 1]), &json!(86_400))
    );
    assert!(report["networks"].to_string().contains("2001:db8:1::/48"), "{report}");

    for (pragma, refusal) in
        [("user_version", "later release"), ("application_id", "not a database of visits")]
    {
        database(&lab).pragma_update(None, pragma, 99).unwrap();
        for command in ["measure report", "measure serve --resolver 127.0.0.1:9"] {
            assert!(Daemon::command(&lab, command).fail().contains(refusal), "{command}");
        }
    }
}
