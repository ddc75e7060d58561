//! The private root that all hosts share, and two resolvers for their validators to forward to.

use std::net::{IpAddr, Ipv4Addr};

use rootsentry_lab::{Internet, Key, Lab, Peer, RunningPeer, Wiring, Zone};

/// The tag of a made-up root key, which some servers trust beside the real one.
pub const SPARE_TAG: u16 = 4242;
/// It has four addresses, and other ones for a server with other answers.
pub const POPULAR: &str = "popular.unsigned.";

pub struct Upstream {
    _resolvers: [RunningPeer; 2],
    pub internet: Internet,
    pub lab: Lab,
}

impl Upstream {
    /// In both zones, names under `medium`, `large` and `huge` have so many addresses that a reply
    /// takes about 600, 1,150 and 1,700 bytes.
    pub fn start() -> Self {
        let lab = Lab::new(Wiring::default());
        let addresses = |name: &str, first: u8, count: u8| -> String {
            (first..first + count).map(|host| format!("{name} A 203.0.113.{host}\n")).collect()
        };
        let records = [
            "* A 203.0.113.1\n* AAAA 2001:db8:ffff::1\nnxdomain TXT here\n*.nodata TXT here\n\
             *.bogus A 203.0.113.200\n*.alias CNAME target\n*.leaves CNAME target.unsigned.\n\
             target A 203.0.113.2\n"
                .into(),
            addresses("popular", 1, 4),
            addresses("*.medium", 1, 33),
            addresses("*.large", 1, 68),
            addresses("*.huge", 1, 102),
        ]
        .concat();
        let key = Key::generate(&lab, "signed.", Internet::ALGORITHM);
        let mut signed = Zone::new("signed.", &records).signed(&lab, &[&key], "");
        signed.text = signed.text.replace("203.0.113.200", "203.0.113.201");
        let other_records = addresses("popular", 101, 4) + "* A 0.0.0.0\n* AAAA ::\n";
        let internet = Internet::new(&lab, &[signed, Zone::new("unsigned.", &records)], "");

        let other_zone = lab.write("other.zone", Zone::new("unsigned.", &other_records).text);
        let other = format!(
            "auth-zone:\nname: unsigned.\nzonefile: {}\nfor-downstream: no",
            other_zone.display()
        );
        let resolvers = [(false, ""), (true, other.as_str())].map(|(is_other, settings)| {
            let setup = Peer::Unbound.setup(&lab, &internet).at(Self::resolver(is_other));
            setup
                .trusting(&[])
                .with("rrset-roundrobin: no\nincoming-num-tcp: 100")
                .with(settings)
                .start()
        });
        Self { _resolvers: resolvers, internet, lab }
    }

    pub fn resolver(has_other_answers: bool) -> IpAddr {
        Ipv4Addr::new(198, 51, 100, 53 + u8::from(has_other_answers)).into()
    }

    /// The four fields of each DS record that a server trusts.
    pub fn anchors(&self, trusts_spare_key: bool) -> Vec<String> {
        let spare = trusts_spare_key.then(|| format!("{SPARE_TAG} 13 2 {SPARE_TAG:064x}"));
        [self.internet.root_key.ds_fields().join(" ")].into_iter().chain(spare).collect()
    }
}
