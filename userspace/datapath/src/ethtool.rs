//! What only an interface's driver can tell.

use std::os::fd::AsRawFd;

use crate::link::interface_name;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETH_FLAG_LRO: u32 = 1 << 15;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// The queues that receive: those that do nothing else, and the combined ones that most NICs have.
pub(crate) fn channels(index: u32) -> Option<u32> {
    // `struct ethtool_channels`: the command, four maxima, and four counts.
    let [_, _, _, _, _, receiving, _, _, combined, ..] = ask(index, ETHTOOL_GCHANNELS)?;
    Some(receiving + combined).filter(|&count| count > 0)
}

/// The most that there could be.
pub(crate) fn most_channels(index: u32) -> Option<u32> {
    let [_, receiving, _, _, combined, ..] = ask(index, ETHTOOL_GCHANNELS)?;
    Some(receiving.max(combined)).filter(|&count| count > 0)
}

pub(crate) fn has_lro(index: u32) -> bool {
    // `struct ethtool_value`: the command, and then the flags.
    ask(index, ETHTOOL_GFLAGS).is_some_and(|[_, flags, ..]| flags & ETH_FLAG_LRO != 0)
}

/// The queues that send, counted as [`channels`] does.
pub(crate) fn sending_channels(index: u32) -> Option<u32> {
    let [_, _, _, _, _, _, sending, _, combined, ..] = ask(index, ETHTOOL_GCHANNELS)?;
    Some(sending + combined).filter(|&count| count > 0)
}

pub(crate) fn driver(index: u32) -> Option<String> {
    // `struct ethtool_drvinfo`: the command, and then the name.
    let info = ask(index, ETHTOOL_GDRVINFO)?;
    let name = info[1..9].iter().flat_map(|word| word.to_ne_bytes());
    Some(name.take_while(|&byte| byte != 0).map(char::from).collect())
}

/// The reply has room for the 196 bytes of the largest of these structs.
fn ask(index: u32, command: u32) -> Option<[u32; 49]> {
    let socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
    let mut reply = [0; 49];
    reply[0] = command;
    // SAFETY: zeroes are valid for this C struct.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name.iter_mut().zip(interface_name(index)?.bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_data = reply.as_mut_ptr().cast();
    // SAFETY: the kernel writes only `reply`, which has room for what each command returns.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    (result == 0).then_some(reply)
}
