//! What becomes of queries when a TLS forwarder is slow, closes, falls silent or talks nonsense.

use std::io::Write;
use std::thread::{scope, sleep};
use std::time::Duration;

use rootsentry_lab::mock_answer;
use rootsentry_tls::rustls::HandshakeKind;

use super::expect_failure;
use super::forwarder::Forwarder;

#[test]
fn queries_are_padded_and_pipelined_and_replies_may_come_in_any_order() {
    let forwarder = Forwarder::start();
    let slow = forwarder.ask("slow.");
    let mut connection = forwarder.accept();
    let held = connection.read("slow.");
    let long = format!("{0}.{0}.", "a".repeat(60));
    let quick = forwarder.ask(&long);
    let query = connection.read(&long);
    assert_eq!([held.len(), query.len()], [128, 256]);
    for stray in [&[][..], &[7], &[0xff; 40]] {
        connection.write(stray);
    }
    connection.write(&mock_answer(&query));
    quick.expect_answer();
    connection.write(&mock_answer(&held));
    slow.expect_answer();
    assert!(forwarder.listener.accept().is_err());
}

#[test]
fn a_closed_connection_is_resumed_and_loses_no_query() {
    let forwarder = Forwarder::start();
    let first = forwarder.ask("first.");
    forwarder.accept().serve("first.");
    first.expect_answer();

    let [second, third] = ["second.", "third."].map(|name| forwarder.ask(name));
    let mut connection = forwarder.accept();
    connection.serve("second.");
    second.expect_answer();
    assert_eq!(connection.0.conn.handshake_kind(), Some(HandshakeKind::Resumed));
    drop(connection);
    forwarder.accept().serve("third.");
    third.expect_answer();
}

#[test]
fn a_silent_connection_is_replaced_while_the_client_waits() {
    let forwarder = Forwarder::start();
    let waiting = forwarder.ask("a.");
    let mut silent = forwarder.accept();
    silent.read("a.");
    forwarder.accept().serve("a.");
    waiting.expect_answer();
}

#[test]
fn a_connection_that_is_full_of_slow_queries_holds_up_no_other() {
    let forwarder = Forwarder::start();
    let _slow: Vec<_> = (0..40).map(|n| forwarder.ask(&format!("slow{n}."))).collect();
    let mut full = forwarder.accept();
    full.read("slow39.");
    sleep(Duration::from_millis(700));
    let quick = forwarder.ask("quick.");
    forwarder.accept().serve("quick.");
    quick.expect_answer();
}

#[test]
fn a_server_without_tls_is_not_tried_again_for_each_query() {
    let forwarder = Forwarder::start();
    scope(|scope| {
        let server = scope.spawn(|| {
            let mut stream = forwarder.accept_tcp();
            stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
            stream
        });
        for name in ["a", "b"] {
            expect_failure(&forwarder.lab, name, 23, "it does not speak TLS");
        }
        server.join().unwrap();
    });
    assert!(forwarder.listener.accept().is_err());
}
