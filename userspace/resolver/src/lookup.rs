//! Answers one client question: follows aliases, and takes each step from a cache or a server.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hickory_proto::rr::Name;

use crate::budget::{Budget, MAX_ALIASES, MAX_DEPTH};
use crate::cache::FAILURE_TTL;
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::local;
use crate::signalling::{self, Signals};
use crate::step::{Question, Step};
use crate::upstream::Upstream;
use crate::view::View;

/// Servers whose answers are tried before data is called Bogus.
pub(crate) const MAX_VALIDATION_ATTEMPTS: usize = 4;

/// The steps of an answer, in order.
pub(crate) type Steps = Vec<Arc<Step>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Validated if the resolver validates, and shared through the caches.
    Checked,
    /// Neither, for a client that set CD and for servers' addresses.
    Unchecked,
}

/// The work on behalf of one client query.
pub(crate) struct Task<'a> {
    pub(crate) view: &'a View,
    pub(crate) upstream: &'a Upstream,
    pub(crate) budget: Budget,
    /// Treat what is about to expire as gone, in order to fetch it again.
    pub(crate) refreshing: bool,
    pub(crate) signals: Signals,
    /// The fetches that wait on the present one.
    pending: Vec<(Question, Mode)>,
}

impl<'a> Task<'a> {
    pub(crate) fn new(view: &'a View, upstream: &'a Upstream) -> Self {
        Self {
            view,
            upstream,
            budget: Budget::default(),
            refreshing: false,
            signals: Signals::default(),
            pending: Vec::new(),
        }
    }

    /// The whole answer, if the caches hold or imply every step of it.
    pub(crate) fn answer_from_cache(&mut self, question: &Question, now: Now) -> Option<Steps> {
        let (mut steps, mut next) = (Vec::new(), Some(question.clone()));
        while let Some(question) = next {
            let step = self.cached(&question, now).filter(|_| steps.len() <= MAX_ALIASES)?;
            next = step.leads_to(&question);
            steps.push(step);
        }
        Some(steps)
    }

    pub(crate) async fn answer(&mut self, question: &Question, mode: Mode) -> Result<Steps> {
        let (mut steps, mut next) = (Vec::new(), Some(question.clone()));
        let mut visited = Vec::new();
        while let Some(question) = next.take() {
            if visited.contains(&question.name) || steps.len() > MAX_ALIASES {
                return Err(Failure::new(
                    Code::Other,
                    format!("the aliases loop or go on too long at {question}"),
                ));
            }
            let more = self.steps(&question, mode).await?;
            next = more.last().and_then(|step| step.leads_to(&question));
            steps.extend(more);
            visited.push(question.name);
        }
        Ok(steps)
    }

    /// The first step alone.
    pub(crate) async fn step(&mut self, question: &Question, mode: Mode) -> Result<Arc<Step>> {
        let first = self.steps(question, mode).await?.into_iter().next();
        first.ok_or_else(|| Failure::new(Code::Other, "an empty answer"))
    }

    pub(crate) fn is_pending(&self, question: &Question, mode: Mode) -> bool {
        self.pending.iter().any(|pending| (&pending.0, pending.1) == (question, mode))
    }

    fn cached(&mut self, question: &Question, now: Now) -> Option<Arc<Step>> {
        let View { trust, caches, config, .. } = self.view;
        if let Some(step) = local::answer(question, now).filter(|_| !trust.mentions(&question.name))
        {
            return Some(step.into());
        }
        let step = caches.step(question, now).or_else(|| {
            let anchor = trust
                .anchor_over(&question.holder())
                .filter(|_| config.validate && !signalling::is_signal(question))?;
            caches.synthesise(question, anchor, &mut self.budget, now).map(Arc::new)
        })?;
        (!self.refreshing || !step.lifetime.is_ending(now)).then_some(step)
    }

    /// The first step, and any that came with it. Boxed, because this is where lookups recurse.
    fn steps<'b>(&'b mut self, question: &'b Question, mode: Mode) -> BoxFuture<'b, Result<Steps>> {
        async move {
            let (caches, now) = (&self.view.caches, Now::read());
            if let Some(step) = self.cached(question, now) {
                return Ok(vec![step]);
            }
            if let Some(failure) =
                caches.failures.get(question, now).filter(|_| mode == Mode::Checked)
            {
                return Err(failure);
            }
            if self.is_pending(question, mode) {
                return Err(Failure::new(Code::Other, format!("{question} depends on itself")));
            }
            if self.pending.len() == MAX_DEPTH {
                return Err(Failure::exhausted("nested lookups"));
            }
            self.pending.push((question.clone(), mode));
            let result = self.fetch(question, mode).await;
            self.pending.pop();
            if let Err(failure) = &result
                && mode == Mode::Checked
                && !failure.exhausted
            {
                caches.failures.insert(
                    question.clone(),
                    failure.clone(),
                    Now::read().lasting(FAILURE_TTL),
                );
            }
            result
        }
        .boxed()
    }

    async fn fetch(&mut self, question: &Question, mode: Mode) -> Result<Steps> {
        let mut walk = self.start_walk(question, mode).await?;
        let mut bogus = None;
        for _ in 0..MAX_VALIDATION_ATTEMPTS {
            let steps = match self.next_answer(&mut walk).await {
                Ok(steps) => steps,
                Err(failure) => return Err(bogus.unwrap_or(failure)),
            };
            if mode == Mode::Unchecked {
                return Ok(steps.into_iter().map(Arc::new).collect());
            }
            match self.accept(question, steps, walk.zone()).await {
                Err(failure) if !failure.exhausted => bogus = bogus.or(Some(failure)),
                result => return result,
            }
        }
        Err(bogus.unwrap_or_else(|| Failure::exhausted("attempts")))
    }

    /// Validates and caches a reply's steps. If a later one fails, its own servers are asked.
    async fn accept(
        &mut self,
        question: &Question,
        steps: Vec<Step>,
        zone: &Name,
    ) -> Result<Steps> {
        let (mut accepted, mut question) = (Vec::new(), question.clone());
        for step in steps {
            let step = match self.validate(&question, step, zone).await {
                Ok(step) => Arc::new(step),
                Err(failure) if accepted.is_empty() => return Err(failure),
                Err(_) => break,
            };
            self.view.caches.insert_step(&question, &step);
            question = step.leads_to(&question).unwrap_or(question);
            accepted.push(step);
        }
        Ok(accepted)
    }
}
