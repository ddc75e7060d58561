//! What XDP drops when the resolver's sockets or a worker's ring are full, and what it never drops.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{
    Ask, Client, Daemon, Internet, Lab, Namespace, SERVER_V4, SERVER_V6, Wiring, wait_for,
};

use crate::fast_paths::heat;
use crate::fixtures::serve;
use crate::serve::{client, standard};

/// Its replies leave by another interface than its queries come in on, so it is never learnt.
const STRANGER: &str = "192.0.2.7";
const NEWCOMERS: [&str; 3] = ["192.0.2.11", "192.0.2.12", "192.0.2.13"];
/// The client takes the server for its router to this address.
const ELSEWHERE: &str = "192.0.2.99";
const FLOODERS: usize = 3;
const LONGEST_FLOOD: Duration = Duration::from_secs(60);

fn ask() -> Ask {
    Ask::new("www.signed.")
}

/// A daemon that has one CPU, and has [`ask`] in the kernel's cache.
fn cramped() -> (Lab, Internet, Daemon) {
    let mut lab = Lab::new(Wiring::default());
    let internet = Internet::standard(&lab);
    lab.server_cpu = Some(sched_getcpu().unwrap());
    for address in NEWCOMERS.iter().chain([&STRANGER]) {
        lab.client.shell(&format!("ip address add {address}/24 dev eth0"));
    }
    lab.client.shell(&format!("ip neighbour add {ELSEWHERE} lladdr 02:00:00:00:00:53 dev eth0"));
    lab.server.shell(
        "ip link add void up arp off type veth peer name void-peer; ip link set void-peer up",
    );
    for address in [STRANGER, "2001:db8::1"] {
        lab.server.shell(&format!("ip route add {address} dev void"));
    }
    let daemon = serve(&lab, "--interface eth0 --datapath xdp --workers 1");
    heat(&daemon, &client(&lab), &ask());
    (lab, internet, daemon)
}

fn client_at(namespace: &Namespace, address: &str) -> Client {
    let socket = namespace.enter(|| UdpSocket::bind((address, 0))).unwrap();
    socket.connect((SERVER_V4, 53)).unwrap();
    Client(socket)
}

fn send(client: &Client, ask: &Ask, count: usize) {
    let query = ask.wire();
    (0..count).for_each(|_| _ = client.0.send(&query).unwrap());
}

/// Runs `check` while `flooder` sends on the daemon's CPU, and so faster than the daemon can read.
fn during_flood(lab: &Lab, flooder: &Client, check: impl FnOnce() + Send) {
    let (is_over, start, query) = (AtomicBool::new(false), Instant::now(), ask().wire());
    let flood = || {
        let mut cpu = CpuSet::new();
        cpu.set(lab.server_cpu.unwrap()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &cpu).unwrap();
        while !is_over.load(Relaxed) && start.elapsed() < LONGEST_FLOOD {
            let _ = flooder.0.send(&query);
        }
    };
    thread::scope(|scope| {
        (0..FLOODERS).for_each(|_| _ = scope.spawn(flood));
        let outcome = scope.spawn(check).join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn only_queries_for_full_sockets_are_shed_and_only_while_their_reader_runs() {
    let (lab, _internet, daemon) = cramped();
    let (known, stranger) = (client(&lab), client_at(&lab.client, STRANGER));
    let shed = || daemon.counter("ingress", "overloaded");
    let until_shed = |client: &Client, ask: &Ask| {
        let before = shed();
        wait_for("a query to be shed", || {
            send(client, ask, 10);
            (shed() > before).then_some(())
        });
    };
    let other_service = Client(lab.server.enter(|| UdpSocket::bind((SERVER_V4, 5300))).unwrap());
    let others = [(SERVER_V4, 5300), (SERVER_V6, 53), (ELSEWHERE.parse::<IpAddr>().unwrap(), 53)]
        .map(|server| Client::new(&lab.client, server));

    // This flood does not cross the interface, so XDP counts only what the test sends.
    during_flood(&lab, &Client::new(&lab.server, (SERVER_V4, 53)), || {
        until_shed(&stranger, &ask());
        let before = shed();
        for _ in 0..100 {
            others.iter().for_each(|other| send(other, &ask(), 1));
            assert!(other_service.receive(Duration::from_secs(5)).is_some());
            assert_eq!(known.rcode(&ask()), 0);
            sleep(Duration::from_millis(5));
        }
        assert_eq!(shed(), before);
        // No fast path takes so long a query, whoever sends it.
        until_shed(&client(&lab), &ask().option(12, &[0; 600]));

        for _ in 0..4 {
            until_shed(&stranger, &ask());
            let before = shed();
            // This is far too short for the heartbeat to lapse.
            daemon.process.signal(Signal::SIGSTOP);
            sleep(Duration::from_millis(200));
            send(&stranger, &ask(), 50);
            sleep(Duration::from_millis(50));
            daemon.process.signal(Signal::SIGCONT);
            assert_eq!(shed(), before);
        }
    });

    let newcomer = client_at(&lab.client, NEWCOMERS[0]);
    wait_for("the sockets to drain", || newcomer.is_answered(&ask()).then_some(()));
    let before = shed();
    send(&stranger, &ask(), 200);
    assert_eq!(shed(), before);
}

#[test]
fn new_clients_are_learnt_while_a_flood_is_shed() {
    let (lab, _internet, daemon) = cramped();
    let shed = || daemon.counter("ingress", "overloaded");
    let fast = || daemon.counter("ingress", "cache_hit") + daemon.counter("ingress", "diverted");
    during_flood(&lab, &client_at(&lab.client, STRANGER), || {
        for address in NEWCOMERS {
            let before = shed();
            wait_for("the flood to be shed", || (shed() > before).then_some(()));
            let (newcomer, before) = (client_at(&lab.client, address), fast());
            wait_for("the client to be learnt", || {
                send(&newcomer, &ask(), 5);
                (fast() > before && newcomer.is_answered(&ask())).then_some(())
            });
        }
    });
}

#[test]
fn a_full_ring_drops_neither_cache_hits_nor_new_clients() {
    for has_cache in [true, false] {
        let (lab, _internet) = standard();
        let flag = if has_cache { "" } else { "--no-kernel-cache" };
        let daemon = serve(&lab, &format!("--interface eth0 --datapath xdp {flag}"));
        let (known, newcomer) = (client(&lab), Client::new(&lab.client, (SERVER_V6, 53)));
        (0..2).for_each(|_| _ = known.ask(&ask()));
        if has_cache {
            heat(&daemon, &known, &ask());
        }
        let tap = Tap::open(&lab.client);
        let mut damaged = Route::default().query(&ask().wire());
        *damaged.last_mut().unwrap() ^= 1;

        daemon.process.signal(Signal::SIGSTOP);
        sleep(Duration::from_millis(50));
        send(&client(&lab), &Ask::new("localhost."), 4000);
        tap.send(&damaged);
        send(&newcomer, &ask(), 1);
        assert_eq!(known.is_answered(&ask()), has_cache);
        daemon.process.signal(Signal::SIGCONT);

        assert!(newcomer.receive(Duration::from_secs(5)).is_some());
        assert!(daemon.counter("ingress", "ring_full") > 0);
        // With no cache to ask, the program does not get as far as the checksum.
        assert_eq!(daemon.counter("ingress", "unusual"), u64::from(has_cache));
    }
}
