//! The NSD from which new names are fetched. It runs on the generator's core.

use std::net::Ipv4Addr;
use std::process::Command;

use rootsentry_lab::{Internet, Key, Lab, Process, Run, Zone};

pub(crate) struct Authority {
    statistics: Command,
    _server: Process,
}

impl Authority {
    pub(crate) const ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 3);
    /// The top-level domain of all its zones.
    pub(crate) const PARENT: &str = "bench.";

    /// The signed zone that delegates `hosted`, for another server.
    pub(crate) fn parent(lab: &Lab, hosted: &[Zone]) -> Zone {
        let delegation = |Zone { name, ds, .. }: &Zone| {
            format!("{name} NS ns.{name}\nns.{name} A {}\n{ds}", Self::ADDRESS)
        };
        let key = Key::generate(lab, Self::PARENT, Internet::ALGORITHM);
        let delegations: String = hosted.iter().map(delegation).collect();
        Zone::new(Self::PARENT, &delegations).signed(lab, &[&key], "")
    }

    pub(crate) fn start(lab: &Lab, hosted: &[Zone]) -> Self {
        let directory = lab.directory("authority");
        let socket = directory.join("control");
        let control = format!("control-enable: yes\n control-interface: {}", socket.display());
        let _server = Zone::serve_from(lab, &directory, Self::ADDRESS.into(), hosted, &control);
        let mut statistics = lab.server.command("nsd-control");
        statistics.arg("-c").arg(directory.join("nsd.conf")).arg("stats_noreset");
        Self { statistics, _server }
    }

    /// How many queries it has had.
    pub(crate) fn queries(&mut self) -> f64 {
        let statistics = self.statistics.run();
        let count = statistics.lines().find_map(|line| line.strip_prefix("num.queries="));
        count.and_then(|count| count.parse().ok()).expect("NSD counts its queries")
    }
}
