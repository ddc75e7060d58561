//! Interfaces that go down, are made again, or change.

use std::time::Duration;

use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, SERVER_V4, Wiring, wait_for};

use crate::mock::{self, Validator, failing, passing};
use crate::packets::{assert_rewritten, assert_untouched};

fn comes_to_filter(client: &Client) {
    let query = failing().wire();
    let is_rewritten =
        || client.try_exchange(&query, Duration::from_millis(200)) == Some(mock::servfail(&query));
    wait_for("the filter", || is_rewritten().then_some(()));
}

#[test]
fn an_unprivileged_filter_follows_its_interface_through_every_change() {
    let lab = Lab::new(Wiring { queues: 2, ..Wiring::default() });
    let _validator = Validator::start(&lab, 53);
    let daemon = mock::filter(&lab, "--user nobody --workers 2");
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    let comes_to_warn =
        |text: &str| wait_for(text, || daemon.warnings().contains(text).then_some(()));
    assert_rewritten(&client, &failing());

    lab.server.shell("ip link set eth0 down");
    comes_to_warn("eth0 is down");
    lab.server.shell("ip link set eth0 up");
    comes_to_filter(&client);

    lab.server.shell("ip link del eth0");
    comes_to_warn("no interface eth0");
    assert!(!lab.server.shell("ip link").contains("rsentry"));
    let counted = daemon.counter("egress", "diverted");
    lab.connect(Wiring { queues: 2, ..Wiring::default() });
    comes_to_filter(&client);
    assert!(counted > 0 && daemon.counter("egress", "diverted") > counted);

    // A veth must have as many receive queues as its peer has for sending.
    lab.client.shell("ethtool -L eth0 tx 1");
    lab.server
        .shell("ethtool -L eth0 rx 1; ip link del $(ip -br link | grep -o '^rsentry[0-9a-f]*h')");
    wait_for("one queue", || (daemon.json("status")["interfaces"][0]["queues"] == 1).then_some(()));
    comes_to_filter(&client);

    lab.server
        .shell("ip address del 192.0.2.53/24 dev eth0; ip address add 192.0.2.54/24 dev eth0");
    let client = Client::new(&lab.client, ([192, 0, 2, 54], 53));
    comes_to_filter(&client);
    assert_untouched(&client, &passing());
    wait_for("calm", || daemon.warnings().is_empty().then_some(()));
}

#[test]
fn a_resolver_follows_its_interface_in_both_roles() {
    for (role, stage) in [("serve", "worker"), ("filter", "egress")] {
        let lab = Lab::new(Wiring::default());
        let internet = Internet::standard(&lab);
        let flags = Daemon::resolver_flags(&lab);
        let daemon =
            Daemon::start(&lab, &format!("{role} {flags} --interface eth0 --no-kernel-cache"));
        lab.server.shell("ip link del eth0");
        wait_for("a warning", || daemon.warnings().contains("interface-unusable").then_some(()));
        lab.connect(Wiring::default());
        let (client, ask) = (
            Client::new(&lab.client, (SERVER_V4, 53)),
            Ask::sentinel("not", internet.root_key.tag, "signed."),
        );
        let reason = if role == "serve" { "not_ta_servfail" } else { "diverted" };
        wait_for("the data path", || {
            assert_eq!(client.rcode(&ask), 2);
            (daemon.counter(stage, reason) > 0).then_some(())
        });
    }
}
