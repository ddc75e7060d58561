//! The daemon's part in choosing the clients of the fast paths. The programs keep the table.

use ipnet::IpNet;
use rootsentry_common::clients::buckets_for;

use crate::Options;

pub(crate) fn client_buckets(clients: u32) -> u32 {
    buckets_for(clients.clamp(1, Options::MAX_CLIENTS))
}

/// The networks that are within both lists.
pub(crate) fn intersection(ones: &[IpNet], others: &[IpNet]) -> Vec<IpNet> {
    let narrower = |one: &IpNet, other: &IpNet| {
        one.contains(other).then_some(*other).or(other.contains(one).then_some(*one))
    };
    ones.iter()
        .flat_map(|one| others.iter().filter_map(move |other| narrower(one, other)))
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn vouching_reaches_no_further_than_the_allowed_networks() {
        let networks = |text: &str| text.split(' ').flat_map(str::parse).collect::<Vec<_>>();
        let vouched = networks("10.0.0.0/8 192.0.2.128/25 198.51.100.0/24 ::/0");
        let allowed = networks("10.1.0.0/16 192.0.2.0/24 203.0.113.0/24");
        assert_eq!(super::intersection(&vouched, &allowed), networks("10.1.0.0/16 192.0.2.128/25"));
    }
}
