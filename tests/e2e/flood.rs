//! A flood of new names for a dead zone, beside the clients of a healthy one.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use rootsentry_lab::{Ask, CLIENT_V4, Internet, Lab, SERVER_V4, Wiring};
use socket2::{Domain, Socket, Type};

use crate::fixtures::serve;

const SECONDS: u32 = 12;
const FLOOD_RATE: u32 = 5000;
const HEALTHY_RATE: u32 = 50;
const FLOODERS: u32 = 100;
const IN_TIME: Duration = Duration::from_secs(1);
const MOST_GROWTH: u64 = 4 << 20;

fn flooder(number: u32) -> IpAddr {
    [192, 0, 2, 100 + (number % FLOODERS) as u8].into()
}

/// Counts from zero, `rate` numbers a second, for the length of the test.
fn paced(rate: u32) -> impl Iterator<Item = u32> {
    let start = Instant::now();
    (0..rate * SECONDS).inspect(move |&number| {
        sleep((Duration::from_secs(1) * number / rate).saturating_sub(start.elapsed()));
    })
}

fn flood() {
    let sockets: Vec<_> =
        (0..FLOODERS).map(|n| UdpSocket::bind((flooder(n), 0)).unwrap()).collect();
    for (number, socket) in paced(FLOOD_RATE).zip(sockets.iter().cycle()) {
        socket.send_to(&Ask::new(format!("n{number}.dead.")).wire(), (SERVER_V4, 53)).unwrap();
    }
}

/// Asks once for a new name, and returns how long its answer took. The queries take turns over
/// UDP and TCP, and between a quiet address and those that flood.
fn ask_healthy(number: u32) -> io::Result<Duration> {
    let source = if number.is_multiple_of(2) { CLIENT_V4 } else { flooder(number) };
    let is_tcp = number.is_multiple_of(3);
    let mut socket =
        Socket::new(Domain::IPV4, if is_tcp { Type::STREAM } else { Type::DGRAM }, None)?;
    socket.bind(&SocketAddr::new(source, 0).into())?;
    socket.set_read_timeout(Some(IN_TIME))?;
    let (query, start) = (Ask::new(format!("n{number}.unsigned.")).wire(), Instant::now());
    socket.connect_timeout(&SocketAddr::new(SERVER_V4, 53).into(), IN_TIME)?;
    let prefix = if is_tcp { &[0, query.len() as u8][..] } else { &[] };
    socket.write_all(&[prefix, &query].concat())?;
    socket.read_exact(&mut [0; 2][..prefix.len()])?;
    let mut wire = [0; 512];
    let len = socket.read(&mut wire)?;
    let reply = Message::from_vec(&wire[..len]).unwrap();
    if reply.answers.is_empty() {
        return Err(io::Error::other(reply.metadata.response_code.to_string()));
    }
    Ok(start.elapsed())
}

fn ask_all_healthy() -> Vec<io::Result<Duration>> {
    let asking: Vec<_> =
        paced(HEALTHY_RATE).map(|n| thread::spawn(move || ask_healthy(n))).collect();
    asking.into_iter().map(|thread| thread.join().unwrap()).collect()
}

#[test]
fn a_flood_for_a_dead_zone_neither_starves_a_healthy_one_nor_grows_memory() {
    let lab = Lab::new(Wiring::default());
    let dead = [11, 12, 13, 14].map(|host| IpAddr::from([198, 51, 100, host]));
    let delegation = |(n, address)| format!("dead. NS ns{n}.dead.\nns{n}.dead. A {address}\n");
    let delegations: String = dead.iter().enumerate().map(delegation).collect();
    let _internet = Internet::new(&lab, &Internet::standard_zones(&lab), &delegations);
    let _silent = dead.map(|address| {
        lab.add_address(address);
        lab.server.enter(|| UdpSocket::bind((address, 53))).unwrap()
    });
    let add = |n| format!("ip address add {}/24 dev eth0\n", flooder(n));
    lab.client.shell(&(0..FLOODERS).map(add).collect::<String>());
    let daemon = serve(&lab, "");

    let (outcomes, memory) = thread::scope(|scope| {
        scope.spawn(|| lab.client.enter(flood));
        let healthy = scope.spawn(|| lab.client.enter(ask_all_healthy));
        let memory = [(); SECONDS as usize].map(|()| {
            sleep(Duration::from_secs(1));
            daemon.process.resident_bytes()
        });
        (healthy.join().unwrap(), memory)
    });

    let in_time = outcomes.iter().flatten().filter(|took| **took <= IN_TIME).count();
    let figures = format!(
        "{in_time} of {} in time, the slowest in {:?}; first failure: {:?}; memory: {memory:?}",
        outcomes.len(),
        outcomes.iter().flatten().max(),
        outcomes.iter().enumerate().find(|(_, outcome)| outcome.is_err()),
    );
    println!("{figures}");
    assert!(in_time * 100 >= outcomes.len() * 99, "{figures}");
    // The allocator keeps what a burst has freed for a while, so compare the least of a few looks.
    let [halfway, at_the_end] = [SECONDS / 2, SECONDS]
        .map(|second| *memory[..second as usize].iter().rev().take(3).min().unwrap());
    assert!(at_the_end <= halfway + MOST_GROWTH, "{figures}");
    let refused = daemon.counter("socket", "failed") + daemon.counter("socket", "overloaded");
    assert!(refused > u64::from(FLOOD_RATE * SECONDS / 2), "the flood never came: {refused}");
}
