//! Keeps private addresses out of the answers for public names. Otherwise any web page could have
//! a browser reach into its own network, by a name of the page's own (DNS rebinding).

use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Step, names};
use rootsentry_recursor::Answer;
use rootsentry_sentinel::message::options;

use crate::config::Options;

pub(crate) const EXPLANATION: &str =
    "a public name may not have a private address; if it should, add it to --private-domain";
/// The keys of an SVCB record's addresses (RFC 9460 §7.3).
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;

/// Whether some of `answer` must be withheld. It is the name that was asked that counts, since
/// that is the one a browser trusts, and anybody can make an alias to a private name.
pub(crate) fn withholds(options: &Options, answer: &Answer) -> bool {
    let has_private = || {
        let mut rrsets = answer.steps().flat_map(Step::answer);
        rrsets.any(|rrset| rrset.data.iter().any(|data| is_private(rrset.record_type, data)))
    };
    let is_exempt = |first: &Step| {
        let routed = options.routes.iter().map(|route| &route.zone).filter(|zone| !zone.is_root());
        answer.is_for_local_name()
            || routed
                .chain(&options.private_domains)
                .any(|zone| zone.zone_of(&first.question().name))
    };
    options.no_private_answers && has_private() && !answer.steps().next().is_some_and(is_exempt)
}

/// Whether a record has a private address in it.
pub(super) fn is_private(record_type: RecordType, data: &[u8]) -> bool {
    match record_type {
        RecordType::A => has_private::<4>(data),
        RecordType::AAAA => has_private::<16>(data),
        RecordType::SVCB | RecordType::HTTPS => {
            // The parameters follow the priority and the target, laid out as EDNS options are.
            let parameters = data.get(2..).and_then(names::read).map_or(&[][..], |(_, rest)| rest);
            options(parameters).any(|(key, value)| match key {
                IPV4_HINT => has_private::<4>(value),
                IPV6_HINT => has_private::<16>(value),
                _ => false,
            })
        }
        _ => false,
    }
}

fn has_private<const LEN: usize>(addresses: &[u8]) -> bool
where
    IpAddr: From<[u8; LEN]>,
{
    addresses.as_chunks::<LEN>().0.iter().any(|&octets| match IpAddr::from(octets) {
        IpAddr::V4(v4) => is_private_v4(v4),
        // These two forms hold an IPv4 address, and the first also has `::` and `::1`.
        IpAddr::V6(v6) if let Some(v4) = v6.to_ipv4() => is_private_v4(v4),
        // Unique local (RFC 4193), link-local, and the site-local addresses that went before.
        IpAddr::V6(v6) => matches!(v6.segments()[0], 0xfc00..=0xfdff | 0xfe80..=0xfeff),
    })
}

fn is_private_v4(address: Ipv4Addr) -> bool {
    // A connection to 0.0.0.0 reaches loopback. 100.64.0.0/10 is behind a carrier's NAT (RFC 6598).
    matches!(address.octets(), [0, ..] | [100, 64..=127, ..])
        || address.is_private()
        || address.is_loopback()
        || address.is_link_local()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_range_ends_where_it_should() {
        let private = "0.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.2 169.254.169.254 \
            172.16.0.0 172.31.255.255 192.168.0.1 :: ::1 ::ffff:10.0.0.1 fc00:: fdff::1 fe80::1 fec0::1";
        let public = "1.0.0.0 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 \
            192.0.2.1 ::ffff:192.0.2.1 2001:db8::1 fbff::1 fe7f::1";
        for (addresses, expected) in [(private, true), (public, false)] {
            for address in addresses.split_whitespace() {
                let found = match address.parse() {
                    Ok(IpAddr::V4(v4)) => Some(is_private(RecordType::A, &v4.octets())),
                    Ok(IpAddr::V6(v6)) => Some(is_private(RecordType::AAAA, &v6.octets())),
                    Err(_) => None,
                };
                assert_eq!(found, Some(expected), "{address}");
            }
        }
    }
}
