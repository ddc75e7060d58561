//! Opens the state directory, and says who is in the way when that is not permitted.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Result, anyhow};
use rootsentry_anchors::store::{Error, Opened, Store};

use crate::output::quoted;
use crate::permissions::{Account, READ, SEARCH, WRITE};

pub(crate) fn open(directory: &Path) -> Result<Opened> {
    let opened = Store::open(directory).map_err(|error| anyhow!(explain(&error)))?;
    let recovery = opened.recovery.map(|recovery| explain_recovery(directory, recovery));
    Ok(Opened { recovery, ..opened })
}

pub(crate) fn explain(error: &Error) -> String {
    match error {
        Error::Save { path, cause } if is_denied(cause) => refusal(path, &Account::current()),
        _ => None,
    }
    .unwrap_or_else(|| error.to_string())
}

pub(crate) fn explain_recovery(directory: &Path, recovery: String) -> String {
    let [file, _] = Store::files(directory);
    let is_closed = File::open(file).is_err_and(|error| is_denied(&error));
    match is_closed.then(|| diagnose(directory, &Account::current())).flatten() {
        Some(diagnosis) => format!("the state was recovered from its last good copy: {diagnosis}"),
        None => recovery,
    }
}

/// Why `account` cannot keep the state in `directory`, if owners and modes say that it cannot.
pub(crate) fn refusal(directory: &Path, account: &Account) -> Option<String> {
    let diagnosis = diagnose(directory, account)?;
    Some(format!("cannot keep the anchors' state in {}: {diagnosis}", directory.display()))
}

/// The cause and the remedy.
fn diagnose(directory: &Path, account: &Account) -> Option<String> {
    let in_file =
        |file: &Path| account.obstacle(file, READ).or_else(|| account.obstacle_to_creating(file));
    let obstacle = account.obstacle(directory, READ | WRITE | SEARCH).or_else(|| {
        Store::files(directory).iter().filter(|file| file.exists()).find_map(|file| in_file(file))
    })?;
    let (user, shown) = (&obstacle.user, quoted(&directory.to_string_lossy()));
    let remedy = if !obstacle.path.starts_with(directory) {
        format!(
            "make {shown} a directory that {user} owns and can reach, or choose another with --state-dir"
        )
    } else if obstacle.owner == *user {
        format!("run `chmod -R u+rwX {shown}`")
    } else {
        format!("run `chown -R {user} {shown}` as root, or run the daemon as {}", obstacle.owner)
    };
    Some(format!("{obstacle}; {remedy}"))
}

fn is_denied(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied
}
