//! The clients that queries seem to come from: networks that are routed behind the client's end.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::workload::{Workload, zipf};

const V4: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
const V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xc000, 0, 0, 0, 0, 0);
pub(crate) const NETWORKS: [&str; 2] = ["100.64.0.0/10", "2001:db8:c000::/42"];
/// Each network has this many bits for a client: an IPv4 address, or a /64.
const CLIENT_BITS: u32 = 22;

const EVEN_CLIENTS: u32 = 500_000;
const SKEWED_CLIENTS: u32 = 50_000;

pub(crate) struct Crowd {
    /// The nth asks 1/n as often as the first, and every fifth uses IPv6.
    is_skewed: bool,
    random: fastrand::Rng,
}

impl Crowd {
    /// `None` if the workload has one client.
    pub(crate) fn of(workload: Workload) -> Option<Self> {
        matches!(workload, Workload::ManyClients | Workload::Lifelike).then(|| Self {
            is_skewed: workload == Workload::Lifelike,
            random: fastrand::Rng::with_seed(6598),
        })
    }

    pub(crate) fn pick(&mut self) -> IpAddr {
        if !self.is_skewed {
            return address(self.random.u32(1..=EVEN_CLIENTS), false);
        }
        let number = zipf(&mut self.random, SKEWED_CLIENTS);
        address(number, number.is_multiple_of(5))
    }
}

fn address(number: u32, is_ipv6: bool) -> IpAddr {
    // An odd factor scatters the clients over the network, and keeps them apart.
    let place = number.wrapping_mul(0x9e37_79b1) % (1 << CLIENT_BITS);
    match is_ipv6 {
        false => Ipv4Addr::from_bits(V4.to_bits() | place).into(),
        true => Ipv6Addr::from_bits(V6.to_bits() | u128::from(place) << 64 | 1).into(),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_client_has_an_address_of_its_own() {
        let addresses: HashSet<_> = (1..=EVEN_CLIENTS).map(|each| address(each, false)).collect();
        assert_eq!(addresses.len(), 500_000);
    }
}
