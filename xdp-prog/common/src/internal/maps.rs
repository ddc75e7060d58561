//! Layouts of further eBPF maps.

use super::ways::PLACES;
use crate::arrival::Arrival;
use crate::maps::{Address, Word};

pub const MAX_SOCKETS: usize = 4096;
pub const MAX_MACS: usize = 4096;
pub const GUESTS: usize = 16;
pub const MAX_NARROW: usize = 8192;

/// What the daemon tells the programs of one interface, and the ways that they have learnt there.
#[repr(C)]
pub struct Interface {
    /// Non-zero if XDP is shown packets that the kernel has already built. Their checksum may be
    /// left for a device to finish, and stays so in a reply.
    pub is_generic: Word,
    /// Non-zero if datagrams may be joined into one packet before XDP has seen each.
    pub joins_before_xdp: Word,
    /// Non-zero if any route has too small an MTU for the fast paths.
    pub has_narrow_routes: Word,
    /// Non-zero on a bridge whose ports have the firewall translate what arrives.
    pub is_behind_nat: Word,
    /// For IPv4 and then IPv6, the address of ours that DNAT leads the port to. It is zero if there
    /// is none, and all ones if there are several.
    pub dnat_targets: [[Word; 2]; 2],
    /// Non-zero once the daemon has listed the verified validator's sockets.
    pub knows_validator: Word,
    /// The interface that its responses come in on if it is in a container, or else zero.
    pub validator_behind: Word,
    /// Addresses that containers on the interface have answered from, each with the last time.
    pub guests: [[Word; 3]; GUESTS],
    /// The [marks](super::ways::marks) that the host gives by default, for IPv4 and then IPv6.
    pub default_marks: [Word; 2],
    pub ways: [Word; PLACES],
}

/// The link header of a query, which its reply's is held against.
#[repr(C)]
pub struct LinkNote {
    pub neighbour: Word,
    pub own: Word,
    pub tags: Word,
}

/// A query that XDP has left to the resolver's socket.
#[repr(C)]
pub struct ArrivalNote {
    pub arrival: Arrival,
    pub link: LinkNote,
}

/// The key of a socket, whose value is non-zero if it is the verified validator's.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketKey {
    /// The unspecified address of its family for a wildcard.
    pub address: Address,
    /// Zero for an address that the firewall leads to another host or container.
    pub port: u64,
}
