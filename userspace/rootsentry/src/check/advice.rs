//! What the operator should type next.

use std::path::{Path, PathBuf};

use super::access::Runner;
use super::addresses::Taken;
use super::{PACKAGED_CONFIG, host, validator};
use crate::output::{quoted, word};
use crate::settings::Role;
use crate::validator::Process;

pub(super) fn add_filter(
    process: &Process,
    config: Option<&Path>,
    runner: Option<&Runner>,
) -> String {
    let interface = host::likely_interface().unwrap_or("INTERFACE".into());
    let files = &validator::anchor_files(process);
    let obstacle = runner.and_then(|runner| runner.obstacle(files));
    let first = obstacle.map_or(String::new(), |obstacle| {
        format!("let the daemon read the keys with `{}`, ", obstacle.remedy_for_reading())
    });
    match config {
        Some(path) => format!(
            "to give {} the sentinel, {first}put these lines in {}, and check again:\n\
             interface = {interface:?}\nanchors = {files:?}",
            process.kind.name,
            path.display()
        ),
        None if files.is_empty() => format!("rootsentry filter --interface {interface}"),
        None => format!(
            "rootsentry filter --interface {interface} --anchors {}",
            paths(files, " --anchors ")
        ),
    }
}

pub(super) fn free(Taken { address, flag }: Taken) -> String {
    let port = address.port();
    let other_way = if flag == "--listen" {
        let interface = host::likely_interface().unwrap_or("INTERFACE".into());
        let port = if port == 53 { String::new() } else { format!(" --port {port}") };
        format!("keep that server and use `rootsentry filter --interface {interface}{port}`")
    } else {
        format!("choose another with {flag}")
    };
    format!("free {address} (`ss -tulpn sport = :{port}` shows what has it), or {other_way}")
}

pub(super) fn start(role: Role, config: Option<&Path>) -> String {
    if config == Some(Path::new(PACKAGED_CONFIG)) {
        return "systemctl enable --now rootsentry".into();
    }
    let flags = std::env::args_os().skip(2).filter(|argument| argument != "--json");
    let flags: String =
        flags.map(|argument| format!(" {}", quoted(&argument.to_string_lossy()))).collect();
    format!("rootsentry {}{flags}", word(role))
}

pub(super) fn paths(paths: &[PathBuf], between: &str) -> String {
    paths.iter().map(|path| quoted(&path.to_string_lossy())).collect::<Vec<_>>().join(between)
}
