//! The metrics, the alert rules and the dashboard, in a real Prometheus.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rootsentry_lab::{Ask, Client, Daemon, Internet, Key, Lab, Run, SERVER_V4, Wiring, wait_for};
use serde_json::Value;

use crate::fixtures::{RELAY, ask, serve};
use crate::scripted::{Scripted, answer_all};
use crate::serve::client;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");

#[test]
fn each_alert_fires_for_just_the_nodes_that_it_should() {
    for arguments in [["check", "rules", "alerts.yml"], ["test", "rules", "alerts.test.yml"]] {
        Command::new("promtool").args(arguments).current_dir(PACKAGING).run();
    }
}

#[test]
fn the_dashboard_names_the_nodes_that_are_not_ready() {
    let lab = Lab::new(Wiring::default());
    let mut internet = Internet::standard(&lab);
    let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
    internet.roll(&lab, &[&old], &[&new]);
    lab.write("new.ds", &new.ds);
    let _ready = Daemon::serve(&lab, "--anchors new.ds --metrics 127.0.0.1:9001");
    let common = "--root-hints root.hints --anchors root.ds";
    let _pending = Daemon::start(
        &lab,
        &format!("serve {common} --listen 127.0.0.1:54 --state-dir s --metrics 127.0.0.1:9002"),
    );
    let _lacking = Daemon::start(
        &lab,
        &format!("filter {common} --interface eth0 --port 55 --metrics 127.0.0.1:9003"),
    );

    let client = Client::new(&lab.client, (SERVER_V4, 53));
    let series = || lab.server.shell("curl -sSf http://127.0.0.1:9001/metrics").lines().count();
    let ask_for = |tags: std::ops::Range<u16>| {
        for (tag, sense) in tags.flat_map(|tag| [(tag, "is"), (tag, "not")]) {
            client.ask(&Ask::sentinel(sense, tag, &format!("z{tag}.signed.")));
        }
    };
    ask_for(0..5);
    let before = series();
    ask_for(5..500);
    assert!(series() <= before + 3, "clients' names must not become labels");
    assert_eq!(client.rcode(&Ask::new("bogus.signed.").edns(1232)), 2);

    let directory = lab.directory("prometheus");
    let config = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: ['{PACKAGING}/alerts.yml']\n\
         scrape_configs: [{{job_name: dns, static_configs: [{{targets: ['127.0.0.1:9001', '127.0.0.1:9002', '127.0.0.1:9003']}}]}}]"
    );
    std::fs::write(directory.join("prometheus.yml"), config).unwrap();
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:9090",
    ];
    let _prometheus = lab.spawn(lab.server.command("prometheus").args(flags), &directory);
    let query = |expression: &str| -> Vec<Value> {
        let expression =
            expression.replace("$key", &new.tag.to_string()).replace("$__rate_interval", "1m");
        let mut curl = lab.server.command("curl");
        curl.args([
            "-s",
            "http://127.0.0.1:9090/api/v1/query",
            "--data-urlencode",
            &format!("query={expression}"),
        ]);
        let reply: Value =
            serde_json::from_slice(&curl.output().unwrap().stdout).unwrap_or_default();
        reply["data"]["result"].as_array().cloned().unwrap_or_default()
    };
    let instances = |expression: &str| {
        let mut ports: Vec<String> = query(expression)
            .iter()
            .map(|row| row["metric"]["instance"].as_str().unwrap()[10..].into())
            .collect();
        ports.sort();
        ports
    };
    wait_for("Prometheus", || {
        (instances("count_over_time(rootsentry_build_info[1m]) > 1").len() == 3).then_some(())
    });

    let dashboard: Value = serde_json::from_str(
        &std::fs::read_to_string(format!("{PACKAGING}/dashboard.json")).unwrap(),
    )
    .unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let expression = |panel: &Value| panel["targets"][0]["expr"].as_str().unwrap().to_owned();
    for panel in panels {
        for target in panel["targets"].as_array().unwrap() {
            let expression = target["expr"].as_str().unwrap();
            wait_for(expression, || query(expression).pop());
        }
    }
    let not_ready =
        panels.iter().find(|panel| panel["title"] == "Nodes that do not trust key $key").unwrap();
    assert_eq!(instances(&expression(not_ready)), ["9002", "9003"]);
    wait_for("the alert", || {
        (instances("ALERTS{alertname='RootsentryNotReadyForRollover'}") == ["9003"]).then_some(())
    });
}

#[test]
fn the_resolvers_metrics_follow_its_replies_and_its_waiting_work() {
    let lab = Lab::new(Wiring::default());
    let delegation = format!("slow. NS ns.slow.\nns.slow. A {RELAY}\n");
    let _internet = Internet::new(&lab, &Internet::standard_zones(&lab), &delegation);
    let is_awake = Arc::new(AtomicBool::new(false));
    let answers = Arc::clone(&is_awake);
    let _slow = Scripted::start(&lab, RELAY, move |query, reply| {
        if answers.load(Relaxed) { answer_all(query, reply) } else { Vec::new() }
    });
    let _daemon = serve(&lab, "--metrics 127.0.0.1:9001");
    let value = |series: &str| -> f64 {
        let text = lab.server.shell("curl -sSf http://127.0.0.1:9001/metrics");
        let prefix = format!("rootsentry_{series} ");
        let found = text.lines().find_map(|line| line.strip_prefix(&prefix));
        found.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    };
    for text in ["www.signed. A", "www.signed. A", "a.nxdomain.signed. A", "bogus.signed. A"] {
        ask(&lab, text);
    }

    let client = client(&lab);
    (0..3).for_each(|id| _ = client.0.send(&Ask::new("www.slow.").id(id).wire()).unwrap());
    wait_for("a time-out", || (value("upstream_timeouts_total") > 0.0).then_some(()));
    assert_eq!(["waiting_questions", "waiting_queries"].map(value), [1.0, 3.0]);
    assert!(value("open_upstream_queries") > 0.0);
    is_awake.store(true, Relaxed);
    (0..3).for_each(|_| _ = client.receive(Duration::from_secs(15)).unwrap());

    for (series, expected) in [
        ("replies_total{rcode=\"noerror\"}", 5.0),
        ("replies_total{rcode=\"nxdomain\"}", 1.0),
        ("replies_total{rcode=\"servfail\"}", 1.0),
        ("extended_errors_total{code=\"6\"}", 1.0),
        ("answer_duration_seconds_count", 7.0),
        ("answer_duration_seconds_bucket{le=\"+Inf\"}", 7.0),
        ("waiting_queries", 0.0),
        ("local_faults_total", 0.0),
    ] {
        assert_eq!(value(series), expected, "{series}");
    }
    assert!(value("answer_duration_seconds_sum") > 0.0);
    assert!((1.0..value("upstream_queries_total")).contains(&value("upstream_rtt_seconds_count")));
}

#[test]
fn the_log_is_json_and_rate_limited() {
    let lab = Lab::new(Wiring::default());
    let daemon = crate::mock::filter(&lab, "--log-format json");
    (0..150).for_each(|_| drop(daemon.ctl("reload").run()));
    let lines: Vec<Value> =
        daemon.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        lines
            .iter()
            .filter(|line| line["message"] == "reloaded" && line["level"] == "INFO")
            .count(),
        100
    );
    assert_eq!(daemon.json("status")["log_lines_suppressed"], 50);
}
