//! Has the iterator fetch answers, and finds each Secure, Insecure or Bogus (RFC 4035 §5). The
//! checks themselves are `rootsentry_dnssec`'s. This gathers what they need, and caches the result.

mod chain_of_trust;
mod private_zones;
mod verdict;

use std::sync::Arc;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{Budget, Cut, InfoCode, Now, Proven, Question, Step, Verifier, ZoneKeys};

use crate::budget::MAX_VALIDATION_ATTEMPTS;
use crate::cache::{Fetch, Purpose};
use crate::context::Context;
use crate::failure::{Failure, FailureKind, Result};
use crate::iterator::{Iteration, is_signal};
use crate::request::Request;

/// The step that the cache holds or implies.
pub(crate) fn cached(
    context: &Context,
    request: &Request,
    question: &Question,
    budget: &mut Budget,
    now: Now,
) -> Option<Arc<Proven>> {
    let Context { caches, trust, settings, routes, .. } = context;
    let proven = caches.proven.step(question, now).or_else(|| {
        (settings.aggressive_nsec && !is_signal(question)).then_some(())?;
        let anchor = trust.anchor_over(&question.borrowed_holder())?;
        let implied = caches.proven.synthesise(question, anchor, routes, budget, now)?;
        // Expired proofs imply nothing, so the step itself is kept if it may be needed stale.
        Some(if settings.serve_stale { caches.proven.insert_step(implied) } else { implied.into() })
    })?;
    request.takes_as_fresh(proven.step().lifetime(), now).then_some(proven)
}

/// The validating that is done for one client query.
pub(crate) struct Validator<'a> {
    context: &'a Context,
    pub(crate) iteration: Iteration<'a>,
    pub(crate) budget: Budget,
    request: &'a Request,
    /// What it has fetched of the chain of trust. Even with a TTL of zero that serves until it ends.
    cuts: Vec<(Name, Cut)>,
    keys: Vec<(Name, Arc<ZoneKeys>)>,
    /// How many searches for a cut wait on the present one.
    depth: usize,
}

impl<'a> Validator<'a> {
    pub(crate) fn new(context: &'a Context, request: &'a Request) -> Self {
        Self {
            context,
            iteration: Iteration::new(context, request),
            budget: Budget::default(),
            request,
            cuts: Vec::new(),
            keys: Vec::new(),
            depth: 0,
        }
    }

    pub(crate) fn verifier(&mut self) -> Verifier<'_> {
        Verifier {
            now: self.context.now(),
            budget: &mut self.budget,
            memo: &self.context.caches.proven,
        }
    }

    /// The first step of the answer from a server, and any that came with it.
    pub(crate) async fn fetch(
        &mut self,
        question: &Question,
        purpose: Purpose,
        now: Now,
    ) -> Result<Vec<Arc<Proven>>> {
        let failures = &self.context.caches.failures;
        let fetch = Fetch { question: question.clone(), purpose };
        if let Some(failure) = failures.get(&fetch, now) {
            self.note_failure(question, &failure);
            return Err(failure);
        }
        self.try_servers(question, purpose, now).await.map_err(|failure| {
            self.context.trace(|tracer| tracer.failure(question, &failure));
            let now = self.context.now();
            let failure = failure.cached_at(now);
            if !failure.is_ours() {
                failures.insert(fetch, failure.clone(), failure.lifetime(now));
            }
            failure
        })
    }

    /// One server's Bogus answer says nothing of the next server's.
    async fn try_servers(
        &mut self,
        question: &Question,
        purpose: Purpose,
        now: Now,
    ) -> Result<Vec<Arc<Proven>>> {
        let mut walk = self.iteration.start_walk(question, now).await?;
        let mut first_failure = None;
        for _ in 0..MAX_VALIDATION_ATTEMPTS {
            let steps = match self.iteration.next_answer(&mut walk).await {
                Ok(steps) => steps,
                Err(failure) => return Err(first_failure.unwrap_or(failure)),
            };
            let accepted = match purpose {
                Purpose::Client => self.accept_all(&steps, walk.zone()).await,
                Purpose::Cut => self.accept_ds(&steps[0], walk.zone()).await.map(|ds| vec![ds]),
                Purpose::Keys => self.accept_dnskeys(&steps[0]).await.map(|keys| vec![keys]),
            };
            match accepted {
                Err(failure) if !failure.is_ours() && failure.kind != FailureKind::TimedOut => {
                    self.context.trace(|tracer| tracer.failure(question, &failure));
                    self.note_failure(question, &failure);
                    first_failure.get_or_insert(failure);
                }
                result => return result,
            }
        }
        Err(first_failure.unwrap_or_else(|| Failure::too_many("attempts")))
    }

    /// Stale data must not take the place of a Bogus result, now or when the servers fall silent.
    fn note_failure(&self, question: &Question, failure: &Failure) {
        if failure.kind == FailureKind::Bogus {
            self.request.progress.note_bogus();
            self.context.caches.proven.forget_expired(question, self.context.now());
        }
    }

    async fn accept(&mut self, step: &Step, zone: &Name) -> Result<Arc<Proven>> {
        let mut validated = match self.validate(step, zone).await {
            Ok(validated) => validated,
            Err(failure) => return Err(self.with_advice(step, failure)),
        };
        // A route that begins inside a zone may show another view of it than the rest is in.
        if !self.context.routes.are_shared(validated.proven.zone(), &step.borrowed_holder()) {
            (validated.wildcard, validated.nsecs) = (None, None);
        }
        Ok(self.context.caches.proven.insert(validated, &*self.context.upstream.clock))
    }

    /// If a later step fails, the chain stops short of it, so that its own servers are asked.
    async fn accept_all(&mut self, steps: &[Step], zone: &Name) -> Result<Vec<Arc<Proven>>> {
        let mut accepted = Vec::new();
        for step in steps {
            match self.accept(step, zone).await {
                Ok(proven) => {
                    self.context.trace(|tracer| tracer.verdict(&proven, self.context));
                    accepted.push(proven);
                }
                Err(failure) if accepted.is_empty() => return Err(failure),
                Err(_) => break,
            }
        }
        Ok(accepted)
    }

    /// A stale signature on the parent's SOA is common, and must not take its unsigned children
    /// down: the proof that there is no DS stands without the SOA. No client gets that version.
    async fn accept_ds(&mut self, step: &Step, zone: &Name) -> Result<Arc<Proven>> {
        let failure = match self.accept(step, zone).await {
            Err(failure) if failure.error.code == InfoCode::Bogus && !failure.is_ours() => failure,
            result => return result,
        };
        let Some(proof) = step.without_soa() else { return Err(failure) };
        let validated = self.validate(&proof, zone).await.or(Err(failure))?;
        Ok(validated.proven.into())
    }

    async fn accept_dnskeys(&mut self, step: &Step) -> Result<Arc<Proven>> {
        let zone = &step.question().name;
        let validated = self.validate_as(step, zone).await?;
        let validated = validated.ok_or_else(|| chain_of_trust::no_keys(zone))?;
        Ok(self.context.caches.proven.insert(validated, &*self.context.upstream.clock))
    }
}
