//! Writes anchors for other validators.

use std::fmt;
use std::str::FromStr;

use data_encoding::{BASE64, HEXUPPER};
use jiff::Timestamp;

use crate::tracker::HOLD_DOWN;
use crate::{Anchor, AnchorSet, Dnskey, Ds, Material, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// DNSKEY records where the key is known, else DS.
    Zone,
    Ds,
    Unbound,
    Bind,
    Knot,
    Dnsmasq,
    Systemd,
    PdnsLua,
    PdnsYaml,
    Xml,
}

/// The first name of each is the one that is shown.
const NAMES: [(Format, &[&str]); 10] = [
    (Format::Zone, &["zone", "dnskey"]),
    (Format::Ds, &["ds"]),
    (Format::Unbound, &["unbound"]),
    (Format::Bind, &["bind"]),
    (Format::Knot, &["knot"]),
    (Format::Dnsmasq, &["dnsmasq"]),
    (Format::Systemd, &["systemd"]),
    (Format::PdnsLua, &["pdns-lua", "pdns", "lua"]),
    (Format::PdnsYaml, &["pdns-yaml", "yaml"]),
    (Format::Xml, &["xml", "iana"]),
];

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES
            .iter()
            .find(|(_, names)| names.iter().any(|name| name.eq_ignore_ascii_case(text)));
        found.map(|(format, _)| *format).ok_or_else(|| {
            format!("the formats are {}", NAMES.map(|(_, names)| names[0]).join(", "))
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES[*self as usize].1[0])
    }
}

impl Format {
    /// Marks a file as ours, and so as safe to write over.
    pub const MARK: &str = "Trust anchors written by rootsentry.";

    /// Whether the format can hold `anchor` without making it look trusted when it is not.
    pub fn holds(self, anchor: &Anchor) -> bool {
        let has_state =
            anchor.state != State::Expired && matches!(anchor.material, Material::Key(_));
        anchor.is_trusted() || has_state && matches!(self, Self::Unbound | Self::Knot)
    }

    pub fn write(self, set: &AnchorSet) -> Result<String, String> {
        let anchors: Vec<&Anchor> =
            set.anchors().iter().filter(|anchor| self.holds(anchor)).collect();
        // Most validators take a file with no key as leave to stop validating.
        let first = anchors.iter().find(|anchor| anchor.is_trusted()).ok_or("no key is trusted")?;
        let zone = first.zone.to_ascii();
        if matches!(self, Self::Unbound | Self::Knot | Self::Xml)
            && anchors.iter().any(|other| other.zone != first.zone)
        {
            return Err(format!(
                "a file in the {self} format holds one zone only; use `zone` or `ds`"
            ));
        }
        let mark = Self::MARK;
        let body: String = anchors.iter().map(|anchor| self.entry(anchor) + "\n").collect();
        Ok(match self {
            Self::Zone | Self::Ds | Self::Knot | Self::Systemd => format!("; {mark}\n{body}"),
            Self::Unbound => format!("; {mark}\n;;id: {zone} 1\n{body}"),
            Self::Bind => format!("# {mark}\ntrust-anchors {{\n{body}}};\n"),
            Self::Dnsmasq => format!("# {mark}\n{body}"),
            // PowerDNS Recursor would keep its built-in root keys beside these.
            Self::PdnsLua => format!(
                "-- {mark}\n{}{body}",
                per_zone(&anchors, |zone, _| format!("clearTA('{zone}')\n"))
            ),
            Self::PdnsYaml => {
                let zones = per_zone(&anchors, |zone, own| {
                    let records: String =
                        own.iter().map(|anchor| self.entry(anchor) + "\n").collect();
                    format!("    - name: '{zone}'\n      dsrecords:\n{records}")
                });
                format!("# {mark}\ndnssec:\n  trustanchors:\n{zones}")
            }
            Self::Xml => format!(
                "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<!-- {mark} -->\n\
                 <TrustAnchor id=\"rootsentry\" source=\"rootsentry\">\n  <Zone>{zone}</Zone>\n{body}</TrustAnchor>\n"
            ),
        })
    }

    fn entry(self, anchor: &Anchor) -> String {
        let (zone, ds, material) = (anchor.zone.to_ascii(), anchor.ds(), &anchor.material);
        let (Ds { key_tag, algorithm, digest_type, .. }, digest) =
            (&ds, HEXUPPER.encode(&ds.digest));
        match (self, material) {
            (Self::Unbound, Material::Key(_)) => {
                format!("{zone} 86400 IN {material} {}", unbound_state(anchor))
            }
            (Self::Zone | Self::Systemd | Self::Unbound, _) => format!("{zone} IN {material}"),
            (Self::Ds, _) => format!("{zone} IN DS {ds}"),
            (Self::Knot, _) => {
                let hidden = if anchor.is_trusted() { "" } else { "; " };
                let timer = anchor
                    .hold_down_until
                    .map_or(String::new(), |until| until.as_second().to_string());
                format!(
                    "{hidden}{zone} 86400 IN {material} ; {:?}:{timer} ; KeyTag:{key_tag}",
                    anchor.state
                )
            }
            (Self::Bind, Material::Key(Dnskey { flags, public_key, .. })) => {
                format!(
                    "    \"{zone}\" initial-key {flags} 3 {algorithm} \"{}\";",
                    BASE64.encode(public_key)
                )
            }
            (Self::Bind, _) => format!(
                "    \"{zone}\" initial-ds {key_tag} {algorithm} {digest_type} \"{digest}\";"
            ),
            (Self::Dnsmasq, _) => {
                format!("trust-anchor={zone},{key_tag},{algorithm},{digest_type},{digest}")
            }
            (Self::PdnsLua, _) => format!("addTA('{zone}', '{ds}')"),
            (Self::PdnsYaml, _) => format!("        - '{ds}'"),
            // A reader whose clock is behind `since` would not trust the key, so that is left out.
            (Self::Xml, _) => format!(
                "  <KeyDigest id=\"{key_tag}\" validFrom=\"1970-01-01T00:00:00Z\">\n    \
                 <KeyTag>{key_tag}</KeyTag>\n    <Algorithm>{algorithm}</Algorithm>\n    \
                 <DigestType>{digest_type}</DigestType>\n    <Digest>{digest}</Digest>\n  </KeyDigest>"
            ),
        }
    }
}

fn per_zone(anchors: &[&Anchor], write: impl Fn(String, &[&Anchor]) -> String) -> String {
    anchors
        .chunk_by(|a, b| a.zone == b.zone)
        .map(|own| write(own[0].zone.to_ascii(), own))
        .collect()
}

fn unbound_state(anchor: &Anchor) -> String {
    let (number, name) = match anchor.state {
        State::AddPend => (1, "ADDPEND"),
        State::Valid => (2, "VALID"),
        State::Missing => (3, "MISSING"),
        State::Revoked => (4, "REVOKED"),
        State::Removed | State::Expired => (5, "REMOVED"),
    };
    // Unbound counts its hold-down from the last change. From zero, it would be over at once.
    let unknown = if anchor.state == State::AddPend { i32::MAX.into() } else { 0 };
    let since = anchor.hold_down_until.map(|until| until - HOLD_DOWN).or(anchor.since);
    let since = since.map_or(unknown, Timestamp::as_second);
    format!(
        ";{{id = {}}} ;;state={number} [ {name} ] ;;count=0 ;;lastchange={since}",
        anchor.key_tag()
    )
}
