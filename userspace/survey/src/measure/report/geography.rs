//! Finds an address's autonomous system and country in MaxMind-format files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use maxminddb::{LookupResult, Reader, WithinOptions};
use serde::Deserialize;
use serde_json::Value;

/// How many of a file's networks are looked at to learn what kind of file it is.
const SAMPLE: usize = 10_000;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    pub(super) as_number: Option<u32>,
    /// The ISO 3166 code.
    pub(super) country: Option<[u8; 2]>,
}

#[derive(Default)]
pub(super) struct Geography {
    files: Vec<File>,
    names: Names,
    pub(super) has_as_numbers: bool,
    pub(super) has_countries: bool,
}

#[derive(Default)]
struct Names {
    systems: HashMap<u32, String>,
    countries: HashMap<[u8; 2], String>,
}

struct File {
    path: PathBuf,
    reader: Reader<Vec<u8>>,
    /// By the record's offset. Decoding costs far more than finding, and networks share records.
    places: HashMap<usize, Place>,
}

/// MaxMind and DB-IP have the first three fields. IPinfo has the rest, and a string for `country`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Record {
    autonomous_system_number: Value,
    autonomous_system_organization: Value,
    country: Value,
    asn: Value,
    as_name: Value,
    name: Value,
    country_code: Value,
    country_name: Value,
}

impl Geography {
    pub(super) fn open(paths: &[PathBuf]) -> Result<Self> {
        let mut geography = Self::default();
        for path in paths {
            geography.add(path).with_context(|| format!("cannot use {}", path.display()))?;
        }
        Ok(geography)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        let reader = Reader::from_source(std::fs::read(path)?).map_err(|_| {
            anyhow!(
                "it is not a whole MaxMind-format database; give an .mmdb file, such as \
                 GeoLite2-ASN.mmdb, unpacked from its archive"
            )
        })?;
        let (mut has_as_numbers, mut has_countries) = (false, false);
        for network in reader.networks(WithinOptions::default())?.take(SAMPLE) {
            let place = self.names.decode(&network?)?;
            has_as_numbers |= place.as_number.is_some();
            has_countries |= place.country.is_some();
        }
        ensure!(
            has_as_numbers || has_countries,
            "it is a {:?} database, with neither AS numbers nor countries; give one that has them",
            reader.metadata().database_type
        );
        self.has_as_numbers |= has_as_numbers;
        self.has_countries |= has_countries;
        self.files.push(File { path: path.into(), reader, places: HashMap::new() });
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Where files differ, the first one wins.
    pub(super) fn locate(&mut self, address: IpAddr) -> Result<Place> {
        let mut place = Place::default();
        for file in &mut self.files {
            let found =
                file.locate(address.to_canonical(), &mut self.names).with_context(|| {
                    format!("cannot read {}; download it again", file.path.display())
                })?;
            place.as_number = place.as_number.or(found.as_number);
            place.country = place.country.or(found.country);
        }
        Ok(place)
    }

    pub(super) fn as_name(&self, as_number: u32) -> Option<String> {
        self.names.systems.get(&as_number).cloned()
    }

    pub(super) fn country_name(&self, code: [u8; 2]) -> Option<String> {
        self.names.countries.get(&code).cloned()
    }
}

impl File {
    fn locate(&mut self, address: IpAddr, names: &mut Names) -> Result<Place> {
        if address.is_ipv6() && self.reader.metadata().ip_version == 4 {
            return Ok(Place::default());
        }
        let found = self.reader.lookup(address)?;
        let Some(offset) = found.offset() else { return Ok(Place::default()) };
        Ok(match self.places.entry(offset) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(names.decode(&found)?),
        })
    }
}

impl Names {
    /// The record's place. Its names are kept.
    fn decode(&mut self, found: &LookupResult<'_, Vec<u8>>) -> Result<Place> {
        let record: Record = found.decode()?.unwrap_or_default();
        let number = |value: &Value| match value {
            Value::String(text) => text.trim_start_matches("AS").parse().ok(),
            _ => u32::try_from(value.as_u64()?).ok(),
        };
        let code = |value: &Value| {
            let code: [u8; 2] = value.as_str()?.as_bytes().try_into().ok()?;
            code.iter().all(u8::is_ascii_uppercase).then_some(code)
        };
        // A name ends up on a terminal.
        let name = |values: [&Value; 3]| {
            Some(values.into_iter().find_map(Value::as_str)?.replace(char::is_control, " "))
        };
        let Record { country, .. } = &record;
        let place = Place {
            as_number: number(&record.autonomous_system_number).or(number(&record.asn)),
            country: [&country["iso_code"], &record.country_code, country]
                .into_iter()
                .find_map(code),
        };
        let as_name = name([&record.autonomous_system_organization, &record.as_name, &record.name]);
        if let Some((number, name)) = place.as_number.zip(as_name) {
            self.systems.entry(number).or_insert(name);
        }
        let country_name = name([&country["names"]["en"], &record.country_name, country]);
        if let Some((code, name)) = place.country.zip(country_name)
            && name.as_bytes() != code
        {
            self.countries.entry(code).or_insert(name);
        }
        Ok(place)
    }
}
