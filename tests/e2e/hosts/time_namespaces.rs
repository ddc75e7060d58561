//! A daemon whose monotonic clock is not the kernel programs'.

use std::fs;

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Daemon, Internet, Lab, SERVER_V4, Wiring, Zone, binary, wait_for};

use super::support::{
    FILTER, assert_filtered, assert_filtered_within, assert_unfiltered, gets, within,
};
use crate::mock::{self, Validator, answer, failing};
use crate::serve::client;

fn start(lab: &Lab, offset: i32, arguments: &str) -> Daemon {
    let mut command = lab.server.command("unshare");
    command.args(["--time", &format!("--monotonic={offset}"), &format!("--boottime={offset}")]);
    command.arg(lab.other_build.clone().unwrap_or_else(binary));
    let daemon =
        Daemon::spawn(lab, command.args(arguments.split_whitespace()).current_dir(lab.path("")));
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/time")).unwrap();
    assert_ne!(namespace(&daemon.process.id().to_string()), namespace("self"), "CANNOT RUN");
    daemon
}

fn the_filter_works_and_fails_open(offset: i32) {
    let lab = Lab::new(Wiring::default());
    let _validator = Validator::start(&lab, 53);
    lab.write("anchors", mock::ds(mock::TRUSTED));
    let daemon = start(&lab, offset, &format!("{FILTER} --interface eth0"));
    assert_filtered(&client(&lab));
    daemon.process.signal(Signal::SIGSTOP);
    within(3, "failing open", || gets(&lab, SERVER_V4, &failing(), answer));
    assert_unfiltered(&client(&lab));
    daemon.process.signal(Signal::SIGCONT);
    assert_filtered_within(5, &lab, SERVER_V4);
}

fn the_kernel_cache_counts_down(offset: i32) {
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::new(&lab, &[Zone::new("zone.", "www 600 A 203.0.113.1")], "");
    let flags = Daemon::resolver_flags(&lab);
    let daemon = start(&lab, offset, &format!("serve --interface eth0 {flags}"));
    let client = client(&lab);
    let ttl_from_kernel = || {
        let before = daemon.counter("ingress", "cache_hit");
        let ttl = client.ask(&Ask::new("www.zone.")).answers[0].ttl;
        assert!((555..=600).contains(&ttl), "a TTL of {ttl}");
        (daemon.counter("ingress", "cache_hit") > before).then_some(ttl)
    };
    let first = wait_for("an answer from the kernel", ttl_from_kernel);
    wait_for("a lower TTL", || ttl_from_kernel().filter(|ttl| *ttl < first));
}

#[test]
fn a_filter_a_minute_behind_works_and_fails_open() {
    the_filter_works_and_fails_open(-60);
}

#[test]
fn a_filter_a_minute_ahead_works_and_fails_open() {
    the_filter_works_and_fails_open(60);
}

#[test]
fn a_resolver_a_minute_behind_answers_from_the_kernel() {
    the_kernel_cache_counts_down(-60);
}

#[test]
fn a_resolver_a_minute_ahead_answers_from_the_kernel() {
    the_kernel_cache_counts_down(60);
}
