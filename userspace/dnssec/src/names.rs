//! Small operations on names. Every name inside the resolver is absolute and in lower case.

use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

/// The number of labels. Hickory's `num_labels` leaves out a wildcard.
pub fn depth(name: &Name) -> usize {
    name.iter().len()
}

/// The name, its parent, and so on up to the root.
pub fn ancestors(name: &Name) -> impl Iterator<Item = Name> {
    (0..=depth(name)).rev().map(|labels| name.trim_to(labels))
}

pub fn is_below(name: &Name, ancestor: &Name) -> bool {
    depth(name) > depth(ancestor) && ancestor.zone_of(name)
}

pub fn shared_depth(a: &Name, b: &Name) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count()
}

/// The wildcard under the ancestor of `name` that has `labels` labels, fewer than `name` has.
pub fn wildcard_at(name: &Name, labels: usize) -> Name {
    name.trim_to(labels + 1).into_wildcard()
}

/// The uncompressed wire form.
pub fn write(name: &Name, out: &mut Vec<u8>) {
    for label in name.iter() {
        out.push(label.len() as u8);
        out.extend(label);
    }
    out.push(0);
}

/// Reads the uncompressed name that `bytes` begin with, and returns what follows it too.
pub fn read(bytes: &[u8]) -> Option<(Name, &[u8])> {
    let mut decoder = BinDecoder::new(bytes);
    let name = Name::read(&mut decoder).ok()?;
    Some((name.to_lowercase(), bytes.get(decoder.index()..)?))
}
