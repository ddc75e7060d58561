//! What must hold of the daemon in a guest, on each device.

use std::path::Path;
use std::time::Duration;

use rootsentry_lab::{Ask, Client, Daemon, Internet, Peer, SERVERS};
use serde_json::Value;

use crate::guest::{Guest, Server, wait_until};
use crate::network::{self, Device};
use crate::truth_table;

pub struct Cases<'a> {
    pub guest: &'a Guest<'a>,
    pub internet: &'a Internet,
    pub binary: &'a Path,
}

impl Cases<'_> {
    pub fn filter(&self, device: Device) {
        device.select(self.guest);
        self.wait_for_answers();
        let _daemon = self.start(&filter_arguments(device));
        // A packet with no Ethernet header is rewritten in the kernel.
        let stage = if device == Device::WireGuard { "egress" } else { "worker" };
        self.before_and_after_failover(device, || {
            let before = self.counter(stage, "is_ta_servfail");
            self.truth_table_holds();
            assert!(self.counter(stage, "is_ta_servfail") > before, "no verdict at {stage}");
        });
        let status = self.status();
        let is_generic = matches!(device, Device::E1000e | Device::Vlan);
        assert_eq!(fallbacks(&status, device).len(), usize::from(is_generic), "{status:#}");
        if device != Device::WireGuard {
            assert_eq!(status["interfaces"][0]["datapath"], xdp_mode(is_generic), "{status:#}");
        }
    }

    pub fn filter_caches_and_rewrites_in_the_kernel(&self) {
        Device::Virtio.select(self.guest);
        self.wait_for_answers();
        let arguments = filter_arguments(Device::Virtio);
        let _daemon = self.start(&format!("{arguments} --cache --rewrite kernel"));
        self.wait_for_the_kernel_cache();
        let status = self.status();
        assert!(status["counters"]["egress"]["not_ta_servfail"].as_u64() > Some(0), "{status:#}");
        assert_eq!(status["counters"]["egress"]["diverted"], 0, "{status:#}");
        assert!(fallbacks(&status, Device::Virtio).is_empty(), "{status:#}");
    }

    pub fn serve_needs_no_route_to_a_vouched_client(&self) {
        Device::Virtio.select(self.guest);
        let _daemon =
            self.start_serving_with(Device::Virtio, "--vouch 192.0.2.1 --vouch 2001:db8::1");
        self.wait_for_the_kernel_cache();
        assert_eq!(self.counter("ingress", "new_route"), 0);
    }

    pub fn serve(&self, device: Device) {
        device.select(self.guest);
        let _daemon = self.start_serving(device);
        self.before_and_after_failover(device, || {
            let before = self.counter("ingress", "diverted");
            self.truth_table_holds();
            if device != Device::WireGuard {
                // By the second round, the kernel may have every name of the table in its cache.
                let client = Client::new(&self.guest.lab.client, (SERVERS[0], 53));
                for count in before..before + 3 {
                    assert_eq!(client.rcode(&Ask::new(format!("new-{count}.signed."))), 0);
                }
                let ingress = &self.status()["counters"]["ingress"];
                assert!(
                    ingress["diverted"].as_u64() > Some(before),
                    "no worker was used: {ingress}"
                );
                self.wait_for_the_kernel_cache();
            }
        });
        let status = self.status();
        let is_native = matches!(device, Device::Virtio | Device::SpareQueues);
        if is_native {
            let redirects = self.redirects_by_queue(device);
            assert!(redirects.len() >= self.guest.machine.cpus as usize, "{redirects:?}");
            assert_eq!(status["interfaces"][0]["queues"], redirects.len(), "{status:#}");
            assert!(!redirects.contains(&0), "a queue had no worker: {redirects:?}");
        }
        if device != Device::WireGuard {
            assert_eq!(status["interfaces"][0]["datapath"], xdp_mode(!is_native), "{status:#}");
        }
        assert_eq!(fallbacks(&status, device).len(), usize::from(!is_native), "{status:#}");
    }

    /// e1000e takes the tags off arriving frames, until it is told not to.
    pub fn serve_takes_tagged_queries_on_a_trunk(&self) {
        let move_vlan = |parent: Device| {
            let parent = parent.interface();
            self.guest.shell(&format!(
                "ip link del vlan0; ip link add vlan0 link {parent} up type vlan id 53"
            ));
        };
        move_vlan(Device::E1000e);
        Device::Vlan.select(self.guest);
        let _daemon = self.start_serving(Device::E1000e);
        wait_until("a warning about the tags", || {
            self.wait_for_answers();
            self.status()["warnings"].to_string().contains("ethtool -K intel0 rxvlan off")
        });
        assert_eq!(self.counter("ingress", "cache_hit") + self.counter("ingress", "diverted"), 0);
        self.guest.shell("ethtool -K intel0 rxvlan off");
        self.wait_for_answers();
        self.wait_for_the_kernel_cache();
        self.guest.shell("ethtool -K intel0 rxvlan on");
        move_vlan(Device::Virtio);
    }

    /// With more queues than CPUs and none to spare, a reply from XDP would crash virtio_net.
    pub fn serve_sends_nothing_from_xdp_with_more_queues_than_cpus(&self) {
        Device::SpareQueues.select(self.guest);
        self.guest.shell("ethtool -L virtio1 combined 8");
        let _daemon = self.start_serving(Device::SpareQueues);
        let client = Client::new(&self.guest.lab.client, (SERVERS[0], 53));
        for _ in 0..50 {
            assert_eq!(client.rcode(&Ask::new("target.signed.")), 0);
        }
        let status = self.status();
        assert!(status["counters"]["ingress"]["diverted"].as_u64() > Some(0), "{status:#}");
        let warnings = fallbacks(&status, Device::SpareQueues);
        assert!(matches!(warnings[..], [warning] if warning.contains("CPUs")), "{status:#}");
    }

    /// Without tcx, an `ingress` qdisc leaves no hook for leaving packets.
    pub fn filter_refuses_an_ingress_qdisc(&self) {
        Device::Virtio.select(self.guest);
        let _qdisc = IngressQdisc::add(self.guest);
        let daemon = self.spawn(&filter_arguments(Device::Virtio));
        wait_until("the filter to refuse", || {
            assert!(self.try_status().is_none(), "the filter started");
            !daemon.is_running()
        });
        assert!(daemon.log().contains("ingress") && daemon.log().contains("qdisc"));
        assert!(!self.guest.shell("ip link show virtio0").contains("xdp"));
    }

    pub fn serve_uses_sockets_beside_an_ingress_qdisc(&self) {
        Device::Virtio.select(self.guest);
        let _qdisc = IngressQdisc::add(self.guest);
        let _daemon = self.start_serving(Device::Virtio);
        self.truth_table_holds();
        let status = self.status();
        let warnings = fallbacks(&status, Device::Virtio);
        assert!(matches!(warnings[..], [warning] if warning.contains("qdisc")), "{status:#}");
        assert!(!self.guest.shell("ip link show virtio0").contains("xdp"));
    }

    /// PowerDNS Recursor, which has no sentinel of its own.
    pub fn start_validator(&self) -> Server<'_> {
        Device::Virtio.select(self.guest);
        // A guest that cannot run the host's programs has Debian 12's Recursor among its own.
        let (peer, program) = match self.guest.machine.architecture {
            std::env::consts::ARCH => (Peer::PowerDns, Peer::PowerDns.command_line().0),
            _ => (Peer::PowerDns4, "pdns_recursor".into()),
        };
        let anchor = self.internet.root_key.ds_fields().join(" ");
        self.guest.lab.write("anchors.lua", format!("clearTA()\naddTA('.', '{anchor}')\n"));
        self.guest.lab.write(
            "recursor.conf",
            peer.recursor_conf(
                "local-address=192.0.2.53 2001:db8::53\nallow-from=192.0.2.0/24,2001:db8::/64\n\
             hint-file=root.hints\ndont-query=\ndnssec=validate\nlua-config-file=anchors.lua\n\
             security-poll-suffix=\nsocket-dir=/run\ndisable-syslog=yes\nthreads=1\n\
             network-timeout=8000\nmax-total-msec=60000\n",
            ),
        );
        let validator = self.guest.spawn(&format!("{} --config-dir=.", program.display()));
        self.wait_for_answers();
        validator
    }

    fn before_and_after_failover(&self, device: Device, check: impl Fn()) {
        check();
        if device == Device::Bond {
            network::fail_over(self.guest);
            check();
        }
    }

    fn truth_table_holds(&self) {
        for transport in ["+notcp", "+tcp"] {
            truth_table::holds(self.guest.lab, self.internet.root_key.tag, transport);
        }
    }

    /// Emulated code is slowest on its first run, so this also keeps that out of dig's time-out.
    fn wait_for_answers(&self) {
        let query = Ask::new("target.signed.").wire();
        let client = Client::new(&self.guest.lab.client, (SERVERS[0], 53));
        wait_until("an answer", || {
            let reply = client.try_exchange(&query, Duration::from_secs(2));
            reply.is_some_and(|reply| reply[3] & 0xf == 0)
        });
    }

    /// Asks until the kernel gives both verdicts, over IPv4 and IPv6.
    fn wait_for_the_kernel_cache(&self) {
        for server in SERVERS {
            let client = Client::new(&self.guest.lab.client, (server, 53));
            let mut hits = self.counter("ingress", "cache_hit");
            wait_until("answers from the in-kernel cache", || {
                for (sense, rcode) in [("is", 0), ("not", 2)].repeat(8) {
                    let ask = Ask::sentinel(sense, self.internet.root_key.tag, "signed.");
                    assert_eq!(client.rcode(&ask), rcode);
                }
                let before = std::mem::replace(&mut hits, self.counter("ingress", "cache_hit"));
                // More than half, so some of each.
                hits - before > 8
            });
        }
    }

    /// How many frames each queue of a virtio card has given to a worker, by the driver's count.
    fn redirects_by_queue(&self, device: Device) -> Vec<u64> {
        let statistics = self.guest.shell(&format!("ethtool -S {}", device.interface()));
        let counts = statistics.lines().filter_map(|line| line.split_once("_xdp_redirects: "));
        // Newer drivers also give the total.
        let by_queue = counts.filter(|(name, _)| name.ends_with(|c: char| c.is_ascii_digit()));
        by_queue.map(|(_, count)| count.parse().unwrap()).collect()
    }

    fn spawn(&self, arguments: &str) -> Server<'_> {
        self.guest.spawn(&format!("{} {arguments} --control /run/control", self.binary.display()))
    }

    fn start(&self, arguments: &str) -> Server<'_> {
        let daemon = self.spawn(arguments);
        wait_until("the daemon", || {
            assert!(daemon.is_running(), "the daemon ended");
            // The filter gives no verdicts until it has looked at the validator.
            self.try_status()
                .is_some_and(|status| status["validator"]["note_on_verdicts"].is_null())
        });
        daemon
    }

    fn start_serving(&self, device: Device) -> Server<'_> {
        self.start_serving_with(device, "")
    }

    fn start_serving_with(&self, device: Device, flags: &str) -> Server<'_> {
        let flags = format!("{} {flags}", Daemon::resolver_flags(self.guest.lab));
        let daemon = self.start(&format!("serve {flags} --interface {}", device.interface()));
        // The first refresh empties the caches.
        wait_until("the first refresh of the anchors", || {
            self.status()["tracking"][0]["last_success"].is_string()
        });
        self.wait_for_answers();
        daemon
    }

    fn try_status(&self) -> Option<Value> {
        let binary = self.binary.display();
        let script =
            format!("test -S /run/control; {binary} ctl --control /run/control status --json");
        Some(serde_json::from_str(&self.guest.try_shell(&script).ok()?).unwrap())
    }

    fn status(&self) -> Value {
        self.try_status().expect("the daemon's status")
    }

    fn counter(&self, stage: &str, reason: &str) -> u64 {
        self.status()["counters"][stage][reason].as_u64().unwrap_or(0)
    }
}

fn filter_arguments(device: Device) -> String {
    format!("filter --interface {} --anchors root.ds --no-tracking", device.interface())
}

fn xdp_mode(is_generic: bool) -> &'static str {
    if is_generic { "xdp-generic" } else { "xdp-native" }
}

/// The messages of the standing warnings about the data path, which must all name the device.
fn fallbacks(status: &Value, device: Device) -> Vec<&str> {
    let warnings = status["warnings"].as_array().unwrap().iter();
    let fallbacks = warnings.filter(|warning| warning["kind"] == "datapath-fallback");
    let messages: Vec<_> = fallbacks.map(|warning| warning["message"].as_str().unwrap()).collect();
    assert!(messages.iter().all(|message| message.starts_with(device.interface())), "{messages:?}");
    messages
}

/// On `virtio0`, until dropped.
struct IngressQdisc<'a>(&'a Guest<'a>);

impl<'a> IngressQdisc<'a> {
    fn add(guest: &'a Guest<'a>) -> Self {
        // An earlier daemon may have left its clsact qdisc, which has the same place.
        guest.shell("tc qdisc del dev virtio0 clsact || true; tc qdisc add dev virtio0 ingress");
        Self(guest)
    }
}

impl Drop for IngressQdisc<'_> {
    fn drop(&mut self) {
        let _ = self.0.try_shell("tc qdisc del dev virtio0 ingress");
    }
}
