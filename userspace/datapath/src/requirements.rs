//! What the data path needs of the process, the kernel and an interface. Nothing here attaches.

use caps::Capability::{
    self, CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN,
};
use caps::{CapSet, CapsHashSet};

use crate::error::{Doing, Error};
use crate::link::Link;
use crate::{Programs, XdpSocket};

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
    let mut programs = Programs::load(53, is_serving.then_some(2), false)?;
    let (ingress, egress) = crate::attach::program_names(is_serving);
    programs.xdp(ingress)?;
    programs.classifier(egress)?;
    let family = socket2::Domain::from(libc::AF_XDP);
    socket2::Socket::new(family, socket2::Type::RAW, None)
        .map(drop)
        .doing("open an AF_XDP socket", XdpSocket::REMEDY)
}

/// Returns the interface's number of queues, if the data path could attach to it now.
pub fn check_interface(name: &str, is_serving: bool) -> Result<u32, Error> {
    let link = Link::find(name)?;
    link.check_attachable(is_serving).map(|()| link.queues)
}
