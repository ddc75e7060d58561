//! Answers one client's question: follows aliases, and takes each step from a cache or a server.

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::Anchor;
use rootsentry_anchors::tracker::Sighting;
use rootsentry_dnssec::{Now, Question, Step, Trust};
use rootsentry_sentinel::signal::Signal;

use crate::answer::{AliasChain, Answer, Part};
use crate::budget::{DEADLINE, MAX_VALIDATION_ATTEMPTS};
use crate::cache::{Caches, MAX_UNCHECKED_TTL, Purpose};
use crate::context::Context;
use crate::failure::{Failure, FailureKind, Result};
use crate::iterator::Iteration;
use crate::settings::{LocalZones, Settings};
use crate::upstream::Upstream;
use crate::validator::Validator;
use crate::world::{Clock, Network};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    pub question: Question,
    /// With CD the client gets even data that fails validation (RFC 4035 §3.2.2).
    pub checking_disabled: bool,
    /// Fetch again whatever is about to expire.
    pub is_prefetch: bool,
    /// What the client said of its own anchors (RFC 8145).
    pub signals: Vec<Signal>,
}

impl Request {
    pub fn new(question: Question) -> Self {
        Self { question, checking_disabled: false, is_prefetch: false, signals: Vec::new() }
    }

    /// RRSIG records are not signed themselves (RFC 4035 §2.2).
    fn can_be_validated(&self) -> bool {
        self.question.qtype != RecordType::RRSIG
    }

    fn takes_unchecked(&self) -> bool {
        self.checking_disabled || !self.can_be_validated()
    }
}

/// Settings and anchors, with the caches that were filled under them. It never changes: new
/// settings make a new recursor. A clone shares the caches.
#[derive(Clone)]
pub struct Recursor(Context);

impl Recursor {
    pub fn new(
        settings: Settings,
        trust: Trust,
        local_zones: Arc<dyn LocalZones>,
        network: Arc<dyn Network>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        Self(Context {
            trust: in_force(&settings, &trust),
            configured_trust: trust,
            local_zones,
            caches: Caches::new(settings.cache_size).into(),
            upstream: Upstream::new(network, clock).into(),
            settings,
        })
    }

    /// Keeps the caches only if all that is in them would have been found under the new settings.
    pub fn updated(&self, settings: Settings, trust: Trust) -> Self {
        let old = &self.0.settings;
        let keeps_caches = self.0.configured_trust.validates_like(&trust)
            && old.validate == settings.validate
            && old.forwarders == settings.forwarders
            && old.root_hints == settings.root_hints;
        let trust_in_force = in_force(&settings, &trust);
        let updated = Self(Context {
            settings,
            trust: trust_in_force,
            configured_trust: trust,
            ..self.0.clone()
        });
        if keeps_caches { updated } else { updated.with_empty_caches() }
    }

    pub fn with_empty_caches(&self) -> Self {
        Self(Context { caches: Caches::new(self.0.settings.cache_size).into(), ..self.0.clone() })
    }

    pub fn shares_caches_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.caches, &other.0.caches)
    }

    /// Forgets all that is cached at and below `name`.
    pub fn flush(&self, name: &Name) {
        self.0.caches.flush(name);
    }

    /// Forgets which servers are fast, dead or lame.
    pub fn forget_servers(&self) {
        self.0.upstream.servers.forget();
    }

    pub fn cache_bytes(&self) -> usize {
        self.0.caches.bytes()
    }

    fn validator(&self, request: &Request) -> Validator<'_> {
        Validator::new(
            &self.0,
            Iteration::new(&self.0, request.signals.clone()),
            request.is_prefetch,
        )
    }

    /// The whole answer, if the caches hold or imply every step of it.
    pub fn cached(&self, request: &Request, now: Now) -> Option<Answer> {
        let mut validator = self.validator(request);
        let mut chain = AliasChain::new(&request.question);
        loop {
            let part = self.cached_part(&mut validator, request, &chain.question, now)?;
            if let Some(answer) = chain.extend([part]).ok()? {
                return Some(answer);
            }
        }
    }

    fn cached_part(
        &self,
        validator: &mut Validator<'_>,
        request: &Request,
        question: &Question,
        now: Now,
    ) -> Option<Part> {
        let mut part = self.0.local(question, now);
        if part.is_none() && request.can_be_validated() {
            part = validator.cached(question, now).map(Part::Proven);
        }
        if part.is_none() && request.takes_unchecked() {
            part = self.0.caches.unchecked.steps.get(question, now).map(Part::Unchecked);
        }
        part
    }

    pub async fn resolve(&self, request: &Request) -> std::result::Result<Answer, Failure> {
        let answer = self.0.upstream.clock.timeout(DEADLINE, self.follow_aliases(request)).await;
        answer.unwrap_or_else(|| {
            let text = format!("no answer to {} in time", request.question);
            Err(Failure::new(FailureKind::NoReachableAuthority, text))
        })
    }

    async fn follow_aliases(&self, request: &Request) -> Result<Answer> {
        let mut validator = self.validator(request);
        let mut chain = AliasChain::new(&request.question);
        loop {
            let parts =
                match self.cached_part(&mut validator, request, &chain.question, self.0.now()) {
                    Some(part) => vec![part],
                    None => self.fetch(&mut validator, request, &chain.question).await?,
                };
            if let Some(answer) = chain.extend(parts)? {
                return Ok(answer);
            }
        }
    }

    async fn fetch(
        &self,
        validator: &mut Validator<'_>,
        request: &Request,
        question: &Question,
    ) -> Result<Vec<Part>> {
        if request.can_be_validated() {
            match validator.fetch(question, Purpose::Client).await {
                Ok(steps) => return Ok(steps.into_iter().map(Part::Proven).collect()),
                Err(failure) if !request.checking_disabled => return Err(failure),
                Err(_) => {}
            }
        }
        // With validation off the client's CD is passed on, but only for data that is not shared.
        let iteration = &mut validator.iteration;
        let usual = iteration.checking_disabled;
        iteration.checking_disabled |= request.checking_disabled;
        let steps = iteration.first_answer(question).await;
        iteration.checking_disabled = usual;

        let keep = |step: Step| {
            let step = Arc::new(step.with_ttl_at_most(MAX_UNCHECKED_TTL));
            self.0.caches.unchecked.steps.insert(
                step.question().clone(),
                Arc::clone(&step),
                step.lifetime(),
            );
            Part::Unchecked(step)
        };
        Ok(steps?.into_iter().map(keep).collect())
    }

    /// For the RFC 5011 tracker: asks the zone's servers, past every cache, until one gives a
    /// DNSKEY set that `anchors` validate. Returns each set that was seen, and what else went
    /// wrong, if anything did.
    pub async fn observe_dnskeys(
        &self,
        zone: &Name,
        anchors: &[Anchor],
    ) -> (Vec<Sighting>, Option<String>) {
        let question = Question::new(zone, RecordType::DNSKEY);
        let mut sightings = Vec::new();
        let mut problem = None;
        let search = async {
            let mut validator = self.validator(&Request::new(question.clone()));
            validator.iteration.checking_disabled = true;
            let mut walk = validator.iteration.start_walk(&question).await?;
            for _ in 0..MAX_VALIDATION_ATTEMPTS {
                let steps = validator.iteration.next_answer(&mut walk).await?;
                let Some(keys) =
                    steps[0].answer().iter().find(|rrset| rrset.record_type == question.qtype)
                else {
                    problem.get_or_insert(format!("{zone} has no DNSKEY records"));
                    continue;
                };
                let (sighting, untimely) = validator.verifier().observe_dnskeys(keys)?;
                let is_valid = sighting.signed_for(zone, anchors).next().is_some();
                problem = untimely.map(|error| error.to_string()).or(problem.take());
                sightings.push(sighting);
                if is_valid {
                    break;
                }
            }
            Result::Ok(())
        };
        let failure = match self.0.upstream.clock.timeout(DEADLINE, search).await {
            Some(outcome) => outcome.err().map(|failure| failure.to_string()),
            None => Some(format!("no server of {zone} answered in time")),
        };
        let problem = problem.or(failure.filter(|_| sightings.is_empty()));
        (sightings, problem)
    }
}

fn in_force(settings: &Settings, trust: &Trust) -> Trust {
    if settings.validate { trust.clone() } else { Trust::none() }
}
