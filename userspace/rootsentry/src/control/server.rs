//! The daemon's side of the control socket.

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use nix::unistd::{Gid, Uid, User, getgrouplist};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::{Command, Failure, MAX_REQUEST_LEN, Reply, VERSION};
use crate::daemon::Daemon;
use crate::permissions::Obstacle;

const MAX_CLIENTS: usize = 32;
/// How long a client may take to send a request or to read a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// The listening socket. Dropping it removes its file.
pub(crate) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub(crate) fn bind(path: &Path) -> Result<Self> {
        let shown = path.display();
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(
                existing.file_type().is_socket(),
                "{shown} exists and is not a socket; choose another path with --control"
            );
            ensure!(
                std::os::unix::net::UnixStream::connect(path).is_err(),
                "another daemon is listening on {shown}; stop it, or give this one its own --control"
            );
        }
        let bind = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o660))?;
            Ok(listener)
        };
        let listener = bind().map_err(|error| match Obstacle::to_creating(path, &error) {
            Some(obstacle) => anyhow!(
                "cannot listen on {shown}: {obstacle}; \
                 give --control a path in a directory that this user may write to"
            ),
            None => {
                anyhow!("cannot listen on {shown}: {error}; choose another path with --control")
            }
        })?;
        Ok(Self { listener, path: path.into() })
    }

    pub(crate) async fn serve(&self, daemon: &Arc<Daemon>) {
        let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
        loop {
            let Ok((mut stream, _)) = self.listener.accept().await else {
                // Out of descriptors, most likely. Some will be free again soon.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            if !is_allowed(&stream) {
                let message = "only root and the daemon's own user and group may control it";
                send(&mut stream, Err(failure("forbidden", message))).await;
            } else if let Ok(seat) = Arc::clone(&seats).try_acquire_owned() {
                let daemon = Arc::clone(daemon);
                tokio::spawn(async move {
                    converse(stream, &daemon).await;
                    drop(seat);
                });
            } else {
                let message = format!("the daemon has {MAX_CLIENTS} clients already; try again");
                send(&mut stream, Err(failure("busy", message))).await;
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// The file's mode says the same, but a careless chmod must not hand over the trust anchors.
fn is_allowed(stream: &UnixStream) -> bool {
    let Ok(peer) = stream.peer_cred() else { return false };
    let (uid, gid) = (Uid::from_raw(peer.uid()), Gid::from_raw(peer.gid()));
    let groups = || {
        let name = CString::new(User::from_uid(uid).ok()??.name).ok()?;
        getgrouplist(&name, gid).ok()
    };
    uid.is_root()
        || uid == Uid::effective()
        || gid == Gid::effective()
        || groups().is_some_and(|groups| groups.contains(&Gid::effective()))
}

async fn converse(stream: UnixStream, daemon: &Arc<Daemon>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let mut limited = (&mut stream).take(MAX_REQUEST_LEN + 1);
        let len = timeout(CLIENT_TIMEOUT, limited.read_until(b'\n', &mut line)).await.ok()?.ok()?;
        if len == 0 {
            return None;
        }
        if len as u64 > MAX_REQUEST_LEN {
            let refusal = failure("too-large", "a request may be 2 MiB at most");
            return send(stream.get_mut(), Err(refusal)).await;
        }
        let outcome = match parse(&line) {
            Ok(command) => daemon
                .handle(command)
                .await
                .map_err(|error| failure("failed", format!("{error:#}"))),
            Err(refusal) => Err(refusal),
        };
        send(stream.get_mut(), outcome).await?;
    }
}

pub(crate) fn parse(line: &[u8]) -> Result<Command, Failure> {
    let bad = |error| failure("bad-request", format!("cannot read the request: {error}"));
    let request: Value = serde_json::from_slice(line).map_err(bad)?;
    if request.get("version").is_some_and(|version| *version != VERSION) {
        return Err(failure(
            "unsupported-version",
            format!("this daemon speaks version {VERSION}"),
        ));
    }
    serde_json::from_value(request).map_err(bad)
}

fn failure(code: &str, message: impl Into<String>) -> Failure {
    Failure { code: code.into(), message: message.into() }
}

async fn send(stream: &mut UnixStream, outcome: Result<Value, Failure>) -> Option<()> {
    let (result, error) = match outcome {
        Ok(result) => (Some(result), None),
        Err(error) => (None, Some(error)),
    };
    let reply = Reply { version: VERSION, ok: error.is_none(), result, error };
    let line = serde_json::to_string(&reply).ok()? + "\n";
    timeout(CLIENT_TIMEOUT, stream.write_all(line.as_bytes())).await.ok()?.ok()
}
