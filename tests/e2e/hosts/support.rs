//! Validators at chosen addresses, and what the tests of hosts expect of clients and warnings.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Ask, Client, Daemon, Lab, Namespace, Process, wait_for};
use socket2::{Domain, Socket, Type};

use crate::mock::{self, answer, failing, passing, servfail};
use crate::packets::{assert_rewritten, assert_untouched};

pub const FILTER: &str = "filter --anchors anchors --no-tracking";
pub const FALLBACK: &str = "datapath-fallback";
pub const UNUSABLE: &str = "interface-unusable";

/// Starts the filter on the interfaces that `flags` name.
pub fn filter(lab: &Lab, flags: &str) -> Daemon {
    lab.write("anchors", mock::ds(mock::TRUSTED));
    Daemon::start(lab, &format!("{FILTER} {flags}"))
}

/// The daemon will not start with `arguments`, and says why in one line that has all of `words`.
#[track_caller]
pub fn assert_refuses(lab: &Lab, arguments: &str, words: &[&str]) {
    let mut command = Daemon::command(lab, &format!("{arguments} --control refused"));
    let mut process = Process::spawn(&mut command, &lab.path("refusal"));
    assert!(!process.wait().success(), "{arguments}");
    assert!(has_line(&process.log(), words), "{arguments}: {}", process.log());
}

/// Serves [`answer`] from one address, which need not be the host's yet, until dropped.
pub struct BoundValidator {
    _socket: Arc<UdpSocket>,
}

impl BoundValidator {
    pub fn start(namespace: &Namespace, address: IpAddr) -> Self {
        let address = SocketAddr::new(address, 53);
        let open = || Socket::new(Domain::for_address(address), Type::DGRAM, None);
        let socket = namespace.enter(open).unwrap();
        socket.set_freebind_v4(true).unwrap();
        socket.bind(&address.into()).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let socket = Arc::new(UdpSocket::from(socket));
        let held = Arc::downgrade(&socket);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Some(socket) = held.upgrade() {
                if let Ok((len, client)) = socket.recv_from(&mut buffer) {
                    let _ = socket.send_to(&answer(&buffer[..len]), client);
                }
            }
        });
        Self { _socket: socket }
    }
}

/// A stub's query, one that asks for AD, and one that asks for signatures.
fn styles(ask: Ask) -> [Ask; 3] {
    [ask.clone(), ask.clone().id(1).ad(), ask.id(2).dnssec_ok()]
}

/// Both verdicts are right, and AD reaches only those who asked for it.
#[track_caller]
pub fn assert_filtered(client: &Client) {
    for (fails, passes) in styles(failing()).iter().zip(&styles(passing())) {
        assert_rewritten(client, fails);
        assert_untouched(client, passes);
    }
}

/// Every reply is what the validator would have sent with no filter.
#[track_caller]
pub fn assert_unfiltered(client: &Client) {
    for ask in styles(failing()).iter().chain(&styles(passing())) {
        assert_untouched(client, ask);
    }
}

/// Whether one query, from a port that no late reply can reach, gets `expected`.
pub fn gets(lab: &Lab, server: IpAddr, ask: &Ask, expected: fn(&[u8]) -> Vec<u8>) -> bool {
    let client = Client::new(&lab.client, (server, 53));
    client.try_exchange(&ask.wire(), Duration::from_millis(200)) == Some(expected(&ask.wire()))
}

/// Waits for as long as the manual allows.
#[track_caller]
pub fn within(seconds: u64, what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    loop {
        let is_last_try = Instant::now() >= deadline;
        if holds() {
            return;
        }
        assert!(!is_last_try, "no {what} within {seconds} s");
        sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_filtered_within(seconds: u64, lab: &Lab, server: IpAddr) {
    within(seconds, "right verdict", || gets(lab, server, &failing(), servfail));
    assert_filtered(&Client::new(&lab.client, (server, 53)));
}

pub fn has_line(text: &str, words: &[&str]) -> bool {
    text.lines().any(|line| words.iter().all(|word| line.contains(word)))
}

/// Whether a warning of `kind` has all of `words` in its message.
pub fn warns(daemon: &Daemon, kind: &str, words: &[&str]) -> bool {
    daemon.json("status")["warnings"].as_array().unwrap().iter().any(|warning| {
        warning["kind"] == kind && has_line(warning["message"].as_str().unwrap(), words)
    })
}

#[track_caller]
pub fn assert_warns(daemon: &Daemon, kind: &str, words: &[&str]) {
    within(5, &format!("{kind} warning with {words:?}"), || warns(daemon, kind, words));
}

/// The queries that `serve` has answered from a cache without a socket.
pub fn fast_answers(daemon: &Daemon) -> u64 {
    daemon.counter("ingress", "cache_hit") + daemon.counter("worker", "cache_hit")
}

/// Asks until a fast path answers. No query may be lost on the way.
#[track_caller]
pub fn assert_comes_to_fast_path(daemon: &Daemon, client: &Client) {
    let before = fast_answers(daemon);
    wait_for("a fast path", || {
        assert_eq!(client.rcode(&Ask::new("www.signed.")), 0);
        (fast_answers(daemon) > before).then_some(())
    });
}

/// Gives `interface` the lab's addresses that end in `host`, and brings it up.
pub fn give_addresses(namespace: &Namespace, interface: &str, host: u8) {
    namespace.shell(&format!(
        "ip address add 192.0.2.{host}/24 dev {interface}
         ip address add 2001:db8::{host}/64 dev {interface} nodad
         ip link set {interface} up"
    ));
}

/// Tells the server the client's MAC address on `interface`.
pub fn introduce_client(lab: &Lab, interface: &str) {
    for client in ["192.0.2.1", "2001:db8::1"] {
        lab.server
            .shell(&format!("ip neighbour add {client} lladdr 02:00:00:00:00:01 dev {interface}"));
    }
}

/// The name of one end, `h` or `w`, of the filter's private veth.
pub fn private_veth(lab: &Lab, end: char) -> String {
    lab.server.shell(&format!("ip -br link | grep -o '^rsentry[0-9a-f]*{end}'")).trim().into()
}
