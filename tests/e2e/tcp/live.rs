//! Real connections through the running filter.

use std::io::Write;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;
use rootsentry_lab::{
    Ask, CLIENT_V4, CLIENT_V6, Daemon, Dig, Internet, Key, Lab, Peer, SERVER_V4, SERVERS, Wiring,
    Zone,
};

use super::{failed, framed, receive};
use crate::mock::{self, OTHER, TRUSTED, answer, failing, passing};

/// Both ends of a connection. The test plays the validator too, so it says when replies leave.
struct Pair {
    client: TcpStream,
    server: TcpStream,
}

fn listen(lab: &Lab) -> TcpListener {
    lab.server.enter(|| TcpListener::bind(("::", 53))).unwrap()
}

impl Pair {
    fn connect(lab: &Lab, listener: &TcpListener, address: IpAddr) -> Self {
        let client = lab.client.enter(|| TcpStream::connect((address, 53))).unwrap();
        let (server, peer) = listener.accept().unwrap();
        assert!([CLIENT_V4, CLIENT_V6].contains(&peer.ip().to_canonical()));
        for stream in [&client, &server] {
            stream.set_nodelay(true).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        }
        Self { client, server }
    }

    /// Returns the query as the validator got it.
    fn ask(&self, ask: &Ask) -> Vec<u8> {
        (&self.client).write_all(&framed(&ask.wire())).unwrap();
        receive(&self.server)
    }

    /// Returns the response as the client got it.
    fn respond(&self, query: &[u8]) -> Vec<u8> {
        (&self.server).write_all(&framed(&answer(query))).unwrap();
        receive(&self.client)
    }

    fn exchange(&self, ask: &Ask) -> Vec<u8> {
        self.respond(&self.ask(ask))
    }

    /// Sends all the queries and then all the responses, last first, in writes of `piece` bytes.
    fn assert_verdicts(&self, count: u16, zone: &str, piece: usize) {
        let tag = |id: u16| if id.is_multiple_of(3) { TRUSTED } else { OTHER };
        let query = |id| Ask::sentinel("is", tag(id), zone).id(id).wire();
        let write = |mut stream: &TcpStream, bytes: Vec<u8>| {
            bytes.chunks(piece).for_each(|piece| stream.write_all(piece).unwrap());
        };
        write(&self.client, (0..count).flat_map(|id| framed(&query(id))).collect());
        let arrived: Vec<_> = (0..count).map(|_| receive(&self.server)).collect();
        let responses = arrived.iter().rev().flat_map(|query| framed(&answer(query))).collect();
        std::thread::scope(|scope| {
            scope.spawn(|| write(&self.server, responses));
            for id in (0..count).rev() {
                let own = answer(&query(id));
                let expected = if tag(id) == OTHER { failed(&own) } else { own };
                assert!(receive(&self.client) == expected, "{id} of {count} under {zone}");
            }
        });
    }
}

#[test]
fn pipelined_piecemeal_and_large_messages_get_their_verdicts() {
    for offloads in [true, false] {
        let lab = Lab::new(Wiring { offloads, ..Wiring::default() });
        let (listener, _daemon) = (listen(&lab), mock::filter(&lab, ""));
        for address in SERVERS {
            let pair = Pair::connect(&lab, &listener, address);
            pair.assert_verdicts(100, "example.", usize::MAX);
            pair.assert_verdicts(6, "example.", 1);
            pair.assert_verdicts(20, "s9000.example.", usize::MAX);
        }
    }
}

#[test]
fn the_kernels_retransmissions_say_the_same() {
    let lab = Lab::new(Wiring { offloads: false, ..Wiring::default() });
    let (listener, _daemon) = (listen(&lab), mock::filter(&lab, ""));
    let pair = Pair::connect(&lab, &listener, SERVER_V4);
    // Both directions lose segments that the filter has seen.
    for (namespace, port) in [(&lab.client, "sport"), (&lab.server, "dport")] {
        namespace.shell(&format!(
            "nft 'add table inet loss; add chain inet loss in {{ type filter hook input priority 0; }}
             add rule inet loss in tcp {port} 53 tcp flags psh numgen inc mod 5 0 counter drop'"
        ));
    }
    pair.assert_verdicts(30, "s0700.example.", 333);
    for namespace in [&lab.client, &lab.server] {
        assert!(!namespace.shell("nft list ruleset").contains("packets 0 "));
    }
}

#[test]
fn killing_or_restarting_the_daemon_breaks_no_connection() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let (listener, flags) = (listen(&lab), format!("--tc-hook {hook}"));
        let mut daemon = mock::filter(&lab, &flags);
        let (pair, own) = (Pair::connect(&lab, &listener, SERVER_V4), answer(&failing().wire()));
        assert_eq!(pair.exchange(&failing()), failed(&own));
        let under_way = pair.ask(&failing().ad());
        daemon.process.stop(Signal::SIGKILL);
        assert_eq!(pair.respond(&under_way), answer(&under_way));
        assert_eq!(pair.exchange(&failing()), own);
        assert_eq!(Pair::connect(&lab, &listener, SERVER_V4).exchange(&failing()), own);

        let daemon = mock::filter(&lab, &flags);
        assert_eq!(pair.exchange(&failing()), own);
        assert!(daemon.counter("ingress", "unusual") > 0);
        assert_eq!(Pair::connect(&lab, &listener, SERVER_V4).exchange(&failing()), failed(&own));
    }
}

#[test]
fn a_flood_of_connections_leaks_no_ad_bit_and_leaves_the_table_usable() {
    let lab = Lab::new(Wiring::default());
    let (listener, daemon) = (listen(&lab), mock::filter(&lab, ""));
    let (waiting, own) = (Pair::connect(&lab, &listener, SERVER_V4), answer(&passing().wire()));
    let marked = waiting.ask(&passing());
    assert_eq!(marked, passing().ad().wire());
    for _ in 0..5000 {
        assert_eq!(Pair::connect(&lab, &listener, SERVER_V4).exchange(&passing()), own);
    }
    assert_eq!(waiting.respond(&marked), own);
    assert_eq!(daemon.counter("egress", "ad_cleared"), 5001);
}

#[test]
fn a_client_that_truncation_sends_to_tcp_gets_its_servfail() {
    let lab = Lab::new(Wiring::default());
    // Each family has its own names, since a cached answer shows AD even when it is truncated.
    let name = |sense, server: IpAddr| {
        Ask::sentinel(sense, OTHER + u16::from(server.is_ipv6()), "large.").name
    };
    let names = SERVERS.map(|server| [name("is", server), name("not", server)]).concat();
    let each_name = |host| names.iter().map(move |name| format!("{name} A 203.0.113.{host}\n"));
    // Too many for UDP. dnsmasq fails to validate a much larger set.
    let records: String = (1..=90).flat_map(each_name).collect();
    let key = Key::generate(&lab, "large.", Internet::ALGORITHM);
    let internet =
        Internet::new(&lab, &[Zone::new("large.", &records).signed(&lab, &[&key], "")], "");
    let _validator = Peer::Dnsmasq.setup(&lab, &internet).start();
    let _daemon = Daemon::start(&lab, "filter --interface eth0 --anchors root.ds --no-tracking");
    for server in SERVERS {
        for (sense, status, answers) in [("is", "SERVFAIL", 0), ("not", "NOERROR", 90)] {
            let reply = Dig::one(&lab, server, &format!("{} +noadflag", name(sense, server)));
            let found = (reply.status.as_str(), reply.count("ANSWER"), reply.has("ad"));
            assert_eq!(found, (status, answers, false), "{}", reply.text);
            assert!(reply.text.contains("(TCP)"), "{}", reply.text);
            assert!(reply.count("ANSWER") + reply.count("ADDITIONAL") >= 90, "{}", reply.text);
        }
    }
}
