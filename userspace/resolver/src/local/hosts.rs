//! Hosts files: on each line an address, then its names.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashSet;
use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::format::text::excerpt;
use rootsentry_dnssec::Rrset;

use super::LocalNamesError;
use super::name::Key;
use super::source::{Place, Sources};
use super::table::{Table, Unsorted};

/// Short, since clients cannot be told of a reload.
const TTL: u32 = 60;
const LOCALHOST: &[u8] = b"\x09localhost";

pub(super) fn read(paths: &[PathBuf], sources: &mut Sources) -> Result<Table, LocalNamesError> {
    let mut reader = Reader { sources, table: Unsorted::default(), named: HashSet::default() };
    for path in paths {
        let text = reader.sources.open(path)?;
        for (place, line) in text.lines() {
            let code = line.split_once('#').map_or(line, |(code, _)| code);
            reader.line(code, place).map_err(|problem| reader.sources.error(place, problem))?;
            if text.is_legacy
                && let Some(word) = code.split_whitespace().find(|word| !word.is_ascii())
            {
                reader.sources.doubt_encoding(place, word);
            }
        }
    }
    reader.table.sort().map_err(|(place, problem)| sources.error(place, problem))
}

/// A hosts file makes no zone, but a denial without an SOA cannot be cached (RFC 2308 §5).
pub(super) fn soa(owner: &Name) -> Arc<Rrset> {
    let times = [1, 3600, 1200, 604_800, TTL].map(u32::to_be_bytes);
    let data = [LOCALHOST, b"\0\x06nobody\x07invalid\0", times.as_flattened()].concat();
    Rrset::single(owner.clone(), RecordType::SOA, TTL, data).into()
}

struct Reader<'a> {
    sources: &'a mut Sources,
    table: Unsorted,
    /// The addresses that have a reverse name. It is their first, as it is for the C library.
    named: HashSet<IpAddr>,
}

impl Reader<'_> {
    fn line(&mut self, code: &str, place: Place) -> Result<(), String> {
        let mut words = code.split_whitespace().peekable();
        let Some(first) = words.next() else { return Ok(()) };
        let (address, has_scope) = address(first)?;
        if words.peek().is_none() && !blocks(address) {
            return Err(format!("{address} has no name after it; add one, or remove the line"));
        }
        // Block lists have the line `0.0.0.0 0.0.0.0`.
        for word in words.filter(|word| *word != first) {
            match host_name(word) {
                // RFC 6761 §6.3: these are loopback addresses, of both families, whatever we are told.
                Ok(name) if name.bytes().starts_with(LOCALHOST) => {
                    if !address.is_loopback() && !has_scope {
                        let doubt = format!("{name} is always the loopback address, not {address}");
                        self.sources.doubt(place, format!("{doubt}; remove the name"));
                    }
                }
                Ok(name) if has_scope => {
                    let doubt = "is left out, because DNS cannot give the interface of";
                    let first = excerpt(first);
                    self.sources
                        .doubt(place, format!("{name} {doubt} {first}; use another address"));
                }
                Ok(name) => self.add(&name, address, place)?,
                // A block list is somebody else's, and one slip in it must not undo the rest.
                Err(problem) if blocks(address) => {
                    self.sources.doubt(place, format_args!("{problem}; it is left out"));
                }
                Err(problem) => return Err(format!("{problem}; correct or remove it")),
            }
        }
        Ok(())
    }

    fn add(&mut self, name: &Key, address: IpAddr, place: Place) -> Result<(), String> {
        match address {
            IpAddr::V4(v4) => self.table.add(name, RecordType::A, TTL, &v4.octets(), place)?,
            IpAddr::V6(v6) => self.table.add(name, RecordType::AAAA, TTL, &v6.octets(), place)?,
        }
        if !blocks(address) && self.named.insert(address) {
            let mut data = Vec::with_capacity(name.bytes().len() + 1);
            name.write_wire(&mut data);
            self.table.add(&Key::reverse(address), RecordType::PTR, TTL, &data, place)?;
        }
        Ok(())
    }
}

/// Whether it is one of the addresses that block lists give to all their names.
fn blocks(address: IpAddr) -> bool {
    address.is_unspecified() || address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST
}

/// Also says whether it names an interface, as `fe80::1%lo0` does.
fn address(word: &str) -> Result<(IpAddr, bool), String> {
    let scoped = word.split_once('%').filter(|(address, _)| address.contains(':'));
    let address = scoped.map_or(word, |(address, _)| address).parse().map_err(|_| {
        let is_padded =
            word.split('.').all(|part| part.parse::<u8>().is_ok()) && word.split('.').count() == 4;
        let remedy = if is_padded {
            "write it without leading zeros, which some programs read as octal"
        } else {
            "a line has an address and then its names, as in `192.168.1.10 nas.home.arpa`"
        };
        format!("{} is not an IP address; {remedy}", excerpt(word))
    })?;
    Ok((address, scoped.is_some()))
}

fn host_name(word: &str) -> Result<Key, String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let why = match word.bytes().find(|byte| byte.is_ascii() && !is_allowed(byte)) {
        Some(b'*') => "only a zone file can have wildcards".into(),
        Some(byte) => format!("it holds `{}`", byte.escape_ascii()),
        None if word == "." => "it is the root".into(),
        None if word.parse::<Ipv4Addr>().is_ok() => "it is an address".into(),
        None => return Key::parse(word, &Key::default()),
    };
    Err(format!("{} is not a host name: {why}", excerpt(word)))
}
