//! Reads the directives and records of a zone file (RFC 1035 §5, RFC 2308 §4).

use std::net::Ipv4Addr;
use std::path::Path;

use hickory_proto::rr::RecordType;
use rootsentry_anchors::format::text::excerpt;

use super::lexer::{self, Entry, Word};
use super::{Zone, generate, rdata};
use crate::local::LocalNamesError;
use crate::local::name::Key;
use crate::local::source::{Place, Sources, Text};
use crate::local::table::Unsorted;

const MAX_INCLUDE_DEPTH: usize = 8;
const MAX_INCLUDES: usize = 1000;
/// For a record that comes before any TTL and before the SOA.
const FALLBACK_TTL: u32 = 3600;

pub(in crate::local) fn read(path: &Path, sources: &mut Sources) -> Result<Zone, LocalNamesError> {
    let text = sources.open(path)?;
    let mut reader = Reader {
        sources,
        table: Unsorted::default(),
        file: text.place,
        origin: None,
        owner: None,
        apex: None,
        default_ttl: None,
        last_ttl: None,
        includes: 0,
        has_dnssec: false,
    };
    reader.text(&text, 0)?;
    let Reader { sources, table, apex, .. } = reader;
    let Some(apex) = apex else {
        let problem = "it has no SOA record; add `@ SOA ns hostmaster 1 1h 10m 1w 5m`, \
                       or give it to --hosts if it is a hosts file";
        return Err(sources.error(text.place, problem));
    };
    let zone = table.sort().and_then(|table| Zone::new(apex, table, text.place));
    zone.map_err(|(place, problem)| sources.error(place, problem))
}

struct Reader<'a> {
    sources: &'a mut Sources,
    table: Unsorted,
    /// The file that includes the others.
    file: Place,
    origin: Option<Key>,
    /// That of the last record.
    owner: Option<Key>,
    /// That of the SOA.
    apex: Option<Key>,
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    includes: usize,
    has_dnssec: bool,
}

impl Reader<'_> {
    fn text(&mut self, text: &Text, depth: usize) -> Result<(), LocalNamesError> {
        for entry in lexer::entries(text) {
            let entry = entry.map_err(|(place, problem)| self.sources.error(place, problem))?;
            let Entry { place, words, .. } = &entry;
            if text.is_legacy
                && let Some(word) = words.iter().find(|word| !word.text.is_ascii())
            {
                self.sources.doubt_encoding(*place, word.text);
            }
            let outcome = if words[0].text.eq_ignore_ascii_case("$INCLUDE") {
                Ok(self.include(&words[1..], *place, depth)?)
            } else if words[0].text.starts_with('$') {
                self.directive(words, *place)
            } else {
                self.record(&entry)
            };
            outcome.map_err(|problem| self.sources.error(*place, problem))?;
        }
        Ok(())
    }

    fn directive(&mut self, words: &[Word<'_>], place: Place) -> Result<(), String> {
        match (words[0].text.to_ascii_uppercase().as_str(), &words[1..]) {
            // The first is absolute, even without its dot.
            ("$ORIGIN", [name]) if self.origin.is_none() => {
                self.origin = Some(Key::parse(name.text, &Key::default())?);
            }
            ("$ORIGIN", [name]) => self.origin = Some(self.name(name.text, place)?),
            ("$TTL", [ttl]) => self.default_ttl = Some(rdata::seconds(ttl.text)?),
            ("$GENERATE", [range, template @ ..]) if template.len() >= 3 => {
                self.generate(range.text, template, place)?;
            }
            _ => {
                return Err(format!(
                    "cannot read this {} line; the directives are `$ORIGIN NAME`, `$TTL TIME`, \
                     `$INCLUDE FILE [ORIGIN]` and `$GENERATE RANGE NAME TYPE DATA`",
                    excerpt(words[0].text)
                ));
            }
        }
        Ok(())
    }

    fn include(
        &mut self,
        arguments: &[Word<'_>],
        place: Place,
        depth: usize,
    ) -> Result<(), LocalNamesError> {
        self.includes += 1;
        let included = match arguments {
            _ if depth == MAX_INCLUDE_DEPTH || self.includes > MAX_INCLUDES => {
                Err("there are too many `$INCLUDE` files; does one include itself?".into())
            }
            [file] => Ok((file, self.origin.clone())),
            [file, origin] => self.name(origin.text, place).map(|origin| (file, Some(origin))),
            _ => Err("the form is `$INCLUDE FILE [ORIGIN]`".into()),
        };
        let (file, origin) = included.map_err(|problem| self.sources.error(place, problem))?;
        let path = self.sources.path(place).with_file_name("").join(file.text);
        let text = self.sources.open(&path);
        let text = text.map_err(|error| self.sources.error(place, error.to_string()))?;
        // RFC 1035 §5.1: the included file does not change the origin of this one.
        let outer_origin = std::mem::replace(&mut self.origin, origin);
        let outer_owner = self.owner.clone();
        self.text(&text, depth + 1)?;
        self.origin = outer_origin.or_else(|| self.apex.clone());
        self.owner = outer_owner.or(self.owner.take());
        Ok(())
    }

    fn generate(&mut self, range: &str, template: &[Word<'_>], place: Place) -> Result<(), String> {
        let owner = self.owner.clone();
        for number in generate::range(range)? {
            let texts = template.iter().map(|word| generate::expand(word.text, number));
            let texts = texts.collect::<Result<Vec<_>, _>>()?;
            let words = template.iter().zip(&texts).map(|(word, text)| Word { text, ..*word });
            self.record(&Entry { place, is_indented: false, words: words.collect() })?;
        }
        self.owner = owner;
        Ok(())
    }

    fn record(&mut self, entry: &Entry<'_>) -> Result<(), String> {
        let place = entry.place;
        let (owner, words) = entry.words.split_at((!entry.is_indented).into());
        let (ttl, record_type, data) = header(words, entry)?;
        let owner = match owner.first() {
            Some(owner) => self.owner(owner.text, record_type, place)?,
            None => self.owner.take().map_or_else(|| self.name("@", place), Ok)?,
        };
        if is_dnssec(record_type) {
            if !std::mem::replace(&mut self.has_dnssec, true) {
                let doubt = "DNSSEC records are left out, because local names are served unsigned";
                self.sources.doubt(place, format!("{doubt}; give the unsigned zone"));
            }
            self.owner = Some(owner);
            return Ok(());
        }
        let data = rdata::parse(record_type, data, |text| self.target(text, place))?;
        self.last_ttl = ttl.or(self.last_ttl);
        if record_type == RecordType::SOA {
            self.apex.get_or_insert_with(|| owner.clone());
            // Before `$TTL` there was the SOA's last field (RFC 2308 §4).
            self.last_ttl = self.last_ttl.or(data.last_chunk().copied().map(u32::from_be_bytes));
        }
        let ttl = ttl.or(self.default_ttl).or(self.last_ttl).unwrap_or(FALLBACK_TTL);
        self.table.add(&owner, record_type, ttl, &data, place)?;
        self.owner = Some(owner);
        Ok(())
    }

    fn owner(&mut self, text: &str, record_type: RecordType, place: Place) -> Result<Key, String> {
        if text == "IN" {
            let doubt = "`IN` is read as a name, because it starts the line; indent the line";
            self.sources.doubt(place, doubt);
        }
        if record_type == RecordType::SOA && self.origin.is_none() && text != "@" {
            return Ok(self.origin.insert(Key::parse(text, &Key::default())?).clone());
        }
        self.name(text, place)
    }

    /// A name in a record's data.
    fn target(&mut self, text: &str, place: Place) -> Result<Key, String> {
        let name = self.name(text, place)?;
        if text.parse::<Ipv4Addr>().is_ok() && !name.bytes().starts_with(b"\x04arpa") {
            let doubt =
                format!("`{text}` is read as the name {name}; only A records hold addresses");
            self.sources.doubt(place, doubt);
        }
        Ok(name)
    }

    fn name(&mut self, text: &str, place: Place) -> Result<Key, String> {
        let alone = Key::parse(text, &Key::default())?;
        if text.ends_with('.') && !text.ends_with("\\.") {
            return Ok(alone);
        }
        let origin = match &self.origin {
            Some(origin) => origin,
            None => self.origin.insert(origin_from_file_name(self.sources, self.file)?),
        };
        let name = Key::parse(text, origin)?;
        if name != alone && alone.is_within(origin) && text.contains('.') {
            let doubt = format!("{} is read as {name}; end it with a dot", excerpt(text));
            self.sources.doubt(place, doubt);
        }
        Ok(name)
    }
}

/// The TTL if there is one, the type and the data. The TTL and the class come in either order.
fn header<'a, 'b>(
    mut words: &'b [Word<'a>],
    entry: &Entry<'_>,
) -> Result<(Option<u32>, RecordType, &'b [Word<'a>]), String> {
    let advice = if entry.is_indented {
        "a line that starts with a space cannot have a name"
    } else {
        "a record is `NAME [TTL] [IN] TYPE DATA`"
    };
    let mut ttl = None;
    while let [Word { text, .. }, rest @ ..] = words {
        words = rest;
        let is_any_of = |names: &[&str]| names.iter().any(|name| text.eq_ignore_ascii_case(name));
        if is_any_of(&["CH", "CHAOS", "HS"]) {
            return Err(format!("the class is {text}, but only IN is served"));
        } else if let Some(record_type) = rdata::parse_record_type(text) {
            return Ok((ttl, record_type, rest));
        } else if let Some(seconds) = rdata::seconds(text).ok().filter(|_| ttl.is_none()) {
            ttl = Some(seconds);
        } else if !is_any_of(&["IN", "CLASS1"]) && !is_age_stamp(text) {
            return Err(format!("{} is neither a TTL nor a record type; {advice}", excerpt(text)));
        }
    }
    Err(format!("{} is not a whole record; {advice}", excerpt(entry.words[0].text)))
}

/// Windows Server exports the time of a dynamic record's last update, as in `[AGE:3604523]`.
fn is_age_stamp(word: &str) -> bool {
    word.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("[AGE:")) && word.ends_with(']')
}

fn is_dnssec(record_type: RecordType) -> bool {
    use RecordType::{CDNSKEY, CDS, DNSKEY, NSEC, NSEC3, NSEC3PARAM, RRSIG};
    matches!(record_type, RRSIG | NSEC | NSEC3 | NSEC3PARAM | DNSKEY | CDS | CDNSKEY)
}

/// Other servers have the zone's name in their configuration, so many files lack it. But they are
/// called `example.org.zone`, `db.example.org` or, for a reverse zone, `db.192.168.1`.
fn origin_from_file_name(sources: &mut Sources, file: Place) -> Result<Key, String> {
    const REMEDY: &str = "start the file with a line such as `$ORIGIN home.arpa.`";
    let name = sources.path(file).file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut labels: Vec<&str> = name.split('.').filter(|label| !label.is_empty()).collect();
    while let [_, .., "zone" | "db" | "dns" | "txt" | "rev" | "hosts"] = labels[..] {
        labels.pop();
    }
    if let ["db" | "zone" | "named", _, ..] = labels[..] {
        labels.remove(0);
    }
    let is_network = labels.iter().all(|label| label.parse::<u8>().is_ok());
    if is_network {
        labels.reverse();
        labels.extend(["in-addr", "arpa"]);
    }
    let is_plain = |character: char| character.is_alphanumeric() || "-_.".contains(character);
    let origin = Key::parse(&labels.join("."), &Key::default()).ok();
    let origin = (origin.filter(|_| name.chars().all(is_plain)))
        .ok_or_else(|| format!("nothing says which zone this is; {REMEDY}"))?;
    // A single word may as well be `forward` as `lan`, and octets are written in either order.
    if is_network || labels.len() == 1 {
        sources
            .doubt(file, format!("from its name, this is taken for the zone {origin}; {REMEDY}"));
    }
    Ok(origin)
}
