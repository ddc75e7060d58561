//! What stands in the way of attaching to an interface, and what will be slower than it could be.
//! The daemon and `rootsentry check` say it in the same words.

use xdp::nic::XdpAct;

use crate::error::Error;
use crate::link::{Framing, Link};
use crate::veth::PrivateVeth;
use crate::{Config, TcHook, ethtool, tc, xsk};

/// With its headers and XDP's own room, a longer frame does not fit a page.
const MAX_NATIVE_MTU: u32 = 3500;

/// Looks only, and is cheap.
pub(crate) fn check(link: &Link, is_serving: bool, hook: Option<TcHook>) -> Result<(), Error> {
    let owner = match link.framing {
        // With no XDP hook of its own to hold, another filter shows by its private veth's.
        Framing::RawIp => {
            Link::find(&PrivateVeth::names(link)[1]).ok().and_then(|end| end.xdp_program)
        }
        _ => link.xdp_program,
    };
    let refusal = |cause: String, remedy| Error::System {
        action: format!("serve on {} through XDP", link.name),
        cause,
        remedy,
    };
    match owner {
        Some(id) => Err(Error::InterfaceBusy { interface: link.name.clone(), id }),
        None if is_serving && link.framing == Framing::RawIp => {
            Err(refusal("it has no Ethernet header".into(), "leave it out of --interface"))
        }
        None if is_serving && (link.framing == Framing::Loopback || link.is_narrow()) => {
            Err(Error::Unfit(link.name.clone()))
        }
        None => tc::choose(link, tc::sides(is_serving), hook).map(drop),
    }
}

/// The fallbacks that can be told without attaching.
pub(crate) fn foresee(link: &Link, is_serving: bool, config: &Config) -> Vec<String> {
    let generic = must_be_generic(link, is_serving).or_else(|| why_not_native(link));
    let generic = generic.filter(|_| link.framing == Framing::Ethernet);
    let native = (is_serving && generic.is_none()).then(|| {
        [
            (config.kernel_cache > 0 && !link.delivers_xdp_tx()).then(|| no_kernel_cache(link)),
            no_zero_copy(link),
        ]
    });
    let other_hook =
        tc::choose(link, tc::sides(is_serving), config.tc_hook).ok().and_then(|(_, why)| why);
    let generic = generic.map(|cause| generic_mode(link, &cause));
    [generic, other_hook].into_iter().chain(native.into_iter().flatten()).flatten().collect()
}

/// Native XDP would run on the ports, whose frames a socket on `link` cannot take. It would also
/// answer what a standby port must ignore.
pub(crate) fn must_be_generic(link: &Link, is_serving: bool) -> Option<String> {
    (is_serving && link.has_ports).then(|| {
        "its frames arrive on its ports, as a bond's or a bridge's do; \
         for full speed, serve on a NIC that stands alone"
            .into()
    })
}

/// The cause and the remedy, if the interface shows why its driver refuses native XDP.
pub(crate) fn why_not_native(link: &Link) -> Option<String> {
    let nic = Nic {
        name: &link.name,
        driver: &ethtool::driver(link.index).unwrap_or_default(),
        mtu: link.mtu,
        queues: link.queues,
        most_queues: ethtool::most_channels(link.index).unwrap_or(u32::MAX),
        has_lro: ethtool::has_lro(link.index),
        offers_xdp: link.supports(XdpAct::Basic),
    };
    nic.why_not_native()
}

#[derive(Clone, Copy)]
struct Nic<'a> {
    name: &'a str,
    driver: &'a str,
    mtu: u32,
    queues: u32,
    most_queues: u32,
    has_lro: bool,
    offers_xdp: Option<bool>,
}

impl Nic<'_> {
    /// Some drivers have XDP, and stop offering it under settings that leave it no room.
    fn why_not_native(self) -> Option<String> {
        let Self { name, driver, mtu, queues, most_queues, .. } = self;
        let (half, is_withheld) = (most_queues / 2, self.offers_xdp == Some(false));
        let is_large = mtu > MAX_NATIVE_MTU;
        let and_mtu =
            if is_large { format!(", and lower its MTU of {mtu} to 1500") } else { String::new() };
        let too_many = |channels: String| {
            format!(
                "{driver} needs half of its {most_queues} queues for native XDP, and {queues} are \
                 in use; run `ethtool -L {name} {channels}`{and_mtu}"
            )
        };
        let joining = |features: &str| {
            format!(
                "{driver} has no native XDP while the card joins packets; run \
                 `ethtool -K {name} {features}`{and_mtu}"
            )
        };
        match driver {
            "ena" if queues > half && half > 0 => Some(too_many(format!("combined {half}"))),
            "gve" if queues > half && half > 0 => Some(too_many(format!("rx {half} tx {half}"))),
            "gve" if self.has_lro => Some(joining("lro off")),
            "mlx5_core" if self.has_lro || is_withheld => Some(joining("lro off rx-gro-hw off")),
            _ if is_withheld => Some(no_native_driver()),
            _ => is_large
                .then(|| format!("its MTU of {mtu} is too large for native XDP; lower it to 1500")),
        }
    }
}

pub(crate) fn no_native_driver() -> String {
    "its driver has no native XDP; for full speed, use a NIC that has".into()
}

pub(crate) fn generic_mode(link: &Link, cause: &str) -> String {
    format!("{} runs XDP in generic mode, which is slower, because {cause}", link.name)
}

pub(crate) fn sockets_alone(interface: &str, problem: &str) -> String {
    format!("{interface} is served through sockets alone: {problem}")
}

pub(crate) fn no_kernel_cache(link: &Link) -> String {
    format!(
        "the in-kernel cache is off on {}, whose veth peer may drop what XDP sends; \
         switch GRO on while the peer is up, with `ethtool -K PEER gro on` (Linux 6.3 or later)",
        link.name
    )
}

pub(crate) fn behind_nat(link: &Link, has_fast_paths: bool) -> String {
    let effect = if has_fast_paths { "its fast paths are off" } else { "some may get no verdict" };
    format!(
        "br_netfilter lets NAT change queries before {} gets them, so {effect}; name the bridge's \
         ports in its place, or set net.bridge.bridge-nf-call-iptables and -ip6tables to 0",
        link.name
    )
}

pub(crate) fn no_filter_cache(link: &Link) -> Option<String> {
    (link.framing != Framing::Ethernet || link.is_narrow()).then(|| {
        format!(
            "the in-kernel cache is off on {}, since it needs an Ethernet interface with an MTU of \
             1280 or more; the validator answers every query there",
            link.name
        )
    })
}

/// For an interface that got no queues of its own for XDP. With more queues than CPUs, virtio_net
/// takes it that it did, and sends on one that does not exist, which crashes the kernel.
pub(crate) fn unsafe_xdp_tx(link: &Link) -> Option<String> {
    let cpus = aya::util::nr_cpus().unwrap_or(1);
    (link.queues as usize > cpus && ethtool::driver(link.index)? == "virtio_net").then(|| {
        format!(
            "{0} has its in-kernel cache off, because with more queues than CPUs virtio_net would \
             crash the kernel; stop the daemon, and run `ethtool -L {0} combined {cpus}`",
            link.name
        )
    })
}

pub(crate) fn no_zero_copy(link: &Link) -> Option<String> {
    let is_wasted = !xsk::zero_copy_holds(link.mtu) && link.supports(XdpAct::XskZeroCopy)?;
    is_wasted.then(|| {
        format!(
            "{} copies each query, because zero-copy would drop the longest frames that its MTU \
             of {} allows; lower it to 1500",
            link.name, link.mtu
        )
    })
}

/// Why `link` is left alone, if its bridge or bond is among `links` too. The kernel allows XDP on
/// only one of the two.
pub(crate) fn covered<'a>(
    link: &Link,
    mut links: impl Iterator<Item = &'a Link>,
) -> Option<String> {
    let controller = links.find(|other| link.controller == Some(other.index))?;
    let kind = controller.kind.as_ref().map_or("interface".into(), ToString::to_string);
    Some(format!(
        "{} is a port of the {kind} {}, which handles its packets instead; name only one of the two",
        link.name, controller.name
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_withholds_xdp_is_not_blamed_for_a_setting() {
        let (queues, most_queues, offers_xdp) = (8, 8, Some(false));
        let nic = |driver| Nic {
            name: "eth0",
            driver,
            mtu: 1500,
            queues,
            most_queues,
            has_lro: false,
            offers_xdp,
        };
        for (nic, remedy) in [
            (nic("ena"), "run `ethtool -L eth0 combined 4`"),
            (
                Nic { mtu: 9001, offers_xdp: None, ..nic("ena") },
                "combined 4`, and lower its MTU of 9001 to 1500",
            ),
            (nic("gve"), "run `ethtool -L eth0 rx 4 tx 4`"),
            (nic("mlx5_core"), "run `ethtool -K eth0 lro off rx-gro-hw off`"),
            (nic("e1000e"), "use a NIC that has"),
        ] {
            let cause = nic.why_not_native().unwrap();
            assert!(cause.ends_with(remedy), "{cause}");
        }
        assert_eq!(Nic { queues: 4, offers_xdp: Some(true), ..nic("ena") }.why_not_native(), None);
    }
}
