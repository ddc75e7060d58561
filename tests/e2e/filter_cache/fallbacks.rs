//! Where the cache cannot work, it says so and stays out of the way.

use std::net::Ipv6Addr;
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::{Client, Daemon, Lab, SERVER_V4, Wiring};

use super::reply::Reply;
use super::validator::{Validator, new_name};
use super::{bound_validator, lab};
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, STRANGER, SUBJECT, set_rules};
use crate::hosts::support::{
    FALLBACK, FILTER, assert_filtered, assert_refuses, assert_warns, filter, warns,
};
use crate::hosts::tun::Tunnel;
use crate::mock;
use crate::recipes::published_port::bridged_namespace;

#[test]
fn translated_responses_teach_nothing() {
    let lab = lab();
    let anywhere = [Ipv6Addr::UNSPECIFIED.into()];
    let (validator, daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    let connect = |client| Flow::both(client, PRIMARY).map(|flow| flow.connect(&lab));
    let (bystanders, popular) = (connect(BYSTANDER), new_name());
    bystanders.iter().for_each(|bystander| validator.settle(bystander));
    assert!(!warns(&daemon, FALLBACK, &[]), "{}", daemon.warnings());

    // `client` is sent to `other`, while the bystanders keep the validator.
    let stay_apart = |client: u8, other: &Validator| {
        for (bystander, client) in bystanders.iter().zip(&connect(client)) {
            let own = new_name();
            validator.await_hit(bystander, &popular, &Reply::address(1));
            for ask in [&own, &popular].repeat(4) {
                assert!(!other.exchange(client, &ask.wire(), &Reply::address(99)).is_hit);
                sleep(Duration::from_millis(10));
            }
            validator.settle(bystander);
            assert!(validator.drops(bystander, &own.wire()));
        }
    };
    let translate = |ipv4: &str, ipv6: &str| {
        let chain = format!(
            "chain prerouting {{
                type nat hook prerouting priority dstnat - 1
                ip saddr 192.0.2.1 dnat ip to 192.0.2.53
                ip6 saddr 2001:db8::1 dnat ip6 to 2001:db8::53
                udp dport 53 dnat ip to {ipv4}
                udp dport 53 dnat ip6 to {ipv6}
            }}"
        );
        set_rules(&lab, &chain);
    };

    translate("192.0.2.53:5353", "[2001:db8::53]:5353");
    stay_apart(SUBJECT, &Validator::bind(&lab.server, &anywhere, 5353));
    assert_warns(&daemon, FALLBACK, &["eth0", "cache"]);

    translate("192.0.2.54", "2001:db8::54");
    stay_apart(SUBJECT, &validator);

    let container = bridged_namespace(&lab);
    translate("172.17.0.2", "fd00::2");
    stay_apart(STRANGER, &Validator::bind(&container, &anywhere, 53));
}

#[test]
fn loopback_and_links_without_ethernet_are_filtered_with_no_cache() {
    let lab = Lab::new(Wiring::default());
    let (_tunnel, _validator) = (Tunnel::replace_veth(&lab), mock::Validator::start(&lab, 53));
    let daemon = filter(&lab, "--interface lo --interface tun0 --cache");
    for (interface, namespace) in [("lo", &lab.server), ("tun0", &lab.client)] {
        assert_warns(&daemon, FALLBACK, &[interface, "cache"]);
        let client = Client::new(namespace, (SERVER_V4, 53));
        for _ in 0..4 {
            assert_filtered(&client);
            sleep(Duration::from_millis(10));
        }
    }
    let status = daemon.json("status");
    assert_eq!([0, 1].map(|at| status["interfaces"][at]["kernel_cache"] == false), [true; 2]);
    assert_eq!(status["counters"]["ingress"]["cache_hit"], 0);
}

#[test]
fn settings_that_cannot_apply_are_refused() {
    let lab = Lab::new(Wiring::default());
    lab.write("anchors", mock::ds(mock::TRUSTED));
    let filter = format!("{FILTER} --interface eth0 --cache --no-kernel-cache");
    assert_refuses(&lab, &filter, &["cache", "no-kernel-cache"]);

    lab.write("root.ds", mock::ds(mock::TRUSTED));
    lab.write("root.hints", ". 3600 NS ns.\nns. 3600 A 192.0.2.1\n");
    let serve = format!("serve {} --interface eth0", Daemon::resolver_flags(&lab));
    assert_refuses(&lab, &format!("{serve} --cache"), &["cache", "filter"]);
    assert_refuses(&lab, &format!("{serve} --rewrite kernel"), &["rewrite", "filter"]);
}
