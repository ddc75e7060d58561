//! One contender at work in its harness, under one workload.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rootsentry_lab::{Ask, CertificateAuthority, Client, SERVER_V4, Zone};

use crate::authority::Authority;
use crate::check::Expect;
use crate::cold::ColdNames;
use crate::contender::{Contender, Running};
use crate::crowd::Crowd;
use crate::field::Plan;
use crate::generator::{Load, Tally};
use crate::harness::Harness;
use crate::lifelike::Mix;
use crate::report::Sample;
use crate::tcp::{TcpGenerator, Transport};
use crate::workload::{Names, Queries, Workload};

pub(crate) struct Entrant {
    pub(crate) contender: Contender,
    pub(crate) running: Running,
    pub(crate) harness: Harness,
    /// `None` for UDP.
    transport: Option<Transport>,
    names: Box<dyn Queries>,
}

impl Entrant {
    pub(crate) fn warmed_up(
        contender: Contender,
        workload: Workload,
        hosted: &[Zone],
        plan: &Plan,
    ) -> Result<Self> {
        eprintln!("{}: starting {}", workload.title(), contender.name());
        let mut harness = Harness::new(hosted)?;
        if let Contender::Baseline(_) = contender {
            harness.lab.other_build = plan.baseline.clone();
        }
        if let Some(crowd) = Crowd::of(workload) {
            harness.admit(crowd);
        }
        if workload == Workload::PopularBehindVrrp {
            harness.route_through_vrrp_gateway();
        }
        let key_tag = harness.internet.root_key.tag;
        let names: Box<dyn Queries> = match workload {
            Workload::ColdUnsigned | Workload::ColdSigned => Box::new(ColdNames::new(workload)),
            Workload::Lifelike => Box::new(Mix::new()),
            Workload::Zipf => Box::new(Names::new(workload, "unsigned.", key_tag)),
            _ => Box::new(Names::new(workload, "signed.", key_tag)),
        };
        if workload.is_encrypted() {
            CertificateAuthority::standard(&harness.lab);
        }
        let transport = Transport::of(workload, &harness.lab.path("ca.pem"))?;
        let mut entrant = Self {
            contender,
            running: contender.start(&harness, workload)?,
            harness,
            transport,
            names,
        };
        // Some peers synthesise from cached proofs only once they have the zone's SOA.
        if contender.expect() != Expect::Echo {
            Client::new(&entrant.harness.lab.server, (SERVER_V4, 53))
                .ask(&Ask::new("absent.nxdomain.signed."));
        }
        // The first queries go one by one, since some peers fail a burst while they fetch keys.
        for most_queries in [1, 1, workload.warm_up()] {
            let tally =
                entrant.run(Load { most_queries, is_polite: true, ..Load::closed(plan.warm_up) });
            ensure!(
                tally.right > 0 || most_queries == 1,
                "{} gave no right answer",
                contender.name()
            );
            if tally.sent < most_queries {
                eprintln!(
                    "  its warm-up ran out of time after {} of {most_queries} queries",
                    tally.sent
                );
            }
        }
        entrant.names.end_warm_up();
        // From here on, a forwarder has only its own cache to answer from.
        entrant.running.upstream = None;
        // Where each new name must be in a zone, there are none to spare.
        if hosted.is_empty() {
            // This lets the in-kernel cache find the popular names.
            entrant.run(Load::closed(Duration::from_millis(500)));
        }
        Ok(entrant)
    }

    fn run(&mut self, load: Load) -> Tally {
        let mut connections = self.connect();
        self.run_on(connections.as_mut(), load)
    }

    /// `None` for UDP. After a failure there are no connections, so the turn has no replies.
    fn connect(&self) -> Option<TcpGenerator> {
        let transport = self.transport.as_ref()?;
        let generator =
            self.harness.lab.client.enter(|| TcpGenerator::connect(SERVER_V4, transport));
        Some(generator.unwrap_or_else(|error| {
            eprintln!("  cannot connect to {}: {error}", self.contender.name());
            TcpGenerator::default()
        }))
    }

    fn run_on(&mut self, connections: Option<&mut TcpGenerator>, load: Load) -> Tally {
        let (names, expect) = (&mut *self.names, self.contender.expect());
        match connections {
            Some(connections) => connections.run(names, expect, load),
            None => self.harness.generator.run(names, expect, load),
        }
    }

    pub(crate) fn sample(&mut self, load: Load) -> Sample {
        // Handshakes are no part of a reply's cost.
        let mut connections = self.connect();
        let fetched = self.harness.authority.as_mut().map(Authority::queries);
        let task_time = self.harness.task_time(&self.running.processes);
        let (start, idle) = (Instant::now(), self.harness.server_idle());
        let tally = self.run_on(connections.as_mut(), load);
        let busy = start.elapsed().saturating_sub(self.harness.server_idle() - idle);
        let task_time = self.harness.task_time(&self.running.processes) - task_time;
        let fetched = self.harness.authority.as_mut().zip(fetched);
        let fetched = fetched.map_or(f64::NAN, |(server, before)| server.queries() - before);
        let memory = self.running.processes.first().map_or(0, |process| process.resident_bytes());
        Sample {
            cpu_us_a_reply: busy.as_secs_f64() * 1e6 / tally.right as f64,
            task_us_a_reply: task_time.as_secs_f64() * 1e6 / tally.right as f64,
            fetches_a_reply: fetched / tally.right as f64,
            memory_mib: memory as f64 / 1_048_576.0,
            ..Sample::of(&tally, load)
        }
    }
}
