//! The question and the result of `trace`, and how `ctl` shows the result.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_resolver::{parse_record_type, trace};
use serde::{Deserialize, Serialize};

use super::Command;
use crate::output::table;
use crate::settings::Domain;

/// These extended errors come without a text (RFC 8914 §4.4 and §4.20).
const STALE_CODES: [u16; 2] = [3, 19];

/// A record type, by its name or its number.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct QueryType(pub(crate) RecordType);

impl Default for QueryType {
    fn default() -> Self {
        Self(RecordType::A)
    }
}

impl FromStr for QueryType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = || text.parse::<u16>().ok().map(RecordType::from);
        parse_record_type(text).or_else(number).map(Self).ok_or_else(|| {
            let text = rootsentry_anchors::format::text::excerpt(text);
            format!("{text} is not a record type; give one such as A, AAAA, MX or TYPE65")
        })
    }
}

impl TryFrom<String> for QueryType {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<QueryType> for String {
    fn from(qtype: QueryType) -> Self {
        trace::type_name(qtype.0)
    }
}

/// An address stands for its reverse name.
pub(crate) fn command(name: &str, qtype: Option<QueryType>) -> Result<Command, String> {
    let (name, usual) = match name.parse::<IpAddr>() {
        Ok(address) => (Domain(address.into()), QueryType(RecordType::PTR)),
        Err(_) => (name.parse()?, QueryType::default()),
    };
    Ok(Command::Trace { name, qtype: qtype.unwrap_or(usual) })
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Trace {
    name: String,
    #[serde(rename = "type")]
    qtype: String,
    time_ms: f64,
    steps: Vec<Step>,
    steps_left_out: usize,
    reply: Reply,
    cached: Option<Reply>,
}

#[derive(Serialize, Deserialize)]
struct Step {
    at_ms: f64,
    kind: String,
    name: String,
    #[serde(rename = "type")]
    qtype: Option<String>,
    server: Option<SocketAddr>,
    transport: Option<String>,
    time_ms: Option<f64>,
    key_tags: Vec<u16>,
    text: String,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    rcode: String,
    secure: bool,
    answer: Vec<Record>,
    authority: Vec<Record>,
    extended_error: Option<ExtendedError>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    name: String,
    ttl: u32,
    #[serde(rename = "type")]
    record_type: String,
    data: String,
}

#[derive(Serialize, Deserialize)]
struct ExtendedError {
    code: u16,
    text: String,
}

impl Trace {
    pub(crate) fn new(name: &Name, qtype: QueryType, trace: trace::Trace) -> Self {
        Self {
            name: name.to_ascii(),
            qtype: qtype.into(),
            time_ms: milliseconds(trace.time),
            steps: trace.events.into_iter().map(Step::from).collect(),
            steps_left_out: trace.left_out,
            reply: trace.reply.into(),
            cached: trace.cached.map(Reply::from),
        }
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl From<trace::Event> for Step {
    fn from(event: trace::Event) -> Self {
        let exchange = event.exchange.as_ref();
        Self {
            at_ms: milliseconds(event.at),
            kind: event.kind.name().into(),
            name: event.name.to_ascii(),
            qtype: event.qtype.map(trace::type_name),
            server: exchange.map(|exchange| exchange.server),
            transport: exchange.map(|exchange| exchange.transport.into()),
            time_ms: exchange.and_then(|exchange| exchange.time).map(milliseconds),
            key_tags: event.key_tags,
            text: event.text,
        }
    }
}

impl From<trace::Reply> for Reply {
    fn from(reply: trace::Reply) -> Self {
        let record = |trace::Record { name, ttl, record_type, data, .. }| Record {
            name,
            ttl,
            record_type,
            data,
        };
        Self {
            rcode: reply.rcode,
            secure: reply.is_secure,
            answer: reply.answer.into_iter().map(record).collect(),
            authority: reply.authority.into_iter().map(record).collect(),
            extended_error: reply.extended_error.map(|(code, text)| ExtendedError { code, text }),
        }
    }
}

impl Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.steps.is_empty() {
            let header = ["AT MS", "STEP", "ABOUT", "WHAT HAPPENED"];
            writeln!(f, "{}\n", table(header, self.steps.iter().map(Step::row)))?;
        }
        if self.steps_left_out > 0 {
            writeln!(f, "{} more steps are left out.\n", self.steps_left_out)?;
        }
        write!(f, "Reply after {:.1} ms: {}", self.time_ms, self.reply)?;
        match &self.cached {
            Some(cached) => write!(f, "\n\nFor now, clients get this from the cache: {cached}"),
            None => Ok(()),
        }
    }
}

impl Step {
    fn row(&self) -> [String; 4] {
        let about = format!("{} {}", self.name, self.qtype.as_deref().unwrap_or_default());
        let server = self.server.zip(self.transport.as_ref()).map(|(server, transport)| {
            let time = self.time_ms.map(|time| format!(", {time:.1} ms")).unwrap_or_default();
            match server.port() {
                53 => format!("{} ({transport}{time}): ", server.ip()),
                _ => format!("{server} ({transport}{time}): "),
            }
        });
        let text = server.unwrap_or_default() + &printable(&self.text);
        [format!("{:.1}", self.at_ms), self.kind.clone(), about, text]
    }
}

impl Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.rcode, if self.secure { ", Secure (AD)" } else { "" })?;
        if let Some(ExtendedError { code, text }) = &self.extended_error {
            write!(f, "\n  extended error {code}")?;
            if STALE_CODES.contains(code) {
                write!(f, ": the answer is stale")?;
            } else if !text.is_empty() {
                write!(f, ": {}", printable(text))?;
            }
        }
        let mut records = self.answer.iter().chain(&self.authority);
        records.try_for_each(|Record { name, ttl, record_type, data }| {
            write!(f, "\n  {name} {ttl} {record_type} {data}")
        })
    }
}

/// An error's text may quote what a server sent, which must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}
