//! The machines behind one address, by the names that they give themselves.

use std::collections::BTreeMap;

use rootsentry_sentinel::Class;
use serde::Serialize;

use super::{Answer, KeyFinding};

/// The most bytes of a server's own text that are shown.
const MAX_TEXT_LEN: usize = 128;
/// The most nodes that a sentence names for each class.
const MAX_NAMED: usize = 5;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Node {
    /// Its NSID or `id.server`, in printable ASCII. `None` stands for all nodes that gave neither.
    pub id: Option<String>,
    /// Its own classes. Empty unless the nodes were told apart, and this one got every test name.
    pub keys: Vec<KeyFinding>,
}

/// Bytes from a server, made safe for a terminal: all but printable ASCII is written as `\xNN`.
pub(super) fn printable(bytes: &[u8]) -> String {
    let shown = bytes.iter().take(MAX_TEXT_LEN).map(|&byte| match byte {
        b' '..=b'~' if !b"\\`".contains(&byte) => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    });
    shown.chain((bytes.len() > MAX_TEXT_LEN).then(|| "...".into())).collect()
}

/// A sentence on the last key for which the nodes' classes differ, if there is one.
pub(super) fn disagreement(nodes: &[Node]) -> Option<String> {
    let fullest = nodes.iter().max_by_key(|node| node.keys.len())?;
    fullest.keys.iter().rev().find_map(|&KeyFinding { key_tag, .. }| {
        let mut groups = BTreeMap::<_, Vec<&Node>>::new();
        for node in nodes {
            if let Some(key) = node.keys.iter().find(|key| key.key_tag == key_tag) {
                groups.entry(verdict(key)).or_default().push(node);
            }
        }
        let parts = groups.iter().map(|((_, verdict), nodes)| format!("{verdict} at {}", names(nodes)));
        (groups.len() > 1).then(|| {
            format!(
                "Its nodes disagree about key {key_tag}: {}. Give them the same trust anchors and settings.",
                Vec::from_iter(parts).join("; ")
            )
        })
    })
}

/// With its rank, so that the worst is named first.
fn verdict(key: &KeyFinding) -> (u8, &'static str) {
    match key.class {
        _ if [key.is_ta, key.not_ta, key.bogus] == [Answer::ServFail; 3] => (0, "every name fails"),
        Class::Vold => (1, "not trusted (Vold)"),
        Class::Other => (2, "no clear answer (other)"),
        Class::Vind => (3, "no sentinel (Vind)"),
        Class::NonV => (4, "no validation (nonV)"),
        Class::Vnew => (5, "trusted (Vnew)"),
    }
}

fn names(nodes: &[&Node]) -> String {
    let name =
        |node: &&Node| node.id.as_ref().map_or("nodes with no name".into(), |id| format!("`{id}`"));
    let names = Vec::from_iter(nodes.iter().take(MAX_NAMED).map(name)).join(", ");
    match nodes.len().saturating_sub(MAX_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_of_an_id_reaches_the_terminal_as_a_control() {
        assert_eq!(printable(b"fra-1 \x1b[2J`\\\n\xff"), r"fra-1 \x1b[2J\x60\x5c\x0a\xff");
        for byte in 0..=u8::MAX {
            let shown = printable(&[byte; 60_000]);
            assert!(shown.len() < 600 && shown.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        }
    }
}
