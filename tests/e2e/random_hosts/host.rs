//! The dimensions of a host, and what follows from them for each client.
//!
//! The dimensions are independent. One is left unrolled only where the kernel or a server could
//! not have it beside the others, or where the manual makes no promise.

use rootsentry_lab::Peer;

use super::addresses::*;
use super::dice::Dice;

#[derive(Clone, Copy, PartialEq)]
pub enum Device {
    Veth,
    /// With a veth for a port.
    Bridge,
    /// On a veth.
    Macvlan,
    Tun,
    Tap,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Gateway {
    Plain,
    /// It sends from its own MAC address and receives at another, as with VRRP.
    Virtual,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Filter,
    CachingFilter,
    Serve,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Home {
    Host,
    /// At the end of a veth, and reached by DNAT.
    Container,
    /// With an address of its own on the clients' link.
    MacvlanContainer,
}

pub struct Server {
    /// `None` for our own resolver.
    pub peer: Option<Peer>,
    pub home: Home,
    pub port: u16,
    pub is_wildcard: bool,
    pub trusts_spare_key: bool,
    pub has_other_answers: bool,
    pub has_own_sentinel: bool,
    pub rotates: bool,
    /// The longest reply that it sends over UDP.
    pub udp_size: u16,
}

/// Where an offload is set.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Clients,
    Wire,
    /// A macvlan has the offloads of its parent, but a bridge has its own.
    Bridge,
}

pub struct Host {
    pub role: Role,
    pub device: Device,
    pub queues: u32,
    /// The CPUs that RPS hands packets to, as a mask over the clients' and the servers'.
    pub steering: Option<u8>,
    pub offloads: Vec<(End, &'static str)>,
    pub mtu: u32,
    pub idle_port: Option<Device>,
    pub port_comes_late: bool,
    pub attaches_to_port: bool,
    /// As on a host with Docker. NAT then comes before the bridge's own hooks.
    pub bridge_has_netfilter: bool,
    pub gateway: Option<Gateway>,
    pub extra_address: Option<Address>,
    /// The one that clients ask.
    pub port: u16,
    pub servers: Vec<Server>,
    /// Whether our daemon does. A filter has the keys of one of the servers.
    pub trusts_spare_key: bool,
    /// The client whose queries for the primary address NAT leads elsewhere.
    pub translated: Option<Address>,
    /// A NAT rule that concerns no DNS query.
    pub idle_nat: Option<&'static str>,
    pub dropped: Option<Address>,
    /// A client, and its route's MTU.
    pub narrow: Option<(Address, u32)>,
    /// A client whose replies leave by another link.
    pub detoured: Option<Address>,
    pub default_ttl: Option<u8>,
    pub short_lived: Option<Address>,
    pub marked: Vec<Address>,
    pub vouched: Option<Address>,
    pub flags: Vec<&'static str>,
}

impl Host {
    pub fn roll(dice: &Dice) -> Self {
        use Device::{Bridge, Macvlan, Tap, Tun, Veth};
        let role =
            dice.pick("role", &[(25, Role::Filter), (45, Role::CachingFilter), (30, Role::Serve)]);
        let device =
            dice.pick("device", &[(32, Veth), (34, Bridge), (12, Macvlan), (14, Tun), (8, Tap)]);
        let gateways = [(35, None), (25, Some(Gateway::Plain)), (40, Some(Gateway::Virtual))];
        let gateway = dice.pick("gateway", &gateways[..if device == Tun { 2 } else { 3 }]);
        let port = dice.pick("port", &[(90, 53), (10, 5300)]);
        let servers = roll_servers(dice, role, device, port);

        let is_for_second = role != Role::Serve
            && servers.get(1).is_some_and(|second| second.home != Home::MacvlanContainer)
            && dice.chance("keys-of-second", 40);

        let clients = clients(gateway);
        // The first client is a bystander, whom nothing singles out.
        let someone = |name, percent| dice.maybe(name, percent, &clients[1..]);
        let needs_nat =
            servers.get(1).is_some_and(|it| it.home == Home::Container || it.port != port);
        let translated = match needs_nat {
            true => dice.stream("translated").choice(&clients[1..]).copied(),
            false => someone("nat", 45),
        };
        let route_mtu = dice.stream("route-mtu").choice([576, 1000, 1000, 1279, 1280]).unwrap();
        let idle_rules = ["tcp dport 8080 redirect to 80", "udp dport 5000 dnat ip to 10.0.9.9"];
        let (is_bridge, is_veth) = (device == Bridge, !matches!(device, Tun | Tap));
        // A bridge would see such queries only at their new port, and the manual warns of that.
        let hides_queries = role != Role::Serve && servers.iter().any(|it| it.port != port);
        let mut host = Self {
            role,
            device,
            queues: if is_veth { dice.pick("queues", &[(5, 1), (3, 2), (2, 4)]) } else { 1 },
            steering: dice.maybe("rps", 35, &[0b10, 0b11]),
            offloads: roll_offloads(dice, device),
            mtu: dice.pick("mtu", &[(76, 1500), (10, 1280), (8, 9000), (6, 1000)]),
            idle_port: is_bridge.then(|| dice.maybe("idle-port", 35, &[Veth, Tap])).flatten(),
            port_comes_late: is_bridge && dice.chance("late-port", 30),
            attaches_to_port: is_bridge && dice.chance("on-port", 15),
            bridge_has_netfilter: is_bridge && !hides_queries && dice.chance("br-netfilter", 40),
            gateway,
            extra_address: dice.maybe("extra-address", 40, &[THIRD, ANYCAST]),
            port,
            trusts_spare_key: servers[usize::from(is_for_second)].trusts_spare_key,
            servers,
            translated,
            idle_nat: dice.maybe("idle-nat", 30, &idle_rules),
            dropped: someone("drop", 12),
            narrow: someone("narrow-route", 35).map(|client| (client, route_mtu)),
            // The filter does not promise a verdict to such a client.
            detoured: (role == Role::Serve).then(|| someone("detour", 20)).flatten(),
            default_ttl: dice.maybe("default-ttl", 25, &[32, 128, 255]),
            short_lived: someone("route-ttl", 20),
            marked: match dice.chance("dscp-for-all", 15) {
                true => clients.clone(),
                false => someone("dscp", 20).into_iter().collect(),
            },
            vouched: None,
            flags: roll_flags(dice, role),
        };
        // To vouch for a client is to promise that no rule is meant for it.
        if role == Role::Serve && !host.marked.contains(&clients[0]) && dice.chance("vouch", 35) {
            host.vouched = Some(clients[0]);
        }
        host
    }

    pub fn families(&self) -> &'static [Family] {
        if self.mtu < 1280 { &[Family::V4] } else { &[Family::V4, Family::V6] }
    }

    pub fn clients(&self) -> Vec<Address> {
        clients(self.gateway)
    }

    pub fn own_addresses(&self) -> Vec<Address> {
        [PRIMARY, SECONDARY].into_iter().chain(self.extra_address).collect()
    }

    /// The interface that has them.
    pub fn upper(&self) -> &'static str {
        match self.device {
            Device::Bridge => "br0",
            Device::Macvlan => "mv0",
            _ => "wire0",
        }
    }

    /// The interface that we attach to.
    pub fn interface(&self) -> &'static str {
        if self.attaches_to_port { "wire0" } else { self.upper() }
    }

    /// Every client asks the primary address, and some client each of the others.
    pub fn flows(&self, dice: &Dice) -> Vec<Flow> {
        let (clients, mut random) = (self.clients(), dice.stream("flows"));
        let has_macvlan = self.servers.iter().any(|it| it.home == Home::MacvlanContainer);
        let others = self.own_addresses().split_off(1).into_iter();
        let others = others.chain(has_macvlan.then_some(MACVLAN_CONTAINER));
        let pairs = clients.iter().map(|&client| (client, PRIMARY));
        let pairs = pairs.chain(others.map(|server| (*random.choice(&clients).unwrap(), server)));
        let of_pair = |(client, server)| {
            self.families().iter().map(move |&family| Flow { client, server, family })
        };
        pairs.flat_map(of_pair).collect()
    }

    /// Which server is meant to have the clients' port at `address`.
    pub fn owner(&self, address: Address) -> usize {
        let is_seconds = self.servers.get(1).is_some_and(|second| match second.home {
            Home::Host => address == SECONDARY && second.port == self.port,
            Home::Container => false,
            Home::MacvlanContainer => address == MACVLAN_CONTAINER,
        });
        is_seconds.into()
    }

    /// The server that NAT leads the translated client to.
    pub fn nat_target(&self) -> usize {
        self.servers.get(1).is_some_and(|second| second.home != Home::MacvlanContainer).into()
    }

    pub fn is_translated(&self, flow: Flow) -> bool {
        self.translated == Some(flow.client) && flow.server == PRIMARY
    }

    pub fn responder(&self, flow: Flow) -> usize {
        if self.is_translated(flow) { self.nat_target() } else { self.owner(flow.server) }
    }

    pub fn is_dropped(&self, flow: Flow) -> bool {
        self.dropped == Some(flow.client) && flow.server != MACVLAN_CONTAINER
    }

    /// Whether the flow's packets pass the interface that we attach to.
    pub fn passes_us(&self, flow: Flow) -> bool {
        flow.server != MACVLAN_CONTAINER || self.device != Device::Macvlan
    }

    fn translates_before_us(&self) -> bool {
        self.bridge_has_netfilter && !self.attaches_to_port && self.translated.is_some()
    }

    /// A reason, which the manual gives, why the flow may miss the fastest path.
    pub fn obstacle(&self, flow: Flow, chosen_server: usize) -> Option<&'static str> {
        let is_set = |offload| self.offloads.contains(&(End::Clients, offload));
        let is_native_veth = self.device == Device::Veth || self.attaches_to_port;
        let is_narrow = |(client, mtu)| client == flow.client && mtu < 1280;
        let target = &self.servers[self.nat_target()];
        let has_local_dnat =
            self.translated.is_some() && target.home == Home::Host && target.port == self.port;
        let hides_dnat =
            self.role == Role::CachingFilter && self.servers[chosen_server].is_wildcard;
        let obstacles = [
            (has_local_dnat && hides_dnat && flow.server != SECONDARY, "DNAT to a wildcard socket"),
            (self.is_translated(flow) || self.servers[chosen_server].home != Home::Host, "NAT"),
            (self.translates_before_us(), "NAT before the bridge's hooks"),
            (self.device == Device::Tun, "no Ethernet header"),
            (self.mtu < 1280, "a narrow link"),
            (flow.family == Family::V4 && self.narrow.is_some_and(is_narrow), "a narrow route"),
            (self.detoured == Some(flow.client), "a route by another link"),
            (is_native_veth && !is_set("gro on"), "a veth peer without GRO"),
            (self.device == Device::Tap && !is_set("tx off"), "unfinished checksums"),
        ];
        obstacles.into_iter().find_map(|(stands, obstacle)| stands.then_some(obstacle))
    }
}

fn clients(gateway: Option<Gateway>) -> Vec<Address> {
    NEAR_CLIENTS.into_iter().chain(gateway.into_iter().flat_map(|_| FAR_CLIENTS)).collect()
}

fn roll_offloads(dice: &Dice, device: Device) -> Vec<(End, &'static str)> {
    const CHANGES: [(&str, u32); 8] = [
        ("tx off", 35),
        ("rx off", 20),
        ("sg off", 10),
        ("tso off", 15),
        ("gso off", 10),
        ("tx-udp-segmentation off", 10),
        ("rx-gro-list on", 15),
        ("rx-udp-gro-forwarding on", 15),
    ];
    let mut ends = vec![(End::Clients, "clients"), (End::Wire, "wire")];
    ends.extend((device == Device::Bridge).then_some((End::Bridge, "bridge")));
    let mut offloads = Vec::new();
    for (end, name) in ends {
        // A veth's peer needs GRO to take what XDP sends, so there it is the plain choice.
        let has_gro = dice.chance(&format!("{name}.gro"), 20) != (end == End::Clients);
        offloads.push((end, if has_gro { "gro on" } else { "gro off" }));
        for (change, percent) in CHANGES {
            let feature = change.split(' ').next().unwrap();
            // Only a veth can switch the checking of checksums.
            let is_fixed = feature == "rx"
                && (end == End::Bridge || matches!(device, Device::Tun | Device::Tap));
            if !is_fixed && dice.chance(&format!("{name}.{feature}"), percent) {
                offloads.push((end, change));
            }
        }
    }
    offloads
}

fn roll_servers(dice: &Dice, role: Role, device: Device, port: u16) -> Vec<Server> {
    let peers = [
        (30, Peer::PowerDns),
        (15, Peer::PowerDns4),
        (25, Peer::Dnsmasq),
        (20, Peer::Unbound),
        (10, Peer::Bind),
    ];
    let roll = |name: &str, is_ours: bool, home, port| {
        let chance = |what: &str, percent| dice.chance(&format!("{name}.{what}"), percent);
        let peer = (!is_ours).then(|| dice.pick(&format!("{name}.peer"), &peers));
        Server {
            peer,
            home,
            port,
            // BIND has a socket for each address, however it is configured.
            is_wildcard: peer != Some(Peer::Bind) && chance("wildcard", 45),
            trusts_spare_key: chance("spare-key", 50),
            has_other_answers: name == "second" && !chance("same-answers", 15),
            has_own_sentinel: matches!(peer, Some(Peer::Unbound | Peer::Bind))
                && chance("sentinel", 40),
            udp_size: if !is_ours && chance("large-udp", 35) { 4096 } else { 1232 },
            rotates: peer == Some(Peer::Unbound) && chance("rotates", 50),
        }
    };
    let is_contained = role != Role::Serve && dice.chance("first.container", 12);
    let home = if is_contained { Home::Container } else { Home::Host };
    let mut first = roll("first", role == Role::Serve, home, port);

    let places = [
        (45, None),
        (30, Some((Home::Host, port))),
        (8, Some((Home::Host, 5353))),
        (8, Some((Home::Container, port))),
        (9, Some((Home::MacvlanContainer, port))),
    ];
    let place = dice.pick("second", &places[..if device == Device::Tun { 4 } else { 5 }]);
    let Some((home, port)) = place else { return vec![first] };
    let mut second = roll("second", false, home, port);
    if (first.home, first.port) == (Home::Host, port) && home == Home::Host {
        // One can have the wildcard beside the other's address, if both set SO_REUSEPORT.
        let can_share =
            [&first, &second].iter().all(|it| it.peer.is_some_and(|it| it != Peer::Dnsmasq));
        second.is_wildcard &= can_share;
        first.is_wildcard &= can_share && !second.is_wildcard;
    }
    vec![first, second]
}

fn roll_flags(dice: &Dice, role: Role) -> Vec<&'static str> {
    let flags = [
        ("--tc-hook clsact", 30, true),
        ("--workers 1", 20, true),
        ("--rewrite kernel", 40, role != Role::Serve),
        ("--client-entries 1024", 30, role != Role::Filter),
        ("--kernel-cache-entries 1024", 30, role != Role::Filter),
        ("--no-kernel-cache", 15, role == Role::Serve),
    ];
    let name = |flag: &'static str| flag[2..].split(' ').next().unwrap();
    let rolled =
        flags.into_iter().filter(|&(flag, percent, fits)| fits && dice.chance(name(flag), percent));
    rolled.map(|(flag, ..)| flag).collect()
}
