//! Walks down the delegations until a server answers (RFC 1034 §5.3.3), telling each server no
//! more of the name than it needs (RFC 9156).

mod delegation;
mod scrub;
mod selection;

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

pub(crate) use self::delegation::Delegation;
use self::scrub::{Meaning, Scrubbed};
use self::selection::Candidates;
use crate::budget::Work;
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::lookup::{Mode, Task};
use crate::names;
use crate::step::{Outcome, Question, Step};
use crate::upstream::{Exchange, Query};

/// After this many minimised queries a long name is sent whole (RFC 9156 §2.3).
const MAX_MINIMISED: usize = 6;

/// The search for one answer. It can go on after an answer, to get another server's.
pub(crate) struct Walk {
    question: Question,
    mode: Mode,
    candidates: Candidates,
    /// How many labels of the name are known to lie within the present zone.
    known_depth: usize,
    minimised_left: usize,
}

impl Walk {
    /// The zone whose servers are being asked.
    pub(crate) fn zone(&self) -> &Name {
        &self.candidates.delegation.zone
    }

    fn descend(&mut self, delegation: Arc<Delegation>) {
        self.known_depth = names::depth(&delegation.zone);
        self.candidates = Candidates::new(delegation);
    }
}

impl Task<'_> {
    pub(crate) async fn start_walk(&mut self, question: &Question, mode: Mode) -> Result<Walk> {
        let config = &self.view.config;
        let delegation = self.closest_delegation(&question.holder()).await?;
        let minimises = config.minimise_qname && config.forwarders.is_empty();
        Ok(Walk {
            question: question.clone(),
            mode,
            known_depth: names::depth(&delegation.zone),
            candidates: Candidates::new(delegation),
            minimised_left: if minimises { MAX_MINIMISED } else { 0 },
        })
    }

    /// Asks until a server that has not answered before gives an answer.
    pub(crate) async fn next_answer(&mut self, walk: &mut Walk) -> Result<Vec<Step>> {
        loop {
            let asked = self.next_question(walk);
            let is_minimised = asked != walk.question;
            let meaning =
                self.ask_zone(&mut walk.candidates, &asked, walk.mode, is_minimised).await;
            match meaning {
                Ok(Meaning::Referral(delegation)) => {
                    let delegation = Arc::<Delegation>::from(delegation);
                    self.view.caches.delegations.insert(
                        delegation.zone.clone(),
                        Arc::clone(&delegation),
                        delegation.lifetime,
                    );
                    walk.descend(delegation);
                }
                Ok(Meaning::Steps(steps)) if !is_minimised => return Ok(steps),
                Ok(Meaning::Steps(steps))
                    if steps.first().is_some_and(|step| step.outcome != Outcome::NxDomain) =>
                {
                    walk.known_depth = names::depth(&asked.name);
                    walk.minimised_left -= 1;
                    walk.candidates.restart();
                    self.view.caches.non_cuts.insert(asked.name, (), steps[0].lifetime);
                }
                Err(failure) if !is_minimised || failure.exhausted => return Err(failure),
                // Some servers deny, refuse or ignore a name that has only children.
                _ => {
                    walk.minimised_left = 0;
                    walk.candidates.restart();
                }
            }
        }
    }

    fn next_question(&self, walk: &Walk) -> Question {
        let (name, now) = (&walk.question.name, Now::read());
        let mut shorter =
            (walk.known_depth + 1..names::depth(name)).map(|labels| name.trim_to(labels));
        let unknown = shorter.find(|name| self.view.caches.non_cuts.get(name, now).is_none());
        match unknown.filter(|_| walk.minimised_left > 0) {
            Some(name) => Question { name, qtype: RecordType::A },
            None => walk.question.clone(),
        }
    }

    /// Asks the zone's servers in turn until one says something of use. With `is_probe`, an error
    /// is taken to be the question's fault, and ends the round.
    async fn ask_zone(
        &mut self,
        candidates: &mut Candidates,
        question: &Question,
        mode: Mode,
        is_probe: bool,
    ) -> Result<Meaning> {
        let (config, zone) = (&self.view.config, candidates.delegation.zone.clone());
        let forwarding = !config.forwarders.is_empty();
        while let Some(choice) = self.choose_server(candidates).await? {
            self.budget.spend(Work::Query)?;
            let query = Query {
                server: choice.server,
                question: question.clone(),
                key_tags: Vec::new(),
                recursion_desired: forwarding || choice.recursive,
                // RFC 6840 §5.9 and RFC 8509 §3.1: the verdicts are to be ours alone.
                checking_disabled: (forwarding || choice.recursive)
                    && (config.validate || mode == Mode::Unchecked),
            };
            let query = self.with_signals(query);
            let reply = match self.upstream.exchange(&query).await {
                Exchange::Replied(reply) => reply,
                Exchange::TimedOut => {
                    candidates.retry_later(choice, is_probe);
                    continue;
                }
                Exchange::Unusable => continue,
            };
            match Scrubbed::new(&reply, &zone, Now::read())
                .meaning(question, query.recursion_desired)
            {
                Meaning::Referral(_) if forwarding => {}
                Meaning::Lame | Meaning::Error | Meaning::Recursive if is_probe => break,
                Meaning::Error => {}
                Meaning::Lame => self.upstream.servers.note_lame(choice.server, &zone),
                Meaning::Recursive => {
                    self.upstream.servers.note_lame(choice.server, &zone);
                    candidates.keep_as_last_resort(choice);
                }
                meaning => return Ok(meaning),
            }
        }
        let servers =
            if forwarding { "forwarder".into() } else { format!("server of {}", zone.to_ascii()) };
        Err(Failure::new(Code::NoReachableAuthority, format!("no {servers} answered {question}")))
    }
}

/// For fuzzing: reads `wire` as a root server's reply to the question that it repeats, and returns
/// whether it is well-formed.
#[doc(hidden)]
pub fn read_any_reply(wire: &[u8]) -> bool {
    use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
    let read = || {
        let mut decoder = BinDecoder::new(wire);
        let id = hickory_proto::op::Header::read(&mut decoder).ok()?.metadata.id;
        let name = Name::read(&mut decoder).ok()?;
        let question = Question { name, qtype: RecordType::read(&mut decoder).ok()? };
        let (reply, root) = (crate::upstream::Reply::parse(wire, id, &question)?, Name::root());
        Some(Scrubbed::new(&reply, &root, Now::read()).meaning(&question, false))
    };
    read().is_some()
}
