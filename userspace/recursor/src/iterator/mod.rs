//! Walks down the delegations until a server answers (RFC 1034 §5.3.3), telling each server no
//! more of the name than it needs (RFC 9156). Nothing is validated here.

mod addresses;
mod candidates;
mod describe;
mod inquiry;
mod lookups;
mod pacing;
mod priming;
mod scrub;
mod signalling;
mod tries;

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use parking_lot::Mutex;
use rootsentry_dnssec::{Now, Question, Step, WireName, names};

use self::candidates::Candidates;
use self::inquiry::Effort;
use self::scrub::Response;
pub use self::scrub::read_any_reply;
use self::signalling::Signals;
pub(crate) use self::signalling::is_signal;
use crate::budget::QueryBudget;
use crate::context::Context;
use crate::delegation::Delegation;
use crate::failure::Result;
use crate::name_key::NameKey;
use crate::progress::Progress;
use crate::request::Request;

/// After this many minimised queries a long name is sent whole (RFC 9156 §2.3).
const MAX_MINIMISED: usize = 6;

/// The asking that is done for one client query. A clone is a branch that can run beside it.
#[derive(Clone)]
pub(crate) struct Iteration<'a> {
    context: &'a Context,
    progress: &'a Progress,
    shared: Arc<Mutex<Shared>>,
    /// Whether to set CD on queries to resolvers. With validation on, the verdicts are to be ours
    /// alone (RFC 6840 §5.9, RFC 8509 §3.1).
    pub(crate) checking_disabled: bool,
    /// The zones whose servers this branch is looking for.
    sought: Vec<Arc<Delegation>>,
}

/// What all branches of an iteration have in common.
struct Shared {
    budget: QueryBudget,
    signals: Signals,
    /// The referrals that it has got. Even with a TTL of zero they serve until it ends
    /// (RFC 1035 §3.2.1).
    referrals: Vec<Arc<Delegation>>,
}

/// The search for one answer. It can go on after an answer, to get another server's.
pub(crate) struct Walk {
    question: Question,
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
}

impl<'a> Iteration<'a> {
    pub(crate) fn new(context: &'a Context, request: &'a Request) -> Self {
        let signals = Signals::new(request.signals.clone());
        let shared = Shared { budget: QueryBudget::default(), signals, referrals: Vec::new() };
        Self {
            context,
            progress: &request.progress,
            shared: Mutex::new(shared).into(),
            checking_disabled: context.settings.validate,
            sought: Vec::new(),
        }
    }

    /// The referral to `zone` that this iteration has itself been given. The name is in wire form.
    pub(crate) fn fresh_delegation(&self, zone: &[u8]) -> Option<Arc<Delegation>> {
        self.shared
            .lock()
            .referrals
            .iter()
            .rfind(|delegation| delegation.key.bytes() == zone)
            .cloned()
    }

    pub(crate) fn delegation(&self, zone: &[u8], now: Now) -> Option<Arc<Delegation>> {
        let cached = || self.context.caches.unchecked.delegations.get(zone, now);
        self.fresh_delegation(zone).or_else(cached)
    }

    pub(crate) fn closest_known_delegation(
        &self,
        name: &Name,
        now: Now,
    ) -> Option<Arc<Delegation>> {
        // No walk enters a routed zone from above, so what is cached below a route came by it.
        let routes = &self.context.routes;
        let known = |zone| routes.at(zone).cloned().or_else(|| self.delegation(zone, now));
        WireName::of(name).ancestors().find_map(known)
    }

    async fn closest_delegation(&self, name: &Name, now: Now) -> Result<Arc<Delegation>> {
        if let Some(route) = self.context.routes.over(name).filter(|route| route.is_forwarded()) {
            return Ok(Arc::clone(route));
        }
        if let Some(known) = self.closest_known_delegation(name, now) {
            return Ok(known);
        }
        let root = Box::pin(self.prime()).await?;
        Ok(self.remember(root))
    }

    fn remember(&self, delegation: Delegation) -> Arc<Delegation> {
        let delegation = Arc::new(delegation);
        let cache = &self.context.caches.unchecked.delegations;
        cache.insert(delegation.key.clone(), Arc::clone(&delegation), delegation.lifetime);
        self.shared.lock().referrals.push(Arc::clone(&delegation));
        delegation
    }

    pub(crate) async fn start_walk(&self, question: &Question, now: Now) -> Result<Walk> {
        let delegation = self.closest_delegation(&question.borrowed_holder(), now).await?;
        self.context.trace(|tracer| delegation.route.iter().for_each(|route| tracer.route(route)));
        let minimises = self.context.settings.minimise_qname && !delegation.is_forwarded();
        Ok(Walk {
            question: question.clone(),
            known_depth: names::depth(&delegation.zone),
            candidates: Candidates::new(delegation, question.qtype, self.context, now),
            minimised_left: if minimises { MAX_MINIMISED } else { 0 },
        })
    }

    /// The first step of an answer, and any that came with it, from whichever server is first.
    pub(crate) async fn first_answer(&self, question: &Question) -> Result<Vec<Step>> {
        let mut walk = self.start_walk(question, self.context.now()).await?;
        self.next_answer(&mut walk).await
    }

    /// Asks until a server that has not answered before gives an answer. It has at least one step.
    pub(crate) async fn next_answer(&self, walk: &mut Walk) -> Result<Vec<Step>> {
        loop {
            let minimised = self.minimised_question(walk);
            let response = match &minimised {
                Some(question) => {
                    self.ask_zone(&mut walk.candidates, question, Effort::Tentative).await
                }
                None => self.ask_zone(&mut walk.candidates, &walk.question, Effort::Full).await,
            };
            match (response, minimised) {
                (Ok(Response::Referral(child)), _) => self.descend(walk, *child),
                (Ok(Response::Answer(mut steps)), None) => {
                    self.drop_steps_for_others(&mut steps);
                    walk.candidates.has_answered = true;
                    return Ok(steps);
                }
                (Ok(Response::Answer(steps)), Some(asked)) if !steps[0].is_nxdomain() => {
                    walk.known_depth = names::depth(&asked.name);
                    walk.minimised_left -= 1;
                    walk.candidates = walk.candidates.renewed(self.context);
                    self.context.caches.unchecked.non_cuts.insert(
                        NameKey::of(&asked.name),
                        (),
                        steps[0].lifetime(),
                    );
                }
                (Err(failure), None) => return Err(failure),
                (Err(failure), _) if failure.is_ours() => return Err(failure),
                // Some servers deny, refuse or ignore a name that has only children.
                (_, Some(_)) => {
                    walk.minimised_left = 0;
                    walk.candidates = walk.candidates.renewed(self.context);
                }
            }
        }
    }

    /// An alias may lead to a name that is local, or that takes another route. The server that gave
    /// the alias has no say there.
    fn drop_steps_for_others(&self, steps: &mut Vec<Step>) {
        let context = self.context;
        let is_for_others = |step: &Step| {
            let first = steps[0].question().borrowed_holder();
            !context.routes.are_shared(&first, &step.question().borrowed_holder())
                || context.local(step.question(), context.now()).is_some()
        };
        if let Some(place) = steps.iter().skip(1).position(is_for_others) {
            steps.truncate(1 + place);
        }
    }

    fn descend(&self, walk: &mut Walk, mut child: Delegation) {
        // No delegation outlives the one above it, or a zone that has been withdrawn could live
        // on through its children (CVE-2022-30698). The root cannot be withdrawn.
        let parent = &walk.candidates.delegation;
        if !parent.zone.is_root() {
            child.lifetime = child.lifetime.min(parent.lifetime);
        }
        walk.known_depth = names::depth(&child.zone);
        walk.candidates = Candidates::new(
            self.remember(child),
            walk.question.qtype,
            self.context,
            self.context.now(),
        );
    }

    /// The shortest name below the present zone that could be a cut, unless that is the whole name.
    fn minimised_question(&self, walk: &Walk) -> Option<Question> {
        let name = &walk.question.name;
        let depths = walk.known_depth + 1..names::depth(name);
        (walk.minimised_left > 0 && !depths.is_empty() && !walk.candidates.are_slow())
            .then_some(())?;
        let non_cuts = &self.context.caches.unchecked.non_cuts;
        let mut shorter = depths.map(|labels| names::ancestor(name, labels));
        let name = shorter
            .find(|name| non_cuts.get(WireName::of(name).bytes(), self.context.now()).is_none())?;
        Some(Question { name, qtype: RecordType::A })
    }
}
