//! Which process is the validator.

use std::fs;
use std::net::{IpAddr, SocketAddr};

use rootsentry_lab::{Ask, Client, Key, Lab, Namespace, Peer, Process, SERVER_V4};

use super::validator::{PEERS, Validator, anchor_text, new_key};
use super::verdicts::{
    DIFFERS, assert_both_agree, assert_both_warn, await_account, await_agreement, await_status,
    check, filter, warning,
};
use crate::recipes::published_port::bridged_namespace;
use crate::serve::{client, standard};

/// Where the resolver is that dnsmasq forwards to.
const UPSTREAM: [u8; 4] = [198, 51, 100, 53];

fn dnsmasq_config(listen: SocketAddr) -> String {
    format!(
        "listen-address={}\nport={}\nbind-interfaces\nno-resolv\nno-hosts\n\
         address=/localhost/127.0.0.1\nserver={}\ndnssec\n",
        listen.ip(),
        listen.port(),
        IpAddr::from(UPSTREAM)
    )
}

fn another_dnsmasq(lab: &Lab, listen: SocketAddr, keys: &[&Key]) -> Process {
    dnsmasq_in(lab, &lab.server, listen, keys)
}

pub fn dnsmasq_in(lab: &Lab, namespace: &Namespace, listen: SocketAddr, keys: &[&Key]) -> Process {
    let directory = lab.directory("dnsmasq");
    let config = dnsmasq_config(listen) + &anchor_text(Peer::Dnsmasq, keys);
    fs::write(directory.join("dnsmasq.conf"), config).unwrap();
    let mut command = namespace.command("dnsmasq");
    let mut process = lab.spawn(command.args(["-d", "-C", "dnsmasq.conf"]), &directory);
    let client = Client::new(namespace, listen);
    process.wait_until("dnsmasq", || client.is_answered(&Ask::new("localhost.")));
    process
}

/// The validator has one key more than `root.ds`.
#[track_caller]
fn assert_is_found(lab: &Lab, process: u32, [key, extra]: [&Key; 2]) {
    assert_both_warn(lab, "--anchors root.ds", DIFFERS, &[&extra.tag]);
    lab.write("both.ds", format!("{}{}", key.ds, extra.ds));
    assert_both_agree(lab, "--anchors both.ds", process, &[key, extra]);
}

#[test]
fn dnsmasq_runs_as_pi_hole() {
    let (lab, internet) = standard();
    let keys = [&internet.root_key, &new_key(&lab)];
    let mut validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &keys);
    let program = lab.path("pihole-FTL").display().to_string();
    lab.server.shell(&format!("cp $(command -v dnsmasq) {program}"));
    validator.restart_as(&format!("{program} --no-daemon -C recursor.conf"));
    assert_is_found(&lab, validator.id(), keys);
}

/// Its files are on a file system that only its own mount namespace has.
fn runs_in_a_container(peer: Peer) {
    let (lab, internet) = standard();
    let keys = [&internet.root_key, &new_key(&lab)];
    let _upstream = Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
    let guest = bridged_namespace(&lab);
    let inside = lab.directory("inside");
    let path = inside.display();
    let (command_line, config) = match peer {
        Peer::Dnsmasq => (
            format!("dnsmasq --no-daemon --conf-file={path}/recursor.conf"),
            dnsmasq_config(([172, 17, 0, 2], 5353).into()) + &format!("conf-file={path}/anchors\n"),
        ),
        _ => (
            format!("pdns_recursor --config-dir={path}"),
            peer.recursor_conf(&format!(
                "local-address=172.17.0.2\nlocal-port=5353\nallow-from=0.0.0.0/0\nhint-file={}\n\
                 dont-query=\ndnssec=validate\nlua-config-file={path}/anchors\nthreads=1\n\
                 security-poll-suffix=\nsocket-dir={path}\ndisable-syslog=yes\n",
                internet.hints.display()
            )),
        ),
    };
    let script = format!(
        r#"mount -t tmpfs tmpfs {path}; cd /
           printf %s "$0" > {path}/recursor.conf; printf %s "$1" > {path}/anchors
           exec {command_line}"#
    );
    let mut command = guest.command("unshare");
    command.args(["--mount", "sh", "-ec", &script, &config, &anchor_text(peer, &keys)]);
    let mut process = lab.spawn(&mut command, &lab.directory("container"));
    let client = client(&lab);
    process.wait_until("the published port", || client.is_answered(&Ask::new("localhost.")));
    assert!(self::client(&lab).ask(&Ask::new("www.signed.").ad()).metadata.authentic_data);
    assert_eq!(inside.read_dir().unwrap().count(), 0);
    assert_is_found(&lab, process.id(), keys);
}

#[test]
fn power_dns_runs_in_a_container() {
    runs_in_a_container(Peer::PowerDns);
}

#[test]
fn dnsmasq_runs_in_a_container() {
    runs_in_a_container(Peer::Dnsmasq);
}

/// One of the others is older than the validator and one is younger, so no order finds it by luck.
#[test]
fn only_the_dnsmasq_on_the_filtered_interface_and_port_counts() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    lab.server.shell("ip link add lan up type bridge; ip address add 10.0.0.1/24 dev lan");
    let _on_another_interface = another_dnsmasq(&lab, ([10, 0, 0, 1], 53).into(), &[&extra]);
    let validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &[key]);
    let on_another_port = another_dnsmasq(&lab, (SERVER_V4, 5300).into(), &[key, &extra]);
    assert_both_agree(&lab, "--anchors root.ds", validator.id(), &[key]);

    let process = format!("process {}", on_another_port.id());
    assert_both_warn(&lab, "--anchors root.ds --port 5300", DIFFERS, &[&extra.tag]);
    let report = check(&lab, "--anchors root.ds --port 5300", &lab.path("no-daemon"), 1);
    assert!(report.contains(&process), "{report}");
}

#[test]
fn a_validator_on_an_unrelated_network_is_never_taken() {
    let (other_lab, other_internet) = standard();
    let stranger = Peer::Dnsmasq.setup(&other_lab, &other_internet).start();
    let (lab, internet) = standard();
    let report = check(&lab, "--anchors root.ds", &lab.path("no-daemon"), 0);
    assert!(!report.contains(&format!("process {}", stranger.process.id())), "{report}");

    let daemon = filter(&lab, "--anchors root.ds");
    let status = await_status(
        "word of what is unverified",
        || daemon.json("status"),
        |status| status["validator"]["unverified"][0].is_string(),
    );
    assert!(status["validator"]["process"].is_null(), "{status}");
    assert_eq!(warning(&status, DIFFERS), None);

    let _validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &[&internet.root_key]);
    await_agreement(&daemon, &[&internet.root_key]);
}

#[test]
fn a_daemon_without_privileges_says_what_it_could_verify() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let validator = Validator::start(peer, &lab, &internet, &[&internet.root_key]);
        let daemon = filter(&lab, &format!("{} --user nobody", validator.shared_anchors()));
        await_account(|| daemon.json("status"), &[&internet.root_key]);
    }
}

#[test]
fn a_frozen_recursor_does_not_hold_up_check() {
    use nix::sys::signal::Signal;
    let (lab, internet) = standard();
    let validator = Validator::start(Peer::PowerDns, &lab, &internet, &[&internet.root_key]);
    validator.running.process.signal(Signal::SIGSTOP);
    let mut files = validator.running.directory.read_dir().unwrap().map(|it| it.unwrap().path());
    let path = files.find(|path| path.extension().is_some_and(|it| it == "controlsocket")).unwrap();
    let connect = || {
        let kind = socket2::Type::STREAM.nonblocking();
        let socket = socket2::Socket::new(socket2::Domain::UNIX, kind, None).unwrap();
        socket.connect(&socket2::SockAddr::unix(&path).unwrap()).ok().map(|()| socket)
    };
    let _backlog: Vec<_> = std::iter::from_fn(connect).take(512).collect();
    let mut command = rootsentry_lab::Daemon::command(
        &lab,
        "check --interface eth0 --anchors root.ds --control c",
    );
    Process::spawn(&mut command, &lab.path("report")).wait();
}
