//! What the kernel can say of the validator's sockets.

use aya_ebpf::bindings::BPF_F_CURRENT_NETNS;
use aya_ebpf::helpers::generated::{bpf_sk_lookup_udp, bpf_sk_release};
use aya_ebpf::programs::{TcContext, XdpContext};
use rootsentry_ebpf::datagram::{Address, Datagram};
use rootsentry_ebpf::packet::Packet;

use crate::maps::{self, PORT};

/// Whether a socket would get this datagram. None would from the instant that the validator stops.
#[inline(always)]
pub fn has_listener(ctx: &XdpContext, datagram: Datagram) -> Option<()> {
    let packet = Packet::of_xdp(ctx);
    let ports: u32 = packet.read(datagram.udp)?;
    // These are the two forms of `bpf_sock_tuple`.
    if datagram.ipv6 {
        let [a, b, c, d, e, f, g, h]: [u32; 8] = packet.read(datagram.ip + 8)?;
        look_up(ctx, [a, b, c, d, e, f, g, h, ports])
    } else {
        let [source, destination]: [u32; 2] = packet.read(datagram.ip + 12)?;
        look_up(ctx, [source, destination, ports])
    }
}

#[inline(always)]
fn look_up<const WORDS: usize>(ctx: &XdpContext, mut tuple: [u32; WORDS]) -> Option<()> {
    let (tuple, len) = (tuple.as_mut_ptr().cast(), 4 * WORDS as u32);
    // SAFETY: the pointer and length describe the tuple, and the socket is released at once.
    unsafe {
        let socket = bpf_sk_lookup_udp(ctx.ctx.cast(), tuple, len, BPF_F_CURRENT_NETNS as u64, 0);
        if socket.is_null() {
            return None;
        }
        bpf_sk_release(socket.cast());
    }
    Some(())
}

/// Whether a leaving packet is from a socket of this host that has its very port and `source`.
#[inline(always)]
pub fn is_untranslated(ctx: &TcContext, source: Address, ipv6: bool) -> Option<()> {
    // SAFETY: the kernel keeps the context and its socket valid while the program runs. It allows
    // only whole fields to be read, which the volatile reads make sure of.
    let bound = unsafe {
        let socket = (*ctx.skb.skb).__bindgen_anon_2.sk;
        if socket.is_null() || (&raw const (*socket).src_port).read_volatile() != PORT.load().into()
        {
            return None;
        }
        let word = |at: usize| u64::from((&raw const (*socket).src_ip6[at]).read_volatile());
        match (&raw const (*socket).src_ip4).read_volatile() {
            _ if ipv6 => [word(0) | word(1) << 32, word(2) | word(3) << 32],
            0 => [0, 0],
            ipv4 => [0, u64::from(ipv4) << 32 | 0xffff_0000],
        }
    };
    let is_wildcard = bound[0] | bound[1] == 0;
    let is_source = (bound[0] ^ source[0]) | (bound[1] ^ source[1]) == 0;
    (maps::came_in_on(ctx) == 0 && (is_wildcard || is_source)).then_some(())
}
