//! Root hints: where to ask first.

use std::net::IpAddr;
use std::path::Path;

use rootsentry_anchors::format::{ParseError, text, zone_lexer};

/// The root servers A to M, as IANA publishes them in named.root.
const BUILT_IN: &str = "\
    198.41.0.4 2001:503:ba3e::2:30  170.247.170.2 2801:1b8:10::b  192.33.4.12 2001:500:2::c
    199.7.91.13 2001:500:2d::d  192.203.230.10 2001:500:a8::e  192.5.5.241 2001:500:2f::f
    192.112.36.4 2001:500:12::d0d  198.97.190.53 2001:500:1::53  192.36.148.17 2001:7fe::53
    192.58.128.30 2001:503:c27::2:30  193.0.14.129 2001:7fd::1  199.7.83.42 2001:500:9f::42
    202.12.27.33 2001:dc3::35";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Read(#[from] text::ReadError),
    #[error("cannot use the root hints in {0}: {1}")]
    Parse(String, ParseError),
    #[error("{0} gives no address of a root server; it needs A or AAAA records, as named.root has")]
    Empty(String),
}

pub fn built_in() -> Vec<IpAddr> {
    BUILT_IN.split_whitespace().flat_map(str::parse).collect()
}

/// Reads the addresses from a zone file such as named.root.
pub fn read(path: &Path) -> Result<Vec<IpAddr>, Error> {
    let shown = path.display().to_string();
    match parse(&text::read(path)?) {
        Ok(addresses) if addresses.is_empty() => Err(Error::Empty(shown)),
        result => result.map_err(|problem| Error::Parse(shown, problem)),
    }
}

fn parse(text: &str) -> Result<Vec<IpAddr>, ParseError> {
    let address = |record: &zone_lexer::Record<'_>| {
        let written = record.rdata.join(" ");
        let problem = |_| format!("{} is not an IP address", text::excerpt(&written));
        written.parse().map_err(problem).map_err(ParseError::at(record.line))
    };
    let records = zone_lexer::records(text)?;
    records
        .iter()
        .filter(|record| matches!(&*record.record_type, "A" | "AAAA"))
        .map(address)
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn thirteen_servers_are_built_in_on_both_protocols() {
        assert_eq!(super::built_in().len(), 26);
    }

    #[test]
    fn a_bad_address_is_reported_with_its_line() {
        let error = super::parse(". 1 NS a.\na. 1 A 192.0.2.1\na. 1 A 192.0.2\n").unwrap_err();
        assert_eq!(error.to_string(), "line 3: `192.0.2` is not an IP address");
    }
}
