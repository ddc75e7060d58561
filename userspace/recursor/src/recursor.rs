//! The way in.

use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::Anchor;
use rootsentry_anchors::tracker::Sighting;
use rootsentry_dnssec::{Now, Question, Trust};

use crate::answer::Answer;
use crate::budget::{DEADLINE, MAX_VALIDATION_ATTEMPTS};
use crate::cache::Caches;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::request::Request;
use crate::resolution::{self, Resolution};
use crate::routes::Routes;
use crate::settings::{LocalZones, Settings};
use crate::statistics::Statistics;
use crate::trace::{Tap, Tracer};
use crate::upstream::Upstream;
use crate::validator::Validator;
use crate::world::{Clock, Network};

/// How long a client waits for fresh data before it gets stale (RFC 8767 §5).
const CLIENT_RESPONSE_TIMER: Duration = Duration::from_millis(1800);
/// For this many seconds after that, the question's servers get only a brief chance.
const FAILURE_RECHECK_SECONDS: u32 = 30;
const RECHECK_RESPONSE_TIMER: Duration = Duration::from_millis(250);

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
            routes: Routes::new(&settings, clock.now()).into(),
            trust: in_force(&settings, &trust, &*local_zones),
            configured_trust: trust,
            local_zones,
            caches: Caches::new(settings.cache_size).into(),
            upstream: Upstream::new(network, clock).into(),
            tracer: None,
            settings,
        })
    }

    /// Keeps the caches only if all that is in them would have been found under the new settings.
    pub fn updated(&self, settings: Settings, trust: Trust) -> Self {
        let old = &self.0.settings;
        let keeps_routes = old.forwarders == settings.forwarders && old.routes == settings.routes;
        let keeps_caches = keeps_routes
            && self.0.configured_trust.validates_like(&trust)
            && old.validate == settings.validate
            && old.root_hints == settings.root_hints;
        let routes = if keeps_routes {
            Arc::clone(&self.0.routes)
        } else {
            // A zone that was dead may have been given servers that are not.
            self.forget_servers();
            Routes::new(&settings, self.0.now()).into()
        };
        let trust_in_force = in_force(&settings, &trust, &*self.0.local_zones);
        let updated = Self(Context {
            routes,
            settings,
            trust: trust_in_force,
            configured_trust: trust,
            ..self.0.clone()
        });
        if keeps_caches { updated } else { updated.with_empty_caches() }
    }

    /// The caches hold nothing of local names, so they stay.
    pub fn with_local_zones(&self, local_zones: Arc<dyn LocalZones>) -> Self {
        Self(Context { local_zones, ..self.0.clone() })
    }

    pub fn with_empty_caches(&self) -> Self {
        Self(Context { caches: Caches::new(self.0.settings.cache_size).into(), ..self.0.clone() })
    }

    /// The same, but with empty caches of `cache_size` bytes, and no memory of any server. All
    /// that it does is recorded.
    pub fn traced(&self, cache_size: usize) -> (Self, Arc<Tracer>) {
        let Upstream { network, clock, .. } = &*self.0.upstream;
        let tracer = Arc::new(Tracer::new(Arc::clone(clock)));
        let tap = Tap { network: Arc::clone(network), tracer: Arc::clone(&tracer) };
        let context = Context {
            caches: Caches::new(cache_size).into(),
            upstream: Upstream::new(Arc::new(tap), Arc::clone(clock)).into(),
            tracer: Some(Arc::clone(&tracer)),
            ..self.0.clone()
        };
        (Self(context), tracer)
    }

    pub fn network(&self) -> Arc<dyn Network> {
        Arc::clone(&self.0.upstream.network)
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
        self.0.upstream.forget();
    }

    pub fn cache_bytes(&self) -> usize {
        self.0.caches.bytes()
    }

    pub fn statistics(&self) -> Statistics {
        self.0.upstream.counters.snapshot()
    }

    /// How many resolutions the caller should run at once. The zones' shares are parts of this.
    pub fn max_waiting(&self) -> usize {
        self.0.settings.max_waiting()
    }

    /// The whole answer, if the caches hold or imply every step of it.
    pub fn cached(&self, request: &Request, now: Now) -> Option<Answer> {
        resolution::cached(&self.0, request, now)
    }

    /// No one zone is waited for past [`DEADLINE`], but an answer may need several. So the caller
    /// keeps the client's deadline, and drops this when nobody waits any more.
    pub async fn resolve(&self, request: &Request) -> std::result::Result<Answer, Failure> {
        // Boxed, or it would be copied whenever the caller's future moves.
        Box::pin(async { Resolution::new(&self.0, request).run().await }).await
    }

    /// How long to wait for [`Self::resolve`] before trying [`Self::stale`], if that is allowed.
    pub fn client_response_timer(&self, question: &Question) -> Option<Duration> {
        self.0.settings.serve_stale.then(|| {
            let is_failing = self.0.caches.served_stale.get(question, self.0.now()).is_some();
            if is_failing { RECHECK_RESPONSE_TIMER } else { CLIENT_RESPONSE_TIMER }
        })
    }

    /// The answer with expired steps in it, if the settings allow that, and the resolution of
    /// `request` has met nothing Bogus.
    pub fn stale(&self, request: &Request, now: Now) -> Option<Answer> {
        let answer = self.expired(request, now)?;
        if !answer.is_shareable() {
            let recheck = now.lasting(FAILURE_RECHECK_SECONDS);
            self.0.caches.served_stale.insert(request.question.clone(), (), recheck);
        }
        Some(answer)
    }

    /// What [`Self::stale`] would give, without noting that a client got it.
    pub fn expired(&self, request: &Request, now: Now) -> Option<Answer> {
        self.0.settings.serve_stale.then(|| resolution::stale(&self.0, request, now))?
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
            let request = Request::new(question.clone());
            let mut validator = Validator::new(&self.0, &request);
            validator.iteration.checking_disabled = true;
            let mut walk = validator.iteration.start_walk(&question, self.0.now()).await?;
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

fn in_force(settings: &Settings, trust: &Trust, local_zones: &dyn LocalZones) -> Trust {
    if !settings.validate {
        return Trust::none();
    }
    // The parent need not be asked what a standard says, so these work with the internet down.
    let zones = settings.routes.iter().map(|route| &route.zone);
    let unsigned =
        zones.filter(|zone| local_zones.is_insecurely_delegated(zone) && !trust.mentions(zone));
    let mut in_force = trust.clone();
    in_force.insecure.extend(unsigned.cloned());
    in_force
}
