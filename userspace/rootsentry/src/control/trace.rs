//! The question and the result of `trace`, and how `ctl` shows the result.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::format::text::excerpt;
use rootsentry_resolver::{parse_record_type, trace};
use serde::{Deserialize, Serialize};

use crate::output::table;

/// These extended errors come without a text (RFC 8914 §4.4 and §4.20).
const STALE_CODES: [u16; 2] = [3, 19];

/// An address stands for its reverse name.
pub(crate) fn question(name: &str, qtype: Option<&str>) -> Result<(Name, RecordType)> {
    const REMEDY: &str = "give one such as www.example.org";
    ensure!(!name.contains("://"), "{} is a URL, and not a name; {REMEDY}", excerpt(name));
    let (name, usual) = match name.parse::<IpAddr>() {
        Ok(address) => (address.into(), RecordType::PTR),
        Err(_) => {
            let name = trace::parse_name(name).map_err(|problem| anyhow!("{problem}; {REMEDY}"))?;
            (name, RecordType::A)
        }
    };
    let Some(text) = qtype else { return Ok((name, usual)) };
    let qtype = parse_record_type(text).or_else(|| text.parse::<u16>().ok().map(RecordType::from));
    let qtype = qtype.with_context(|| {
        format!("{} is not a record type; give one such as A, AAAA, MX or TYPE65", excerpt(text))
    })?;
    Ok((name, qtype))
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
    pub(crate) fn new(name: &Name, qtype: RecordType, trace: trace::Trace) -> Self {
        Self {
            name: trace::text::name(name),
            qtype: trace::text::record_type(qtype),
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
            name: trace::text::name(&event.name),
            qtype: event.qtype.map(trace::text::record_type),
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
