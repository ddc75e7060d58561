//! Reads lists of resolvers as people and spreadsheets save them.

mod table;

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rootsentry_anchors::format::text::{self, excerpt};
use rootsentry_survey::gzip;

use self::table::Header;
use super::resolver::Resolver;
use crate::settings::Endpoint;

/// After unpacking, so that a small gzip file cannot fill the memory.
const MAX_LEN: u64 = 64 << 20;
/// How far down a header is looked for.
const MAX_TITLE_ROWS: usize = 100;

/// A line's number, and what it says.
type Row<'a> = (usize, &'a str);

#[derive(Default)]
struct List {
    resolvers: Vec<Resolver>,
    /// What was passed over, though it may have been meant for a resolver.
    notes: Vec<String>,
    /// The URLs that were taken for part of another resolver's description.
    links: Vec<String>,
}

pub(super) fn read(path: &Path) -> Result<Vec<Resolver>> {
    let name = path.display();
    let file = File::open(path).map_err(|cause| {
        anyhow!("cannot read {name}: {cause}; check the path and its permissions")
    })?;
    let list =
        load(file).and_then(|text| parse(&text)).with_context(|| format!("cannot use {name}"))?;
    list.notes.iter().for_each(|note| eprintln!("rootsentry: warning: {name}: {note}"));
    Ok(list.resolvers)
}

pub(super) fn of_this_host() -> Result<Vec<SocketAddr>> {
    let text = text::read(Path::new("/etc/resolv.conf"))?;
    resolv_conf(&text).context("cannot use /etc/resolv.conf, so name the resolvers to test")
}

fn load(file: File) -> Result<String> {
    let mut bytes = Vec::new();
    gzip::unpacked(file)?
        .take(MAX_LEN + 1)
        .read_to_end(&mut bytes)
        .map_err(|cause| anyhow!("it is cut or damaged ({cause}); get a whole copy"))?;
    ensure!(bytes.len() as u64 <= MAX_LEN, "it holds more than {} MiB; split it", MAX_LEN >> 20);
    ensure!(!bytes.starts_with(b"PK\x03\x04"), "it is a workbook or a zip file; save it as CSV");
    Ok(text::normalise(&text::decode(&bytes)))
}

/// What follows the keyword, on a `nameserver` line.
fn nameserver(line: &str) -> Option<&str> {
    let rest = line.trim_start().strip_prefix("nameserver")?;
    let server = words(rest).next().filter(|_| rest.starts_with(is_separator))?;
    // A `#` starts a comment, unless a port follows it.
    Some(match server.split_once('#') {
        Some((host, after)) if !after.starts_with(|c: char| c.is_ascii_digit()) => host,
        _ => server,
    })
}

fn resolv_conf(text: &str) -> Result<Vec<SocketAddr>> {
    let servers = rows(text).filter_map(|(number, line)| {
        Some(address(nameserver(line)?).with_context(|| format!("line {number}")))
    });
    let servers: Vec<SocketAddr> = servers.collect::<Result<_>>()?;
    ensure!(!servers.is_empty(), "it has no nameserver line");
    Ok(servers)
}

fn is_resolv_conf(text: &str) -> bool {
    let is_option_or_comment =
        |line: &str| line.trim_start().starts_with(|c: char| c.is_ascii_lowercase() || c == ';');
    rows(text).all(|(_, line)| is_option_or_comment(line))
        && rows(text)
            .any(|(_, line)| nameserver(line.trim_start_matches(';')).is_some_and(has_address))
}

fn parse(text: &str) -> Result<List> {
    if is_resolv_conf(text) {
        let resolvers = resolv_conf(text)?.into_iter().map(Resolver::Address).collect();
        return Ok(List { resolvers, ..List::default() });
    }
    let is_remark = |line: &str| line.starts_with("; ") || line.starts_with(";;");
    let header = header(rows(text).filter(|(_, line)| !is_remark(line)));
    let header_line = header.as_ref().map_or(0, |(number, _)| *number);
    let body = || rows(text).skip_while(|(number, _)| *number <= header_line);
    let mut list = match header.filter(|(_, header)| header.has_columns()) {
        Some((_, header)) => header.read(body().filter(|(_, line)| !header.is_comment(line)))?,
        None => {
            // Only where every row has a semicolon can one in front stand for an empty cell.
            let has_cells = body().all(|(_, line)| line.contains(';'));
            let is_comment = |line: &str| is_remark(line) || (!has_cells && line.starts_with(';'));
            let mut list = List::default();
            for (number, line) in body().filter(|(_, line)| !is_comment(line)) {
                let found = resolvers_in(line, &mut list.links);
                list.resolvers.extend(found.with_context(|| format!("line {number}"))?);
            }
            list
        }
    };
    ensure!(!list.resolvers.is_empty(), "it names no resolver; give one address a line");
    if let [first, rest @ ..] = list.links.as_slice() {
        let more =
            if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        list.notes.push(format!(
            "took {}{more} for a description; if it is a resolver, give it a line of its own",
            excerpt(first)
        ));
    }
    Ok(list)
}

/// The last header above the first resolver, and its line. Whatever stands above it is its title.
fn header<'a>(rows: impl Iterator<Item = Row<'a>>) -> Option<(usize, Header)> {
    let mut found = None;
    for (number, line) in rows.take(MAX_TITLE_ROWS).take_while(|(_, line)| !has_address(line)) {
        if !words(line).any(is_url) {
            found = Header::parse(line).map(|header| (number, header)).or(found);
        } else if found.is_some() || words(line).next().is_some_and(is_url) {
            // Any other link is part of the title, which may say where the list is from.
            break;
        }
    }
    found
}

/// The lines that say something, without the comments that `#` and `//` mark. What a `;` means
/// depends on the kind of list.
fn rows(text: &str) -> impl Iterator<Item = Row<'_>> {
    (1..).zip(text.lines()).filter_map(|(number, line)| {
        let line = before_comment(line).trim_matches(' ');
        let content = line.trim_matches(is_separator);
        let is_comment =
            line.starts_with("//") || content.starts_with("```") || content.starts_with('#');
        (!is_comment && !content.is_empty()).then_some((number, line))
    })
}

fn before_comment(line: &str) -> &str {
    let mut is_quoted = false;
    for (at, mark) in line.match_indices(['"', '#']) {
        if mark == "\"" {
            is_quoted = !is_quoted;
        } else if !is_quoted && line[..at].ends_with([' ', '\t']) {
            return &line[..at];
        }
    }
    line
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || ",;|\"'".contains(character)
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(is_separator).filter(|word| !word.is_empty())
}

fn is_url(word: &str) -> bool {
    word.contains("://")
}

/// Whether the word was meant for a resolver's address, though it may be mistyped. An `https://`
/// URL could as well be a web page, unless it has the usual path or the template's variable.
fn resembles_address(word: &str) -> bool {
    if let Some((scheme, rest)) = word.split_once("://") {
        let is_doh = rest.contains("/dns-query") || rest.contains("dns}");
        return scheme.eq_ignore_ascii_case("tls") || is_doh;
    }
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

fn resolver(word: &str) -> Result<Resolver> {
    let kind = if is_url(word) { "a resolver's URL" } else { "an address" };
    word.parse().map_err(|remedy| anyhow!("{} is not {kind}; {remedy}", excerpt(word)))
}

/// Every resolver on a line that no header explains, or in a cell. Other words are a description.
/// A URL that may be a web page counts only where there is nothing surer, and else joins `links`.
fn resolvers_in(line: &str, links: &mut Vec<String>) -> Result<Vec<Resolver>> {
    let is_wanted = if has_address(line) { resembles_address } else { is_url };
    if !words(line).any(is_wanted) {
        return Ok(vec![resolver(line)?]);
    }
    links.extend(words(line).filter(|word| is_url(word) && !is_wanted(word)).map(String::from));
    let mut after_first = words(line).skip_while(|word| !is_wanted(word));
    if let Some(number) = after_first.find(|word| word.parse::<u16>().is_ok()) {
        bail!("is {number} a port? Write ADDRESS:PORT, or add a header such as `address,port`");
    }
    words(line).filter(|word| is_wanted(word)).map(resolver).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String, String> {
        let resolvers = parse(&text::normalise(&text::decode(bytes)));
        resolvers
            .map(|list| crate::output::list(list.resolvers))
            .map_err(|error| format!("{error:#}"))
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
            "```csv\nip,port\n192.0.2.1,53\n192.0.2.2,5353\n2001:db8::1,53\n```",
            "ip,remark\n192.0.2.1,was 192.0.2.9\n192.0.2.2:5353,\n2001:db8::1,",
            "address port\n192.0.2.1 53\n192.0.2.2 5353\n2001:db8::1 53",
            "search example\nnameserver 192.0.2.1\nnameserver\t192.0.2.2#5353\nnameserver 2001:db8::1",
            ";nameserver 192.0.2.9\nnameserver 192.0.2.1;old\n\tnameserver 192.0.2.2#5353\n;Lab\nnameserver 2001:db8::1#v6",
            "192.0.2.1\n;192.0.2.9\n192.0.2.2:5353\n; 192.0.2.8\n2001:db8::1",
            "Resolver,IPv4,IPv6\na,192.0.2.1,n/a\nb,192.0.2.2:5353,2001:db8::1",
            "name;ipv4;ipv6\n;192.0.2.1;\n; was 192.0.2.9\nb;192.0.2.2:5353;\n;;2001:db8::1",
            "DNS1,Port 1,DNS2,Port 2\n192.0.2.1,,192.0.2.2,5353\n,,2001:db8::1,53",
            "Site,DNS,Spare,Gateway IP\na,192.0.2.1,192.0.2.2:5353,192.0.2.254\nb,2001:db8::1,-,",
            "Notes,DNS servers\n\"two\nlines\",\"192.0.2.1, 192.0.2.2:5353\"\n,2001:db8::1",
            "ip,name,version\n192.0.2.1,1.2.0.192.example.,9.9.4.1\n192.0.2.2:5353,,9.8\n2001:db8::1,,",
        ] {
            assert_eq!(read(saved.as_bytes()).as_deref(), Ok(clean), "{saved}");
            let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(read(&utf16).as_deref(), Ok(clean), "{saved}");
        }
    }

    #[test]
    fn urls_read_the_same_however_they_were_saved() {
        let clean = "tls://192.0.2.1#a.example, https://b.example/dns-query, https://c.example/q";
        for saved in [
            "tls://192.0.2.1#a.example\nhttps://b.example\nhttps://c.example/q",
            "tls://192.0.2.1:853#a.example # ours\nB https://b.example/dns-query\n\"https://c.example/q{?dns}\"",
            "From https://wiki.example/dns\nname,url\na,tls://192.0.2.1#a.example\nb,https://b.example\nc,https://c.example/q",
            "Name;DoT;DoH;Website\na;tls://192.0.2.1#a.example;https://b.example;https://a.example\nc;-;https://c.example/q;",
            "resolver,port\ntls://192.0.2.1:1#a.example,853\nhttps://b.example,\nhttps://c.example/q,443",
        ] {
            assert_eq!(read(saved.as_bytes()).as_deref(), Ok(clean), "{saved}");
        }
        let beside = read(b"ip,port,doh\n192.0.2.1,5353,https://b.example/q");
        assert_eq!(beside.as_deref(), Ok("192.0.2.1:5353, https://b.example/q"));
    }

    #[test]
    fn a_web_page_beside_an_address_is_not_probed() {
        for saved in [
            "192.0.2.1 see https://wiki.example/dns",
            "ip,url\n192.0.2.1,https://wiki.example/dns",
            "ip,more\n192.0.2.1,https://wiki.example/dns",
            "ip,DNS policy\n192.0.2.1,https://wiki.example/dns",
        ] {
            let list = parse(saved).unwrap();
            assert_eq!((list.resolvers.len(), list.notes.len()), (1, 1), "{saved}");
        }
    }

    #[test]
    fn what_may_have_been_a_resolver_is_not_skipped_in_silence() {
        let saved = "ip,dns2,gateway\n192.0.2.1,192.0.2.2,192.0.2.9\n192.0.2.3,dns.example,";
        let notes = parse(saved).unwrap().notes.join("\n");
        assert!(notes.contains("column `gateway`") && notes.contains("under `dns2`"), "{notes}");
    }

    #[test]
    fn what_cannot_be_read_is_named_by_its_line() {
        for (saved, problem) in [
            ("192.0.2.1\n\n192.0.2.256", "line 3: `192.0.2.256` is not an address"),
            ("192.0.2.1\n192.0.2", "line 2: `192.0.2` is not an address"),
            ("dns.example\n192.0.2.1", "line 1: `dns.example` is not an address"),
            ("192.0.2.1\nquic://a.example", "line 2: `quic://a.example` is not a resolver's URL"),
            ("a,url\nb,tls://a.example:x", "line 2: `tls://a.example:x` is not a resolver's URL"),
            ("192.0.2.1,5353", "line 1: is 5353 a port?"),
            ("ip,port\n192.0.2.1,70000", "line 2: `70000` is not a port"),
            ("ip,spare ip\n192.0.2.1,192.0.2.2\n\n192.0.2.3,192.0.2.444", "line 4: `192.0.2.444`"),
            ("ip,spare ip\n192.0.2.1,\ndns.example,192.0.2.2", "line 3: `dns.example`"),
            ("site,ip\na,dns.example", "line 2: `dns.example` is not an address"),
            ("ip,site\n192.0.2.1,\"a\n192.0.2.2,b", "line 2: a quoted cell runs on"),
            (";nameserver 192.0.2.9\nsearch example", "it has no nameserver line"),
            ("address\n# none yet", "it names no resolver"),
        ] {
            let error = read(saved.as_bytes()).unwrap_err();
            assert!(error.starts_with(problem), "{saved}: {error}");
        }
    }
}
