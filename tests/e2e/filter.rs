//! The filter in front of real validators.

use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Peer, SERVER_V4, SERVERS, Wiring};

use crate::truth_table;

fn truth_table_holds(peer: Peer, wiring: Wiring, flags: &str) {
    let lab = Lab::new(wiring);
    let internet = Internet::standard(&lab);
    let validator = peer.setup(&lab, &internet).start();
    let tag = internet.root_key.tag;
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    assert_eq!(client.rcode(&Ask::sentinel("not", tag, "signed.")), 0, "no sentinel of its own");

    let own_file = if peer == Peer::Dnsmasq { "trust-anchors.conf" } else { "anchors.lua" };
    let anchors = validator.directory.join(own_file);
    let arguments = format!("filter --interface eth0 --anchors {} {flags}", anchors.display());
    let daemon = Daemon::start(&lab, &format!("{arguments} --no-tracking"));
    truth_table::holds(&lab, tag, "+notcp");

    let status = daemon.json("status");
    assert_eq!(status["datapath"], "xdp-native");
    assert_eq!(status["interfaces"][0]["queues"], wiring.queues);
    assert!(daemon.counter("worker", "is_ta_servfail") > 0);
    truth_table::holds(&lab, tag, "+tcp");
    assert_eq!(daemon.counter("ingress", "unusual") + daemon.counter("egress", "unusual"), 0);
}

const NO_OFFLOADS: Wiring = Wiring { queues: 1, mtu: 1500, offloads: false };
const FOUR_QUEUES: Wiring = Wiring { queues: 4, mtu: 1500, offloads: true };

#[test]
fn power_dns_with_offloads() {
    truth_table_holds(Peer::PowerDns, Wiring::default(), "--tc-hook tcx");
}

#[test]
fn power_dns_without_offloads_on_clsact() {
    truth_table_holds(Peer::PowerDns, NO_OFFLOADS, "--tc-hook clsact");
}

#[test]
fn power_dns_on_four_queues() {
    truth_table_holds(Peer::PowerDns, FOUR_QUEUES, "--workers 4");
}

/// Its answers from a cached wildcard lack the Extended DNS Error that Recursor 5 adds.
#[test]
fn power_dns_4() {
    truth_table_holds(Peer::PowerDns4, Wiring::default(), "");
}

#[test]
fn dnsmasq_with_offloads_on_clsact() {
    truth_table_holds(Peer::Dnsmasq, Wiring::default(), "--tc-hook clsact");
}

#[test]
fn dnsmasq_without_offloads() {
    truth_table_holds(Peer::Dnsmasq, NO_OFFLOADS, "");
}

#[test]
fn dnsmasq_on_four_queues() {
    truth_table_holds(Peer::Dnsmasq, FOUR_QUEUES, "--workers 4");
}

#[test]
fn what_is_not_rewritten_is_the_validators_own_bytes() {
    for peer in [Peer::PowerDns, Peer::PowerDns4, Peer::Dnsmasq] {
        let lab = Lab::new(Wiring::default());
        let internet = Internet::standard(&lab);
        let _validator = peer.setup(&lab, &internet).start();
        let passes = Ask::sentinel("is", internet.root_key.tag, "signed.");
        let fails = Ask::sentinel("not", internet.root_key.tag, "signed.");
        let mut notify = fails.clone();
        notify.flags |= 4 << 11;
        let asks = [passes.clone(), passes.clone().ad(), passes.edns(1232), fails.cd(), notify];
        let replies = || {
            let ask_all = |server| {
                let client = Client::new(&lab.client, (server, 53));
                let patience = std::time::Duration::from_millis(500);
                asks.each_ref()
                    .map(|ask| client.try_exchange(&ask.wire(), patience).map(without_ttls))
            };
            SERVERS.map(ask_all)
        };
        replies();
        let unfiltered = replies();
        let _daemon =
            Daemon::start(&lab, "filter --interface eth0 --anchors root.ds --no-tracking");
        assert_eq!(replies(), unfiltered, "{peer:?}");
    }
}

/// Zeroes the TTLs, which count down between two askings.
pub fn without_ttls(mut reply: Vec<u8>) -> Vec<u8> {
    use rootsentry_sentinel::message::{Question, RecordSpan};
    let mut at = Question::parse(&reply).map_or(reply.len(), |question| question.end());
    while let Some(record) = RecordSpan::at(&reply, at) {
        if record.record_type != 41 {
            reply[record.fixed + 4..record.fixed + 8].fill(0);
        }
        at = record.end;
    }
    reply
}
