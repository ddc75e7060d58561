//! What the data path needs of the process, the kernel and an interface. Nothing here attaches.

use caps::Capability::{
    self, CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN,
};
use caps::{CapSet, CapsHashSet};

use crate::error::{Doing, Error};
use crate::link::Link;
use crate::programs::Loading;
use crate::{Config, Programs, XdpSocket, fitness};

/// What attaching takes. The last lifts the limit on locked memory, which may be high enough.
pub const CAPABILITIES: [Capability; 5] =
    [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW, CAP_IPC_LOCK];

/// Names what is missing before the kernel can answer with a bare EPERM.
pub fn check_capabilities() -> Result<(), Error> {
    let Ok(held) = caps::read(None, CapSet::Effective) else { return Ok(()) };
    let is_needed = |capability: &&Capability| match capability {
        CAP_BPF | CAP_PERFMON => !held.contains(&CAP_SYS_ADMIN),
        other => **other != CAP_IPC_LOCK,
    };
    let missing = CAPABILITIES.iter().filter(is_needed).filter(|needed| !held.contains(needed));
    let missing: Vec<String> = missing.map(Capability::to_string).collect();
    if missing.is_empty() { Ok(()) } else { Err(Error::MissingCapabilities(missing.join(", "))) }
}

/// Gives up for good every capability of the calling thread, but for those in `kept`.
pub fn keep_capabilities(kept: &[Capability]) -> Result<(), caps::errors::CapsError> {
    let held = caps::read(None, CapSet::Permitted)?;
    let kept: CapsHashSet = kept.iter().copied().filter(|each| held.contains(each)).collect();
    // This empties the ambient set too, so no child process gets any.
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)
}

/// Has the kernel verify the programs, and show that it has AF_XDP.
pub fn check_kernel(is_serving: bool) -> Result<(), Error> {
    kernel_fallback(is_serving).map(drop)
}

/// Like [`check_kernel`], and says what the data path would do without on this kernel.
pub fn kernel_fallback(is_serving: bool) -> Result<Option<String>, Error> {
    let (_, refusal) =
        Programs::load_verified(Loading::new(53, is_serving.then_some(2), false), None)?;
    let family = socket2::Domain::from(libc::AF_XDP);
    socket2::Socket::new(family, socket2::Type::RAW, None)
        .doing("open an AF_XDP socket", XdpSocket::REMEDY)?;
    Ok(refusal.map(|error| format!("TCP would not be filtered: {error}")))
}

/// Returns the interface's number of queues, if the data path could attach to it now.
pub fn check_interface(name: &str, is_serving: bool) -> Result<u32, Error> {
    let link = Link::find(name)?;
    fitness::check(&link, is_serving, None).map(|()| link.queues)
}

/// How the data path would fare on an interface.
#[derive(Debug)]
#[non_exhaustive]
pub struct Prospect {
    pub queues: u32,
    /// Those of [`Datapath::fallbacks`](crate::Datapath::fallbacks) that can be told beforehand.
    pub fallbacks: Vec<String>,
}

/// Looks at one of the interfaces of `config`, among the others.
pub fn prospect(name: &str, config: &Config, is_serving: bool) -> Result<Prospect, Error> {
    let link = Link::find(name)?;
    let others: Vec<_> = config.interfaces.iter().flat_map(|name| Link::find(name)).collect();
    let fallbacks = match fitness::covered(&link, others.iter()) {
        Some(covered) => vec![covered],
        None => {
            fitness::check(&link, is_serving, config.tc_hook)?;
            fitness::foresee(&link, is_serving, config)
        }
    };
    Ok(Prospect { queues: link.queues, fallbacks })
}
