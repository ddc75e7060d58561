//! Mixed load through every kind of trouble, with each answer checked. The tests run it briefly,
//! and `cargo xtask soak` for ten minutes.

mod judge;
mod link;
mod load;

use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rootsentry_lab::{
    CertificateAuthority, Daemon, Internet, Lab, Peer, Run, SERVERS, Wiring, wait_for,
};

use self::judge::{Trouble, Window};
use self::load::{Load, TOGGLED};
use crate::encrypted::FLAGS;
use crate::encrypted::wire::{HTTPS, TLS};

const WIRING: Wiring = Wiring { queues: 2, mtu: 1500, offloads: true };
/// PowerDNS would otherwise go on failing for a minute after its upstream is back, and wait for a
/// reply that was cut off until our clients had given up.
const FORGIVING: &str = "packetcache-servfail-ttl=0\nserver-down-max-fails=0\nnon-resolving-ns-max-fails=0\n\
                         dont-throttle-netmasks=0.0.0.0/0\nnetwork-timeout=500\n\
                         max-cache-entries=50000\nmax-packetcache-entries=50000";

struct Soak<'a> {
    lab: &'a Lab,
    load: &'a Load,
    arguments: String,
    daemon: Daemon,
    windows: Vec<Window>,
}

#[test]
fn the_filter_before_power_dns() {
    soak(true);
}

#[test]
fn the_resolver_on_xdp() {
    soak(false);
}

fn soak(is_filter: bool) {
    let seconds = std::env::var("SOAK_SECONDS").map_or(15, |seconds| seconds.parse().unwrap());
    let (lab, duration) = (Lab::new(WIRING), Duration::from_secs(seconds));
    // The garbage comes from this port, so a client that drew it would get the garbage's replies.
    lab.client.shell("echo 40000 > /proc/sys/net/ipv4/ip_local_reserved_ports");
    let internet = Internet::standard(&lab);
    let _validator =
        is_filter.then(|| Peer::PowerDns.setup(&lab, &internet).with(FORGIVING).start());
    lab.write("toggled", crate::mock::ds(TOGGLED));
    let arguments = match is_filter {
        true => {
            "filter --interface eth0 --anchors root.ds --root-hints root.hints --state-dir state"
                .into()
        }
        false => {
            CertificateAuthority::standard(&lab);
            let resolver = Daemon::resolver_flags(&lab);
            format!("serve {resolver} {FLAGS} --interface eth0 --cache-size 4M")
        }
    };
    let ports = if is_filter { &[53; 4][..] } else { &[53, 53, 53, 53, TLS, TLS, HTTPS, HTTPS] };
    let (daemon, load) = (
        Daemon::start(&lab, &arguments),
        Load::new(internet.root_key.tag, duration * 2 + Duration::from_secs(60)),
    );
    let mut soak = Soak { lab: &lab, load: &load, arguments, daemon, windows: Vec::new() };

    let (oddities, usage) = std::thread::scope(|scope| {
        let (lab, load) = (&lab, &load);
        let start = |(seed, &port): (usize, &u16)| {
            scope.spawn(move || load.ask(lab, (SERVERS[seed % 2], port), seed as u64))
        };
        let clients: Vec<_> = ports.iter().enumerate().map(start).collect();
        if !is_filter {
            scope.spawn(|| load.abuse_listeners(lab));
        }
        scope.spawn(|| load.send_garbage(lab));
        // A kill would hide a leak, so the last two thirds have none.
        soak.stir(duration / 3, true);
        soak.stir(duration / 6, false);
        let halfway = soak.usage();
        soak.stir(duration / 2, false);
        let usage = [halfway, soak.usage()];
        load.stop();
        (clients.into_iter().flat_map(|client| client.join().unwrap()).collect::<Vec<_>>(), usage)
    });

    let (excused, faults): (Vec<_>, Vec<_>) = oddities
        .iter()
        .partition(|oddity| soak.windows.iter().any(|window| window.excuses(oddity, is_filter)));
    let [(memory_then, descriptors_then), (memory, descriptors)] = usage;
    let (asked, count) = (load.asked.load(SeqCst), |trouble| {
        soak.windows.iter().filter(|window| window.trouble == trouble).count()
    });
    println!(
        "{}: {asked} queries in {seconds} s, through {} anchor changes, {} upstream losses, {} link losses and {} kills\n  \
         {} faults; {} losses or failures that the trouble explains\n  \
         memory {memory_then} KiB halfway and {memory} KiB at the end; descriptors {descriptors_then} and {descriptors}",
        if is_filter { "filter" } else { "serve" },
        load.changes.load(SeqCst) / 2,
        count(Trouble::Upstream),
        count(Trouble::Link),
        count(Trouble::Kill),
        faults.len(),
        excused.len(),
    );
    assert!(faults.is_empty(), "{:#?}\n{:#?}", &faults[..faults.len().min(10)], soak.windows);
    assert!(asked > 1000 && (excused.len() as u64) < asked / 2);
    assert!(memory <= memory_then + memory_then / 10 + 4096);
    // A socket stays open a moment for each upstream query that was lately open at once.
    assert!(descriptors <= descriptors_then + 8);
}

impl Soak<'_> {
    /// Goes through every kind of trouble, again and again until `duration` is over.
    fn stir(&mut self, duration: Duration, may_kill: bool) {
        let end = Instant::now() + duration;
        for round in (0..).take_while(|&round| round == 0 || Instant::now() < end) {
            for _ in 0..3 {
                let is_trusted = self.load.changes.fetch_add(1, SeqCst) / 2 % 2 == 1;
                let command = if is_trusted {
                    format!("anchors remove {TOGGLED}")
                } else {
                    "anchors add toggled".into()
                };
                self.daemon.ctl(&command).run();
                self.load.changes.fetch_add(1, SeqCst);
                sleep(Duration::from_millis(400));
            }
            // To the daemon, this is a renewal of its certificate.
            Command::new("touch").arg(self.lab.path("server.pem")).run();
            self.daemon.ctl("reload").run();
            self.suffer(Trouble::Upstream, Self::lose_upstream);
            self.suffer(
                Trouble::Link,
                if round % 2 == usize::from(may_kill) {
                    Self::recreate_link
                } else {
                    Self::flap_link
                },
            );
            if may_kill {
                self.suffer(Trouble::Kill, Self::kill);
            }
        }
    }

    fn suffer(&mut self, trouble: Trouble, cause: fn(&mut Self)) {
        let start = Instant::now();
        cause(self);
        self.windows.push(Window { trouble, start, end: Instant::now() });
        // Long enough for a client that lost a query to give up on it.
        sleep(
            if trouble == Trouble::Upstream { Duration::ZERO } else { load::PATIENCE }
                + Duration::from_millis(500),
        );
    }

    fn lose_upstream(&mut self) {
        self.lab
            .server
            .shell(&format!("ip address del {}/32 dev lo; sleep 0.3", Internet::CHILDREN));
        self.lab.add_address(Internet::CHILDREN);
        // Failures are remembered for a while. The filter has no cache, and says so.
        self.daemon.ctl("flush").output().unwrap();
    }

    fn flap_link(&mut self) {
        self.lab.server.shell("ip link set eth0 down; sleep 0.3");
        self.lab.server.shell(
            "ip link set eth0 up; ip address replace 2001:db8::53/64 dev eth0 nodad
             for client in 192.0.2.1 2001:db8::1; do ip neighbour replace $client lladdr 02:00:00:00:00:01 dev eth0; done",
        );
        self.await_recovery();
    }

    fn recreate_link(&mut self) {
        self.lab.server.shell("ip link del eth0");
        self.lab.connect(WIRING);
        self.await_recovery();
    }

    fn await_recovery(&self) {
        wait_for("the data path", || {
            self.lab.server.shell("ip link show eth0").contains("xdp").then_some(())
        });
        // The daemon looks at addresses four times a second, and the kernel at carriers once.
        sleep(Duration::from_millis(1200));
        assert_eq!(self.daemon.json("status")["datapath"], "xdp-native");
    }

    fn kill(&mut self) {
        self.daemon.process.stop(Signal::SIGKILL);
        sleep(Duration::from_millis(500));
        self.daemon = Daemon::start(self.lab, &self.arguments);
    }

    /// Resident memory in KiB, and the descriptors that are open between upstream queries.
    fn usage(&self) -> (u64, usize) {
        let descriptors = |_| {
            sleep(Duration::from_millis(10));
            std::fs::read_dir(format!("/proc/{}/fd", self.daemon.process.id())).unwrap().count()
        };
        (self.daemon.process.resident_bytes() / 1024, (0..50).map(descriptors).min().unwrap())
    }
}
