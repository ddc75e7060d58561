//! What the kernel can say of the validator's sockets, and of the socket that a response is from.

use core::ffi::c_void;

use aya_ebpf::bindings::{__sk_buff, BPF_F_CURRENT_NETNS, BPF_F_NO_PREALLOC, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_sk_lookup_udp, bpf_sk_release};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::{TcContext, XdpContext};
use rootsentry_common::hot::mix;
use rootsentry_common::internal::maps::{GUESTS, MAX_MACS, MAX_SOCKETS};
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::network::{LINK_HEADER_LEN, Network, PROTOCOL_TCP};
use rootsentry_ebpf::packet::{Packet, opaque, widen};

use crate::maps::{self, PORT};

const AF_INET6: u32 = 10;
const IPV4_WILDCARD: Address = [0, 0xffff_0000];

/// The sockets that listen on the filtered port, or where the firewall leads it. Each has the
/// value 1 if it is the verified validator's.
#[map]
static LISTENERS: HashMap<Bound, u8> =
    HashMap::with_max_entries(MAX_SOCKETS as u32, BPF_F_NO_PREALLOC);

/// The MAC addresses of this network namespace's interfaces.
#[map]
static OWN_MACS: HashMap<u64, u8> = HashMap::with_max_entries(MAX_MACS as u32, BPF_F_NO_PREALLOC);

/// What a socket is bound to. It has the layout of `SocketKey`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Bound {
    address: Address,
    port: u64,
}

impl Bound {
    /// A socket for both families counts as one of the packet's.
    ///
    /// # Safety
    /// `socket` must be one that the kernel has given the program.
    #[inline(always)]
    unsafe fn of(socket: *const bpf_sock, ipv6: bool) -> Self {
        // SAFETY: the caller vouches for the socket. The kernel allows only whole fields to be
        // read, which the volatile reads make sure of.
        unsafe {
            let word = |at: usize| u64::from((&raw const (*socket).src_ip6[at]).read_volatile());
            // Both are read, since the verifier refuses a choice between two offsets.
            let of_ipv6 = [word(0) | word(1) << 32, word(2) | word(3) << 32];
            let of_ipv4 =
                u64::from((&raw const (*socket).src_ip4).read_volatile()) << 32 | 0xffff_0000;
            let is_ipv6 = (&raw const (*socket).family).read_volatile() == AF_INET6 && ipv6;
            let address = if is_ipv6 { of_ipv6 } else { [0, of_ipv4] };
            Self { address, port: (&raw const (*socket).src_port).read_volatile().into() }
        }
    }

    #[inline(always)]
    fn is_wildcard(self) -> bool {
        is_same(self.address, [0, 0]) || is_same(self.address, IPV4_WILDCARD)
    }

    #[inline(always)]
    fn is_validators(&self) -> Option<bool> {
        // SAFETY: the daemon replaces an entry whole, so its byte does not change.
        unsafe { LISTENERS.get(self) }.map(|&value| value != 0)
    }
}

#[inline(always)]
fn is_same(one: Address, other: Address) -> bool {
    opaque(((one[0] ^ other[0]) | (one[1] ^ other[1])) as usize) == 0
}

#[inline(always)]
fn socket_of(ctx: &TcContext) -> Option<*const bpf_sock> {
    // SAFETY: the kernel keeps the context valid while the program runs.
    Some(unsafe { (*ctx.skb.skb).__bindgen_anon_2.sk }.cast_const()).filter(|it| !it.is_null())
}

/// Whether a socket would get this datagram. None would from the instant that the validator stops.
#[inline(always)]
pub fn has_listener(ctx: &XdpContext, datagram: Datagram) -> Option<()> {
    listener(ctx.ctx.cast(), Packet::of_xdp(ctx), datagram, End::Source, |_| Some(()))
}

/// Shows `examine` the socket that would get a query from the datagram's `client`.
#[inline(always)]
fn listener(
    ctx: *mut c_void,
    packet: Packet,
    datagram: Datagram,
    client: End,
    examine: impl Fn(*const bpf_sock) -> Option<()>,
) -> Option<()> {
    let ports = packet.read::<u32>(datagram.udp)?.rotate_left(16 * client as u32);
    let (from, to) = (client as usize, 1 - client as usize);
    // These are the two forms of `bpf_sock_tuple`.
    let socket = if datagram.ipv6 {
        let [a, b, c, d]: [u32; 4] = packet.read(datagram.ip + 8 + 16 * from)?;
        let [e, f, g, h]: [u32; 4] = packet.read(datagram.ip + 8 + 16 * to)?;
        look_up(ctx, [a, b, c, d, e, f, g, h, ports])
    } else {
        let addresses: [u32; 2] = packet.read(datagram.ip + 12)?;
        look_up(ctx, [addresses[from], addresses[to], ports])
    };
    if socket.is_null() {
        return None;
    }
    let outcome = examine(socket);
    // SAFETY: the lookup took a reference, and the socket is not used again.
    unsafe { bpf_sk_release(socket.cast()) };
    outcome
}

#[inline(always)]
fn look_up<const WORDS: usize>(ctx: *mut c_void, mut tuple: [u32; WORDS]) -> *mut bpf_sock {
    let (tuple, len) = (tuple.as_mut_ptr().cast(), 4 * WORDS as u32);
    // SAFETY: the pointer and length describe the tuple.
    unsafe { bpf_sk_lookup_udp(ctx, tuple, len, BPF_F_CURRENT_NETNS as u64, 0) }
}

/// Whether a leaving response is from the socket that its query would reach with no NAT.
#[inline(always)]
pub fn is_untranslated(ctx: &TcContext, datagram: Datagram) -> Option<()> {
    let (packet, socket) = (Packet::of_tc(ctx), socket_of(ctx)?);
    // SAFETY: the kernel keeps the packet's socket valid while the program runs.
    let bound = unsafe { Bound::of(socket, datagram.ipv6) };
    if bound.port != PORT.load().into() || maps::came_in_on(ctx) != 0 {
        return None;
    }
    if !bound.is_wildcard() {
        return is_same(bound.address, datagram.address(packet, End::Source)?).then_some(());
    }
    // The one socket may answer by the address that it was asked at, which only DNAT's target shows.
    let [high, low] = &maps::interface()?.dnat_targets[widen(datagram.ipv6.into(), 1)];
    let target = [high.get(), low.get()];
    if !is_same(target, [0, 0]) && !is_same(target, datagram.address(packet, End::Source)?) {
        return None;
    }
    // A socket that is bound to the very address, or to the interface, would have come first.
    listener(ctx.skb.skb.cast(), packet, datagram, End::Destination, |found| {
        // SAFETY: both sockets are valid here, and whole fields are read.
        unsafe {
            let device = |of: *const bpf_sock| (&raw const (*of).bound_dev_if).read_volatile();
            (Bound::of(found, datagram.ipv6).is_wildcard() && device(found) == device(socket))
                .then_some(())
        }
    })
}

/// See [`maps::sent_by_us`].
#[inline(never)]
pub fn is_validators(skb: *mut __sk_buff, source: &Address) -> bool {
    judge(&TcContext::new(skb), source).unwrap_or(false)
}

#[inline(always)]
fn judge(ctx: &TcContext, source: &Address) -> Option<bool> {
    let (interface, came_in_on) = (maps::interface()?, maps::came_in_on(ctx));
    if !maps::is_ours(source) && (came_in_on != 0 || !is_redirected(ctx, source)?) {
        return Some(false);
    }
    if interface.knows_validator.get() == 0 {
        return Some(true);
    }
    if came_in_on != 0 {
        let is_led_elsewhere = Bound { address: *source, port: 0 }.is_validators() == Some(false);
        return Some(came_in_on == interface.validator_behind.get() && !is_led_elsewhere);
    }
    let Network { ipv6, protocol, .. } = Network::parse(Packet::of_tc(ctx))?;
    let (bound, is_exact) = match socket_of(ctx) {
        // SAFETY: the kernel keeps the packet's socket valid while the program runs.
        Some(socket) => (unsafe { Bound::of(socket, ipv6) }, protocol != PROTOCOL_TCP),
        // A SYN cookie has none.
        None => (Bound { address: *source, port: PORT.load().into() }, false),
    };
    // A connection's socket has an address, even if its listener is bound to none.
    let wildcard = Bound { address: if ipv6 { [0, 0] } else { IPV4_WILDCARD }, ..bound };
    bound.is_validators().or_else(|| if is_exact { None } else { wildcard.is_validators() })
}

/// Whether a packet that was made here, from an address that is not ours, may answer a query that
/// the firewall redirected. A macvlan container's packets look the same, but for their MAC address.
#[inline(always)]
fn is_redirected(ctx: &TcContext, source: &Address) -> Option<bool> {
    if maps::host()?.redirects.get() == 0 {
        return Some(false);
    }
    if LINK_HEADER_LEN.load() == 0
        || OWN_MACS.get_ptr(Packet::of_tc(ctx).read::<u64>(6)? << 16).is_some()
    {
        return Some(true);
    }
    let place = widen((mix(source[0], source[1]) >> 56) as usize, GUESTS - 1);
    let [high, low, seen] = &maps::interface()?.guests[place];
    high.set(source[0]);
    low.set(source[1]);
    seen.set(maps::now());
    Some(false)
}
