//! The cache outlives neither its anchors, nor its validator, nor its daemon.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Client, Daemon, Lab, Run};

use super::reply::Reply;
use super::validator::{Validator, new_name};
use super::{bound_validator, has_cache, lab};
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, SUBJECT};
use crate::mock::{self, OTHER, failing};

fn connect(lab: &Lab, client: u8) -> [Client; 2] {
    Flow::both(client, PRIMARY).map(|flow| flow.connect(lab))
}

fn fill(validator: &Validator, clients: &[Client]) -> Ask {
    let ask = new_name();
    clients.iter().for_each(|client| _ = validator.teach(client, &ask, &Reply::address(1)));
    ask
}

/// The rcode that the cache gives for a Secure sentinel name that fails until [`OTHER`] is trusted.
#[track_caller]
fn cached_verdict(validator: &Validator, client: &Client) -> u8 {
    validator.await_hit(client, &failing(), &Reply::address(1))[3] & 0xf
}

#[test]
fn the_cache_ends_with_what_it_rests_on() {
    let lab = lab();
    lab.write("conf", "cache = true\nkernel-cache-entries = 4096");
    let validator = Validator::bind(&lab.server, &[Ipv6Addr::UNSPECIFIED.into()], 53);
    let mut daemon = mock::filter(&lab, "--config conf");
    let clients = connect(&lab, BYSTANDER);

    lab.write("more", mock::ds(OTHER));
    assert_eq!(cached_verdict(&validator, &clients[0]), 2);
    for (command, verdict) in
        [("anchors add more", 0), ("flush", 0), (&format!("anchors remove {OTHER}"), 2)]
    {
        let ask = fill(&validator, &clients);
        daemon.ctl(command).run();
        for client in &clients {
            assert!(validator.drops(client, &ask.wire()), "{command}");
            validator.settle(client);
            assert!(validator.drops(client, &ask.wire()), "{command}");
            assert_eq!(cached_verdict(&validator, client), verdict, "{command}");
        }
    }

    let validator = it_ends_with_its_validator(&lab, validator, &clients);
    reloads_change_it(&lab, &daemon, &validator, &clients);

    let ask = fill(&validator, &clients);
    daemon.process.signal(Signal::SIGSTOP);
    sleep(Duration::from_millis(1600));
    clients.iter().for_each(|client| assert!(validator.drops(client, &ask.wire()), "hung"));
    daemon.process.signal(Signal::SIGCONT);

    let ask = fill(&validator, &clients);
    daemon.process.stop(Signal::SIGKILL);
    clients.iter().for_each(|client| assert!(validator.drops(client, &ask.wire()), "killed"));
}

/// Returns the validator that is running at the end.
fn it_ends_with_its_validator(lab: &Lab, validator: Validator, clients: &[Client]) -> Validator {
    const FORGETTING: Duration = Duration::from_millis(500);
    let ask = fill(&validator, clients);
    validator.stop(&lab.server);
    clients.iter().for_each(|client| assert!(!client.is_answered(&ask)));

    let wildcard: IpAddr = Ipv4Addr::UNSPECIFIED.into();
    let validator = Validator::bind(&lab.server, &[wildcard], 53);
    sleep(FORGETTING);
    fill(&validator, &clients[..1]);
    validator.stop(&lab.server);

    let validator = bound_validator(lab);
    sleep(FORGETTING);
    let subjects = connect(lab, SUBJECT);
    let old = fill(&validator, &subjects);
    validator.stop(&lab.server);
    let validator = bound_validator(lab);
    sleep(FORGETTING);
    let new = fill(&validator, clients);
    for (client, subject) in clients.iter().zip(&subjects) {
        assert!(validator.drops(client, &old.wire()), "an entry outlived a restart");
        assert!(validator.drops(subject, &new.wire()), "a client outlived a restart");
    }
    validator
}

fn reloads_change_it(lab: &Lab, daemon: &Daemon, validator: &Validator, clients: &[Client]) {
    let reload = |lines: &str| {
        lab.write("conf", format!("kernel-cache-entries = 4096\n{lines}"));
        daemon.ctl("reload").run();
    };
    assert_eq!(cached_verdict(validator, &clients[0]), 2);
    reload("cache = true\nno-sentinel = true");
    assert_eq!(
        validator.exchange(&clients[0], &failing().wire(), &Reply::address(1)).reply[3],
        0x80
    );

    let ask = fill(validator, clients);
    reload("");
    assert!(!has_cache(daemon));
    daemon.ctl("flush").fail();
    for client in clients.iter().cycle().take(10) {
        assert!(!validator.exchange(client, &ask.wire(), &Reply::address(1)).is_hit);
        sleep(Duration::from_millis(10));
    }

    reload("cache = true");
    assert!(has_cache(daemon));
    assert_eq!(cached_verdict(validator, &clients[0]), 2);
}

#[test]
fn other_sockets_on_the_host_neither_empty_the_cache_nor_keep_the_daemon_reading() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let most = getrlimit(RLIMIT_NOFILE).unwrap().1;
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
    let lab = lab();
    let open = |count| {
        lab.server.enter(|| {
            (0..count)
                .map(|_| std::net::UdpSocket::bind("127.0.0.1:0").unwrap())
                .collect::<Vec<_>>()
        })
    };
    let (validator, _crowd) = (bound_validator(&lab), open(4000));
    let (daemon, client) =
        (mock::filter(&lab, "--cache"), Flow::both(BYSTANDER, PRIMARY)[0].connect(&lab));
    let bytes_read = || -> u64 {
        let io = std::fs::read_to_string(format!("/proc/{}/io", daemon.process.id())).unwrap();
        io.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    validator.settle(&client);
    let before = bytes_read();
    let ask = new_name();
    validator.teach(&client, &ask, &Reply::address(1));
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(2) {
        drop(open(100));
        assert!(validator.exchange(&client, &ask.wire(), &Reply::address(1)).is_hit);
    }
    // One reading of /proc/net/udp is half a megabyte.
    assert!(bytes_read() - before < 500_000, "{} bytes", bytes_read() - before);
}
