//! Runs in the guest, and puts every eBPF program before its verifier.

use std::fs;
use std::path::Path;

use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader};
use rootsentry_datapath::Programs;

use crate::guest::tail;

/// Loads each program of each object in `directory`. Returns whether all were accepted.
pub fn accepts_objects(directory: &Path) -> bool {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let objects: Vec<_> = files.filter(|path| path.extension().is_some_and(|e| e == "o")).collect();
    assert!(!objects.is_empty(), "no objects in {}", directory.display());
    objects.iter().filter(|object| !accepts(open(object, &[]))).count() == 0
}

fn accepts(mut object: Ebpf) -> bool {
    let mut all_accepted = true;
    for (name, program) in object.programs_mut() {
        let loaded = match program {
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => panic!("{name} is of a type that this test cannot load yet"),
        };
        let outcome = loaded.map_err(|error| match error {
            ProgramError::LoadError { io_error, verifier_log } => {
                format!("{io_error}\n{}", tail(&verifier_log.to_string(), 60))
            }
            other => other.to_string(),
        });
        let steps = program.info().ok().and_then(|info| info.verified_instruction_count());
        all_accepted &= report(name, outcome.map(|()| format!("{} steps", steps.unwrap_or(0))));
    }
    all_accepted
}

/// The same for the daemon's own object, in each way that the daemon sets it up. The verifier
/// skips code that a constant switches off, so one way does not vouch for another.
pub fn accepts_configurations(directory: &Path) -> bool {
    let path = directory.join("datapath.o");
    let mut all_accepted = true;
    // The daemon chooses these by the link and the kernel, and its library has no way to ask.
    for globals in [&[("LINK_HEADER_LEN", 0), (aya_log::LEVEL, u8::MAX)][..], &[("FOLLOW_TCP", 0)]]
    {
        println!("with {globals:?}:");
        all_accepted &= accepts(open(&path, globals));
    }
    let object = open(&path, &[]);
    for (kernel_cache, debug) in [(None, true), (Some(0), false), (Some(65_536), true)] {
        let programs = Programs::load(53, kernel_cache, debug).unwrap();
        let set_up = format!("cache {kernel_cache:?}, debug {debug}");
        all_accepted &= accepts_set_up(&object, programs, &set_up);
    }
    let programs = Programs::load_with_filter_cache(53).unwrap();
    all_accepted & accepts_set_up(&object, programs, "the filter's cache")
}

/// Has `programs` load each program that `object` names.
fn accepts_set_up(object: &Ebpf, mut programs: Programs, set_up: &str) -> bool {
    let mut all_accepted = true;
    for (name, program) in object.programs() {
        let loaded = match program {
            Program::Xdp(_) => programs.xdp(name).map(drop),
            _ => programs.classifier(name).map(drop),
        };
        let outcome = loaded.map(|()| "accepted".into()).map_err(|error| error.to_string());
        all_accepted &= report(&format!("{name}, {set_up}"), outcome);
    }
    all_accepted
}

fn open(object: &Path, globals: &[(&str, u8)]) -> Ebpf {
    let mut loader = EbpfLoader::new();
    for (name, value) in globals {
        loader.override_global(name, value, true);
    }
    let ebpf = loader.btf(None).load_file(object).unwrap();
    assert!(ebpf.programs().next().is_some(), "no programs in {}", object.display());
    ebpf
}

fn report(name: &str, outcome: Result<String, String>) -> bool {
    match &outcome {
        Ok(remark) => println!("{name}: {remark}"),
        Err(cause) => println!("{name}: REJECTED: {cause}"),
    }
    outcome.is_ok()
}
