//! The data path notices what other tools do to its hooks, and mends it or steps aside.

use nix::sys::signal::Signal;
use rootsentry_lab::{Client, Daemon, Lab, SERVER_V4, SERVER_V6, SERVERS, Wiring, wait_for};

use super::other_tool::{self, detach_tcx, detach_xdp};
use super::support::{
    UNUSABLE, assert_comes_to_fast_path, assert_filtered, assert_filtered_within,
    assert_unfiltered, filter, private_veth, warns, within,
};
use crate::mock::{Validator, failing, passing};
use crate::packets::assert_untouched;
use crate::serve::{client, standard};

// Classic BPF programs that return TC_ACT_OK and TC_ACT_SHOT, either of which ends the chain.
const PASS_ALL: &str = "pref 1 bpf direct-action bytecode '1,6 0 0 0'";
const DROP_ALL: &str = "pref 1 bpf direct-action bytecode '1,6 0 0 2'";

/// What `meddle` returns is kept to the end.
#[track_caller]
fn assert_filter_recovers<T>(hook: &str, meddle: impl FnOnce(&Lab) -> T) {
    let lab = Lab::new(Wiring::default());
    let _validator = Validator::start(&lab, 53);
    let daemon = filter(&lab, &format!("--interface eth0 --tc-hook {hook}"));
    assert_filtered(&client(&lab));
    let _meddler = meddle(&lab);
    assert_filtered_within(5, &lab, SERVER_V4);
    wait_for("the warning to end", || (!warns(&daemon, UNUSABLE, &[])).then_some(()));
    for server in SERVERS.repeat(10) {
        assert_filtered(&Client::new(&lab.client, (server, 53)));
    }
}

/// Runs `script` with the host's end of the private veth in `$veth`.
fn on_private_veth(lab: &Lab, script: &str) {
    lab.server.shell(&format!("veth={}; {script}", private_veth(lab, 'h')));
}

#[track_caller]
fn assert_resolver_recovers(hook: &str, meddle: impl FnOnce(&Lab)) {
    let (lab, _internet) = standard();
    let daemon = Daemon::serve(&lab, &format!("--interface eth0 --tc-hook {hook}"));
    assert_comes_to_fast_path(&daemon, &client(&lab));
    meddle(&lab);
    // The client is new at its IPv6 address, so both programs must work to learn of it.
    for server in [SERVER_V6, SERVER_V4] {
        assert_comes_to_fast_path(&daemon, &Client::new(&lab.client, (server, 53)));
    }
}

#[test]
fn a_deleted_clsact_filter_is_put_back() {
    assert_filter_recovers("clsact", |lab| lab.server.shell("tc filter del dev eth0 egress"));
}

#[test]
fn a_deleted_clsact_qdisc_is_put_back() {
    assert_filter_recovers("clsact", |lab| lab.server.shell("tc qdisc del dev eth0 clsact"));
}

#[test]
fn a_clsact_filter_ahead_of_ours_is_overtaken() {
    let add = format!("tc filter add dev eth0 egress {PASS_ALL}");
    assert_filter_recovers("clsact", |lab| lab.server.shell(&add));
}

#[test]
fn a_tcx_program_ahead_of_ours_is_overtaken() {
    assert_filter_recovers("tcx", |lab| other_tool::attach(lab, "tcx", "eth0"));
}

#[test]
fn a_tcx_program_ahead_of_our_clsact_filter_is_overtaken() {
    assert_filter_recovers("clsact", |lab| other_tool::attach(lab, "tcx", "eth0"));
}

#[test]
fn a_detached_tcx_link_is_put_back() {
    assert_filter_recovers("tcx", |lab| detach_tcx(lab, "eth0"));
}

#[test]
fn a_detached_xdp_link_is_put_back() {
    assert_filter_recovers("tcx", |lab| detach_xdp(lab, "eth0"));
}

#[test]
fn a_drop_filter_on_the_private_veth_is_got_round() {
    let add =
        format!("tc qdisc replace dev $veth clsact; tc filter add dev $veth egress {DROP_ALL}");
    assert_filter_recovers("tcx", |lab| on_private_veth(lab, &add));
}

#[test]
fn a_dropping_qdisc_on_the_private_veth_is_got_round() {
    let add = "tc qdisc add dev $veth root pfifo limit 0";
    assert_filter_recovers("tcx", |lab| on_private_veth(lab, add));
}

#[test]
fn a_deleted_filter_on_the_private_veth_is_put_back() {
    assert_filter_recovers("clsact", |lab| on_private_veth(lab, "tc filter del dev $veth ingress"));
}

#[test]
fn a_displaced_filter_steps_aside_whole_until_the_other_program_goes() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let _validator = Validator::start(&lab, 53);
        let daemon = filter(&lab, &format!("--interface eth0 --tc-hook {hook}"));
        let client = client(&lab);
        assert_filtered(&client);
        daemon.process.signal(Signal::SIGSTOP);
        detach_xdp(&lab, "eth0");
        let other = other_tool::attach(&lab, "xdp", "eth0");
        daemon.process.signal(Signal::SIGCONT);

        within(5, "warning", || {
            assert_untouched(&client, &passing());
            client.exchange(&failing().ad().wire());
            warns(&daemon, UNUSABLE, &["eth0"])
        });
        for server in SERVERS.repeat(10) {
            assert_unfiltered(&Client::new(&lab.client, (server, 53)));
            assert!(warns(&daemon, UNUSABLE, &["eth0"]));
        }

        drop(other);
        assert_filtered_within(5, &lab, SERVER_V4);
        wait_for("the warning to end", || daemon.warnings().is_empty().then_some(()));
    }
}

#[test]
fn the_resolver_puts_back_a_deleted_clsact_filter() {
    assert_resolver_recovers("clsact", |lab| {
        drop(lab.server.shell("tc filter del dev eth0 egress"))
    });
}

#[test]
fn the_resolver_puts_back_a_detached_tcx_link() {
    assert_resolver_recovers("tcx", |lab| detach_tcx(lab, "eth0"));
}

#[test]
fn the_resolver_puts_back_a_detached_xdp_link() {
    assert_resolver_recovers("tcx", |lab| detach_xdp(lab, "eth0"));
}
