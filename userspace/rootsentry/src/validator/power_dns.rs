//! Asks PowerDNS Recursor what it trusts, as `rec_control` does.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use rootsentry_anchors::configuration::{Validation, View};
use rootsentry_anchors::{Anchor, format};
use socket2::{Domain, SockAddr, Socket, Type};

use super::process::Process;

const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_LEN: usize = 1 << 20;
/// It reads an anchor file again once a day, with no command.
const ASK_EVERY: Duration = Duration::from_secs(60);
/// The same, where we cannot see that someone else has given it a command.
const ASK_BLINDLY_EVERY: Duration = Duration::from_secs(2);

/// Its control socket.
pub(super) struct Control {
    socket: OwnedFd,
    asked: Option<Instant>,
    /// The Recursor logs every command. So we ask only when someone else may have changed its keys,
    /// which shows because a connection updates a socket's access time. Not every mount keeps that.
    shows_use: bool,
}

impl Control {
    pub(super) fn find(process: &Process, view: &View) -> io::Result<Self> {
        let (table, held) =
            (fs::read_to_string(process.entry().join("net/unix"))?, process.sockets());
        let mut paths: Vec<&str> = table
            .lines()
            .filter_map(|line| {
                let mut fields = line.split_whitespace().skip(6);
                let (inode, path) = (fields.next()?.parse().ok()?, fields.next()?);
                let is_its = held.as_ref().is_none_or(|held| held.contains(&inode));
                (is_its && path.ends_with(".controlsocket")).then_some(path)
            })
            .collect();
        paths.dedup();
        let [path] = paths[..] else {
            return Err(io::Error::other("its control socket is not to be found"));
        };
        // A container's symbolic links must not lead out of it.
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_IN_ROOT);
        let socket = openat2(File::open(&view.root)?, &view.working_directory.join(path), how)?;
        Ok(Self { socket, asked: None, shows_use: false })
    }

    pub(super) fn is_due(&self) -> bool {
        let every = if self.shows_use { ASK_EVERY } else { ASK_BLINDLY_EVERY };
        self.asked.is_none_or(|asked| asked.elapsed() >= every)
            || self.shows_use && self.has_been_used()
    }

    pub(super) fn make_due(&mut self) {
        self.asked = self.asked.and_then(|asked| asked.checked_sub(ASK_EVERY));
    }

    pub(super) fn anchors(&mut self) -> io::Result<Vec<Anchor>> {
        let was_unused = !self.has_been_used();
        let stream = self.connect()?;
        self.shows_use = self.has_been_used() && (was_unused || self.shows_use);
        // Only from the second time on, so that `check` leaves the daemon's sign alone.
        if self.asked.replace(Instant::now()).is_some() {
            let (zero, keep) = (TimeSpec::new(0, 0), TimeSpec::UTIME_OMIT);
            self.shows_use &=
                utimensat(AT_FDCWD, &self.path(), &zero, &keep, UtimensatFlags::FollowSymlink)
                    .is_ok();
        }
        anchors_in(&command(stream, "get-tas")?).map_err(io::Error::other)
    }

    pub(super) fn validation(&self) -> Option<Validation> {
        let reply = command(self.connect().ok()?, "get-parameter dnssec").ok()?;
        Some(Validation::of_power_dns(reply.trim().strip_prefix("dnssec=\"")?.strip_suffix('"')?))
    }

    /// A Recursor that is frozen lets its backlog fill, and a plain `connect` would then wait for ever.
    fn connect(&self) -> io::Result<UnixStream> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.connect(&SockAddr::unix(self.path())?)?;
        Ok(socket.into())
    }

    fn has_been_used(&self) -> bool {
        !fs::metadata(self.path()).is_ok_and(|socket| socket.atime() == 0)
    }

    fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.socket.as_raw_fd()).into()
    }
}

/// From version 4.6 on, each message is a status, a length and a text, in the host's own form.
fn command(mut stream: UnixStream, text: &str) -> io::Result<String> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(
        &[&0_i32.to_ne_bytes()[..], &text.len().to_ne_bytes(), text.as_bytes()].concat(),
    )?;
    let (mut status, mut len) = (0_i32.to_ne_bytes(), 0_usize.to_ne_bytes());
    stream.read_exact(&mut status)?;
    stream.read_exact(&mut len)?;
    let mut reply = vec![0; usize::from_ne_bytes(len).min(MAX_REPLY_LEN)];
    stream.read_exact(&mut reply)?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}

/// After a heading, each zone has a line, with its DS records indented below it.
fn anchors_in(reply: &str) -> Result<Vec<Anchor>, String> {
    let Some(list) = reply.strip_prefix("Configured Trust Anchors:") else {
        // It has none, since it does nothing with DNSSEC.
        let is_off = reply.contains("DNSSEC is disabled");
        return if is_off {
            Ok(Vec::new())
        } else {
            Err(format!("it answered {:?}", format::text::excerpt(reply)))
        };
    };
    let (mut zone, mut records) = ("", String::new());
    for line in list.lines().filter(|line| !line.trim().is_empty()) {
        match line.strip_prefix('\t') {
            Some(ds) if zone == "." => records += &format!(". IN DS {}\n", ds.trim()),
            Some(_) => {}
            None => zone = line.trim(),
        }
    }
    if records.is_empty() {
        return Ok(Vec::new());
    }
    format::parse(&records, Timestamp::now()).map_err(|error| error.to_string())
}
