//! PowerDNS Recursor's YAML configuration: `dnssec.trustanchors`. It is read as a stream of events,
//! so that neither deep nesting nor aliases can cost memory.

use hickory_proto::rr::Name;
use yaml_rust2::parser::{Event, Parser};

use super::{ParseError, fields};
use crate::{Anchor, Material};

/// One level of nesting. A mapping knows the key whose value comes next, once it has read it.
enum Level {
    Sequence,
    Mapping(Option<String>),
}

pub(crate) fn detect(text: &str) -> bool {
    let is_ours =
        |line: &str| ["trustanchors:", "trustanchorfile:"].iter().any(|key| line.contains(key));
    text.to_ascii_lowercase().lines().filter_map(|line| line.split(['#', ';']).next()).any(is_ours)
}

/// What one file says about trust.
#[derive(Default)]
pub(crate) struct Document {
    pub(crate) anchors: Vec<Anchor>,
    /// Those that `trustanchors` names, even with no record.
    pub(crate) zones: Vec<Name>,
    /// The list as it is spelt, which is how the Recursor compares it with its default.
    pub(crate) entries: Vec<Entry>,
    /// Whether `trustanchors` is there, even with nothing in it.
    pub(crate) has_list: bool,
    /// Whether the list is tagged `!override`, and so replaces those of earlier files.
    pub(crate) overrides: bool,
    /// Settings, each with its old-style name and its line.
    pub(crate) values: Vec<(&'static str, usize, String)>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) records: Vec<String>,
}

fn old_style_name(path: &[&str]) -> Option<&'static str> {
    match path {
        ["dnssec", "validation"] => Some("dnssec"),
        ["dnssec", "trustanchorfile"] => Some("trustanchorfile"),
        ["recursor", "include_dir"] => Some("include-dir"),
        ["recursor", "lua_config_file"] => Some("lua-config-file"),
        _ => None,
    }
}

pub(crate) fn parse(text: &str) -> Result<Vec<Anchor>, ParseError> {
    let Document { anchors, values, .. } = document(text)?;
    match values.iter().find(|(name, _, file)| *name == "trustanchorfile" && !file.is_empty()) {
        Some((_, line, file)) => {
            Err(ParseError::at(*line)(format!("the anchors are in {file}; give that file")))
        }
        None => Ok(anchors),
    }
}

pub(crate) fn document(text: &str) -> Result<Document, ParseError> {
    let (mut parser, mut levels, mut document) =
        (Parser::new_from_str(text), Vec::new(), Document::default());
    let (mut zone, mut records): (_, Vec<Material>) = (None, Vec::new());
    let mut entry = Entry::default();
    loop {
        let (event, marker) = parser
            .next_token()
            .map_err(|error| ParseError::at(error.marker().line())(error.info().into()))?;
        let at = ParseError::at(marker.line());
        if let Event::SequenceStart(_, tag) | Event::Scalar(.., tag) = &event
            && !matches!(levels.last(), Some(Level::Mapping(None)))
            && path(&levels) == ["dnssec", "trustanchors"]
        {
            document.has_list = true;
            document.overrides |= tag.as_ref().is_some_and(|tag| tag.suffix == "override");
        }
        match event {
            Event::StreamEnd => return Ok(document),
            Event::MappingStart(..) => levels.push(Level::Mapping(None)),
            Event::SequenceStart(..) => levels.push(Level::Sequence),
            Event::Scalar(key, ..) if let Some(Level::Mapping(slot @ None)) = levels.last_mut() => {
                *slot = Some(key.to_ascii_lowercase());
            }
            Event::Scalar(value, ..) => {
                match path(&levels)[..] {
                    ["dnssec", "trustanchors", "name"] => {
                        zone = Some(fields::zone_name(&value).map_err(at)?);
                        entry.name = value;
                    }
                    ["dnssec", "trustanchors", "dsrecords"] => {
                        records.push(
                            fields::ds(&value.split_whitespace().collect::<Vec<_>>())
                                .map_err(at)?,
                        );
                        entry.records.push(value);
                    }
                    ref other => document
                        .values
                        .extend(old_style_name(other).map(|name| (name, marker.line(), value))),
                }
                end_value(&mut levels);
            }
            Event::Alias(_)
                if path(&levels).starts_with(&["dnssec", "trustanchors"])
                    || old_style_name(&path(&levels)).is_some() =>
            {
                return Err(at("aliases are not followed; write the value out".into()));
            }
            Event::Alias(_) => end_value(&mut levels),
            Event::MappingEnd | Event::SequenceEnd => {
                if let (Some(Level::Mapping(_)), ["dnssec", "trustanchors"]) =
                    (levels.pop(), &path(&levels)[..])
                {
                    let zone = zone
                        .take()
                        .ok_or_else(|| at("the trust anchor before this has no `name`".into()))?;
                    document.zones.push(zone.clone());
                    document.entries.push(std::mem::take(&mut entry));
                    document.anchors.extend(
                        records.drain(..).map(|material| Anchor::new(zone.clone(), material)),
                    );
                }
                end_value(&mut levels);
            }
            _ => {}
        }
    }
}

/// The keys that lead here, as far down as any that we know.
fn path(levels: &[Level]) -> Vec<&str> {
    let keys = levels.iter().take(6).filter_map(|level| match level {
        Level::Mapping(key) => key.as_deref(),
        Level::Sequence => None,
    });
    keys.collect()
}

fn end_value(levels: &mut [Level]) {
    if let Some(Level::Mapping(key)) = levels.last_mut() {
        *key = None;
    }
}
