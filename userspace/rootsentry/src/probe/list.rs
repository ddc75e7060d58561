//! Reads lists of resolvers as people and spreadsheets save them.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rootsentry_anchors::format::text::{self, excerpt};

use crate::settings::Endpoint;

/// Words that mark the column of addresses in a header, the surest first.
const ADDRESS_WORDS: [&str; 13] = [
    "ip",
    "ips",
    "address",
    "addresses",
    "addr",
    "resolver",
    "resolvers",
    "nameserver",
    "nameservers",
    "server",
    "servers",
    "host",
    "dns",
];

pub(super) fn read(path: &Path) -> Result<Vec<SocketAddr>> {
    parse(&text::read(path)?).with_context(|| format!("cannot use {}", path.display()))
}

pub(super) fn of_this_host() -> Result<Vec<SocketAddr>> {
    let text = text::read(Path::new("/etc/resolv.conf"))?;
    resolv_conf(&text).context("cannot use /etc/resolv.conf, so name the resolvers to test")
}

fn resolv_conf(text: &str) -> Result<Vec<SocketAddr>> {
    let servers = rows(text).filter_map(|(number, line)| {
        let server = words(line.strip_prefix("nameserver")?).next()?;
        Some(address(server).with_context(|| format!("line {number}")))
    });
    let servers: Vec<SocketAddr> = servers.collect::<Result<_>>()?;
    ensure!(!servers.is_empty(), "it has no nameserver line");
    Ok(servers)
}

fn parse(text: &str) -> Result<Vec<SocketAddr>> {
    let is_server_line = |line: &str| line.starts_with("nameserver") && has_address(line);
    if rows(text).any(|(_, line)| is_server_line(line))
        && rows(text).all(|(_, line)| line.starts_with(|c: char| c.is_ascii_lowercase()))
    {
        return resolv_conf(text);
    }
    let rows: Vec<(usize, &str)> = rows(text).collect();
    let first = rows.iter().position(|(_, line)| has_address(line)).unwrap_or(rows.len());
    // Whatever stands above a header is its title.
    let header = (0..first).rev().find_map(|at| Some((at + 1, Header::parse(rows[at].1)?)));
    let mut resolvers = Vec::new();
    for (number, line) in &rows[header.as_ref().map_or(0, |(after, _)| *after)..] {
        let found = match &header {
            Some((_, header)) if header.delimiter.is_some() || header.port.is_some() => {
                header.address_in(line).map(|address| vec![address])
            }
            _ => addresses_in(line),
        };
        resolvers.extend(found.with_context(|| format!("line {number}"))?);
    }
    ensure!(!resolvers.is_empty(), "it names no resolver; give one address a line");
    Ok(resolvers)
}

/// The lines that say something, with their numbers and without their comments.
fn rows(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines()).filter_map(|(number, line)| {
        let opens_comment = |&(at, _): &(usize, &str)| {
            line[..at].ends_with([' ', '\t']) && line[..at].matches('"').count() % 2 == 0
        };
        let end = line.match_indices('#').find(opens_comment).map_or(line.len(), |(at, _)| at);
        let (line, content) =
            (line[..end].trim_matches(' '), line[..end].trim_matches(is_separator));
        let is_comment = ["#", "//", "; ", ";;"].iter().any(|mark| line.starts_with(mark))
            || content.starts_with('#');
        (!is_comment && !content.is_empty()).then_some((number, line))
    })
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || ",;|\"'".contains(character)
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(is_separator).filter(|word| !word.is_empty())
}

/// Whether the word was meant for an address, though it may be mistyped.
fn resembles_address(word: &str) -> bool {
    let is_ipv4 = word.starts_with(|c: char| c.is_ascii_digit()) && word.matches('.').count() >= 3;
    is_ipv4 || word.contains("::") || word.matches(':').count() >= 4
}

fn has_address(line: &str) -> bool {
    words(line).any(resembles_address)
}

fn address(word: &str) -> Result<SocketAddr> {
    let endpoint = word.parse::<Endpoint>();
    Ok(endpoint.map_err(|remedy| anyhow!("{} is not an address; {remedy}", excerpt(word)))?.0)
}

/// Every address on a line that no header explains. Other words are the resolver's description.
fn addresses_in(line: &str) -> Result<Vec<SocketAddr>> {
    if !has_address(line) {
        return Ok(vec![address(line)?]);
    }
    let mut after_first = words(line).skip_while(|word| !resembles_address(word));
    if let Some(number) = after_first.find(|word| word.parse::<u16>().is_ok()) {
        bail!("is {number} a port? Write ADDRESS:PORT, or add a header such as `address,port`");
    }
    words(line).filter(|word| resembles_address(word)).map(address).collect()
}

struct Header {
    /// `None` for spaces.
    delimiter: Option<u8>,
    address: usize,
    port: Option<usize>,
}

impl Header {
    fn parse(line: &str) -> Option<Self> {
        let delimiter =
            [b'\t', b';', b',', b'|'].into_iter().find(|&d| line.contains(char::from(d)));
        let titles = cells(&line.to_lowercase(), delimiter);
        let column = |wanted: &str| {
            // With a dot it is a host's name, such as dns.example.
            let says = |title: &String| {
                !title.contains('.') && title.split([' ', '_', '-']).any(|word| word == wanted)
            };
            titles.iter().position(says)
        };
        let address = ADDRESS_WORDS.into_iter().find_map(column)?;
        Some(Self { delimiter, address, port: column("port").filter(|&port| port != address) })
    }

    fn address_in(&self, line: &str) -> Result<SocketAddr> {
        let cells = cells(line, self.delimiter);
        let mut address = address(cells.get(self.address).map_or("", String::as_str))?;
        if let Some(port) = self.port.and_then(|at| cells.get(at)).filter(|port| !port.is_empty()) {
            // A column with gaps comes out of some tools as decimals.
            let number = port.trim_end_matches(".0").parse().ok().filter(|&number| number != 0);
            address.set_port(number.with_context(|| {
                format!("{} is not a port; give a number from 1 to 65535", excerpt(port))
            })?);
        }
        Ok(address)
    }
}

fn cells(line: &str, delimiter: Option<u8>) -> Vec<String> {
    let Some(delimiter) = delimiter else { return words(line).map(String::from).collect() };
    let mut reader = csv::ReaderBuilder::new();
    let mut reader = reader.delimiter(delimiter).has_headers(false).from_reader(line.as_bytes());
    let record = reader.records().flatten().next().unwrap_or_default();
    record.iter().map(|cell| cell.trim_matches(is_separator).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String, String> {
        let resolvers = parse(&text::normalise(&text::decode(bytes)));
        resolvers.map(crate::output::list).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let clean = "192.0.2.1:53, 192.0.2.2:5353, [2001:db8::1]:53";
        for saved in [
            "192.0.2.1\n192.0.2.2:5353\n2001:db8::1",
            "\u{feff}192.0.2.1 \r\n\r\n# ours\r\n192.0.2.2#5353 # 2nd, 2.2.2.2\r\n[2001:db8::1]\r\n",
            "Resolvers\n192.0.2.1 Paris\n\"192.0.2.2@5353\"\n[2001:DB8::1]:53\n",
            "192.0.2.1, 192.0.2.2:5353, 2001:db8::1\n,,\n",
            "sep=;\nOur fleet;;\n;;\nServer;IP Address;Port\n\"a;b\";192.0.2.1;\nc;192.0.2.2;5353\n;2001:db8::1;53",
            "address port\n192.0.2.1 53\n192.0.2.2 5353\n2001:db8::1 53",
            "search example\nnameserver 192.0.2.1\nnameserver\t192.0.2.2#5353\nnameserver 2001:db8::1",
        ] {
            assert_eq!(read(saved.as_bytes()).as_deref(), Ok(clean), "{saved}");
            let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(read(&utf16).as_deref(), Ok(clean), "{saved}");
        }
    }

    #[test]
    fn what_cannot_be_read_is_named_by_its_line() {
        for (saved, problem) in [
            ("192.0.2.1\n\n192.0.2.256", "line 3: `192.0.2.256` is not an address"),
            ("192.0.2.1\n192.0.2", "line 2: `192.0.2` is not an address"),
            ("dns.example\n192.0.2.1", "line 1: `dns.example` is not an address"),
            ("192.0.2.1,5353", "line 1: is 5353 a port?"),
            ("ip,port\n192.0.2.1,70000", "line 2: `70000` is not a port"),
            ("address\n# none yet", "it names no resolver"),
        ] {
            let error = read(saved.as_bytes()).unwrap_err();
            assert!(error.starts_with(problem), "{saved}: {error}");
        }
    }
}
