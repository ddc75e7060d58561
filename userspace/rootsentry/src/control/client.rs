//! The client's side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::{Command, Reply, Request, VERSION};

/// Longer than any command takes.
const PATIENCE: Duration = Duration::from_secs(120);
/// `status` is what monitoring runs, so a hung daemon must show soon.
const STATUS_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) fn ask(socket: &Path, command: &Command) -> Result<Value> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "run this as root, or as the daemon's user or group",
            _ => "start the daemon, or name its socket with --control",
        };
        anyhow!("cannot reach the daemon at {}: {error}; {remedy}", socket.display())
    })?;
    let patience = if matches!(command, Command::Status) { STATUS_PATIENCE } else { PATIENCE };
    stream.set_read_timeout(Some(patience))?;
    stream.set_write_timeout(Some(patience))?;
    let request = serde_json::to_string(&Request { version: VERSION, command })? + "\n";
    // A daemon that refuses us says why and hangs up, so read even if the write fails.
    let _ = stream.write_all(request.as_bytes());

    let mut line = String::new();
    let _ = BufReader::new(stream).read_line(&mut line);
    let reply: Reply = serde_json::from_str(&line)
        .ok()
        .with_context(|| format!("no answer from {}; see the daemon's log", socket.display()))?;
    match reply.error {
        Some(failure) => bail!(failure.message),
        None => Ok(reply.result.unwrap_or_default()),
    }
}
