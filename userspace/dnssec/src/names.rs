//! Small operations on names. Every name inside the resolver is absolute and in lower case.

use hickory_proto::rr::Name;

use crate::wire_name::{WireName, to_name};

/// The number of labels. Hickory's `num_labels` leaves out a wildcard.
pub fn depth(name: &Name) -> usize {
    name.iter().len()
}

/// The ancestor that has `labels` labels, or the name itself. Hickory's `trim_to` allocates.
pub fn ancestor(name: &Name, labels: usize) -> Name {
    match depth(name).saturating_sub(labels) {
        0 => name.clone(),
        dropped => WireName::of(name).ancestors().nth(dropped).map_or_else(Name::root, to_name),
    }
}

/// The root is its own parent.
pub fn parent(name: &Name) -> Name {
    ancestor(name, depth(name).saturating_sub(1))
}

/// What `==` says, but by whole labels.
#[inline]
pub fn are_equal(a: &Name, b: &Name) -> bool {
    a.len() == b.len() && a.zone_of(b) && a.is_fqdn() == b.is_fqdn()
}

/// The name, its parent, and so on up to the root.
pub fn ancestors(name: &Name) -> impl Iterator<Item = Name> {
    (0..=depth(name)).rev().map(|labels| ancestor(name, labels))
}

pub fn is_below(name: &Name, ancestor: &Name) -> bool {
    depth(name) > depth(ancestor) && ancestor.zone_of(name)
}

pub fn shared_depth(a: &Name, b: &Name) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count()
}

/// The wildcard under the ancestor of `name` that has `labels` labels, fewer than `name` has.
pub fn wildcard_at(name: &Name, labels: usize) -> Name {
    ancestor(name, labels + 1).into_wildcard()
}

/// The uncompressed wire form.
pub fn write(name: &Name, out: &mut Vec<u8>) {
    for label in name.iter() {
        out.push(label.len() as u8);
        out.extend_from_slice(label);
    }
    out.push(0);
}

/// Reads the uncompressed name that `bytes` begin with, and returns what follows it too.
pub fn read(bytes: &[u8]) -> Option<(Name, &[u8])> {
    let mut name = WireName::default();
    let end = name.read(bytes, 0)?;
    name.make_lowercase();
    Some((name.to_name(), bytes.get(end..)?))
}
