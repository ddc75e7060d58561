//! Each fallback keeps DNS working, stands as a warning with its cause, and shows in `check`.

use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Process, Run, SERVERS, Wiring, wait_for};

use super::other_tool;
use super::support::{
    FALLBACK, assert_comes_to_fast_path, assert_filtered, assert_warns, filter, give_addresses,
    has_line, introduce_client, warns,
};
use super::tun::Tunnel;
use crate::mock::{self, Validator};
use crate::serve::{client, standard};

const JUMBO: Wiring = Wiring { queues: 1, mtu: 9000, offloads: true };
const BRIDGE_AND_PORT: [&str; 2] =
    ["--interface br0 --interface eth0", "--interface eth0 --interface br0"];

// The words that name each cause.
const INGRESS_QDISC: &[&str] = &["eth0", "ingress", "qdisc"];
const JUMBO_MTU: &[&str] = &["eth0", "MTU"];
const SMALL_MTU: &[&str] = &["eth1", "MTU"];
const OTHER_PROGRAM: &[&str] = &["eth1", "XDP program"];
const PORT_OF_BRIDGE: &[&str] = &["eth0", "br0", "bridge"];
const NO_ETHERNET: &[&str] = &["tun0", "Ethernet"];
const NO_GRO: &[&str] = &["eth0", "GRO"];

/// Makes `eth0` a port of `br0`, which takes over its addresses.
fn bridge(lab: &Lab) {
    lab.server.shell(
        "ip address flush dev eth0
         ip link add br0 address 02:00:00:00:00:53 type bridge
         ip link set eth0 master br0",
    );
    give_addresses(&lab.server, "br0", 53);
    introduce_client(lab, "br0");
}

fn add_eth1(lab: &Lab, mtu: u32) {
    let peer = lab.client.path();
    lab.server.shell(&format!("ip link add eth1 up mtu {mtu} type veth peer eth1 netns {peer}"));
    lab.client.shell("ip link set eth1 up; ethtool -K eth1 gro on");
}

#[track_caller]
fn assert_resolves(lab: &Lab, internet: &Internet) {
    for server in SERVERS {
        let client = Client::new(&lab.client, (server, 53));
        // A client's first query takes the socket, and later ones may not.
        for (sense, rcode) in [("is", 0), ("not", 2)].repeat(4) {
            let ask = Ask::sentinel(sense, internet.root_key.tag, "signed.");
            assert_eq!(client.rcode(&ask), rcode);
        }
    }
}

/// `check` passes, and names `cause`.
#[track_caller]
fn assert_checked(lab: &Lab, flags: &str, daemon: Option<&Daemon>, cause: &[&str]) {
    let control = daemon.map_or(lab.path("nobody"), |daemon| daemon.control.clone());
    let report = Daemon::command(lab, &format!("check {flags} --control")).arg(control).run();
    assert!(has_line(&report, cause), "no {cause:?} in:\n{report}");
}

#[track_caller]
fn assert_checked_before_and_beside(lab: &Lab, role: &str, flags: &str, cause: &[&str]) {
    lab.write("anchors", mock::ds(mock::TRUSTED));
    let flags = match role {
        "serve" => format!("{} {flags}", Daemon::resolver_flags(lab)),
        _ => format!("--anchors anchors --no-tracking {flags}"),
    };
    assert_checked(lab, &format!("--role {role} {flags}"), None, cause);
    let daemon = Daemon::start(lab, &format!("{role} {flags}"));
    assert_checked(lab, &format!("--role {role} {flags}"), Some(&daemon), cause);
}

/// `serve` keeps its fast paths on `eth0` while `eth1` is unfit, and takes `eth1` once it is not.
#[track_caller]
fn assert_only_eth1_falls_back(lab: &Lab, cause: &[&str], mend: impl FnOnce()) {
    let interfaces = "--interface eth1 --interface eth0";
    let flags = format!("{} {interfaces}", Daemon::resolver_flags(lab));
    let mut insisting = Daemon::command(lab, &format!("serve {flags} --datapath xdp --control c"));
    let mut insisting = Process::spawn(&mut insisting, &lab.path("refusal"));
    assert!(!insisting.wait().success());
    assert!(has_line(&insisting.log(), cause), "{}", insisting.log());

    let daemon = Daemon::start(lab, &format!("serve {flags}"));
    assert_comes_to_fast_path(&daemon, &client(lab));
    assert_warns(&daemon, FALLBACK, cause);
    assert!(!warns(&daemon, FALLBACK, &["eth0"]), "{}", daemon.warnings());
    assert_checked(lab, &format!("--role serve {flags}"), Some(&daemon), cause);
    mend();
    wait_for("the warning to end", || (!warns(&daemon, FALLBACK, &[])).then_some(()));
    assert!(lab.server.shell("ip link show eth1").contains("xdp"));
    assert_comes_to_fast_path(&daemon, &client(lab));
}

#[test]
fn an_ingress_qdisc_makes_the_filter_take_tcx() {
    let lab = Lab::new(Wiring::default());
    lab.server.shell("tc qdisc add dev eth0 ingress");
    let _validator = Validator::start(&lab, 53);
    let daemon = filter(&lab, "--interface eth0 --tc-hook clsact");
    for server in SERVERS {
        assert_filtered(&Client::new(&lab.client, (server, 53)));
    }
    assert_eq!(daemon.json("status")["interfaces"][0]["tc_hook"], "tcx");
    assert_warns(&daemon, FALLBACK, INGRESS_QDISC);
}

#[test]
fn a_small_mtu_costs_only_that_interface_its_fast_paths() {
    let (lab, _internet) = standard();
    add_eth1(&lab, 1000);
    let widen = || drop(lab.server.shell("ip link set eth1 mtu 1500"));
    assert_only_eth1_falls_back(&lab, SMALL_MTU, widen);
}

#[test]
fn another_xdp_program_costs_only_that_interface_its_fast_paths() {
    let (lab, _internet) = standard();
    add_eth1(&lab, 1500);
    let other = other_tool::attach(&lab, "xdp", "eth1");
    assert_only_eth1_falls_back(&lab, OTHER_PROGRAM, || drop(other));
}

#[test]
fn the_filter_takes_a_bridge_with_its_port_in_either_order() {
    for interfaces in BRIDGE_AND_PORT {
        let lab = Lab::new(Wiring::default());
        bridge(&lab);
        let (_validator, daemon) = (Validator::start(&lab, 53), filter(&lab, interfaces));
        for server in SERVERS {
            assert_filtered(&Client::new(&lab.client, (server, 53)));
        }
        assert_warns(&daemon, FALLBACK, PORT_OF_BRIDGE);
    }
}

#[test]
fn the_resolver_takes_a_bridge_with_its_port_in_either_order() {
    let (lab, internet) = standard();
    bridge(&lab);
    for interfaces in BRIDGE_AND_PORT {
        let daemon = Daemon::serve(&lab, interfaces);
        assert_resolves(&lab, &internet);
        assert_warns(&daemon, FALLBACK, PORT_OF_BRIDGE);
        assert_comes_to_fast_path(&daemon, &client(&lab));
    }
}

#[test]
fn the_resolver_answers_on_a_tun_through_sockets() {
    let (lab, internet) = standard();
    let _tunnel = Tunnel::replace_veth(&lab);
    let daemon = Daemon::serve(&lab, "--interface tun0");
    assert_resolves(&lab, &internet);
    assert!(daemon.counter("socket", "cache_hit") > 0);
    assert_warns(&daemon, FALLBACK, NO_ETHERNET);
}

#[test]
fn generic_xdp_is_a_warning_that_names_the_mtu() {
    let lab = Lab::new(JUMBO);
    let _internet = Internet::standard(&lab);
    for start in [filter, Daemon::serve] {
        let daemon = start(&lab, "--interface eth0");
        assert_eq!(daemon.json("status")["datapath"], "xdp-generic");
        assert_warns(&daemon, FALLBACK, JUMBO_MTU);
    }
}

#[test]
fn a_kernel_cache_that_is_off_is_a_warning_until_the_peer_has_gro() {
    let (lab, _internet) = standard();
    lab.client.shell("ethtool -K eth0 gro off");
    let flags = format!("{} --interface eth0", Daemon::resolver_flags(&lab));
    let daemon = Daemon::start(&lab, &format!("serve {flags}"));
    assert_eq!(daemon.json("status")["interfaces"][0]["kernel_cache"], false);
    assert_warns(&daemon, FALLBACK, NO_GRO);
    assert_checked(&lab, &format!("--role serve {flags}"), Some(&daemon), NO_GRO);
    lab.client.shell("ethtool -K eth0 gro on");
    wait_for("the warning to end", || (!warns(&daemon, FALLBACK, &[])).then_some(()));
}

#[test]
fn loopback_is_no_fallback() {
    let lab = Lab::new(Wiring::default());
    let (_validator, daemon) = (Validator::start(&lab, 53), filter(&lab, "--interface lo"));
    assert_filtered(&Client::new(&lab.server, ([127, 0, 0, 1], 53)));
    assert_eq!(daemon.warnings(), "");
}

#[test]
fn check_names_an_ingress_qdisc() {
    let lab = Lab::new(Wiring::default());
    lab.server.shell("tc qdisc add dev eth0 ingress");
    let flags = "--interface eth0 --tc-hook clsact";
    assert_checked_before_and_beside(&lab, "filter", flags, INGRESS_QDISC);
}

#[test]
fn check_names_a_jumbo_mtu() {
    assert_checked_before_and_beside(&Lab::new(JUMBO), "filter", "--interface eth0", JUMBO_MTU);
}

#[test]
fn check_names_a_small_mtu() {
    let (lab, _internet) = standard();
    add_eth1(&lab, 1000);
    assert_checked_before_and_beside(&lab, "serve", "--interface eth0 --interface eth1", SMALL_MTU);
}

#[test]
fn check_names_a_port_of_a_bridge() {
    let (lab, _internet) = standard();
    bridge(&lab);
    for (role, interfaces) in ["filter", "serve"].into_iter().zip(BRIDGE_AND_PORT) {
        assert_checked_before_and_beside(&lab, role, interfaces, PORT_OF_BRIDGE);
    }
}

#[test]
fn check_names_a_tun_under_the_resolver() {
    let (lab, _internet) = standard();
    let _tunnel = Tunnel::replace_veth(&lab);
    assert_checked_before_and_beside(&lab, "serve", "--interface tun0", NO_ETHERNET);
}
