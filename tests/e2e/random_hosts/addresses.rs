//! Who has which address. Everyone has one of each family.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    /// The protocol's name in nftables.
    pub fn nft(self) -> &'static str {
        if self == Self::V4 { "ip" } else { "ip6" }
    }
}

/// A network's number, and a number within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address(pub u8, pub u8);

/// The network of the interface that we attach to.
pub const LINK: u8 = 1;
/// The network behind the gateway.
pub const FAR: u8 = 2;
/// That of a second link between the host and the clients.
pub const DETOUR: u8 = 3;
/// That of the first validator's container. The second's is the next.
pub const CONTAINERS: u8 = 4;

pub const NEAR_CLIENTS: [Address; 2] = [Address(LINK, 1), Address(LINK, 11)];
pub const FAR_CLIENTS: [Address; 2] = [Address(FAR, 21), Address(FAR, 31)];
pub const PRIMARY: Address = Address(LINK, 53);
pub const SECONDARY: Address = Address(LINK, 54);
pub const THIRD: Address = Address(LINK, 55);
/// On the host's loopback.
pub const ANYCAST: Address = Address(53, 53);
pub const MACVLAN_CONTAINER: Address = Address(LINK, 80);
pub const GATEWAY: Address = Address(LINK, 254);

impl Address {
    pub fn ip(self, family: Family) -> IpAddr {
        let Self(network, host) = self;
        match family {
            Family::V4 => Ipv4Addr::new(10, 0, network, host).into(),
            Family::V6 => {
                Ipv6Addr::new(0x2001, 0xdb8, network.into(), 0, 0, 0, 0, host.into()).into()
            }
        }
    }

    /// With its network's prefix length.
    pub fn on_link(self, family: Family) -> String {
        format!("{}/{}", self.ip(family), if family == Family::V4 { 24 } else { 64 })
    }

    pub fn network(self, family: Family) -> String {
        Self(self.0, 0).on_link(family)
    }
}

/// A client, and the address that it asks.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flow {
    pub client: Address,
    pub server: Address,
    pub family: Family,
}

impl std::fmt::Display for Flow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {}", self.client.ip(self.family), self.server.ip(self.family))
    }
}
