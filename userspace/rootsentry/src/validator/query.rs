//! What a server shows of itself in its answers.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinEncodable;
use rootsentry_survey::stub;

const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_LEN: u16 = 4096;
/// Of the key tag in an RRSIG's data (RFC 4034 §3.1).
const KEY_TAG_OFFSET: usize = 16;

/// What became of a query for the root's keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Validates,
    /// It gave them, without AD.
    DoesNotValidate,
    /// It can fetch them but calls them Bogus, though these keys sign them.
    Rejects(Vec<u16>),
    /// Why nothing follows from it.
    Unclear(Cow<'static, str>),
}

pub(super) const TIMED_OUT: Outcome = Outcome::Unclear(Cow::Borrowed("it did not answer in time"));

pub(super) fn root_keys(server: SocketAddr) -> Outcome {
    let ask = |unchecked: bool| {
        let mut query = stub::query(&Name::root(), RecordType::DNSKEY);
        let mut edns = Edns::new();
        edns.set_max_payload(MAX_REPLY_LEN).set_dnssec_ok(unchecked);
        query.set_edns(edns);
        (query.metadata.authentic_data, query.metadata.checking_disabled) = (true, unchecked);
        exchange(server, &query)
    };
    let reply = match ask(false) {
        Ok(reply) => reply,
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return TIMED_OUT,
        Err(error) => return Outcome::Unclear(format!("it did not answer ({error})").into()),
    };
    let has_keys = reply.answers.iter().any(|record| record.record_type() == RecordType::DNSKEY);
    match reply.metadata.response_code {
        ResponseCode::NoError if !has_keys || reply.metadata.truncation => {
            Outcome::Unclear("its answer did not hold the root's keys".into())
        }
        ResponseCode::NoError if reply.metadata.authentic_data => Outcome::Validates,
        ResponseCode::NoError => Outcome::DoesNotValidate,
        ResponseCode::ServFail => {
            let unchecked = ask(true).map(|reply| reply.answers).unwrap_or_default();
            match unchecked.iter().filter_map(signer).collect::<Vec<_>>() {
                signers if signers.is_empty() => {
                    Outcome::Unclear("it cannot fetch the root's keys".into())
                }
                signers => Outcome::Rejects(signers),
            }
        }
        other => Outcome::Unclear(format!("it answered this host with \"{other}\"").into()),
    }
}

fn signer(record: &Record) -> Option<u16> {
    let data = record.data.to_bytes().ok().filter(|_| record.record_type() == RecordType::RRSIG)?;
    Some(u16::from_be_bytes(*data.get(KEY_TAG_OFFSET..)?.first_chunk()?))
}

/// Whether it fails one of the two sentinel names for a key, as RFC 8509 §2.2 has it do whichever
/// keys it trusts. Names that do not exist will do, since their denials are Secure.
pub(super) fn has_sentinel(server: SocketAddr) -> Option<bool> {
    let is_secure = |sense: &str, zone: &str| {
        let name = Name::from_ascii(format!("root-key-sentinel-{sense}-ta-00000.{zone}")).ok()?;
        let mut query = stub::query(&name, RecordType::A);
        query.metadata.authentic_data = true;
        let reply = exchange(server, &query).ok()?.metadata;
        match reply.response_code {
            ResponseCode::ServFail => Some(false),
            ResponseCode::NoError | ResponseCode::NXDomain if reply.authentic_data => Some(true),
            _ => None,
        }
    };
    let under = |zone| match (is_secure("not", zone)?, is_secure("is", zone)?) {
        (true, true) => Some(false),
        (false, false) => None,
        _ => Some(true),
    };
    // BIND gives no verdict on what it takes from its own copy of the root zone.
    match under("") {
        Some(true) => Some(true),
        at_the_root => under("arpa.").or(at_the_root),
    }
}

/// The tags of Unbound's root anchors, in order. `None` if `hide-trustanchor` keeps them back.
pub(super) fn unbound_tags(server: SocketAddr) -> io::Result<Option<Vec<u16>>> {
    let texts = chaos_texts(server, "trustanchor.unbound.")?;
    let Some(of_root) = texts.iter().find_map(|text| text.strip_prefix(". ")) else {
        return Ok(None);
    };
    let tags = of_root.split_whitespace().map(|tag| tag.parse().ok());
    Ok(tags.collect::<Option<BTreeSet<u16>>>().map(Vec::from_iter))
}

/// Its answer to `version.bind`.
pub(super) fn version(server: SocketAddr) -> Option<String> {
    chaos_texts(server, "version.bind.").ok()?.into_iter().next()
}

fn chaos_texts(server: SocketAddr, name: &str) -> io::Result<Vec<String>> {
    let mut query =
        stub::query(&Name::from_ascii(name).map_err(io::Error::other)?, RecordType::TXT);
    query.queries.iter_mut().for_each(|question| _ = question.set_query_class(DNSClass::CH));
    let text = |record: Record| match record.data {
        RData::TXT(text) => Some(text.to_string()),
        _ => None,
    };
    Ok(exchange(server, &query)?.answers.into_iter().filter_map(text).collect())
}

fn exchange(server: SocketAddr, query: &Message) -> io::Result<Message> {
    let any =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.send(&query.to_vec().map_err(io::Error::other)?)?;
    let mut buffer = [0; MAX_REPLY_LEN as usize];
    let len = socket.recv(&mut buffer)?;
    let reply = Message::from_vec(&buffer[..len]).ok();
    reply
        .filter(|reply| reply.metadata.id == query.metadata.id)
        .ok_or(io::ErrorKind::InvalidData.into())
}
