//! Puts one question to the servers of one zone, until one says something of use.

use rootsentry_dnssec::Question;

use super::Iteration;
use super::scrub::{Asked, Meaning, Response, Scrubber};
use super::selection::{Candidates, Choice};
use crate::failure::{Failure, FailureKind, Result};
use crate::upstream::{Query, TransportError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    Full,
    /// For a minimised question. An error is taken to be the question's fault, and nothing is
    /// repeated, since the full question comes next.
    Probe,
}

impl Iteration<'_> {
    pub(super) async fn ask_zone(
        &mut self,
        candidates: &mut Candidates,
        question: &Question,
        effort: Effort,
    ) -> Result<Response> {
        let context = self.context;
        let zone = candidates.delegation.zone.clone();
        let mut doubtful = None;
        let mut last_problem = None;
        while let Some(choice) = self.choose_server(candidates).await? {
            self.budget.spend_query()?;
            let asked = self.role_of(choice);
            let query = self.with_signals(Query {
                recursion_desired: asked != Asked::Authority,
                checking_disabled: asked != Asked::Authority && self.checking_disabled,
                ..Query::new(choice.server, question.clone())
            });
            let reply = match context.upstream.exchange(&query).await {
                Ok(reply) => reply,
                Err(TransportError::Local(cause)) => {
                    let text = format!("this resolver cannot send queries: {cause}");
                    return Err(Failure::new(FailureKind::Local, text));
                }
                Err(error) => {
                    if matches!(error, TransportError::TimedOut) && effort == Effort::Full {
                        candidates.retry_later(choice);
                    }
                    last_problem = Some(format!("{}: {error}", choice.server.ip()));
                    continue;
                }
            };
            let now = context.now();
            let problem = match Scrubber::new(&reply, &zone, now).meaning(question, asked) {
                Meaning::Useful(response) => return Ok(response),
                Meaning::Doubtful(step) if effort == Effort::Probe => {
                    return Ok(Response::Answer(vec![*step]));
                }
                _ if effort == Effort::Probe => break,
                Meaning::Doubtful(step) => {
                    doubtful.get_or_insert(step);
                    continue;
                }
                Meaning::Error => format!("it said {}", reply.rcode),
                Meaning::Lame => {
                    context.upstream.servers.note_lame(choice.server, &zone, now);
                    "it is lame".into()
                }
                Meaning::Recursive => {
                    context.upstream.servers.note_lame(choice.server, &zone, now);
                    candidates.keep_as_last_resort(choice);
                    "it is no authority".into()
                }
            };
            last_problem = Some(format!("{}: {problem}", choice.server.ip()));
        }
        if let Some(step) = doubtful {
            return Ok(Response::Answer(vec![*step]));
        }
        let servers = if context.settings.is_forwarding() {
            "forwarder".into()
        } else {
            format!("server of {}", zone.to_ascii())
        };
        let cause = last_problem.map(|problem| format!(" ({problem})")).unwrap_or_default();
        let text = format!("no {servers} answered {question}{cause}");
        Err(Failure::new(FailureKind::NoReachableAuthority, text))
    }

    fn role_of(&self, choice: Choice) -> Asked {
        match (self.context.settings.is_forwarding(), choice.is_resolver) {
            (true, _) => Asked::Forwarder,
            (false, true) => Asked::Resolver,
            (false, false) => Asked::Authority,
        }
    }
}
