//! `measure report`: readiness, and the groups that MaxMind-format files give.

use rootsentry_lab::{Daemon, Lab, Run, Site, Wiring};
use rusqlite::{Connection, params};
use serde_json::{Value, json};

use crate::mmdb;

/// The three visits of `visits-v1.sql`, and ten more. In all, 3 are ready, 1 is impacted, 6 do not
/// validate, 2 are indeterminate and 1 is incomplete.
fn lab_with_visits() -> Lab {
    let lab = Lab::new(Wiring::default());
    let database = Connection::open(lab.path("visits")).unwrap();
    database.execute_batch(include_str!("visits-v1.sql")).unwrap();
    for (count, network, bogus, not_ta, outcome) in [
        (2, "192.0.2.0/24", "failed", "failed", "not-impacted"),
        (6, "203.0.113.0/24", "loaded", "loaded", "not-impacted"),
        (2, "198.18.0.0/24", "failed", "loaded", "indeterminate"),
    ] {
        for number in 0..count {
            let id = format!("{network}{number}");
            let visit = "INSERT INTO visits VALUES
                (?, 1767229200, ?, NULL, 20326, 38696, 1767229201, 'loaded', ?, ?, 'loaded', ?)";
            database.execute(visit, params![id, network, bogus, not_ta, outcome]).unwrap();
            // Two networks of one AS.
            let resolvers =
                "INSERT INTO resolvers VALUES (?1, '198.51.100.7'), (?1, '198.51.101.7')";
            database.execute(resolvers, [id]).unwrap();
        }
    }
    lab
}

fn report(lab: &Lab, flags: &str) -> String {
    Daemon::command(lab, &format!("measure report visits {flags}")).run()
}

/// Each network, with its AS and its country.
const NETWORKS: [(&str, u32, &str, &str, &str); 4] = [
    ("192.0.2.0/24", 64_496, "Fjord <Net>", "NO", "Norway"),
    ("2001:db8::/32", 64_496, "Fjord <Net>", "NO", "Norway"),
    ("203.0.113.0/24", 64_497, "=Andes, S.A.", "PE", "Peru"),
    ("198.51.100.0/23", 65_536, "Open DNS", "NO", "Norway"),
];

fn write_mmdb(lab: &Lab, name: &str, record: impl Fn(u32, &str, &str, &str) -> Value) {
    let networks = NETWORKS.map(|(prefix, number, owner, code, country)| {
        (prefix, record(number, owner, code, country))
    });
    lab.write(name, mmdb::database(name, &networks));
}

fn write_maxmind_pair(lab: &Lab) {
    write_mmdb(
        lab,
        "asn",
        |number, owner, _, _| json!({"autonomous_system_number": number, "autonomous_system_organization": owner}),
    );
    write_mmdb(
        lab,
        "country",
        |_, _, code, name| json!({"continent": {"code": "EU"}, "country": {"iso_code": code, "names": {"en": name}}}),
    );
}

/// Each group's name, description, visits, ready visits and visits with a clear signal.
fn summary(groups: &Value) -> Value {
    let row = |group: &Value| {
        let ready = &group["ready"]["count"];
        json!([group["name"], group["description"], group["visits"], ready, group["clear_signal"]])
    };
    groups.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn readiness_leaves_out_those_who_gave_no_clear_signal() {
    let lab = lab_with_visits();
    let total = &Site::report(&lab, "visits")["total"];
    for (field, count, share) in [
        ("not_impacted", 9, 0.75),
        ("not_validating", 6, 0.5),
        ("ready", 3, 0.25),
        ("readiness", 3, 0.75),
    ] {
        assert_eq!(
            (&total[field]["count"], &total[field]["share"]),
            (&json!(count), &json!(share))
        );
    }
    assert_eq!(total["clear_signal"], 4);

    let text = report(&lab, "");
    assert!(text.contains("75.0% (30.1–95.4) ready, of 4 with a clear signal"), "{text}");
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    assert!(words.contains("all 50.0% (25.4–74.6) 25.0% (8.9–53.2) 4 75.0% (30.1–95.4)"), "{text}");
    let html = report(&lab, "--html");
    for part in ["75.0% ready", "3 of the 4 visits", "Does not validate</dt><dd><strong>50.0%"] {
        assert!(html.contains(part), "{part}: {html}");
    }
}

#[test]
fn only_a_ready_visit_can_show_that_it_trusts_a_revoked_key() {
    let lab = lab_with_visits();
    assert!(!report(&lab, "").contains("revoked"));
    let revocation = "ALTER TABLE visits ADD COLUMN revoked TEXT;
        UPDATE visits SET revoked = 'loaded';
        UPDATE visits SET revoked = 'failed' WHERE id = '192.0.2.0/240';
        UPDATE visits SET revoked = 'timeout' WHERE id = '192.0.2.0/241';";
    Connection::open(lab.path("visits")).unwrap().execute_batch(revocation).unwrap();
    let kept = &Site::report(&lab, "visits")["total"]["trusts_revoked"];
    assert_eq!((&kept["count"], &kept["share"]), (&json!(1), &json!(0.5)));
    for format in ["", "--html"] {
        assert!(report(&lab, format).contains("revoked key, 50.0% (9.5–90.5) still trust it"));
    }
}

#[test]
fn the_csv_keeps_its_rows_and_columns_and_gains_readiness_at_the_end() {
    let csv = report(&lab_with_visits(), "--csv");
    let lines = Vec::from_iter(csv.lines());
    assert_eq!(
        lines[..2],
        [
            "current,new,by,name,visits,incomplete,outcome,count,share,low,high,\
             not_validating,ready,clear_signal,readiness,readiness_low,readiness_high,\
             trusts_revoked,trusts_revoked_share,description",
            "20326,38696,total,,13,1,not-impacted,9,0.750000,0.467695,0.911058,\
             6,3,4,0.750000,0.300642,0.954413,0,,",
        ]
    );
    assert_eq!(csv.matches(",total,").count(), 3);
}

#[test]
fn visits_are_grouped_by_as_and_country_in_each_vendors_layout() {
    let lab = lab_with_visits();
    write_maxmind_pair(&lab);
    write_mmdb(
        &lab,
        "lite",
        |number, owner, code, name| json!({"asn": format!("AS{number}"), "as_name": owner, "country_code": code, "country": name}),
    );
    write_mmdb(
        &lab,
        "both",
        |number, owner, code, name| json!({"asn": format!("AS{number}"), "as_name": owner, "country": code, "country_name": name}),
    );
    let expected = json!([
        [["PE", "Peru", 6, 0, 0], ["NO", "Norway", 5, 3, 4], ["unknown", null, 2, 0, 0]],
        [
            ["AS64497", "=Andes, S.A.", 6, 0, 0],
            ["AS64496", "Fjord <Net>", 5, 3, 4],
            ["unknown", null, 2, 0, 0]
        ],
        [
            ["AS65536", "Open DNS", 11, 3, 3],
            ["AS64496", "Fjord <Net>", 1, 0, 1],
            ["unknown", null, 1, 0, 0]
        ],
    ]);
    for flags in ["--mmdb asn --mmdb country", "--mmdb lite", "--mmdb both"] {
        let report = Site::report(&lab, &format!("visits {flags}"));
        let fields = ["visitor_countries", "visitor_ases", "resolver_ases"];
        assert_eq!(json!(fields.map(|field| summary(&report[field]))), expected, "{flags}");
    }
    let countries_only = Site::report(&lab, "visits --mmdb country");
    assert!(
        countries_only["visitor_countries"].is_array() && countries_only["visitor_ases"].is_null()
    );

    for (format, part) in [
        ("", "visitor's country: NO Norway"),
        ("--csv", ",visitor-as,AS64497,6,0,not-impacted,6,"),
        ("--csv", ",\"'=Andes, S.A.\""),
        ("--html", "AS64496 Fjord &lt;Net&gt;"),
    ] {
        let report = report(&lab, &format!("--mmdb lite {format}"));
        assert!(report.contains(part), "{part}: {report}");
    }
}

#[test]
fn a_wrong_mmdb_file_is_refused_with_the_reason() {
    let lab = lab_with_visits();
    write_maxmind_pair(&lab);
    write_mmdb(&lab, "domains", |_, _, _, _| json!({"domain": "example"}));
    let whole = std::fs::read(lab.path("asn")).unwrap();
    lab.write("cut", &whole[..whole.len() / 2]);
    for (file, reason) in [
        ("visits", "not a whole MaxMind-format database"),
        ("cut", "not a whole MaxMind-format database"),
        ("domains", "neither AS numbers nor countries"),
        ("absent", "No such file"),
    ] {
        let command = format!("measure report visits --mmdb asn --mmdb {file}");
        let error = Daemon::command(&lab, &command).fail();
        assert!(error.contains(&format!("cannot use {file}")) && error.contains(reason), "{error}");
    }
}
