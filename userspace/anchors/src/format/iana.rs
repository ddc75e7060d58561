//! IANA's root-anchors.xml (RFC 9718).

use hickory_proto::rr::Name;
use jiff::Timestamp;
use roxmltree::{Document, Node};

use super::text::excerpt;
use super::{MAX_ANCHORS, ParseError, fields};
use crate::{Anchor, Material, State};

/// The format has three levels. The parser recurses, so a hostile depth must not reach it.
const MAX_DEPTH: i32 = 32;

pub(crate) fn detect(text: &str) -> bool {
    text.trim_start().starts_with('<')
}

pub(crate) fn parse(text: &str, now: Timestamp) -> Result<Vec<Anchor>, ParseError> {
    // The XML declaration must come first, but blank lines before it are harmless.
    let (blank, text) = text.split_at(text.len() - text.trim_start().len());
    let at = |row: u32| ParseError::at(blank.matches('\n').count() + row as usize);
    if is_too_deep(text) {
        return Err(at(1)("it nests too deeply to be root-anchors.xml".into()));
    }
    let document =
        Document::parse(text).map_err(|error| at(error.pos().row)(format!("bad XML: {error}")))?;
    let at_node =
        |node: Node<'_, '_>, problem| at(document.text_pos_at(node.range().start).row)(problem);
    let root = document.root_element();
    let zone = field(root, "Zone")
        .and_then(|zone| fields::zone_name(&zone))
        .map_err(|problem| at_node(root, problem))?;
    let digests = root.children().filter(|node| is_named(*node, "KeyDigest")).take(MAX_ANCHORS + 1);
    digests
        .map(|digest| anchor(&zone, digest, now).map_err(|problem| at_node(digest, problem)))
        .collect()
}

fn is_too_deep(text: &str) -> bool {
    let mut depth = 0;
    text.split('<').skip(1).any(|tag| {
        let is_empty = tag.split('>').next().is_some_and(|tag| tag.ends_with('/'));
        depth += if tag.starts_with('/') {
            -1
        } else {
            i32::from(!is_empty && !tag.starts_with(['?', '!']))
        };
        !(0..=MAX_DEPTH).contains(&depth)
    })
}

fn is_named(node: Node<'_, '_>, name: &str) -> bool {
    node.tag_name().name().eq_ignore_ascii_case(name)
}

fn field(parent: Node<'_, '_>, name: &str) -> Result<String, String> {
    let element = parent.children().find(|node| is_named(*node, name));
    let element =
        element.ok_or_else(|| format!("<{name}> is missing; is this root-anchors.xml?"))?;
    let text: String =
        element.children().filter(Node::is_text).filter_map(|node| node.text()).collect();
    Ok(text.trim().into())
}

fn date(digest: Node<'_, '_>, name: &str) -> Result<Option<Timestamp>, String> {
    let attribute =
        digest.attributes().find(|attribute| attribute.name().eq_ignore_ascii_case(name));
    let read = |text: &str| {
        text.trim().parse().map_err(|_| format!("{name} {} is not a time", excerpt(text)))
    };
    attribute.map(|attribute| read(attribute.value())).transpose()
}

fn anchor(zone: &Name, digest: Node<'_, '_>, now: Timestamp) -> Result<Anchor, String> {
    let get = |name| field(digest, name);
    let algorithm = get("Algorithm")?;
    let mut anchor = Anchor::new(
        zone.clone(),
        fields::ds(&[&get("KeyTag")?, &algorithm, &get("DigestType")?, &get("Digest")?])?,
    );
    if let Ok(public_key) = get("PublicKey") {
        let material = fields::dnskey(zone, &[&get("Flags")?, "3", &algorithm, &public_key])?;
        if !matches!(&material, Material::Key(key) if anchor.stands_for(key)) {
            return Err("the public key does not match its digest; fetch the file again".into());
        }
        anchor = Anchor::new(zone.clone(), material);
    }
    Ok(match (date(digest, "validFrom")?, date(digest, "validUntil")?) {
        (_, Some(until)) if until <= now => {
            Anchor { state: State::Expired, since: Some(until), ..anchor }
        }
        (Some(from), _) if from > now => {
            Anchor { state: State::AddPend, hold_down_until: Some(from), ..anchor }
        }
        (since, _) => Anchor { since, ..anchor },
    })
}
