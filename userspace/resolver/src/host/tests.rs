use std::collections::HashSet;
use std::io::ErrorKind::ConnectionRefused;

use tokio::net::UdpSocket;

use super::*;

const LONG_ENOUGH: Duration = Duration::from_secs(20);

async fn server(address: &str) -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind(address).await.unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// Has `server` answer one query. Returns its source, and all that `accept` was shown.
async fn exchange(network: &Sockets, server: &UdpSocket) -> (SocketAddr, Vec<Vec<u8>>) {
    let mut shown = Vec::new();
    let mut accept = |datagram: &[u8]| {
        shown.push(datagram.to_vec());
        true
    };
    let echo = async {
        let (_, client) = server.recv_from(&mut [0; 16]).await.unwrap();
        server.send_to(b"reply", client).await.map(|_| client)
    };
    let query = network.udp(server.local_addr().unwrap(), b"query", &mut accept);
    let both = tokio::time::timeout(LONG_ENOUGH, async { tokio::try_join!(query, echo) });
    let ((), client) = both.await.unwrap().unwrap();
    (client, shown)
}

/// Of 500 draws from some 28,000 values, about 5 repeat, and so do about 3 of the steps between.
fn assert_unpredictable(numbers: &[u16]) {
    let steps = numbers.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
    assert!(numbers.iter().collect::<HashSet<_>>().len() > 470, "{numbers:?}");
    assert!(steps.collect::<HashSet<_>>().len() > 470, "{numbers:?}");
}

#[tokio::test]
async fn one_socket_has_a_new_random_port_for_each_query_and_none_between() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let network = Sockets::new(Handle::current());
        let (server, _) = server(address).await;
        let mut ports = Vec::new();
        for _ in 0..500 {
            ports.push(exchange(&network, &server).await.0.port());
            assert_eq!(network.pool.idle_ports(), [0]);
        }
        assert_unpredictable(&ports);
    }
}

#[tokio::test]
async fn ids_are_unpredictable_across_batches() {
    let network = Sockets::new(Handle::current());
    assert_unpredictable(&(0..500).map(|_| network.query_id().unwrap()).collect::<Vec<_>>());
}

#[tokio::test]
async fn late_replies_neither_reach_the_next_query_nor_crowd_out_its_reply() {
    let network = Sockets::new(Handle::current());
    let (server, address) = server("127.0.0.1:0").await;
    let socket = network.pool.take(Family::V4).unwrap();
    socket.get_ref().connect(address).unwrap();
    for _ in 0..1000 {
        server.send_to(&[0; 1000], socket.get_ref().local_addr().unwrap()).await.unwrap();
    }
    drop(socket.readable().await.unwrap());
    network.pool.put_back(Family::V4, socket);
    assert_eq!(exchange(&network, &server).await.1, [b"reply"]);
}

#[tokio::test]
async fn an_icmp_error_fails_its_own_query_and_not_the_next() {
    let network = Sockets::new(Handle::current());
    let (open, _) = server("127.0.0.1:0").await;
    // Connected elsewhere, it refuses our queries, and no other test can take its port.
    let (closed, refusing) = server("127.0.0.1:0").await;
    closed.connect(open.local_addr().unwrap()).await.unwrap();

    let socket = network.pool.take(Family::V4).unwrap();
    socket.get_ref().connect(refusing).unwrap();
    socket.get_ref().send(b"query").unwrap();
    drop(socket.ready(Interest::ERROR).await.unwrap());
    network.pool.put_back(Family::V4, socket);
    assert_eq!(exchange(&network, &open).await.1, [b"reply"]);

    assert_eq!(network.pool.idle_ports().len(), 1);
    let mut accept = |_: &[u8]| true;
    let refused = tokio::time::timeout(LONG_ENOUGH, network.udp(refusing, b"query", &mut accept));
    assert_eq!(refused.await.unwrap().unwrap_err().kind(), ConnectionRefused);
}

#[tokio::test]
async fn a_datagram_from_another_source_is_not_shown() {
    let network = Sockets::new(Handle::current());
    let (asked, address) = server("127.0.0.1:0").await;
    let (stranger, _) = server("127.0.0.1:0").await;
    let mut accept = |datagram: &[u8]| {
        assert_eq!(datagram, b"reply");
        true
    };
    let replies = async {
        let (_, client) = asked.recv_from(&mut [0; 16]).await?;
        stranger.send_to(b"other", client).await?;
        asked.send_to(b"reply", client).await
    };
    tokio::try_join!(network.udp(address, b"query", &mut accept), replies).unwrap();
    assert!(!is_from(address, stranger.local_addr().unwrap()));
}

#[tokio::test]
async fn idle_sockets_make_way_for_others_and_are_closed_in_time() {
    let network = Sockets::new(Handle::current());
    for address in ["127.0.0.1:0", "[::1]:0"] {
        exchange(&network, &server(address).await.0).await;
        assert_eq!(network.pool.idle_ports().len(), 1);
    }
    let emptied = async {
        while !network.pool.idle_ports().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(LONG_ENOUGH, emptied).await.unwrap();
}
