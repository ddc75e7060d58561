//! The metrics, the alert rules and the dashboard, in a real Prometheus.

use std::process::Command;

use rootsentry_lab::{Ask, Client, Daemon, Internet, Key, Lab, Run, SERVER_V4, Wiring, wait_for};
use serde_json::Value;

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
        wait_for(&panel["title"].to_string(), || query(&expression(panel)).pop());
    }
    let not_ready =
        panels.iter().find(|panel| panel["title"] == "Nodes that do not trust key $key").unwrap();
    assert_eq!(instances(&expression(not_ready)), ["9002", "9003"]);
    wait_for("the alert", || {
        (instances("ALERTS{alertname='RootsentryNotReadyForRollover'}") == ["9003"]).then_some(())
    });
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
