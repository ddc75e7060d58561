//! Tests the daemon on other kernels and their drivers, in QEMU. `cargo xtask test-kernels` and
//! `cargo xtask test-aarch64` run it.

mod cases;
mod guest;
mod machine;
mod network;
#[path = "../e2e/truth_table.rs"]
mod truth_table;
mod verifier;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::Instant;

use cases::Cases;
use clap::Parser;
use guest::{Guest, Kernel};
use network::Device;
use rootsentry_lab::{Internet, Lab, Wiring};

#[derive(Parser)]
#[command(bin_name = "cargo xtask test-kernels")]
struct Options {
    /// Run only the tests whose names contain one of these, such as `serve` or `bond`
    filters: Vec<String>,
    /// A build of the daemon to run in place of today's
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where the eBPF objects are
    #[arg(long, value_name = "DIRECTORY", default_value = "xdp-prog/objects")]
    objects: PathBuf,
    /// An unpacked kernel package to boot
    #[arg(long = "kernel", value_name = "DIRECTORY", required_unless_present = "load")]
    kernels: Vec<PathBuf>,
    /// The root of the guests' programs, if they cannot run the host's
    #[arg(long, value_name = "DIRECTORY", default_value = "/")]
    userland: PathBuf,
    /// Where the daemon and this program are, as built for the guests [default: beside this]
    #[arg(long, value_name = "DIRECTORY")]
    builds: Option<PathBuf>,
    /// What to load into the running kernel. This is how the guest runs us.
    #[arg(long, hide = true, value_parser = LOADS)]
    load: Option<String>,
}

impl Options {
    fn built_for_guests(&self, program: &str) -> PathBuf {
        let beside_this = || std::env::current_exe().unwrap().with_file_name("");
        let path = self.builds.clone().unwrap_or_else(beside_this).join(program);
        path.canonicalize().unwrap_or_else(|error| panic!("CANNOT RUN {}: {error}", path.display()))
    }
}

const LOADS: [&str; 2] = ["objects", "configurations"];

fn main() -> ExitCode {
    let options = Options::parse();
    let passed = match options.load.as_deref() {
        Some("objects") => verifier::accepts_objects(&options.objects),
        Some(_) => verifier::accepts_configurations(&options.objects),
        None => test_all(&options),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn test_all(options: &Options) -> bool {
    let outcomes: Vec<bool> = thread::scope(|scope| {
        let start = |directory: &PathBuf| {
            let kernel = Kernel::at(directory, &options.userland);
            let thread = thread::Builder::new().name(kernel.release.clone());
            thread.spawn_scoped(scope, move || test(&kernel, options)).unwrap()
        };
        let threads: Vec<_> = options.kernels.iter().map(start).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap_or(vec![false])).collect()
    });
    let failed = outcomes.iter().filter(|passed| !**passed).count();
    println!("{} passed, {failed} failed", outcomes.len() - failed);
    assert!(!outcomes.is_empty(), "no test's name contains any of {:?}", options.filters);
    failed == 0
}

type Test<'a> = (String, Box<dyn Fn() + 'a>);

/// Boots the kernel once, and returns whether each test passed.
fn test(kernel: &Kernel, options: &Options) -> Vec<bool> {
    let binary = options.binary.clone().unwrap_or_else(|| options.built_for_guests("rootsentry"));
    let binary = binary.canonicalize().expect("the daemon's binary");
    let lab = Lab::new(Wiring::default());
    let internet = Internet::standard(&lab);
    let guest = &Guest::boot(&lab, kernel, &network::wire(&lab));
    let cases = &Cases { guest, internet: &internet, binary: &binary };

    let mut loading: Vec<Test> = Vec::new();
    for what in LOADS {
        loading
            .push((format!("load {what}"), Box::new(move || load(guest, kernel, what, options))));
    }
    let mut filtering: Vec<Test> = Vec::new();
    let mut serving: Vec<Test> = Vec::new();
    for device in Device::ALL {
        let name = format!("{device:?}").to_lowercase();
        filtering.push((format!("filter {name}"), Box::new(move || cases.filter(device))));
        serving.push((format!("serve {name}"), Box::new(move || cases.serve(device))));
    }
    let caches = || cases.filter_caches_and_rewrites_in_the_kernel();
    filtering.push(("filter cache".into(), Box::new(caches)));
    let vouches = || cases.serve_needs_no_route_to_a_vouched_client();
    serving.push(("serve vouch".into(), Box::new(vouches)));
    let takes_tags = || cases.serve_takes_tagged_queries_on_a_trunk();
    serving.push(("serve trunk".into(), Box::new(takes_tags)));
    if !kernel.has_tcx() {
        let refuses = || cases.filter_refuses_an_ingress_qdisc();
        filtering.push(("filter ingress-qdisc".into(), Box::new(refuses)));
        let uses_sockets = || cases.serve_uses_sockets_beside_an_ingress_qdisc();
        serving.push(("serve ingress-qdisc".into(), Box::new(uses_sockets)));
    }
    // Last, since a failure takes the guest with it.
    let sends_nothing = || cases.serve_sends_nothing_from_xdp_with_more_queues_than_cpus();
    serving.push(("serve more-queues".into(), Box::new(sends_nothing)));
    let filters = &options.filters;
    for tests in [&mut loading, &mut filtering, &mut serving] {
        tests.retain(|(name, _)| filters.is_empty() || filters.iter().any(|f| name.contains(f)));
    }

    let mut outcomes = run(kernel, &loading);
    if !filtering.is_empty() || !serving.is_empty() {
        network::make_devices(guest);
    }
    if !filtering.is_empty() {
        let _validator = cases.start_validator();
        outcomes.extend(run(kernel, &filtering));
    }
    outcomes.extend(run(kernel, &serving));
    outcomes
}

fn run(kernel: &Kernel, tests: &[Test]) -> Vec<bool> {
    let run_one = |(name, test): &Test| {
        let start = Instant::now();
        let passed = catch_unwind(AssertUnwindSafe(test)).is_ok();
        let outcome = if passed { "ok" } else { "FAILED" };
        println!("{}: {name} ... {outcome} ({:.0?})", kernel.release, start.elapsed());
        passed
    };
    tests.iter().map(run_one).collect()
}

fn load(guest: &Guest, kernel: &Kernel, what: &str, options: &Options) {
    let this = options.built_for_guests("rootsentry-kernels");
    let objects = options.objects.canonicalize().expect("the directory of eBPF objects");
    let report =
        guest.shell(&format!("{} --load {what} --objects {}", this.display(), objects.display()));
    // The verifier's limit is a million steps, so these show how much room is left.
    if what == "objects" {
        println!("{}: {}", kernel.release, report.trim().replace('\n', ", "));
    }
}
