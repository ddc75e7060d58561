//! One contender at work in its harness, under one workload.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rootsentry_lab::{Ask, Client, SERVER_V4};

use crate::contender::{Contender, Running};
use crate::generator::{Expect, Load, Tally};
use crate::harness::Harness;
use crate::report::Sample;
use crate::tcp::TcpGenerator;
use crate::workload::{Names, Workload};

pub(crate) struct Entrant {
    pub(crate) contender: Contender,
    pub(crate) running: Running,
    pub(crate) harness: Harness,
    workload: Workload,
    names: Names,
}

impl Entrant {
    pub(crate) fn warmed_up(
        contender: Contender,
        workload: Workload,
        limit: Duration,
        baseline: Option<&Path>,
    ) -> Result<Self> {
        eprintln!("{}: starting {}", workload.title(), contender.name());
        let mut harness = Harness::new()?;
        if let Contender::Baseline(_) = contender {
            harness.lab.other_build = baseline.map(Path::to_path_buf);
        }
        let names = Names::new(
            workload,
            if workload == Workload::Zipf { "unsigned." } else { "signed." },
            harness.internet.root_key.tag,
        );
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
            let tally = entrant.run(Load { most_queries, is_polite: true, ..Load::closed(limit) });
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
        // This lets the in-kernel cache find the popular names.
        entrant.names.is_warm = true;
        entrant.run(Load::closed(Duration::from_millis(500)));
        Ok(entrant)
    }

    fn run(&mut self, load: Load) -> Tally {
        let expect = self.contender.expect();
        if !self.workload.is_over_tcp() {
            return self.harness.generator.run(&mut self.names, expect, load);
        }
        match self.harness.lab.client.enter(|| TcpGenerator::connect((SERVER_V4, 53).into())) {
            Ok(generator) => generator.run(&mut self.names, expect, load),
            Err(error) => {
                eprintln!("  cannot connect to {}: {error}", self.contender.name());
                Tally::default()
            }
        }
    }

    pub(crate) fn sample(&mut self, load: Load) -> Sample {
        let (start, idle) = (Instant::now(), self.harness.server_idle());
        let tally = self.run(load);
        let busy = start.elapsed().saturating_sub(self.harness.server_idle() - idle);
        let memory = self.running.processes.first().map_or(0, |process| process.resident_bytes());
        Sample {
            cpu_us_a_reply: busy.as_secs_f64() * 1e6 / tally.right as f64,
            memory_mib: memory as f64 / 1_048_576.0,
            ..Sample::of(&tally, load)
        }
    }
}
