//! What the servers say without us, and what a verdict makes of it.

use std::collections::{HashMap, HashSet};

use hickory_proto::op::Message;
use rootsentry_lab::Ask;
use rootsentry_sentinel::dns::{
    AD, CD, DO, HEADER_LEN, QR, RA, RD, SERVFAIL, TC, TYPE_A, TYPE_OPT,
};
use rootsentry_sentinel::message::{Question, RecordSpan, be16};

use super::addresses::Flow;
use super::host::{Host, Role};
use super::questions::sentinel;
use super::traffic::Exchange;
use super::upstream::POPULAR;
use crate::filter::without_ttls;

/// A reply without what may differ: its ID, its TTLs, compression and the order of its records. The question
/// is in lower case.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Gist(Vec<u8>);

impl Gist {
    pub fn of(exchange: &Exchange, reply: &[u8]) -> Self {
        const BARE_OPT: [u8; 3] = [0, 0, TYPE_OPT as u8];
        let mut reply = without_ttls(reply.into());
        // Over TCP, where we can add no byte, dnsmasq now and then passes on its upstream's OPT.
        let has_opt =
            split(&reply).1.last().is_some_and(|it| it.len() == 11 && it.starts_with(&BARE_OPT));
        if exchange.is_tcp() && exchange.ask.edns.is_none() && has_opt {
            reply.truncate(reply.len() - 11);
            reply[11] -= 1;
        }
        let (mut at, mut places) = (split(&reply).0.len(), Vec::new());
        while let Some(record) = RecordSpan::at(&reply, at) {
            at = record.end;
            places.extend((record.record_type == TYPE_A).then_some(at - 4..at));
        }
        // Only the first record may spell its owner out, so the addresses are sorted by themselves.
        let mut addresses: Vec<_> = places.iter().map(|at| reply[at.clone()].to_vec()).collect();
        addresses.sort();
        // Rotation also decides which addresses a truncated reply keeps.
        let is_truncated = be16(&reply, 2).is_some_and(|flags| flags & TC != 0);
        for (place, address) in places.into_iter().zip(addresses) {
            reply[place].copy_from_slice(if is_truncated { &[0; 4] } else { &address });
        }
        let (head, records, tail) = split(&reply);
        let mut records: Vec<_> = records.iter().map(|record| expanded(&reply, record)).collect();
        records.sort();
        Self(
            [
                &[0, 0],
                &head[2..HEADER_LEN],
                &head[HEADER_LEN..].to_ascii_lowercase(),
                &records.concat(),
                tail,
            ]
            .concat(),
        )
    }

    pub fn has_ad(&self) -> bool {
        be16(&self.0, 2).is_some_and(|flags| flags & AD != 0)
    }

    fn without_ad(mut self) -> Self {
        self.0[3] &= !(AD as u8);
        self
    }

    /// The SERVFAIL that the manual describes for each transport.
    pub fn failed(&self, is_tcp: bool) -> Self {
        if is_tcp {
            return Self(crate::tcp::failed(&self.0));
        }
        let (head, records, _) = split(&self.0);
        let opt = records.into_iter().find(|it| it[0] == 0 && be16(it, 1) == Some(TYPE_OPT));
        let flags = QR | be16(head, 2).unwrap() & (RD | RA | CD) | SERVFAIL;
        let header = [0, flags, 1, 0, 0, opt.is_some().into()].map(u16::to_be_bytes);
        Self([header.as_flattened(), &head[HEADER_LEN..], opt.unwrap_or_default()].concat())
    }
}

impl std::fmt::Debug for Gist {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [flags, answers, authorities, additionals] =
            [2, 6, 8, 10].map(|at| be16(&self.0, at).unwrap_or(0));
        let (len, (_, records, _)) = (self.0.len(), split(&self.0));
        write!(
            f,
            "flags {flags:04x}, {answers}+{authorities}+{additionals} records, {len} bytes:"
        )?;
        let hex = |record: &[u8]| data_encoding::HEXLOWER.encode(&record[..record.len().min(32)]);
        records.iter().take(6).try_for_each(|record| write!(f, " {}", hex(record)))
    }
}

/// dnsmasq compresses the names of a reply that it passes on otherwise than those of its cache.
fn expanded(reply: &[u8], record: &[u8]) -> Vec<u8> {
    const CNAME: u16 = 5;
    fn name(reply: &[u8], bytes: &[u8]) -> Vec<u8> {
        match bytes[0] {
            0 => vec![0],
            0xc0.. => name(reply, &reply[usize::from(be16(bytes, 0).unwrap() & 0x3fff)..]),
            len => {
                let (label, rest) = bytes.split_at(usize::from(len) + 1);
                [label.to_ascii_lowercase(), name(reply, rest)].concat()
            }
        }
    }
    let RecordSpan { record_type, fixed, .. } = RecordSpan::at(record, 0).unwrap();
    let data = &record[fixed + 10..];
    let data = if record_type == CNAME { name(reply, data) } else { data.to_vec() };
    [&name(reply, record), &record[fixed..fixed + 8], &(data.len() as u16).to_be_bytes(), &data]
        .concat()
}

/// The header with the question, the records, and any bytes behind them.
fn split(reply: &[u8]) -> (&[u8], Vec<&[u8]>, &[u8]) {
    let start = Question::parse(reply).map_or(reply.len(), |question| question.end());
    let (mut records, mut at) = (Vec::new(), start);
    while let Some(record) = RecordSpan::at(reply, at) {
        records.push(&reply[at..record.end]);
        at = record.end;
    }
    (&reply[..start], records, &reply[at..])
}

/// Whether the replies for the popular name begin with more than one of its addresses.
pub fn rotate(exchanges: &[Exchange]) -> bool {
    let first_address = |exchange: &Exchange| {
        Some(Message::from_vec(exchange.reply.as_ref()?).ok()?.answers.first()?.data.to_string())
    };
    exchanges.iter().filter_map(first_address).collect::<HashSet<_>>().len() > 1
}

/// A validator's first reply may differ from those that it makes from its cache, so a query may
/// have several replies here.
#[derive(Default)]
pub struct Baseline {
    /// Queries that differ only in letter case share an answer in the filter's cache, though BIND
    /// compresses its replies to them differently.
    ignores_case: bool,
    /// By the server, whether it was asked over TCP, and the query.
    replies: HashMap<(usize, bool, Vec<u8>), HashSet<Gist>>,
    /// The IP TTL and DSCP of UDP replies.
    pub envelopes: HashMap<Flow, HashSet<(u8, u8)>>,
    /// The shortest reply that came in fragments.
    pub fragmented_from: HashMap<Flow, usize>,
    pub rotating: HashSet<Flow>,
}

impl Baseline {
    pub fn new(host: &Host) -> Self {
        Self { ignores_case: host.role == Role::CachingFilter, ..Self::default() }
    }

    fn key(&self, server: usize, is_tcp: bool, ask: &Ask) -> (usize, bool, Vec<u8>) {
        let mut ask = ask.clone().id(0);
        if self.ignores_case && !is_tcp {
            ask.name.make_ascii_lowercase();
        }
        (server, is_tcp, ask.wire())
    }

    /// The error is a query that got no reply.
    pub fn learn(&mut self, host: &Host, exchanges: &[Exchange]) -> Result<(), String> {
        for exchange in exchanges.iter().filter(|exchange| !host.is_dropped(exchange.flow)) {
            let Exchange { flow, sending, ask, reply, envelope } = exchange;
            let Some(reply) = reply else {
                return Err(format!("{flow}, {sending:?}, {ask:?}"));
            };
            let key = self.key(host.responder(*flow), exchange.is_tcp(), ask);
            self.replies.entry(key).or_default().insert(Gist::of(exchange, reply));
            self.envelopes.entry(*flow).or_default().extend(envelope.map(|it| (it.ttl, it.dscp)));
            if envelope.is_some_and(|envelope| envelope.is_fragment) {
                let least = self.fragmented_from.entry(*flow).or_insert(usize::MAX);
                *least = reply.len().min(*least);
            }
        }
        let batches = exchanges
            .chunk_by(|one, next| (one.flow, &one.ask.name) == (next.flow, &next.ask.name));
        let rotating = batches.filter(|batch| batch[0].ask.name == POPULAR && rotate(batch));
        self.rotating.extend(rotating.map(|batch| batch[0].flow));
        Ok(())
    }

    pub fn replies(&self, server: usize, is_tcp: bool, ask: &Ask) -> &HashSet<Gist> {
        &self.replies[&self.key(server, is_tcp, ask)]
    }

    /// The filter sets AD in a stub's sentinel query, and the Recursor keeps a reply for each form
    /// of a query. So the reply to that form is the server's own too, once AD is cleared again.
    pub fn own_replies(&self, server: usize, is_tcp: bool, ask: &Ask) -> HashSet<Gist> {
        let mut own = self.replies(server, is_tcp, ask).clone();
        let asks_for_ad =
            ask.flags & AD != 0 || ask.edns.as_ref().is_some_and(|edns| edns.1 & DO != 0);
        if sentinel(ask).is_some() {
            let with_ad = self.replies(server, is_tcp, &ask.clone().ad()).iter().cloned();
            own.extend(with_ad.map(|reply| if asks_for_ad { reply } else { reply.without_ad() }));
        }
        own
    }
}
