//! Addresses that the host gets only after the daemon has started.

use std::net::IpAddr;

use rootsentry_lab::{Ask, Client, Daemon, Dig, Lab, Run, wait_for};

use crate::serve::standard;

const FLAGS: &str = "--root-hints root.hints --anchors root.ds --state-dir state \
                     --allow 192.0.2.0/24 --allow 2001:db8::/64";
const LATE: [&str; 2] = ["192.0.2.54", "2001:db8::54"];
const ADD_LATE: &str =
    "ip address add 192.0.2.54/24 dev eth0; ip address add 2001:db8::54/64 dev eth0 nodad";

#[track_caller]
fn assert_awaited(report: &str, address: &str) {
    let line = report.lines().find(|line| line.contains(&format!("no usable address {address}")));
    assert!(line.is_some_and(|line| line.contains("correct --")), "{address}: {report}");
}

#[track_caller]
fn assert_served(lab: &Lab, daemon: &Daemon, addresses: &[&str]) {
    wait_for("the warning to end", || daemon.warnings().is_empty().then_some(()));
    for address in addresses {
        for query in ["www.signed +notcp", "www.signed +tcp"] {
            assert_eq!(Dig::one(lab, address.parse().unwrap(), query).status, "NOERROR");
        }
    }
}

#[test]
fn a_missing_address_is_a_warning_everywhere_until_it_comes_and_is_served() {
    let (lab, _internet) = standard();
    let flags = format!("{FLAGS} --listen 192.0.2.54 --listen 2001:db8::54");
    let check = Daemon::command(&lab, &format!("check {flags} --control c")).run();
    let daemon = Daemon::start(&lab, &format!("serve {flags} --metrics 127.0.0.1:9509"));
    for report in [check, daemon.ctl("status").run(), daemon.process.log()] {
        LATE.iter().for_each(|address| assert_awaited(&report, address));
    }
    let get = |route| lab.server.shell(&format!("curl -sSf http://127.0.0.1:9509/{route}"));
    assert!(get("metrics").contains("rootsentry_warnings{kind=\"address-missing\"} 2"));
    assert!(get("readyz").contains("ready"));

    lab.server.shell(ADD_LATE);
    assert_served(&lab, &daemon, &LATE);
    assert!(get("metrics").contains("rootsentry_warnings{kind=\"address-missing\"} 0"));

    lab.server.shell("ip address delete 192.0.2.54/24 dev eth0");
    wait_for("the warning", || daemon.warnings().contains("192.0.2.54").then_some(()));
}

#[test]
fn a_tentative_address_is_served_once_it_is_found_to_be_unique() {
    let (lab, _internet) = standard();
    // Duplicate address detection does not begin until the link has a carrier.
    lab.client.shell("sysctl -qw net.ipv6.conf.eth0.keep_addr_on_down=1; ip link set eth0 down");
    lab.server.shell("ip address add 2001:db8::54/64 dev eth0");
    assert!(lab.server.shell("ip address show tentative").contains("2001:db8::54"));
    let daemon = Daemon::start(&lab, &format!("serve {FLAGS} --listen 2001:db8::54"));
    assert_awaited(&daemon.warnings(), "2001:db8::54");
    lab.client.shell("ip link set eth0 up");
    assert_served(&lab, &daemon, &["2001:db8::54"]);
}

#[test]
fn a_reload_takes_missing_addresses_and_the_fast_paths_serve_them_when_they_come() {
    let (lab, _internet) = standard();
    lab.write("conf", "listen = '192.0.2.53'");
    let daemon = Daemon::start(
        &lab,
        &format!("serve {FLAGS} --config conf --interface eth0 --datapath xdp"),
    );
    lab.write("conf", "listen = ['192.0.2.54', '2001:db8::54']\nmetrics = '[2001:db8::54]:9509'");
    let report = daemon.ctl("reload").run();
    LATE.iter().for_each(|address| assert_awaited(&report, address));
    assert!(report.contains("correct --metrics"), "{report}");

    lab.server.shell(ADD_LATE);
    assert_served(&lab, &daemon, &LATE);
    lab.server.shell("curl -sSf --noproxy '*' 'http://[2001:db8::54]:9509/healthz'");
    for address in LATE {
        let client = Client::new(&lab.client, (address.parse::<IpAddr>().unwrap(), 53));
        let before = daemon.counter("ingress", "cache_hit");
        wait_for("an answer from the kernel", || {
            assert_eq!(client.rcode(&Ask::new("www.signed.")), 0);
            (daemon.counter("ingress", "cache_hit") > before).then_some(())
        });
    }
}
