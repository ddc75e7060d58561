//! One contender at work in its harness, under one workload.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::contender::{Contender, Running};
use crate::generator::{Load, Tally};
use crate::harness::Harness;
use crate::report::Sample;
use crate::workload::{Names, Workload};

const MOST_QUERIES: u64 = 100_000_000;

pub(crate) struct Entrant {
    pub(crate) contender: Contender,
    pub(crate) running: Running,
    harness: Harness,
    names: Names,
}

impl Entrant {
    pub(crate) fn warmed_up(contender: Contender, workload: Workload) -> Result<Self> {
        eprintln!("{}: starting {}", workload.title(), contender.name());
        let harness = Harness::new()?;
        let names = Names::new(workload, "signed.", harness.internet.root_key.tag);
        let mut entrant = Self { contender, running: contender.start(&harness), harness, names };
        // The first queries go one by one, since some peers fail a burst while they fetch keys.
        for most_queries in [1, 1, workload.warm_up()] {
            let tally = entrant.run(Load { duration: Duration::from_secs(20), most_queries });
            ensure!(
                tally.right > 0 || most_queries == 1,
                "{} gave no right answer",
                contender.name()
            );
        }
        Ok(entrant)
    }

    fn run(&mut self, load: Load) -> Tally {
        self.harness.generator.run(&mut self.names, self.contender.expect(), load)
    }

    pub(crate) fn sample(&mut self, duration: Duration) -> Sample {
        let (start, idle) = (Instant::now(), self.harness.server_idle());
        let tally = self.run(Load { duration, most_queries: MOST_QUERIES });
        let busy = start.elapsed().saturating_sub(self.harness.server_idle() - idle);
        let memory = self.running.processes.first().map_or(0, |process| process.resident_bytes());
        Sample {
            replies_a_second: tally.rate,
            loss: tally.loss(),
            wrong: tally.wrong,
            p50_us: tally.latency_us(0.5),
            p99_us: tally.latency_us(0.99),
            cpu_us_a_reply: busy.as_secs_f64() * 1e6 / tally.right as f64,
            memory_mib: memory as f64 / 1_048_576.0,
        }
    }
}
