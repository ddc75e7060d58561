//! A measurement's directory: its key, its description, its signed zone and its database.

use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::Name;
use jiff::Timestamp;
use rootsentry_anchors::format::{text, zone_name};
use rootsentry_anchors::store::replace;
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use super::visit::{Names, Rollover, Ticket};
use crate::authority::{Key, SignedZone, Zone};

const VERSION: u32 = 1;
const DESCRIPTION: &str = "site.json";
const KEY: &str = "zone-key.pem";

#[derive(Serialize, Deserialize)]
struct Description {
    version: u32,
    zone: String,
    addresses: Vec<IpAddr>,
}

pub struct Directory {
    path: PathBuf,
    pub zone: Name,
    pub addresses: Vec<IpAddr>,
    key: Key,
}

impl Directory {
    /// Makes the directory, or keeps its key and gives it these addresses. Then signs its zone.
    pub fn init(path: &Path, zone: &Name, addresses: &[IpAddr]) -> Result<Self> {
        let plan = Plan::before(Rollover { current: 0, new: 0 });
        Names::new(Ticket::new(Timestamp::now())?.visit(), zone, plan)
            .context("the zone's name is too long to have test names under it")?;
        ensure!(
            !addresses.iter().any(|address| address.is_unspecified() || address.is_multicast()),
            "browsers cannot connect to that --address; give this server's public one"
        );
        if path.join(DESCRIPTION).exists() {
            let existing = Self::open(path)?.zone;
            ensure!(
                existing == *zone,
                "{} belongs to the zone {existing}; give {zone} a directory of its own with --dir",
                path.display()
            );
        }
        let description =
            Description { version: VERSION, zone: zone.to_ascii(), addresses: addresses.into() };
        let write = || -> Result<()> {
            fs::create_dir_all(path)?;
            if !path.join(KEY).exists() {
                write_new_key(&path.join(KEY))?;
            }
            let description = serde_json::to_string_pretty(&description)? + "\n";
            Ok(replace(&path.join(DESCRIPTION), &description)?)
        };
        write().with_context(|| format!("cannot write to {}; check --dir", path.display()))?;
        let directory = Self::open(path)?;
        directory.save(&directory.sign(Timestamp::now())?)?;
        Ok(directory)
    }

    pub fn open(path: &Path) -> Result<Self> {
        let (description, key) = (path.join(DESCRIPTION), path.join(KEY));
        ensure!(
            description.exists(),
            "{} holds no measurement; run `rootsentry measure init`, or name its directory with --dir",
            path.display()
        );
        let damaged =
            |path: &Path| format!("cannot use {}; restore it from a backup", path.display());
        let Description { version, zone, addresses } =
            serde_json::from_str(&text::read(&description)?)
                .with_context(|| damaged(&description))?;
        ensure!(version <= VERSION, "{} is from a later release; upgrade", description.display());
        let zone =
            zone_name(&zone).map_err(anyhow::Error::msg).with_context(|| damaged(&description))?;
        let read_key = || Key::from_pkcs8(pem::parse(text::read(&key)?)?.contents());
        let key = read_key().with_context(|| damaged(&key))?;
        Ok(Self { path: path.into(), zone, addresses, key })
    }

    pub fn database_in(path: &Path) -> PathBuf {
        path.join("visits.sqlite")
    }

    pub(super) fn database(&self) -> PathBuf {
        Self::database_in(&self.path)
    }

    pub fn zone_file(&self) -> PathBuf {
        self.path.join("signed.zone")
    }

    /// The records that the parent zone needs, as lines of a zone file.
    pub fn delegation(&self) -> Result<String> {
        let (zone, server) = (self.zone.to_ascii(), self.zone.prepend_label("ns")?.to_ascii());
        let glue = self.addresses.iter().map(|address| {
            format!("{server} IN {} {address}\n", if address.is_ipv4() { "A" } else { "AAAA" })
        });
        Ok(format!(
            "{zone} IN NS {server}\n{}{}",
            String::from_iter(glue),
            self.key.ds_line(&self.zone)
        ))
    }

    pub(super) fn sign(&self, now: Timestamp) -> Result<SignedZone> {
        Zone::for_sentinel(&self.zone, &self.addresses)?.sign(&self.key, now)
    }

    pub(super) fn save(&self, zone: &SignedZone) -> Result<()> {
        let file = self.zone_file();
        replace(&file, &zone.to_string())
            .with_context(|| format!("cannot write {}", file.display()))
    }
}

fn write_new_key(path: &Path) -> Result<()> {
    let text = pem::encode(&pem::Pem::new("PRIVATE KEY", Key::generate()?.pkcs8()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    Ok(written.inspect_err(|_| drop(fs::remove_file(path)))?)
}
