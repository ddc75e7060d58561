//! Answers one client's question: follows aliases, and takes each step from a cache or a server.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use rootsentry_dnssec::{Budget, Now, Question, Step};

use crate::answer::{AliasChain, Answer, Part};
use crate::cache::{MAX_UNCHECKED_TTL, Purpose};
use crate::context::Context;
use crate::failure::{FailureKind, Result};
use crate::iterator::Iteration;
use crate::request::Request;
use crate::validator::{self, Validator};

/// How long a client that set CD waits for validation, before data is sought without it.
const VALIDATION_TIME: Duration = Duration::from_millis(1500);

/// The whole answer, if the caches hold or imply every step of it.
pub(crate) fn cached(context: &Context, request: &Request, now: Now) -> Option<Answer> {
    let mut budget = Budget::default();
    assemble(request, |question| cached_part(context, request, question, &mut budget, now))
}

/// The same, taking expired steps where there is nothing newer (RFC 8767).
pub(crate) fn stale(context: &Context, request: &Request, now: Now) -> Option<Answer> {
    if !request.can_be_validated() || request.progress.has_seen_bogus() {
        return None;
    }
    let mut budget = Budget::default();
    assemble(request, |question| {
        cached_part(context, request, question, &mut budget, now).or_else(|| {
            let proven = context.caches.proven.expired_step(question)?;
            let lifetime = proven.step().lifetime().as_stale(now)?;
            Some(Part::Stale(proven, lifetime))
        })
    })
}

fn assemble(
    request: &Request,
    mut part_for: impl FnMut(&Question) -> Option<Part>,
) -> Option<Answer> {
    let mut part = part_for(&request.question)?;
    let mut chain = AliasChain::new(&request.question);
    loop {
        if let Some(answer) = chain.extend([part]).ok()? {
            return Some(answer);
        }
        part = part_for(&chain.question)?;
    }
}

fn cached_part(
    context: &Context,
    request: &Request,
    question: &Question,
    budget: &mut Budget,
    now: Now,
) -> Option<Part> {
    let mut part = context.local(question, now);
    if part.is_none() && request.can_be_validated() {
        part = validator::cached(context, request, question, budget, now).map(Part::Proven);
    }
    if part.is_none() && request.takes_unchecked() {
        part = context.caches.unchecked.steps.get(question, now).map(Part::Unchecked);
    }
    part
}

pub(crate) struct Resolution<'a> {
    context: &'a Context,
    request: &'a Request,
    validator: Validator<'a>,
    chain: AliasChain,
}

impl<'a> Resolution<'a> {
    pub(crate) fn new(context: &'a Context, request: &'a Request) -> Self {
        let validator = Validator::new(context, request);
        Self { context, request, validator, chain: AliasChain::new(&request.question) }
    }

    pub(crate) async fn run(&mut self) -> Result<Answer> {
        loop {
            let Self { context, request, validator, chain } = self;
            let now = context.now();
            let cached = cached_part(context, request, &chain.question, &mut validator.budget, now);
            let answer = if let Some(part) = cached {
                chain.extend([part])
            } else if request.takes_unchecked() {
                // Boxed, because it is rare and would double the size of every resolution.
                let parts = Box::pin(self.fetch_any(now)).await?;
                self.chain.extend(parts)
            } else {
                let steps = validator.fetch(&chain.question, Purpose::Client, now).await?;
                chain.extend(steps.into_iter().map(Part::Proven))
            };
            if let Some(answer) = answer? {
                if self.context.settings.serve_stale {
                    self.context.caches.served_stale.remove(&self.request.question);
                }
                return Ok(answer);
            }
        }
    }

    /// For a client that takes unchecked data if there is no other.
    async fn fetch_any(&mut self, now: Now) -> Result<Vec<Part>> {
        let Self { context, request, validator, chain } = self;
        let question = &chain.question;
        let mut iteration = validator.iteration.clone();
        // With validation off the client's CD is passed on, but only for data that is not shared.
        iteration.checking_disabled |= request.checking_disabled;
        let unchecked = || Box::pin(fetch_unchecked(context, &iteration, question));
        if !request.can_be_validated() {
            return unchecked().await;
        }
        let checked = async {
            let steps = validator.fetch(question, Purpose::Client, now).await?;
            Result::Ok(steps.into_iter().map(Part::Proven).collect())
        };

        // The data may be at hand while its keys are not, so the two searches race.
        let checked =
            match select(pin!(checked), context.upstream.clock.sleep(VALIDATION_TIME)).await {
                Either::Left((result, _)) => result,
                Either::Right(((), checked)) => match select(checked, unchecked()).await {
                    Either::Left((Err(_), unchecked)) => return unchecked.await,
                    Either::Left((result, _)) | Either::Right((result, _)) => return result,
                },
            };
        match checked {
            Err(failure) if failure.kind != FailureKind::Overloaded => unchecked().await,
            result => result,
        }
    }
}

async fn fetch_unchecked(
    context: &Context,
    iteration: &Iteration<'_>,
    question: &Question,
) -> Result<Vec<Part>> {
    let keep = |step: Step| {
        let step = Arc::new(step.with_ttl_at_most(MAX_UNCHECKED_TTL));
        let store = &context.caches.unchecked.steps;
        store.insert(step.question().clone(), Arc::clone(&step), step.lifetime());
        Part::Unchecked(step)
    };
    Ok(iteration.first_answer(question).await?.into_iter().map(keep).collect())
}
