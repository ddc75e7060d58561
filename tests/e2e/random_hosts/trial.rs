//! Builds one host, and sends it the same traffic without us and with us.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Daemon, Run};

use super::addresses::Flow;
use super::dice::Dice;
use super::host::{Host, Role};
use super::laws::{Judge, Law, Tally, count, names_process};
use super::network;
use super::questions::{self, Batch, Sending, sentinel};
use super::replies::Baseline;
use super::script::Shell;
use super::servers::Servers;
use super::traffic::{Clients, Cpus, Exchange};
use super::upstream::Upstream;

/// The manual gives the daemon five seconds at most to notice anything.
const NOTICE: Duration = Duration::from_secs(6);
/// It looks at its interfaces once a second.
const REVIEW: Duration = Duration::from_millis(1300);

/// Rounds of repeats after which a cache that is going to answer does.
const LEARNING_ROUNDS: u32 = 4;

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    pub breaches: Vec<(Law, String)>,
    /// The shell commands that made the host.
    pub script: String,
    /// The daemon's last status, as `ctl status` prints it.
    pub status: String,
}

pub fn run(upstream: &Upstream, dice: &Dice) -> Outcome {
    let mut outcome = Outcome::default();
    let host = Host::roll(dice);
    if catch_unwind(AssertUnwindSafe(|| try_host(&host, upstream, dice, &mut outcome))).is_err() {
        outcome.breaches.push((Law::SetUp, "see the panic above".into()));
    }
    outcome
}

fn try_host(host: &Host, upstream: &Upstream, dice: &Dice, outcome: &mut Outcome) {
    let (cpus, root_tag) = (Cpus::choose(), upstream.internet.root_key.tag);
    let mut shell = Shell::new(&upstream.lab.server, &mut outcome.script);
    let _tunnel = network::build(host, cpus, &mut shell);
    let servers = Servers { host, upstream, cpus };
    let peers = servers.start_peers(&mut shell);
    let process_ids: Vec<_> = peers.iter().map(|peer| peer.as_ref().map(|it| it.id())).collect();
    let flows = host.flows(dice);
    let batches = questions::roll(dice.stream("questions"), &flows, root_tag);

    let on_sockets = (host.role == Role::Serve).then(|| servers.start_daemon(&mut shell, false));
    let baseline =
        take_baseline(host, &shell, Clients::new(host, &flows, cpus, &shell), &flows, &batches);
    // Such a host can show nothing of us. The run fails if there are many.
    let Ok(baseline) =
        baseline.inspect_err(|lost| eprintln!("NOT JUDGED: no reply even without us: {lost}"))
    else {
        return;
    };
    if let Some(daemon) = on_sockets {
        shell.stop(daemon);
    }

    if host.port_comes_late {
        shell.run("host", "ip link set wire0 nomaster");
    }
    let daemon = servers.start_daemon(&mut shell, true);
    if host.port_comes_late {
        shell.run("host", "ip link set wire0 master br0");
        sleep(REVIEW);
    }
    let judge = Judge {
        host,
        baseline: &baseline,
        root_tag,
        chosen: 0,
        tally: Tally::default(),
        breaches: Vec::new(),
    };
    let clients = Clients::new(host, &flows, cpus, &shell);
    let mut trial = Trial { shell: &shell, daemon: &daemon, clients, judge };
    trial.all_stages(&flows, &batches, &process_ids);
    let Judge { tally, breaches, .. } = trial.judge;
    if !breaches.is_empty() {
        outcome.status = daemon.ctl("status").run();
    }
    (outcome.tally, outcome.breaches) = (tally, breaches);
}

fn take_baseline(
    host: &Host,
    shell: &Shell,
    mut clients: Clients,
    flows: &[Flow],
    batches: &[Batch],
) -> Result<Baseline, String> {
    // Only a query with AD shows whether its answer is Secure.
    let mut with_ad = batches.to_vec();
    let asks = with_ad.iter_mut().flat_map(|batch| &mut batch.asks);
    asks.filter(|ask| sentinel(ask).is_some()).for_each(|ask| *ask = ask.clone().ad());
    let popular: Vec<_> = flows.iter().copied().map(Batch::popular).collect();
    let mut baseline = Baseline::new(host);
    for pass in [batches, &with_ad, batches, &popular] {
        baseline.learn(host, &clients.send(shell, pass))?;
    }
    let is_captured = |flow: &Flow| host.is_dropped(*flow) || !baseline.envelopes[flow].is_empty();
    assert!(flows.iter().all(is_captured), "the capture missed a flow");
    assert_eq!(clients.take_strays(), [""; 0], "even without us");
    Ok(baseline)
}

/// The traffic with us.
struct Trial<'a> {
    shell: &'a Shell<'a>,
    daemon: &'a Daemon,
    clients: Clients<'a>,
    judge: Judge<'a>,
}

impl Trial<'_> {
    fn all_stages(
        &mut self,
        flows: &[Flow],
        batches: &[Batch],
        process_ids: &[Option<u32>],
    ) -> Option<()> {
        if self.judge.host.role != Role::Serve {
            let is_named =
                |named: &str, id: &Option<u32>| id.is_some_and(|id| names_process(named, id));
            let verified = patiently(|| {
                let named = self.daemon.json("status")["validator"]["process"].to_string();
                process_ids
                    .iter()
                    .position(|id| is_named(&named, id))
                    .ok_or(format!("the validator is {named}"))
            });
            self.judge.chosen =
                verified.map_err(|what| self.judge.breach(Law::Status, what)).ok()?;
        }
        // The filter's cache learns nothing from a client whose datagrams have lately been joined.
        let may_be_joined =
            |it: &Batch| matches!(it.sending, Sending::Joined | Sending::BackToBack);
        let mut first = batches.to_vec();
        first.retain(|batch| self.judge.host.role != Role::CachingFilter || !may_be_joined(batch));
        self.send(&first)?;
        if self.judge.host.role != Role::Filter {
            self.reach_fast_paths(flows)?;
        }
        // Now the clients are known, and the answers that can be are cached.
        self.send(batches)?;

        self.judge.counters(&self.daemon.json("status"));
        let told = patiently(|| {
            self.judge.untold(&self.daemon.json("status"), process_ids).map_or(Ok(()), Err)
        });
        told.map_err(|what| self.judge.breach(Law::Status, what)).ok()
    }

    /// Returns `None` once a reply is lost, since more traffic would only take long.
    fn send(&mut self, batches: &[Batch]) -> Option<Vec<Exchange>> {
        let exchanges = self.clients.send(self.shell, batches);
        for stray in self.clients.take_strays() {
            self.judge.breach(Law::Delivery, stray);
        }
        self.judge.exchanges(&exchanges);
        self.judge.breaches.iter().all(|breach| breach.0 != Law::Delivery).then_some(exchanges)
    }

    /// Repeats the popular question on each flow, until it is clear which path that takes.
    fn reach_fast_paths(&mut self, flows: &[Flow]) -> Option<()> {
        let (host, started) = (self.judge.host, Instant::now());
        let stage = if host.flags.contains(&"--no-kernel-cache") { "worker" } else { "ingress" };
        let mut open = flows.to_vec();
        open.retain(|&flow| !host.is_dropped(flow));
        let mut status = self.daemon.json("status");
        for round in 0.. {
            let is_last = started.elapsed() >= NOTICE && round >= LEARNING_ROUNDS;
            for flow in std::mem::take(&mut open) {
                let before = count(&status, stage, "cache_hit");
                let exchanges = self.send(&[Batch::popular(flow)])?;
                status = self.daemon.json("status");
                let hits = count(&status, stage, "cache_hit") - before;
                let has_learnt = round >= LEARNING_ROUNDS;
                match self.judge.path(&exchanges, hits as usize, &status, has_learnt) {
                    Ok(()) => self.judge.rotation(flow, &exchanges),
                    Err(what) if is_last => self.judge.breach(Law::Path, format!("{flow}: {what}")),
                    Err(_) => open.push(flow),
                }
            }
            if open.is_empty() {
                break;
            }
            sleep(Duration::from_millis(100));
        }
        Some(())
    }
}

/// Tries until the daemon has had time to notice.
fn patiently<T>(mut attempt: impl FnMut() -> Result<T, String>) -> Result<T, String> {
    let deadline = Instant::now() + NOTICE;
    loop {
        let is_last_try = Instant::now() >= deadline;
        match attempt() {
            Err(_) if !is_last_try => sleep(Duration::from_millis(50)),
            result => return result,
        }
    }
}
