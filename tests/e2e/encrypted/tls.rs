//! What the two listeners share: handshakes, pipelining, padding, `--allow` and reloads.

use std::net::TcpStream;

use hickory_proto::op::{Message, ResponseCode};
use rootsentry_lab::{Ask, Client, Daemon, Lab, Run, SERVER_V4, SERVER_V6, wait_for};
use rootsentry_tls::alpn;
use rootsentry_tls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use rootsentry_tls::rustls::pki_types::CertificateDer;
use rootsentry_tls::rustls::pki_types::pem::PemObject;
use rootsentry_tls::rustls::version::TLS13;
use rootsentry_tls::rustls::{ClientConfig, HandshakeKind, RootCertStore};

use super::wire::{Connection, HTTPS, TLS, config, is_closed, offering};
use super::{FLAGS, TIMEOUT, World};

const PADDING: u16 = 12;

#[test]
fn sessions_resume_and_only_the_listeners_own_protocol_is_agreed() {
    let World { lab, .. } = &World::new("");
    for port in [TLS, HTTPS] {
        let config = config(lab, port);
        // The second address takes the first one's ticket.
        for (server, kind) in
            [(SERVER_V4, HandshakeKind::Full), (SERVER_V6, HandshakeKind::Resumed)]
        {
            let mut connection =
                Connection::try_open(lab, (server, port), &config, TIMEOUT).unwrap();
            connection.assert_served();
            assert_eq!(connection.stream.conn.handshake_kind(), Some(kind));
        }
        let openssl = |options: &str| {
            let command = format!("openssl s_client -connect 192.0.2.53:{port} {options}");
            lab.client.shell(&format!("{command} </dev/null 2>&1 || true"))
        };
        assert!(openssl("-tls1_2 -reconnect").contains("Reused, TLSv1.2"));
        assert!(openssl("-tls1_1 -cipher DEFAULT@SECLEVEL=0").contains("alert"));
    }

    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(lab.path("ca.pem")).unwrap()).unwrap();
    let kx_groups = vec![aws_lc_rs::kx_group::X25519MLKEM768];
    let provider = CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() };
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[&TLS13]).unwrap();
    let post_quantum = builder.with_root_certificates(roots).with_no_client_auth().into();
    Connection::try_open(lab, (SERVER_V4, TLS), &post_quantum, TIMEOUT).unwrap().assert_served();

    let open = |port, protocols: &[&[u8]]| {
        Connection::try_open(lab, (SERVER_V4, port), &offering(lab, protocols), TIMEOUT)
    };
    open(TLS, &[]).unwrap().assert_served();
    open(TLS, &[alpn::HTTP_2, alpn::DOT]).unwrap().assert_served();
    open(HTTPS, &[b"http/1.1", alpn::HTTP_2]).unwrap().assert_served();
    for (port, protocol) in [(TLS, alpn::HTTP_2), (HTTPS, alpn::DOT)] {
        let error = open(port, &[protocol]).err().unwrap().to_string();
        assert!(error.contains("NoApplicationProtocol"), "{error}");
    }
}

#[test]
fn replies_are_whole_and_are_padded_for_those_who_pad() {
    let World { lab, internet, .. } = &World::new("--interface eth0");
    let asks = [
        Ask::new("www.signed.").dnssec_ok(),
        Ask::new("absent.nxdomain.signed.").dnssec_ok(),
        Ask::new("www.bogus.signed."),
        Ask::sentinel("not", internet.root_key.tag, "signed."),
        Ask::new("big.zone.").qtype(16),
    ];
    for port in [TLS, HTTPS] {
        let mut connection = Connection::open(lab, port);
        // Each is a miss at first, and then a hit.
        for ask in asks.iter().chain(&asks) {
            let padded = connection.exchange(&ask.clone().option(PADDING, &[0; 9]).wire()).unwrap();
            assert_eq!(padded.len() % 468, 0, "{ask:?}");
            let bare = connection.ask(ask);
            assert_eq!(Message::from_vec(&padded).unwrap().answers.len(), bare.answers.len());
            assert_eq!(bare.edns.is_some(), ask.edns.is_some());
        }
        assert_eq!(connection.ask(&asks[4].clone().edns(512)).answers.len(), 200);
    }
    // RFC 7830 §6: in clear text, padding would only amplify.
    let in_clear = Ask::new("www.signed.").option(PADDING, &[0; 9]).wire();
    assert!(Client::new(&lab.client, (SERVER_V4, 53)).exchange(&in_clear).len() < 100);
}

#[test]
fn a_slow_miss_holds_up_nothing_behind_it() {
    let world = World::new("");
    let _silent = world.silent_server();
    for port in [TLS, HTTPS] {
        let mut connection = Connection::open(&world.lab, port);
        connection.assert_served();
        let names = ["slow.dead.".into(), "www.signed.".into(), format!("new{port}.unsigned.")];
        let requests =
            names.clone().map(|name| connection.request(&Ask::new(name).wire())).concat();
        // A byte a record, so that every message is cut at every place.
        requests.chunks(1).for_each(|byte| connection.write(byte).unwrap());
        for name in &names[1..] {
            let reply = Message::from_vec(&connection.receive().unwrap()).unwrap();
            assert_eq!((&reply.queries[0].name.to_ascii(), reply.answers.len()), (name, 1));
        }
    }
}

#[test]
fn a_client_outside_allow_is_refused() {
    let fixed = "serve --listen 192.0.2.53 --allow 192.0.2.1 --root-hints root.hints \
                 --anchors root.ds --no-tracking";
    let World { lab, .. } = &World::with(|lab| Daemon::start(lab, &format!("{fixed} {FLAGS}")));
    for port in [TLS, HTTPS] {
        Connection::open(lab, port).assert_served();
        let mut stranger =
            Connection::try_open(lab, (SERVER_V6, port), &config(lab, port), TIMEOUT).unwrap();
        let reply = stranger.ask(&Ask::new("www.signed."));
        assert_eq!((reply.metadata.response_code, reply.answers.len()), (ResponseCode::Refused, 0));
    }
}

#[test]
fn a_reload_adds_moves_and_removes_listeners() {
    let configure = |lab: &Lab, lines: &str| {
        let fixed = "listen = '192.0.2.53'\nallow = '192.0.2.0/24'\nroot-hints = 'root.hints'\n\
                     anchors = 'root.ds'\nno-tracking = true\ntls-key = 'server.key'";
        lab.write("conf", format!("{fixed}\n{lines}\n"));
    };
    let World { lab, daemon, .. } = &World::with(|lab| {
        configure(lab, "tls-cert = 'server.pem'");
        Daemon::start(lab, "run --config conf")
    });
    let reload = |lines: &str| {
        configure(lab, &format!("tls-cert = 'server.pem'\n{lines}"));
        daemon.ctl("reload")
    };
    let is_listening = |port| lab.client.enter(|| TcpStream::connect((SERVER_V4, port))).is_ok();
    assert!(!is_listening(TLS));

    reload("listen-tls = '192.0.2.53'").run();
    let mut kept = Connection::open(lab, TLS);
    reload("listen-tls = '192.0.2.53'\nlisten-https = '192.0.2.53'").run();
    Connection::open(lab, HTTPS).assert_served();

    let _taken = lab.server.enter(|| std::net::TcpListener::bind((SERVER_V4, 8443))).unwrap();
    let error = reload("listen-tls = '192.0.2.53:8853'\nlisten-https = '192.0.2.53:8443'").fail();
    assert!(error.contains("192.0.2.53:8443") && error.contains("--listen-https"), "{error}");
    configure(lab, "tls-cert = 'ca.pem'\nlisten-tls = '192.0.2.53'");
    assert!(daemon.ctl("reload").fail().contains("is not the key of"));
    wait_for("the half-made change to go", || (!is_listening(8853)).then_some(()));
    Connection::open(lab, HTTPS).assert_served();

    let removed = Connection::open(lab, HTTPS);
    reload("listen-tls = '192.0.2.53'\nlisten-https = '0.0.0.0'").run();
    wait_for("the old connection to close", || is_closed(&removed.stream.sock).then_some(()));
    Connection::open(lab, HTTPS).assert_served();
    kept.assert_served();

    // What a removal has yet to close must not include the next listener's clients.
    reload("listen-https = '0.0.0.0'").run();
    reload("listen-tls = '192.0.2.53'").run();
    let mut newcomer = wait_for("the new listener", || {
        Connection::try_open(lab, (SERVER_V4, TLS), &config(lab, TLS), TIMEOUT).ok()
    });
    wait_for("the old connection to close", || is_closed(&kept.stream.sock).then_some(()));
    newcomer.assert_served();

    reload("").run();
    wait_for("the ports to close", || (!is_listening(TLS) && !is_listening(HTTPS)).then_some(()));
}
