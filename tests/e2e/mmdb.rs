//! Writes small MaxMind-format databases.

use std::net::IpAddr;

use serde_json::{Value, json};

#[derive(Clone, Copy)]
enum Branch {
    Empty,
    Node(usize),
    /// An offset in the data section.
    Data(usize),
}

/// An IPv6 database, with IPv4 under `::/96`. The prefixes may not overlap.
pub(crate) fn database(kind: &str, networks: &[(&str, Value)]) -> Vec<u8> {
    let (mut nodes, mut data) = (vec![[Branch::Empty; 2]], Vec::new());
    for (prefix, record) in networks {
        let (address, len) = prefix.split_once('/').unwrap();
        let len: usize = len.parse().unwrap();
        let (bits, len) = match address.parse().unwrap() {
            IpAddr::V4(address) => (u128::from(address.to_bits()), 96 + len),
            IpAddr::V6(address) => (address.to_bits(), len),
        };
        let side = |depth: usize| (bits >> (127 - depth)) as usize & 1;
        let mut node = 0;
        for depth in 0..len - 1 {
            node = if let Branch::Node(next) = nodes[node][side(depth)] {
                next
            } else {
                nodes[node][side(depth)] = Branch::Node(nodes.len());
                nodes.push([Branch::Empty; 2]);
                nodes.len() - 1
            };
        }
        nodes[node][side(len - 1)] = Branch::Data(data.len());
        encode(record, &mut data);
    }

    const SEPARATOR: [u8; 16] = [0; 16];
    let pointer = |branch: &Branch| match *branch {
        Branch::Empty => nodes.len(),
        Branch::Node(node) => node,
        Branch::Data(offset) => nodes.len() + SEPARATOR.len() + offset,
    };
    let tree =
        nodes.as_flattened().iter().flat_map(|branch| (pointer(branch) as u32).to_be_bytes());
    let mut file =
        [&Vec::from_iter(tree)[..], &SEPARATOR, &data, b"\xab\xcd\xefMaxMind.com"].concat();
    let metadata = json!({
        "binary_format_major_version": 2, "binary_format_minor_version": 0, "build_epoch": 1,
        "database_type": kind, "description": {"en": kind}, "ip_version": 6, "languages": ["en"],
        "node_count": nodes.len(), "record_size": 32,
    });
    encode(&metadata, &mut file);
    file
}

fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::String(text) => {
            control(2, text.len(), out);
            out.extend(text.bytes());
        }
        Value::Number(number) => integer(6, 4, number.as_u64().unwrap(), out),
        Value::Array(items) => {
            control(11, items.len(), out);
            items.iter().for_each(|item| encode(item, out));
        }
        Value::Object(fields) => {
            control(7, fields.len(), out);
            for (name, value) in fields {
                encode(&json!(name), out);
                // The format fixes the widths of these.
                match name.as_str() {
                    "build_epoch" => integer(9, 8, value.as_u64().unwrap(), out),
                    name if name.ends_with("_version") || name == "record_size" => {
                        integer(5, 2, value.as_u64().unwrap(), out);
                    }
                    _ => encode(value, out),
                }
            }
        }
        other => panic!("cannot encode {other}"),
    }
}

fn integer(kind: u8, len: usize, value: u64, out: &mut Vec<u8>) {
    control(kind, len, out);
    out.extend(&value.to_be_bytes()[8 - len..]);
}

/// Kinds past 7 and lengths past 28 each take another byte.
fn control(kind: u8, len: usize, out: &mut Vec<u8>) {
    out.push(if kind < 8 { kind << 5 } else { 0 } | len.min(29) as u8);
    out.extend(kind.checked_sub(7).filter(|&extended| extended > 0));
    out.extend(len.checked_sub(29).map(|rest| u8::try_from(rest).unwrap()));
}
