//! The limits within a connection: on streams, on unread replies, and on time.

use std::io::Write;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Ask, SERVER_V4};

use super::World;
use super::wire::*;

const MAX_STREAMS: usize = 256;

#[test]
fn streams_past_the_limit_are_refused_and_the_others_are_served() {
    let world = World::new("");
    let mut connection = Connection::open(&world.lab, HTTPS);
    connection.assert_served();
    let streams: Vec<u32> = (0..MAX_STREAMS + 100).map(|_| connection.new_stream()).collect();
    connection.write(&streams.iter().copied().flat_map(Frame::head).collect::<Vec<_>>()).unwrap();
    for &stream in &streams[MAX_STREAMS..] {
        let reset = connection.next(RST_STREAM);
        assert_eq!((reset.stream, reset.error_code()), (stream, REFUSED_STREAM));
    }
    world.assert_others_served();

    let query = Ask::new("www.signed.").option(12, &[0; 200]).wire();
    for &stream in &streams[..MAX_STREAMS] {
        connection.write(&Frame::wire(DATA, END_STREAM, stream, &query)).unwrap();
        assert_eq!(connection.next(DATA).stream, stream);
    }
    // These bodies fill the connection's window several times, so it must be given back.
    for _ in 0..10 {
        let requests: Vec<u8> = (0..200).flat_map(|_| connection.request(&query)).collect();
        connection.write(&requests).unwrap();
        (0..200).for_each(|_| assert!(connection.receive().unwrap().starts_with(&query[..2])));
    }
}

#[test]
fn a_rapid_reset_ends_the_connection_but_a_few_cancellations_do_not() {
    let world = World::new("");
    let _silent = world.silent_server();
    let mut connection = Connection::open(&world.lab, HTTPS);
    let cancel = |connection: &mut Connection, count| {
        let one = |_| {
            let stream = connection.new_stream();
            let query = Ask::new(format!("n{stream}.dead.")).wire();
            [Frame::post(stream, &query), Frame::wire(RST_STREAM, 0, stream, &CANCEL.to_be_bytes())]
        };
        let frames: Vec<u8> = (0..count).flat_map(one).flatten().collect();
        connection.write(&frames).unwrap();
    };
    cancel(&mut connection, 20);
    connection.assert_served();
    cancel(&mut connection, 130);
    assert_eq!(connection.next(GOAWAY).error_code(), ENHANCE_YOUR_CALM);
    world.assert_others_served();
}

#[test]
fn endless_header_fields_or_errors_end_the_connection() {
    let world = World::new("");
    let mut connection = Connection::open(&world.lab, HTTPS);
    // A block with only `:method` is malformed.
    for count in 0..=1024 {
        let stream = connection.new_stream();
        connection.write(&Frame::wire(HEADERS, END_HEADERS, stream, b"\x83")).unwrap();
        if count < 1024 {
            assert_eq!(connection.next(RST_STREAM).stream, stream);
        }
    }
    assert_eq!(connection.next(GOAWAY).error_code(), ENHANCE_YOUR_CALM);

    // CVE-2024-27316: a header block that is continued for ever.
    let mut connection = Connection::open(&world.lab, HTTPS);
    let start = Frame::wire(HEADERS, 0, 1, b"\x83");
    let more = Frame::wire(CONTINUATION, 0, 1, b"\x00\x01a\x01b");
    connection.write(&[start, more.repeat(200)].concat()).unwrap();
    assert_eq!(connection.next(GOAWAY).error_code(), ENHANCE_YOUR_CALM);
    world.assert_others_served();
}

#[test]
fn a_client_that_never_reads_costs_little_and_holds_up_nobody() {
    let world = World::new("");
    let query = Ask::new("big.zone.").qtype(16).wire();
    Connection::open(&world.lab, TLS).exchange(&query).unwrap();
    world.assert_others_served();
    let before = world.daemon.process.resident_bytes();
    // Between them they ask for 440 MB.
    let stalled = [TLS, HTTPS].repeat(10).into_iter().map(|port| {
        let mut connection = Connection::open(&world.lab, port);
        let requests: Vec<u8> = (0..1000).flat_map(|_| connection.request(&query)).collect();
        let _ = connection.write(&requests);
        connection
    });
    let mut stalled: Vec<_> = stalled.collect();
    world.assert_others_served();
    let growth = world.daemon.process.resident_bytes().saturating_sub(before);
    assert!(growth < 100 << 20, "{growth}");
    let queues = world.lab.server.shell("ss -Htn state established");
    let unsent = queues.lines().map(|line| line.split_whitespace().nth(1).unwrap().parse::<u32>());
    assert!(unsent.map(Result::unwrap).max().unwrap() < 512 << 10, "{queues}");
    // One that reads after all has lost nothing.
    (0..1000).for_each(|_| assert!(stalled[0].receive().unwrap().len() > 20_000));
}

#[test]
fn handshakes_bodies_and_idle_connections_run_out_of_time() {
    let World { lab, .. } = &World::new("");
    let start = Instant::now();
    let mut greeting = lab.client.enter(|| TcpStream::connect((SERVER_V4, TLS))).unwrap();
    greeting.write_all(&[22, 3, 1, 2, 0]).unwrap();
    let [mut idle, mut dripping, mut busy] = [TLS; 3].map(|port| Connection::open(lab, port));
    let [mut pinging, mut bodiless, mut browsing] =
        [HTTPS; 3].map(|port| Connection::open(lab, port));
    idle.assert_served();
    let stream = bodiless.new_stream();
    bodiless.write(&Frame::head(stream)).unwrap();
    assert_eq!(bodiless.receive().unwrap(), b"the body did not come in time\n");
    assert!(start.elapsed() >= Duration::from_secs(5));

    // Neither part of a message nor a PING counts as use.
    let mut closed_after = [None; 4];
    while closed_after.contains(&None) {
        assert!(start.elapsed() < Duration::from_secs(30), "{closed_after:?}");
        let _ = greeting.write(&[1]);
        let _ = dripping.write(&[1]);
        let _ = pinging.write(&Frame::wire(PING, 0, 0, &[0; 8]));
        busy.assert_served();
        browsing.assert_served();
        let sockets = [&greeting, &idle.stream.sock, &dripping.stream.sock, &pinging.stream.sock];
        for (socket, after) in sockets.into_iter().zip(&mut closed_after) {
            *after = after.or_else(|| is_closed(socket).then(|| start.elapsed().as_secs()));
        }
        sleep(Duration::from_millis(200));
    }
    let [handshake, idle @ ..] = closed_after.map(Option::unwrap);
    assert!(handshake < 10 && idle.iter().all(|&after| after >= 20), "{closed_after:?}");
}
