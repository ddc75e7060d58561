//! Answers one client's question: follows aliases, and takes each step from a cache or a server.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use rootsentry_dnssec::{Now, Question, Step};

use crate::answer::{AliasChain, Answer, Part};
use crate::cache::{MAX_UNCHECKED_TTL, Purpose};
use crate::context::Context;
use crate::failure::{FailureKind, Result};
use crate::iterator::Iteration;
use crate::request::Request;
use crate::validator::Validator;

/// How long a client that set CD waits for validation, before data is sought without it.
const VALIDATION_TIME: Duration = Duration::from_millis(1500);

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

    /// The whole answer, if the caches hold or imply every step of it.
    pub(crate) fn cached(mut self, now: Now) -> Option<Answer> {
        loop {
            let part = self.cached_part(now)?;
            if let Some(answer) = self.chain.extend([part]).ok()? {
                return Some(answer);
            }
        }
    }

    /// The same, taking expired steps where there is nothing newer (RFC 8767).
    pub(crate) fn stale(mut self, now: Now) -> Option<Answer> {
        if !self.request.can_be_validated() || self.request.progress.has_seen_bogus() {
            return None;
        }
        loop {
            let part = self.cached_part(now).or_else(|| {
                let proven = self.context.caches.proven.expired_step(&self.chain.question)?;
                let lifetime = proven.step().lifetime().as_stale(now)?;
                Some(Part::Stale(proven, lifetime))
            })?;
            if let Some(answer) = self.chain.extend([part]).ok()? {
                return Some(answer);
            }
        }
    }

    pub(crate) async fn run(mut self) -> Result<Answer> {
        loop {
            let parts = match self.cached_part(self.context.now()) {
                Some(part) => vec![part],
                None => self.fetch().await?,
            };
            if let Some(answer) = self.chain.extend(parts)? {
                if self.context.settings.serve_stale {
                    self.context.caches.served_stale.remove(&self.request.question);
                }
                return Ok(answer);
            }
        }
    }

    fn cached_part(&mut self, now: Now) -> Option<Part> {
        let question = &self.chain.question;
        let mut part = self.context.local(question, now);
        if part.is_none() && self.request.can_be_validated() {
            part = self.validator.cached(question, now).map(Part::Proven);
        }
        if part.is_none() && self.request.takes_unchecked() {
            part = self.context.caches.unchecked.steps.get(question, now).map(Part::Unchecked);
        }
        part
    }

    async fn fetch(&mut self) -> Result<Vec<Part>> {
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
            let steps = validator.fetch(question, Purpose::Client).await?;
            Result::Ok(steps.into_iter().map(Part::Proven).collect())
        };
        if !request.checking_disabled {
            return checked.await;
        }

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
