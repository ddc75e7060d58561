//! Gives up root, and the capabilities that are not needed.

use std::ffi::CString;
use std::os::unix::fs::lchown;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use caps::Capability::CAP_NET_BIND_SERVICE;
use nix::sys::prctl;
use nix::unistd::{Uid, User, initgroups, setresgid, setresuid};
use rootsentry_anchors::store::Store;
use rootsentry_datapath::requirements::{CAPABILITIES, keep_capabilities};

use crate::settings::Settings;

pub(crate) fn find_user(name: &str) -> Result<User> {
    let user =
        name.parse().map_or_else(|_| User::from_name(name), |id| User::from_uid(Uid::from_raw(id)));
    user.ok().flatten().with_context(|| {
        format!("there is no user {name}; make one with `useradd --system {name}`")
    })
}

/// Becomes `--user`, with just the capabilities to bind and attach. Linux keeps these for each
/// thread, so this must come before there is a second one.
pub(super) fn become_user(settings: &Settings) -> Result<()> {
    let Some(name) = &settings.user else { return Ok(()) };
    let User { name, uid, gid, .. } = find_user(name)?;
    if uid == Uid::effective() {
        return Ok(());
    }
    ensure!(
        Uid::effective().is_root(),
        "only root can become {name}; start as root, or leave out --user"
    );
    let state = settings.state_dir().map(Store::own_paths).unwrap_or_default();
    for path in state.iter().map(Path::new).chain([settings.control()]) {
        // A read-only state directory is no reason to stop. Saving will warn of it.
        let _ = lchown(path, Some(uid.as_raw()), Some(gid.as_raw()));
    }
    let switch = || -> Result<()> {
        prctl::set_keepcaps(true)?;
        initgroups(&CString::new(name.as_str())?, gid)?;
        setresgid(gid, gid, gid)?;
        setresuid(uid, uid, uid)?;
        Ok(keep_capabilities(&[&CAPABILITIES[..], &[CAP_NET_BIND_SERVICE]].concat())?)
    };
    switch().with_context(|| format!("cannot become {name}, which takes CAP_SETUID and CAP_SETGID"))
}

/// Once attached, the calling thread needs only to bind new addresses at a reload. Root is left
/// as it is, since it reads other users' files by its capabilities.
pub(super) fn shed_capabilities(settings: &Settings) -> Result<()> {
    if Uid::effective().is_root() {
        return Ok(());
    }
    let kept = if settings.listen.is_empty() { &[][..] } else { &[CAP_NET_BIND_SERVICE] };
    keep_capabilities(kept).context("cannot give up capabilities; allow the capset system call")
}
