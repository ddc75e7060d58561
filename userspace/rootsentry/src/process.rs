//! What the commands need of their own process.

use std::io;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

/// A runtime on the calling thread.
pub(crate) fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Takes all the descriptors that the hard limit allows, and returns how many that is.
pub(crate) fn raise_descriptor_limit() -> usize {
    let Ok((least, most)) = getrlimit(Resource::RLIMIT_NOFILE) else { return 1024 };
    setrlimit(Resource::RLIMIT_NOFILE, most, most).map_or(least, |()| most) as usize
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first of them.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Clients' connections get one half and upstream queries the other, so that neither can starve
/// the other.
pub(crate) fn half_of_the_descriptors() -> usize {
    raise_descriptor_limit() / 2
}
