//! Validators that answer from an address which no interface has, and those on another host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use rootsentry_lab::{Client, Lab, Namespace, SERVERS, Wiring};

use super::support::{
    BoundValidator, UNUSABLE, assert_filtered, assert_filtered_within, assert_unfiltered, filter,
    warns, within,
};
use crate::mock::failing;

/// Addresses that the client reaches by way of the server.
const BEYOND: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 9)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 9)),
];
const LOCAL_ROUTES: &str =
    "ip route add local 203.0.113.0/24 dev lo; ip route add local 2001:db8:1::/64 dev lo";

/// A lab whose server is the client's router.
fn router() -> Lab {
    let lab = Lab::new(Wiring::default());
    lab.server.shell("sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    lab.client.shell("ip route add default via 192.0.2.53; ip route add default via 2001:db8::53");
    lab
}

/// Redirects port 53 to the router itself, for the packets that match `selector`.
fn redirect(lab: &Lab, selector: &str) {
    lab.server.shell(&format!(
        "nft 'add table inet nat
              add chain inet nat prerouting {{ type nat hook prerouting priority dstnat; }}
              add rule inet nat prerouting {selector} udp dport 53 redirect'"
    ));
}

/// Validators at [`BEYOND`], in a namespace of their own behind the router's bridge `br0`.
fn validators_behind_a_bridge(lab: &Lab) -> (Namespace, [BoundValidator; 2]) {
    let beyond = Namespace::create();
    lab.server.shell(&format!(
        "ip link add br0 address 02:00:00:00:01:01 up type bridge mcast_snooping 0
         ip link add port0 up master br0 type veth \
             peer name eth0 address 02:00:00:00:01:09 netns {}
         ip address add 203.0.113.1/24 dev br0
         ip address add 2001:db8:1::1/64 dev br0 nodad",
        beyond.path()
    ));
    beyond.shell(
        "ip address add 203.0.113.9/24 dev eth0
         ip address add 2001:db8:1::9/64 dev eth0 nodad
         ip link set eth0 up
         ip route add default via 203.0.113.1
         ip route add default via 2001:db8:1::1",
    );
    let validators = BEYOND.map(|address| BoundValidator::start(&beyond, address));
    for address in BEYOND {
        let is_reached = || Client::new(&lab.client, (address, 53)).is_answered(&failing());
        within(20, "way through the bridge", is_reached);
    }
    (beyond, validators)
}

#[test]
fn a_validator_anywhere_in_the_loopback_network_is_filtered() {
    let lab = Lab::new(Wiring::default());
    let address = IpAddr::from([127, 0, 0, 53]);
    let _validator = BoundValidator::start(&lab.server, address);
    let _daemon = filter(&lab, "--interface lo");
    assert_filtered(&Client::new(&lab.server, (address, 53)));
}

#[test]
fn a_validator_on_a_local_route_is_filtered_from_the_first_query() {
    let lab = router();
    lab.server.shell(LOCAL_ROUTES);
    let _validators = BEYOND.map(|address| BoundValidator::start(&lab.server, address));
    let _daemon = filter(&lab, "--interface eth0");
    for address in BEYOND {
        assert_filtered(&Client::new(&lab.client, (address, 53)));
    }
}

#[test]
fn a_local_route_that_is_added_later_is_filtered() {
    let lab = router();
    let _validators = BEYOND.map(|address| BoundValidator::start(&lab.server, address));
    let _daemon = filter(&lab, "--interface eth0");
    lab.server.shell(LOCAL_ROUTES);
    for address in BEYOND {
        assert_filtered_within(1, &lab, address);
    }
}

#[test]
fn a_redirected_query_is_filtered_from_the_first() {
    let lab = router();
    redirect(&lab, "");
    let _validators = SERVERS.map(|address| BoundValidator::start(&lab.server, address));
    let _daemon = filter(&lab, "--interface eth0");
    for address in BEYOND {
        assert_filtered(&Client::new(&lab.client, (address, 53)));
    }
}

#[test]
fn a_redirect_that_is_added_later_is_filtered() {
    let lab = router();
    let _validators = SERVERS.map(|address| BoundValidator::start(&lab.server, address));
    let _daemon = filter(&lab, "--interface eth0");
    redirect(&lab, "");
    for address in BEYOND {
        assert_filtered_within(1, &lab, address);
    }
}

#[test]
fn a_forwarded_exchange_is_left_alone() {
    let lab = router();
    let _beyond = validators_behind_a_bridge(&lab);
    let _daemon = filter(&lab, "--interface eth0");
    for address in BEYOND {
        assert_unfiltered(&Client::new(&lab.client, (address, 53)));
    }
}

#[test]
fn a_forwarded_exchange_is_left_alone_while_another_client_is_redirected() {
    let lab = router();
    let _beyond = validators_behind_a_bridge(&lab);
    let _validators = SERVERS.map(|address| BoundValidator::start(&lab.server, address));
    // Neither new address is chosen unless a socket binds to it.
    lab.client.shell(
        "ip address add 192.0.2.2/24 dev eth0
         ip address add 2001:db8::2/64 dev eth0 nodad preferred_lft 0",
    );
    redirect(&lab, "ip saddr 192.0.2.2");
    redirect(&lab, "ip6 saddr 2001:db8::2");
    let _daemon = filter(&lab, "--interface eth0");
    for (address, source) in BEYOND.into_iter().zip(["192.0.2.2:0", "[2001:db8::2]:0"]) {
        let forwarded = Client::new(&lab.client, (address, 53));
        let redirected = lab.client.enter(|| UdpSocket::bind(source)).unwrap();
        redirected.connect((address, 53)).unwrap();
        assert_unfiltered(&forwarded);
        assert_filtered(&Client(redirected));
        assert_unfiltered(&forwarded);
    }
}

#[test]
fn a_filter_on_the_validators_bridge_says_which_interface_to_filter() {
    let lab = router();
    let _beyond = validators_behind_a_bridge(&lab);
    let daemon = filter(&lab, "--interface br0");
    assert!(!warns(&daemon, UNUSABLE, &[]), "{}", daemon.warnings());
    let client = Client::new(&lab.client, (BEYOND[0], 53));
    within(5, "warning about the bridge", || {
        assert_unfiltered(&client);
        warns(&daemon, UNUSABLE, &["br0", "arrive"])
    });
}
