//! `rootsentry probe`, against real resolvers.

use std::net::{IpAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use rootsentry_lab::{
    Client, Daemon, Internet, Key, Lab, Peer, Run, RunningPeer, SERVER_V4, Wiring, binary,
};
use serde_json::{Value, json};

/// A root with one key, and a second key that some resolvers trust already.
pub struct World {
    pub lab: Lab,
    pub internet: Internet,
    pub new_key: Key,
}

pub fn host(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

impl World {
    /// `root_records` may add to the root zone.
    pub fn new(root_records: impl FnOnce(&Lab) -> String) -> Self {
        let lab = Lab::new(Wiring::default());
        let mut internet =
            Internet::new(&lab, &Internet::standard_zones(&lab), &root_records(&lab));
        let (old_key, new_key) =
            (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
        internet.roll(&lab, &[&old_key], &[&new_key]);
        lab.write("both.ds", format!("{}{}", old_key.ds, new_key.ds));
        Self { lab, internet, new_key }
    }

    pub fn plain() -> Self {
        Self::new(|_| String::new())
    }

    /// A peer at `192.0.2.number` that trusts no key, the old one, or both.
    pub fn peer(&self, peer: Peer, number: u8, keys: usize) -> RunningPeer {
        let keys = &[&self.internet.root_key, &self.new_key][..keys];
        peer.setup(&self.lab, &self.internet).at(host(number)).trusting(keys).start()
    }

    pub fn serve(&self, number: u8, flags: &str) -> Daemon {
        self.lab.add_address(host(number));
        let common = "--allow 192.0.2.0/24 --root-hints root.hints --no-tracking --workers 1";
        Daemon::start(&self.lab, &format!("serve --listen {} {common} {flags}", host(number)))
    }

    pub fn keys(&self) -> String {
        format!("--current {} --new {}", self.internet.root_key.tag, self.new_key.tag)
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut probe = self.lab.client.command(binary());
        probe.arg("probe").args(arguments.split_whitespace()).current_dir(self.lab.path(""));
        probe
    }

    /// The JSON and the exit code.
    pub fn probe(&self, flags: &str, hosts: &[u8]) -> (Value, i32) {
        let zone = if flags.contains("--zone") { "" } else { "--zone signed" };
        let mut probe = self.command(&format!("--json {zone} {flags}"));
        let output =
            probe.args(hosts.iter().map(|&number| host(number).to_string())).output().unwrap();
        let report = serde_json::from_slice(&output.stdout);
        (report.unwrap_or_else(|_| panic!("{output:?}")), output.status.code().unwrap())
    }

    /// Each resolver's class for the new key, or else the kind of its error, and then the exit code.
    pub fn classes(&self, flags: &str, hosts: &[u8]) -> String {
        let (report, code) = self.probe(&format!("--key-tag {} {flags}", self.new_key.tag), hosts);
        let results = report["resolvers"].as_array().unwrap().iter().map(|resolver| {
            assert_ne!(resolver["class"].is_null(), resolver["error"].is_null());
            format!(
                "{} ",
                resolver["class"].as_str().or(resolver["error"]["kind"].as_str()).unwrap()
            )
        });
        format!("{}{code}", String::from_iter(results))
    }

    /// Passes each query on to the host that `route` names, until it has been idle for a while.
    pub fn proxy(&self, number: u8, mut route: impl FnMut(&mut [u8]) -> u8 + Send + 'static) {
        self.lab.add_address(host(number));
        let front = self.lab.server.enter(|| UdpSocket::bind((host(number), 53))).unwrap();
        let back = Client::new(&self.lab.server, (host(number), 53));
        front.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((len, client)) = front.recv_from(&mut query) {
                back.0.connect((host(route(&mut query[..len])), 53)).unwrap();
                front.send_to(&back.exchange(&query[..len]), client).unwrap();
            }
        });
    }
}

#[test]
fn resolvers_with_the_sentinel_are_vnew_or_vold() {
    let world = World::plain();
    let _peers =
        [(Peer::Unbound, 11, 2), (Peer::Unbound, 12, 1), (Peer::Bind, 13, 2), (Peer::Bind, 14, 1)]
            .map(|(peer, number, keys)| world.peer(peer, number, keys));
    let _ours = [world.serve(15, "--anchors both.ds"), world.serve(16, "--anchors root.ds")];
    for flags in ["", "--tcp", "--type AAAA --bogus bogus.signed --zone signed", "--random-label"] {
        let expected = if flags.contains("AAAA") {
            // The bogus name has only an A record.
            "broken-control ".repeat(6) + "3"
        } else {
            "Vnew Vold Vnew Vold Vnew Vold 2".into()
        };
        assert_eq!(world.classes(flags, &[11, 12, 13, 14, 15, 16]), expected, "{flags}");
    }
    assert_eq!(world.classes("", &[11, 13, 15]), "Vnew Vnew Vnew 0");
}

#[test]
fn the_filter_turns_vind_into_vnew() {
    for peer in [Peer::PowerDns, Peer::Dnsmasq] {
        let world = World::plain();
        let keys = [&world.internet.root_key, &world.new_key];
        let _peer = peer.setup(&world.lab, &world.internet).trusting(&keys).start();
        assert_eq!(world.classes("", &[53]), "Vind 1", "{peer:?}");
        let _filter =
            Daemon::start(&world.lab, "filter --interface eth0 --anchors both.ds --no-tracking");
        assert_eq!(world.classes("", &[53]), "Vnew 0", "{peer:?}");
    }
}

#[test]
fn resolvers_that_do_not_validate_are_nonv_and_a_farm_that_disagrees_is_other() {
    let world = World::plain();
    let _peers = [
        (Peer::Unbound, 11, 2),
        (Peer::Unbound, 12, 1),
        (Peer::Unbound, 13, 0),
        (Peer::PowerDns, 14, 0),
    ]
    .map(|(peer, number, keys)| world.peer(peer, number, keys));
    assert_eq!(world.classes("", &[13, 14]), "nonV nonV 0");
    for (number, members) in [(21, [11, 12]), (22, [11, 13]), (23, [11, 11])] {
        let mut turns = members.into_iter().cycle();
        world.proxy(number, move |_| turns.next().unwrap());
    }
    assert_eq!(world.classes("", &[21, 22, 23]), "other other Vnew 1");
    assert_eq!(
        world.probe(&format!("--rollover {}", world.keys()), &[21]).0["outcome"],
        "indeterminate"
    );
}

#[test]
fn each_dialect_is_asked_in_its_own_way() {
    let world = World::plain();
    let _ours = [(11, "draft-10"), (12, "draft-02")].map(|(number, dialect)| {
        world.serve(number, &format!("--anchors both.ds --dialect {dialect}"))
    });
    assert_eq!(world.classes("", &[11, 12]), "Vind Vind 1");
    assert_eq!(world.classes("--dialect draft-10", &[11, 12]), "Vnew Vind 1");
    assert_eq!(world.classes("--dialect draft-02", &[11, 12]), "Vind Vnew 1");
}

#[test]
fn a_set_gives_each_triplet_of_section_4() {
    let world = World::plain();
    let _peers = [
        (Peer::Unbound, 11, 2),
        (Peer::Unbound, 12, 1),
        (Peer::Unbound, 13, 0),
        (Peer::PowerDns, 14, 1),
    ]
    .map(|(peer, number, keys)| world.peer(peer, number, keys));
    for (hosts, expected) in [
        (&[13][..], json!(["AAA", "not-impacted", 0])),
        (&[14], json!(["SAA", "indeterminate", 1])),
        (&[11], json!(["SSA", "not-impacted", 0])),
        (&[12], json!(["SSS", "impacted", 2])),
        (&[12, 11], json!(["SSA", "not-impacted", 0])),
        (&[12, 14], json!(["SAA", "indeterminate", 1])),
        (&[12, 14, 13], json!(["AAA", "not-impacted", 0])),
        // Nothing listens on the server's own address.
        (&[53, 11], json!(["SSA", "not-impacted", 0])),
        (&[53], json!([null, null, 3])),
    ] {
        let (report, code) = world.probe(&format!("--rollover {}", world.keys()), hosts);
        assert_eq!(json!([report["triplet"], report["outcome"], code]), expected, "{hosts:?}");
    }
}

#[test]
fn forwarders_behave_as_section_3_1_says() {
    let world = World::plain();
    let _targets = [world.peer(Peer::Unbound, 11, 2), world.peer(Peer::Unbound, 12, 1)];
    let dnsmasq = Peer::Dnsmasq.setup(&world.lab, &world.internet).at(host(21)).trusting(&[]);
    let _mirrors = (
        dnsmasq.with("server=/signed/192.0.2.11").start(),
        world.serve(22, "--no-validation --forward 192.0.2.12"),
    );
    assert_eq!(world.classes("", &[21, 22]), "Vnew Vold 2");

    let _with_cd = [
        world.serve(23, "--anchors root.ds --forward 192.0.2.11"),
        world.serve(24, "--anchors both.ds --forward 192.0.2.12"),
    ];
    assert_eq!(world.classes("", &[23, 24]), "Vold Vnew 2");

    world.proxy(30, |query| {
        if query[13..].to_ascii_lowercase().starts_with(b"root-key-sentinel") {
            query[3] &= !0x10;
        }
        12
    });
    let _without_cd = world.serve(25, "--anchors both.ds --forward 192.0.2.30");
    assert_eq!(world.classes("", &[25]), "other 1");
}

#[test]
fn what_is_no_class_is_reported_as_itself() {
    let world = World::plain();
    let _peers = [world.peer(Peer::Unbound, 11, 2), world.peer(Peer::Unbound, 13, 0)];
    let closed = Peer::Unbound.setup(&world.lab, &world.internet).at(host(14));
    let _closed = closed.with("access-control: 192.0.2.1/32 refuse").start();
    world.lab.write("stranger.ds", Key::generate(&world.lab, ".", Internet::ALGORITHM).ds);
    let _stale = world.serve(15, "--anchors stranger.ds");
    let _silent = world.lab.server.enter(|| UdpSocket::bind((SERVER_V4, 53))).unwrap();
    world.lab.add_address(host(16));
    assert_eq!(
        world.classes("--timeout 2", &[14, 15, 53, 16]),
        "refused failing timeout unreachable 3"
    );

    for (flags, number, cause) in [
        ("--zone unsigned", 11, "is not signed"),
        ("--zone unsigned", 13, "is not signed"),
        ("--zone absent", 11, "does not exist"),
        ("--bogus target.signed", 11, "is not bogus"),
        ("--bogus absent.nxdomain.signed", 11, "even with CD"),
        ("--zone nxdomain.signed --bogus bogus.signed", 11, "add it or a wildcard"),
    ] {
        let (report, code) = world.probe(flags, &[number]);
        let (resolver, message) =
            (&report["resolvers"][0], &report["resolvers"][0]["error"]["message"]);
        assert!(code == 3 && resolver["class"].is_null(), "{flags}: {report}");
        assert!(message.as_str().unwrap().contains(cause), "{flags}: {message}");
    }
    // A mistyped command must not read as "not ready".
    assert_eq!(world.command("--no-such-flag").output().unwrap().status.code(), Some(3));
}

#[test]
fn a_list_or_resolv_conf_names_the_resolvers() {
    let world = World::plain();
    let _peers = [
        world.peer(Peer::Unbound, 11, 2),
        Peer::Unbound.setup(&world.lab, &world.internet).start(),
    ];
    let flags = format!("--zone signed --key-tag {}", world.internet.root_key.tag);
    world.lab.write("clean", "192.0.2.11\n2001:db8::53\n");
    world.lab.write(
        "saved",
        "\u{feff}Resolver\r\n\r\n192.0.2.11:53 # Paris\r\n[2001:db8::53]\r\n192.0.2.11\r\n",
    );
    let [clean, saved] =
        ["clean", "saved"].map(|list| world.command(&format!("{flags} --csv --from {list}")).run());
    assert_eq!((clean.matches(",Vnew,").count(), &clean), (2, &saved));
    world.lab.write("bad", "192.0.2.11\n192.0.2.\n");
    assert!(world.command("--from bad").fail().contains("line 2"));

    let mut probe = world.lab.through_resolver(host(11), binary());
    let table = probe.arg("probe").args(flags.split(' ')).run();
    assert!(table.contains("192.0.2.11:53") && table.contains("nothing to do"), "{table}");

    let (report, _) = world.probe("", &[11]);
    let keys = report["resolvers"][0]["keys"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(keys.iter().map(|key| &key["key_tag"])),
        [world.internet.root_key.tag, world.new_key.tag]
    );
}
