//! More connections than there is room for.

use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rootsentry_lab::{Daemon, SERVER_V4, binary};
use socket2::{Domain, Socket, Type};

use super::wire::{Connection, HTTPS, TLS, config, is_closed};
use super::{FLAGS, TIMEOUT, World};

/// With so few, a crowd could take every one.
const DESCRIPTORS: usize = 1024;
/// The encrypted listeners' share.
const SEATS: usize = DESCRIPTORS * 3 / 8;
/// Less than a handshake is given, so that no time-out can pass for a refusal.
const QUICKLY: Duration = Duration::from_secs(4);

fn world() -> World {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    World::with(|lab| {
        lab.client
            .shell("for host in $(seq 100 149); do ip address add 192.0.2.$host/24 dev eth0; done");
        let mut serve = lab.server.command("prlimit");
        serve.arg(format!("--nofile={DESCRIPTORS}")).arg(binary()).current_dir(lab.path(""));
        let arguments = format!("serve {} {FLAGS}", Daemon::resolver_flags(lab));
        Daemon::spawn(lab, serve.args(arguments.split_whitespace()))
    })
}

fn connect(host: u16, number: u16, port: u16) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let source = IpAddr::from([192, 0, 2, 100 + host as u8]);
    socket.bind(&SocketAddr::new(source, 10_000 + number).into()).unwrap();
    socket.connect(&SocketAddr::new(SERVER_V4, port).into()).unwrap();
    socket.into()
}

#[track_caller]
fn await_refusals(crowd: &mut Vec<TcpStream>, seats: usize) {
    let start = Instant::now();
    while crowd.len() > seats {
        assert!(start.elapsed() < QUICKLY, "{} are still open", crowd.len());
        std::thread::sleep(Duration::from_millis(5));
        crowd.retain(|socket| !is_closed(socket));
    }
}

#[test]
fn ten_thousand_idle_and_slow_connections_keep_no_real_client_out() {
    let world = world();
    let lab = &world.lab;
    let mut regulars = [TLS, HTTPS].map(|port| Connection::open(lab, port));
    let configs = [TLS, HTTPS].map(|port| (port, config(lab, port)));
    // One in eleven shakes hands and then idles. The rest say nothing, or half a greeting.
    let join = |number: u16| {
        let (port, config) = &configs[usize::from(number / 50 % 2)];
        let mut socket = connect(number % 50, number, *port);
        if number.is_multiple_of(11) {
            return Connection::over(socket, config, TIMEOUT).ok().map(|open| open.stream.sock);
        }
        let _ = socket.write(&[22, 3, 1, 2, 0][..usize::from(number % 3) * 2]);
        Some(socket)
    };
    let mut crowd = Vec::new();
    for first in (0..10_000).step_by(500) {
        lab.client.enter(|| crowd.extend((first..first + 500).filter_map(join)));
        await_refusals(&mut crowd, SEATS);
        world.assert_others_served();
        regulars.iter_mut().for_each(Connection::assert_served);
    }
    assert!(crowd.len() > SEATS / 2, "the crowd never filled the room: {}", crowd.len());
    assert!(world.daemon.counter("tcp", "overloaded") > 5000);
}

#[test]
fn one_client_gets_256_connections() {
    let world = world();
    let config = config(&world.lab, TLS);
    let join = |number| Connection::over(connect(0, number, TLS), &config, TIMEOUT).ok();
    let served = |number| join(number).map(|mut open| (open.assert_served(), open).1);
    let open: Vec<_> = world.lab.client.enter(|| (0..270).filter_map(served).collect());
    assert_eq!(open.len(), 256);
    world.assert_others_served();
}
