//! Lists with a header: which columns hold resolvers, and the resolvers in them.

use anyhow::{Context, Result, ensure};
use csv::StringRecord;
use rootsentry_anchors::format::text::excerpt;

use super::{
    List, Resolver, Row, has_address, is_separator, is_url, resolver, resolvers_in, words,
};

/// Words that mark a column of addresses in a header, the surest first. A number may follow.
const ADDRESS_WORDS: &str = "ip ips ipv ipaddress address addresses addr resolver resolvers \
                             nameserver nameservers server servers host dns primary secondary \
                             dot doh endpoint endpoints url urls uri";
/// Those of them that may as well stand over web pages.
const LINK_WORDS: [&str; 3] = ["url", "urls", "uri"];
/// Words that mark a column of something else that looks like addresses.
const OTHER_WORDS: &str =
    "gateway mask netmask subnet version client website homepage docs documentation policy";
/// What people put in a cell that has no value.
const BLANKS: [&str; 8] = ["", "-", "–", "—", "n/a", "na", "none", "null"];

pub(super) struct Header {
    /// `None` for spaces.
    delimiter: Option<u8>,
    titles: Vec<Title>,
}

struct Title {
    text: String,
    /// The place in [`ADDRESS_WORDS`] of its surest word.
    rank: Option<usize>,
    is_port: bool,
    is_other: bool,
    /// Whether it says that the column's URLs are resolvers.
    vouches_for_urls: bool,
}

/// How many of a column's cells have an address, and how many have something else.
#[derive(Clone, Copy, Default)]
struct Content {
    addresses: usize,
    /// Of `addresses`, those that are only a URL which may be a web page.
    links: usize,
    others: usize,
    /// Whether a cell has words beside its address, as a remark does.
    has_prose: bool,
}

impl Title {
    fn new(text: &str) -> Self {
        let lower = text.to_lowercase();
        // With a dot it is a host's name, such as dns.example.
        let says = |wanted: &str| {
            let mut words = lower.split([' ', '_', '-', '(', ')', '/']);
            !lower.contains('.')
                && words.any(|word| word.trim_end_matches(char::is_numeric) == wanted)
        };
        Self {
            text: text.into(),
            rank: ADDRESS_WORDS.split(' ').position(says),
            is_port: says("port"),
            is_other: OTHER_WORDS.split(' ').any(says),
            vouches_for_urls: ADDRESS_WORDS
                .split(' ')
                .any(|word| says(word) && !LINK_WORDS.contains(&word)),
        }
    }
}

impl Header {
    pub(super) fn parse(line: &str) -> Option<Self> {
        let delimiter =
            [b'\t', b';', b',', b'|'].into_iter().find(|&d| line.contains(char::from(d)));
        let mut header = Self { delimiter, titles: Vec::new() };
        let record = header.reader(&header.delimited(line)).records().next()?.ok()?;
        header.titles = cells(&record).map(Title::new).collect();
        header.titles.iter().any(|title| title.rank.is_some()).then_some(header)
    }

    /// Whether rows have to be read by column. Titles with only spaces between them may not be.
    pub(super) fn has_columns(&self) -> bool {
        self.delimiter.is_some() || self.titles.iter().any(|title| title.is_port || title.is_other)
    }

    /// A row of a table with semicolons starts with one if its first cell is empty.
    pub(super) fn is_comment(&self, line: &str) -> bool {
        let is_row = || match line.starts_with("; ") || line.starts_with(";;") {
            true => has_address(line) && line.matches(';').count() + 1 >= self.titles.len(),
            false => true,
        };
        line.starts_with(';') && !(self.delimiter == Some(b';') && is_row())
    }

    pub(super) fn read<'a>(&self, rows: impl Iterator<Item = Row<'a>>) -> Result<List> {
        let (mut numbers, mut body) = (Vec::new(), String::new());
        for (number, line) in rows {
            numbers.push(number);
            body.extend([&self.delimited(line), "\n"]);
        }
        let contents = self.contents(&body)?;
        let mut list = List::default();
        let taken = self.address_columns(&contents, &mut list.notes);
        let ports = self.port_columns(&taken);
        let rank = |&at: &usize| (!taken[at], self.titles[at].rank.unwrap_or(usize::MAX));
        let surest = (0..taken.len()).min_by_key(rank).unwrap_or_default();
        for (at, title) in self.titles.iter().enumerate() {
            if taken[at] && at != surest && contents[at].others > 0 {
                list.notes.push(format!(
                    "skipped what is no address in {} of the cells under {}",
                    contents[at].others,
                    excerpt(&title.text)
                ));
            }
        }

        let (mut reader, mut record) = (self.reader(&body), StringRecord::new());
        while reader.read_record(&mut record)? {
            let row = record.position().map_or(0, |position| position.line() as usize - 1);
            let found = resolvers_in_row(&record, &taken, &ports, surest, &mut list.links);
            let number = numbers.get(row).copied().unwrap_or_default();
            list.resolvers.extend(found.with_context(|| format!("line {number}"))?);
        }
        Ok(list)
    }

    fn contents(&self, body: &str) -> Result<Vec<Content>> {
        let mut contents = vec![Content::default(); self.titles.len()];
        let (mut reader, mut record) = (self.reader(body), StringRecord::new());
        while reader.read_record(&mut record)? {
            for (content, cell) in contents.iter_mut().zip(cells(&record)) {
                let is_candidate = |word: &str| has_address(word) || is_url(word);
                if words(cell).any(|word| is_candidate(word) && resolver(word).is_ok()) {
                    content.addresses += 1;
                    content.links += usize::from(!has_address(cell));
                    content.has_prose |= !words(cell).all(is_candidate);
                } else if !is_blank(cell) {
                    content.others += 1;
                }
            }
        }
        Ok(contents)
    }

    /// A column counts if it has addresses, and either its title says so or it has nothing else.
    fn address_columns(&self, contents: &[Content], notes: &mut Vec<String>) -> Vec<bool> {
        let columns = || self.titles.iter().zip(contents);
        let has_addresses = |title: &Title, content: &Content| {
            let is_pure = content.others == 0 && !content.has_prose;
            content.addresses > 0 && (title.rank.is_some() || is_pure)
        };
        // Such a column is taken only for want of a better one.
        let is_doubtful = |title: &Title, content: &Content| {
            title.is_other || (content.links == content.addresses && !title.vouches_for_urls)
        };
        let has_resolvers = columns()
            .any(|(title, content)| !is_doubtful(title, content) && has_addresses(title, content));
        let is_taken = |(title, content): (&Title, &Content)| {
            let is_taken =
                has_addresses(title, content) && !(is_doubtful(title, content) && has_resolvers);
            if !is_taken && content.addresses > content.others {
                notes.push(format!(
                    "skipped the column {}; call it `resolver` if it holds resolvers",
                    excerpt(&title.text)
                ));
            }
            is_taken
        };
        columns().map(is_taken).collect()
    }

    /// For each column, the one with its port: the only one, or else the one that follows it.
    fn port_columns(&self, taken: &[bool]) -> Vec<Option<usize>> {
        let is_port = |at: &usize| self.titles[*at].is_port && !taken[*at];
        if let [only] = Vec::from_iter((0..taken.len()).filter(is_port))[..] {
            return vec![Some(only); taken.len()];
        }
        let (mut ports, mut waiting) = (vec![None; taken.len()], Vec::new());
        for (at, &is_taken) in taken.iter().enumerate() {
            if is_taken {
                waiting.push(at);
            } else if is_port(&at) {
                waiting.drain(..).for_each(|column| ports[column] = Some(at));
            }
        }
        ports
    }

    fn delimited(&self, line: &str) -> String {
        match self.delimiter {
            Some(_) => line.into(),
            None => Vec::from_iter(words(line)).join("\t"),
        }
    }

    fn reader<'a>(&self, text: &'a str) -> csv::Reader<&'a [u8]> {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(self.delimiter.unwrap_or(b'\t')).has_headers(false).flexible(true);
        builder.from_reader(text.as_bytes())
    }
}

fn cells(record: &StringRecord) -> impl Iterator<Item = &str> {
    record.iter().map(trim)
}

fn trim(cell: &str) -> &str {
    cell.trim_matches(is_separator)
}

fn is_blank(cell: &str) -> bool {
    BLANKS.iter().any(|blank| cell.eq_ignore_ascii_case(blank))
}

/// The `surest` column may hold nothing but addresses.
fn resolvers_in_row(
    record: &StringRecord,
    taken: &[bool],
    ports: &[Option<usize>],
    surest: usize,
    links: &mut Vec<String>,
) -> Result<Vec<Resolver>> {
    let mut resolvers = Vec::new();
    // A port beside both an address and a URL is the address's.
    let ports_serve_urls = taken.iter().filter(|&&is_taken| is_taken).count() == 1;
    for (at, cell) in cells(record).enumerate() {
        if taken.get(at) != Some(&true) {
            let swallows_rows = cell.split_once('\n').is_some_and(|(_, rest)| has_address(rest));
            ensure!(!swallows_rows, "a quoted cell runs on over addresses; close its quote");
        } else if has_address(cell) || is_url(cell) || (at == surest && !is_blank(cell)) {
            let port = ports[at].and_then(|at| record.get(at)).map(trim);
            let port = port.filter(|cell| !is_blank(cell)).map(port_in).transpose()?;
            for mut resolver in resolvers_in(cell, links)? {
                let takes_port = ports_serve_urls || matches!(resolver, Resolver::Address(_));
                if let Some(port) = port.filter(|_| takes_port) {
                    resolver.set_port(port);
                }
                resolvers.push(resolver);
            }
        }
    }
    if resolvers.is_empty() {
        resolvers.push(resolver(record.get(surest).map_or("", trim))?);
    }
    Ok(resolvers)
}

fn port_in(cell: &str) -> Result<u16> {
    // A column with gaps comes out of some tools as decimals.
    let number = cell.trim_end_matches(".0").parse().ok().filter(|&number| number != 0);
    number
        .with_context(|| format!("{} is not a port; give a number from 1 to 65535", excerpt(cell)))
}
