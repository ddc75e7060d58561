//! One contender at work in its harness, under one workload.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rootsentry_lab::{Ask, Client, SERVER_V4, Zone};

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
use crate::tcp::TcpGenerator;
use crate::workload::{Names, Queries, Workload};

pub(crate) struct Entrant {
    pub(crate) contender: Contender,
    pub(crate) running: Running,
    pub(crate) harness: Harness,
    workload: Workload,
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
        let key_tag = harness.internet.root_key.tag;
        let names: Box<dyn Queries> = match workload {
            Workload::ColdUnsigned | Workload::ColdSigned => Box::new(ColdNames::new(workload)),
            Workload::Lifelike => Box::new(Mix::new()),
            Workload::Zipf => Box::new(Names::new(workload, "unsigned.", key_tag)),
            _ => Box::new(Names::new(workload, "signed.", key_tag)),
        };
        let mut entrant = Self {
            contender,
            running: contender.start(&harness, workload)?,
            harness,
            workload,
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
        let expect = self.contender.expect();
        if !self.workload.is_over_tcp() {
            return self.harness.generator.run(&mut *self.names, expect, load);
        }
        match self.harness.lab.client.enter(|| TcpGenerator::connect((SERVER_V4, 53).into())) {
            Ok(generator) => generator.run(&mut *self.names, expect, load),
            Err(error) => {
                eprintln!("  cannot connect to {}: {error}", self.contender.name());
                Tally::default()
            }
        }
    }

    pub(crate) fn sample(&mut self, load: Load) -> Sample {
        let fetched = self.harness.authority.as_mut().map(Authority::queries);
        let task_time = self.harness.task_time(&self.running.processes);
        let (start, idle) = (Instant::now(), self.harness.server_idle());
        let tally = self.run(load);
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
