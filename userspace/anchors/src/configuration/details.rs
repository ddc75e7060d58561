//! What else a running validator's configuration says, beside its anchors.

use std::path::PathBuf;

use jiff::Timestamp;

use super::reader::Reader;
use super::{Configuration, Error, Product, View, bind, dnsmasq, power_dns, unbound};
use crate::Anchor;

#[derive(Clone, Debug, Default)]
pub struct Details {
    /// Whether it gives the verdicts of RFC 8509 itself.
    pub has_sentinel: bool,
    /// Whether other views of BIND's have it off.
    pub has_sentinel_in_some_views: bool,
    /// The files in which it keeps its RFC 5011 state, and so rewrites while it runs.
    pub state_files: Vec<PathBuf>,
    /// Those of its anchors that it changes by itself.
    pub tracked: Vec<Anchor>,
    /// Why its root keys may be others than were found.
    pub uncertainty: Option<String>,
    /// PowerDNS Recursor's file of records, which replaces every anchor given in another way.
    pub sole_anchor_file: Option<PathBuf>,
    /// Each file whose root keys are dropped again, and the later one that drops them.
    pub overridden: Vec<(PathBuf, PathBuf)>,
}

/// What differs between builds of PowerDNS Recursor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RecursorBuild {
    /// The data of its built-in DS records, as it spells them.
    pub root_keys: Vec<String>,
    /// From version 5.0 on.
    pub reads_yaml: bool,
    /// Version 5.2 reads the file of `readTrustAnchorsFromFile` once the Lua has ended, and 4.8
    /// at the call.
    pub reads_anchor_file_last: bool,
    /// Its default for `--config-dir`, if that is a usual one.
    pub directory: Option<&'static str>,
}

impl RecursorBuild {
    /// The directory is chosen at build time. These are Debian's and the container image's, Red
    /// Hat's, Alpine's, and a plain build's.
    pub const DIRECTORIES: [&str; 4] =
        ["/etc/powerdns", "/etc/pdns-recursor", "/etc/pdns", "/usr/local/etc"];
}

/// As [`super::of_process`]. `build` is `None` if it is not known, and for another product.
pub fn of_process(
    product: Product,
    build: Option<&RecursorBuild>,
    arguments: &[String],
    view: &View,
    now: Timestamp,
) -> Result<(Configuration, Details), Error> {
    let mut reader = Reader::new(view.clone(), now);
    match product {
        Product::Dnsmasq => dnsmasq::of_flags(&mut reader, arguments, dnsmasq::DEFAULT_FILE),
        Product::PiHole => dnsmasq::of_pi_hole(&mut reader, arguments),
        Product::PowerDns => power_dns::of_flags(&mut reader, arguments, build),
        Product::Unbound => unbound::of_flags(&mut reader, arguments),
        Product::Bind => bind::of_flags(&mut reader, arguments),
    }?;
    Ok((reader.found, reader.details))
}
