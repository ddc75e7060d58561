//! The guest's devices. Every card is a tap on one bridge in the client's namespace, which also
//! routes to the authorities in the server's. The guest's addresses are on one device at a time.
//!
//! The host's kernel may have no VLANs or WireGuard. So their far ends are in a namespace of the
//! guest, `router`, which has a card of its own.

use rootsentry_lab::{Lab, SERVERS};

use crate::guest::{Guest, wait_until};

const VIRTIO_QUEUES: u32 = 4;

/// Each card's name, on both sides, and its QEMU model and queues.
const CARDS: [(&str, &str, u32); 6] = [
    ("virtio0", "virtio-net-pci", VIRTIO_QUEUES),
    // The driver starts with a queue a CPU, and opens more when XDP is attached.
    ("virtio1", "virtio-net-pci", 8),
    ("intel0", "e1000e", 1),
    ("member0", "virtio-net-pci", 1),
    ("member1", "virtio-net-pci", 1),
    ("router0", "virtio-net-pci", 1),
];

/// Addresses are usable at once, with no duplicate address detection.
const NO_DAD: &str = "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad";

fn mac_address(card: usize) -> String {
    format!("02:00:00:00:01:{card:02}")
}

/// Sets up the host's side, and returns QEMU's arguments for the cards.
pub fn wire(lab: &Lab) -> String {
    lab.server.shell(
        "ip address flush dev eth0 scope global
         ip address add 198.51.100.253/30 dev eth0
         ip route add 192.0.2.0/24 via 198.51.100.254",
    );
    lab.client.shell(&format!(
        "{NO_DAD}
         echo 1 > /proc/sys/net/ipv4/ip_forward
         ip address flush dev eth0 scope global
         ip address add 198.51.100.254/30 dev eth0
         ip route add 198.51.100.0/24 via 198.51.100.253
         ip link add bridge0 address 02:00:00:00:00:02 up type bridge mcast_snooping 0
         ip address add 192.0.2.1/24 dev bridge0
         ip address add 2001:db8::1/64 dev bridge0 nodad"
    ));
    let mut arguments = String::new();
    for (index, (name, model, queues)) in CARDS.into_iter().enumerate() {
        let (tap_flag, card_flags) =
            if queues > 1 { ("multi_queue", ",mq=on,vectors=18") } else { ("", "") };
        lab.client.shell(&format!(
            "ip tuntap add {name} mode tap {tap_flag}; ip link set {name} master bridge0 up"
        ));
        arguments += &format!(
            " -netdev tap,id={name},ifname={name},queues={queues},script=no,downscript=no \
              -device {model},netdev={name},romfile=,mac={}{card_flags}",
            mac_address(index)
        );
    }
    arguments
}

/// Makes all of the guest's devices, and leaves them without the server's addresses.
pub fn make_devices(guest: &Guest) {
    let rename = |(index, (name, ..)): (usize, &(&str, &str, u32))| {
        format!(
            "card=$(grep -l {} /sys/class/net/*/address); card=${{card%/address}}
             ip link set ${{card##*/}} name {name}\n",
            mac_address(index)
        )
    };
    let renames: String = CARDS.iter().enumerate().map(rename).collect();
    let cpus = guest.machine.cpus;
    guest.shell(&format!(
        "{NO_DAD}
         echo 1 > /proc/sys/net/ipv4/ip_nonlocal_bind
         echo 1 > /proc/sys/net/ipv6/ip_nonlocal_bind
         echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore
         modprobe -C /dev/null -d $kernel -a virtio_net e1000e
         {renames}
         ethtool -L virtio0 combined {cpus}
         umask 077
         wg genkey | tee near.key | wg pubkey > near.public
         wg genkey | tee far.key | wg pubkey > far.public

         ip -batch - <<END
             link set lo up
             link set virtio0 up
             link set virtio1 up
             link set intel0 up
             address add 203.0.113.53/24 dev virtio0
             link add bond1 type bond mode active-backup miimon 100
             link set member0 master bond1
             link set member1 master bond1
             link set bond1 up
             link add vlan0 link virtio0 up type vlan id 53
             link add wg0 up type wireguard
END
         wg set wg0 listen-port 51820 private-key near.key peer $(cat far.public) \
             allowed-ips 0.0.0.0/0,::/0 endpoint 203.0.113.2:51820

         touch /run/router
         unshare --net=/run/router sh -ec '{NO_DAD}
             echo 1 > /proc/sys/net/ipv4/ip_forward
             echo 1 > /proc/sys/net/ipv6/conf/all/forwarding'
         ip link set router0 netns /run/router
         {IN_ROUTER} ip -batch - <<END
             link set router0 up
             address add 192.0.2.2/24 dev router0
             address add 2001:db8::2/64 dev router0
             address add 203.0.113.2/24 dev router0
             route add default via 192.0.2.1
             link add vlan0 link router0 up type vlan id 53
             address add 192.0.2.3/32 dev vlan0
             address add 2001:db8::3/128 dev vlan0
             link add wg0 up type wireguard
END
         {IN_ROUTER} wg set wg0 listen-port 51820 private-key far.key peer $(cat near.public) \
             allowed-ips 192.0.2.53/32,2001:db8::53/128 endpoint 203.0.113.53:51820"
    ));
}

const IN_ROUTER: &str = "nsenter --net=/run/router";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Virtio,
    SpareQueues,
    E1000e,
    Bond,
    Vlan,
    WireGuard,
}

impl Device {
    pub const ALL: [Self; 6] =
        [Self::Virtio, Self::SpareQueues, Self::E1000e, Self::Bond, Self::Vlan, Self::WireGuard];

    pub fn interface(self) -> &'static str {
        match self {
            Self::Virtio => "virtio0",
            Self::SpareQueues => "virtio1",
            Self::E1000e => "intel0",
            Self::Bond => "bond1",
            Self::Vlan => "vlan0",
            Self::WireGuard => "wg0",
        }
    }

    /// Moves the server's addresses here, so that all DNS traffic crosses this device.
    pub fn select(self, guest: &Guest) {
        let name = self.interface();
        let is_routed = matches!(self, Self::Vlan | Self::WireGuard);
        let (gateway, length_v4, length_v6) = if is_routed { (3, 32, 128) } else { (1, 24, 64) };
        guest.shell(&format!(
            "ip -batch - <<END
                 address flush to 192.0.2.53
                 address flush to 2001:db8::53
                 address add 192.0.2.53/{length_v4} dev {name}
                 address add 2001:db8::53/{length_v6} dev {name} nodad
                 route replace default via 192.0.2.{gateway} dev {name} onlink
                 route replace ::/0 via 2001:db8::{gateway} dev {name} onlink
END"
        ));
        let [via_v4, via_v6] =
            if is_routed { ["via 192.0.2.2", "via 2001:db8::2"] } else { [""; 2] };
        if is_routed {
            guest.shell(&format!(
                "{IN_ROUTER} ip route replace 192.0.2.53 dev {name}
                 {IN_ROUTER} ip route replace 2001:db8::53 dev {name}
                 {IN_ROUTER} ip neighbour flush dev {name}"
            ));
        }
        guest.lab.client.shell(&format!(
            "ip route replace 192.0.2.53 {via_v4} dev bridge0
             ip route replace 2001:db8::53 {via_v6} dev bridge0
             ip neighbour flush dev bridge0"
        ));
        wait_until_reachable(guest);
    }
}

fn wait_until_reachable(guest: &Guest) {
    for (from, to) in [
        (&guest.lab.client, SERVERS[0]),
        (&guest.lab.client, SERVERS[1]),
        (&guest.lab.server, SERVERS[0]),
    ] {
        let mut ping = from.command("busybox");
        ping.args(["ping", "-c1", "-W1", &to.to_string()]);
        wait_until(&format!("a ping of {to}"), || ping.output().unwrap().status.success());
    }
}

/// Pulls the cable of the bond's active member, and waits until the other carries the traffic.
pub fn fail_over(guest: &Guest) {
    let active = || guest.shell("cat /sys/class/net/bond1/bonding/active_slave").trim().to_owned();
    let failed = active();
    let spare = if failed == "member0" { "member1" } else { "member0" };
    guest.set_link(spare, true);
    guest.set_link(&failed, false);
    wait_until("the bond to fail over", || active() == spare);
    wait_until_reachable(guest);
}
