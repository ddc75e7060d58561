//! Finds out which node of a farm gives which answer, by NSID (RFC 5001) or `id.server` (RFC 4892).

use std::time::Duration;

use hickory_proto::op::{Edns, Message};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, Name, RData, RecordType};
use tokio::time::timeout;

use super::examiner::answer_in;
use super::node::printable;
use super::tally::{NodeId, Tally};
use super::{Node, Probe, Questions, Subject};
use crate::stub::{self, MAX_PAYLOAD, Session};

/// How long to wait for a name that is only shown. Some servers drop such a query.
const NAME_TIMEOUT: Duration = Duration::from_secs(1);
/// A round asks each test name once. A node's class needs all of its answers, which takes more
/// rounds than it does to see that the nodes differ. These are multiples of the probe's repeats.
const MIN_ROUNDS: u32 = 4;
const MAX_ROUNDS: u32 = 20;
/// Each method may take this many of the probe's time-outs in all.
const TIMEOUTS_A_METHOD: u32 = 4;

#[derive(Clone, Copy)]
enum Method {
    Nsid,
    IdServer,
}

/// The questions that follow the test. Nothing that comes of them changes the resolver's class.
pub(super) struct Census<'a> {
    pub(super) probe: &'a Probe,
    pub(super) session: Session<'a>,
    pub(super) asks_for_ad: bool,
    /// What NSID has shown so far.
    pub(super) tally: Tally,
}

impl Census<'_> {
    /// For a resolver with a clear class: the nodes that were met, or else the next that answers.
    pub(super) async fn of_agreeing(mut self, questions: &Questions) -> Vec<Node> {
        if self.tally.has_names() {
            return self.tally.nodes(&questions.tags);
        }
        self.session.set_timeout(self.probe.stub.patience.min(NAME_TIMEOUT));
        let id = self.ask_id_server().await.flatten();
        Vec::from_iter(id.map(|id| Node { id: Some(id), keys: Vec::new() }))
    }

    /// Every node that can be found, with its own classes.
    pub(super) async fn of_disagreeing(mut self, questions: &Questions) -> Vec<Node> {
        let limit = self.probe.stub.patience.saturating_mul(TIMEOUTS_A_METHOD);
        for method in [Method::Nsid, Method::IdServer] {
            if !self.tally.has_names() {
                self.tally = Tally::default();
            }
            // What has been found stands, whether time runs out or a query gets no reply.
            let _ = timeout(limit, self.ask_rounds(method, questions.subjects())).await;
            if self.tally.has_names() {
                break;
            }
        }
        self.tally.nodes(&questions.tags)
    }

    async fn ask_rounds(&mut self, method: Method, mut subjects: Vec<Subject>) -> Option<()> {
        let repeats = self.probe.repeats;
        for round in 1..=repeats.saturating_mul(MAX_ROUNDS) {
            // In a fixed order, a farm that takes turns could give each name to one node for ever.
            fastrand::shuffle(&mut subjects);
            match method {
                Method::Nsid => self.round_by_nsid(&subjects).await?,
                Method::IdServer => self.round_by_id_server(&subjects).await?,
            }
            let is_nameless = round >= repeats && !self.tally.has_names();
            if is_nameless || (round / MIN_ROUNDS >= repeats && self.tally.covers(&subjects)) {
                break;
            }
        }
        Some(())
    }

    /// Each reply names its own node.
    async fn round_by_nsid(&mut self, subjects: &[Subject]) -> Option<()> {
        self.session.disconnect();
        for &subject in subjects {
            let reply = self.session.ask(&with_nsid(self.query(subject)?)).await.ok()?;
            self.record(nsid(&reply), subject, &reply);
        }
        Some(())
    }

    /// The name takes a query of its own, so this needs a farm that keeps each flow to one node.
    /// It is asked twice before the test names and once after. If it ever changes within a flow,
    /// the nodes are known but their answers are not.
    async fn round_by_id_server(&mut self, subjects: &[Subject]) -> Option<()> {
        self.session.start_flow().await.ok()?;
        let mut ids = vec![self.ask_id_server().await?, self.ask_id_server().await?];
        let mut replies = Vec::new();
        for &subject in subjects {
            replies.push((subject, self.session.ask(&self.query(subject)?).await.ok()?));
        }
        ids.push(self.ask_id_server().await?);
        if ids.iter().any(|id| *id != ids[0]) {
            self.tally.keep_only_names(ids);
            return None;
        }
        for (subject, reply) in replies {
            self.record(ids[0].clone(), subject, &reply);
        }
        Some(())
    }

    /// `None` if there was no reply, or only the truncated one of a rate limit, which must not
    /// pass for that of a node with no name.
    async fn ask_id_server(&mut self) -> Option<NodeId> {
        let reply = self.session.ask(&id_server_query()).await.ok()?;
        (!reply.metadata.truncation).then(|| id_server(&reply))
    }

    /// A reply that is neither an address nor SERVFAIL, as from a node that rejects the option,
    /// says nothing of its keys.
    fn record(&mut self, id: NodeId, subject: Subject, reply: &Message) {
        if let Some(answer) = answer_in(reply, self.probe.qtype) {
            self.tally.record(id, subject, answer);
        }
    }

    fn query(&self, subject: Subject) -> Option<Message> {
        let mut query = stub::query(&self.probe.name(subject)?, self.probe.qtype);
        query.metadata.authentic_data = self.asks_for_ad;
        Some(query)
    }
}

pub(super) fn with_nsid(mut query: Message) -> Message {
    let edns = query.edns.insert(Edns::new()).set_max_payload(MAX_PAYLOAD);
    edns.options_mut().insert(EdnsOption::Unknown(EdnsCode::NSID.into(), Vec::new()));
    query
}

pub(super) fn nsid(reply: &Message) -> NodeId {
    let EdnsOption::NSID(id) = reply.edns.as_ref()?.option(EdnsCode::NSID)? else { return None };
    id_of(id.as_ref())
}

fn id_server_query() -> Message {
    let name = Name::from_ascii("id.server.").expect("a valid name");
    let mut query = stub::query(&name, RecordType::TXT);
    query.queries[0].set_query_class(DNSClass::CH);
    query
}

fn id_server(reply: &Message) -> NodeId {
    let RData::TXT(text) = &reply.answers.first()?.data else { return None };
    id_of(&text.txt_data.concat())
}

fn id_of(bytes: &[u8]) -> NodeId {
    (!bytes.is_empty()).then(|| printable(bytes))
}
