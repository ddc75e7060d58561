//! Zones signed by ldns, under a private root that NSD serves.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Ask, Client, Lab, Process, Run};

#[derive(Clone, Debug)]
pub struct Key {
    pub tag: u16,
    /// The records, each as a line of a zone file.
    pub dnskey: String,
    pub ds: String,
    /// The files' path without their extension.
    pub files: PathBuf,
}

impl Key {
    pub fn generate(lab: &Lab, zone: &str, algorithm: &str) -> Self {
        Self::generate_sized(lab, zone, algorithm, 2048)
    }

    /// `bits` matters only for RSA.
    pub fn generate_sized(lab: &Lab, zone: &str, algorithm: &str, bits: u32) -> Self {
        Self::generate_with(lab, zone, algorithm, bits, &["-k"])
    }

    /// A key without the SEP flag. Beside one that has it, it signs all but the key set.
    pub fn generate_zone_signing(lab: &Lab, zone: &str, algorithm: &str, bits: u32) -> Self {
        Self::generate_with(lab, zone, algorithm, bits, &[])
    }

    fn generate_with(lab: &Lab, zone: &str, algorithm: &str, bits: u32, options: &[&str]) -> Self {
        let directory = lab.directory("key");
        let mut keygen = Command::new("ldns-keygen");
        if algorithm.starts_with("RSA") {
            keygen.args(["-b", &bits.to_string()]);
        }
        let name = keygen.args(options).args(["-a", algorithm, zone]).current_dir(&directory).run();
        let files = directory.join(name.trim());
        let public = format!("{}.key", files.display());
        let dnskey = fs::read_to_string(&public).unwrap().split(';').next().unwrap().to_owned();
        Self {
            tag: name.trim().rsplit('+').next().unwrap().parse().unwrap(),
            dnskey: format!("{}\n", dnskey.trim()),
            ds: Command::new("ldns-key2ds").args(["-f", "-n", "-2", &public]).run(),
            files,
        }
    }

    /// The same key with the REVOKE bit, and so with another tag.
    pub fn revoked(&self, lab: &Lab) -> Self {
        let files = lab.directory("key").join("revoked");
        let dnskey = self.dnskey.replace("257 3 ", "385 3 ");
        fs::write(files.with_extension("key"), &dnskey).unwrap();
        fs::copy(format!("{}.private", self.files.display()), files.with_extension("private"))
            .unwrap();
        let ds =
            Command::new("ldns-key2ds").args(["-n", "-2"]).arg(files.with_extension("key")).run();
        let revoked = Self { tag: 0, dnskey, ds, files };
        Self { tag: revoked.ds_fields()[0].parse().unwrap(), ..revoked }
    }

    /// The DS record's four fields.
    pub fn ds_fields(&self) -> Vec<&str> {
        self.ds.split_whitespace().skip_while(|word| *word != "DS").skip(1).collect()
    }

    pub fn dnsmasq_line(&self) -> String {
        format!("trust-anchor=.,{}\n", self.ds_fields().join(","))
    }
}

#[derive(Clone, Debug)]
pub struct Zone {
    pub name: String,
    pub text: String,
    /// The DS records that its parent publishes.
    pub ds: String,
}

impl Zone {
    /// An unsigned zone, whose name server has [`Internet::CHILDREN`] for its address.
    pub fn new(name: &str, records: &str) -> Self {
        let address = if name == "." { Internet::ROOT } else { Internet::CHILDREN };
        let text = format!(
            "$ORIGIN {name}\n$TTL 3600\n@ SOA ns hostmaster 1 3600 600 86400 3600\n\
             @ NS ns\nns A {address}\n{records}\n"
        );
        Self { name: name.into(), text, ds: String::new() }
    }

    /// Signs with every key. `options` go to ldns-signzone.
    pub fn signed(self, lab: &Lab, keys: &[&Key], options: &str) -> Self {
        let file = lab.directory("zone").join("zone");
        fs::write(&file, &self.text).unwrap();
        let text = Command::new("ldns-signzone")
            .args(["-i", "20200101000000", "-e", "20370101000000", "-o", &self.name, "-f", "-"])
            .args(options.split_whitespace())
            .arg(file)
            .args(keys.iter().map(|key| &key.files))
            .run();
        Self { text, ds: keys.iter().map(|key| key.ds.as_str()).collect(), ..self }
    }

    /// Passes each line of a signed zone, split into its fields, through `edit`, which returns
    /// whether to keep it.
    pub fn edited(self, mut edit: impl FnMut(&mut Vec<String>) -> bool) -> Self {
        let lines = self.text.lines().filter_map(|line| {
            let mut fields: Vec<String> = line.split_whitespace().map(String::from).collect();
            (fields.len() > 4 && edit(&mut fields)).then(|| fields.join(" ") + "\n")
        });
        Self { text: lines.collect(), ..self }
    }

    /// The records that its parent needs.
    pub fn delegation(&self) -> String {
        format!("{0} NS ns.{0}\nns.{0} A {1}\n{2}", self.name, Internet::CHILDREN, self.ds)
    }

    /// Starts NSD on `address`.
    pub fn serve(lab: &Lab, address: IpAddr, zones: &[Zone]) -> Process {
        Self::serve_from(lab, &lab.directory("nsd"), address, zones, "control-enable: no")
    }

    /// Starts NSD with its files in `directory`, and `control` as its `remote-control` section.
    pub fn serve_from(
        lab: &Lab,
        directory: &Path,
        address: IpAddr,
        zones: &[Zone],
        control: &str,
    ) -> Process {
        let mut config = format!(
            "server:\n ip-address: {address}\n username: \"\"\n zonesdir: {0}\n database: \"\"\n \
             pidfile: \"\"\n xfrdfile: \"\"\n zonelistfile: zones\n xfrdir: {0}\n rrl-ratelimit: 0\n \
             rrl-whitelist-ratelimit: 0\nremote-control:\n {control}\n",
            directory.display()
        );
        for (number, zone) in zones.iter().enumerate() {
            fs::write(directory.join(format!("{number}.zone")), &zone.text).unwrap();
            config += &format!("zone:\n name: \"{}\"\n zonefile: {number}.zone\n", zone.name);
        }
        fs::write(directory.join("nsd.conf"), config).unwrap();
        lab.add_address(address);
        let mut nsd =
            lab.spawn(lab.server.command("nsd").args(["-d", "-c", "nsd.conf"]), directory);
        let client = Client::new(&lab.server, (address, 53));
        nsd.wait_until("NSD to answer", || client.is_answered(&Ask::new(".").qtype(6)));
        nsd
    }
}

/// A signed root and its children.
pub struct Internet {
    pub root_key: Key,
    pub hints: PathBuf,
    /// Holds the root key's DS record.
    pub anchors: PathBuf,
    delegations: String,
    root_server: Option<Process>,
    _children_server: Process,
}

impl Internet {
    pub const ROOT: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));
    pub const CHILDREN: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2));
    pub const ALGORITHM: &str = "ECDSAP256SHA256";

    /// Has `signed.` and `unsigned.`. Names under `signed.` have addresses, but for those under
    /// `nxdomain`, `nodata` and `bogus`; those under `alias` and `leaves` are CNAMEs, to a signed
    /// and to an unsigned name.
    pub fn standard(lab: &Lab) -> Self {
        Self::new(lab, &Self::standard_zones(lab), "")
    }

    pub fn standard_zones(lab: &Lab) -> Vec<Zone> {
        const ADDRESSES: &str = "* A 203.0.113.1\n* AAAA 2001:db8:1::1\n";
        let records = format!(
            "{ADDRESSES}nxdomain TXT here\n*.nodata TXT here\n*.bogus A 203.0.113.66\n\
             bogus A 203.0.113.66\n*.alias CNAME target\n*.leaves CNAME target.unsigned.\n\
             target A 203.0.113.2\nto-sentinel CNAME root-key-sentinel-is-ta-00000\n"
        );
        let key = Key::generate(lab, "signed.", Self::ALGORITHM);
        let mut signed = Zone::new("signed.", &records).signed(lab, &[&key], "");
        signed.text = signed.text.replace("203.0.113.66", "203.0.113.67");
        vec![signed, Zone::new("unsigned.", ADDRESSES)]
    }

    /// Delegates each top-level zone from a new root, which also gets `root_records`.
    pub fn new(lab: &Lab, zones: &[Zone], root_records: &str) -> Self {
        let top_level = zones.iter().filter(|zone| zone.name.matches('.').count() == 1);
        let root_key = Key::generate(lab, ".", Self::ALGORITHM);
        let mut internet = Self {
            hints: lab.write("root.hints", format!(". 3600 NS ns.\nns. 3600 A {}\n", Self::ROOT)),
            anchors: lab.write("root.ds", &root_key.ds),
            delegations: top_level.map(Zone::delegation).collect::<String>() + root_records,
            root_server: None,
            _children_server: Zone::serve(lab, Self::CHILDREN, zones),
            root_key: root_key.clone(),
        };
        internet.serve_root(lab, internet.root("").signed(lab, &[&root_key], ""));
        internet
    }

    /// The unsigned root zone, with `records` added.
    pub fn root(&self, records: &str) -> Zone {
        Zone::new(".", &format!("{}{records}", self.delegations))
    }

    pub fn serve_root(&mut self, lab: &Lab, root: Zone) {
        self.stop_root();
        self.root_server = Some(Zone::serve(lab, Self::ROOT, &[root]));
    }

    /// Serves a root that `signers` sign, and that has the `others` in its key set too.
    pub fn roll(&mut self, lab: &Lab, signers: &[&Key], others: &[&Key]) {
        let published: String =
            signers.iter().chain(others).map(|key| key.dnskey.as_str()).collect();
        self.serve_root(lab, self.root(&published).signed(lab, signers, ""));
    }

    pub fn stop_root(&mut self) {
        self.root_server = None;
    }
}
