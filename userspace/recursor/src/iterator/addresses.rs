//! Finds the addresses of servers that came without glue. They are not validated: a wrong address
//! can only lead to answers that fail validation themselves.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hickory_proto::rr::Name;
use rootsentry_dnssec::{Lifetime, Now, Question, Step, WireName};

use super::Iteration;
use super::candidates::Candidates;
use super::inquiry::Effort;
use super::scrub::Response;
use crate::answer::{AliasChain, Part};
use crate::budget::MAX_DEPTH;
use crate::delegation::Delegation;
use crate::failure::{Failure, FailureKind, Result};

const MAX_ADDRESSES: usize = 16;
/// For this many seconds after it has failed, a lookup comes after the others.
const FAILURE_MEMORY: u32 = 60;

struct Addresses {
    list: Vec<IpAddr>,
    lifetime: Lifetime,
}

impl Addresses {
    fn from_steps<'a>(steps: impl Iterator<Item = &'a Step>, lifetime: Lifetime) -> Self {
        let records = steps.flat_map(Step::answer);
        Self {
            list: records.flat_map(|rrset| rrset.addresses()).take(MAX_ADDRESSES).collect(),
            lifetime,
        }
    }
}

impl<'a> Iteration<'a> {
    /// A branch that looks for the servers of `delegation`.
    pub(super) fn seeking(&self, delegation: &Arc<Delegation>) -> Self {
        let mut branch = self.clone();
        branch.sought.push(Arc::clone(delegation));
        branch
    }

    /// Whether `question`, for a server of `delegation`, will cause no query.
    pub(super) fn is_answered_without_lookup(
        &self,
        delegation: &Delegation,
        question: &Question,
        now: Now,
    ) -> bool {
        let host = &question.name;
        delegation.zone.zone_of(host) && !delegation.glue_for(host).is_empty()
            || self.remembered(question, now).is_some()
    }

    fn remembered(&self, question: &Question, now: Now) -> Option<Vec<IpAddr>> {
        let store = &self.context.caches.unchecked;
        store.server_addresses.get(question, now).or_else(|| {
            store
                .failed_lookups
                .get(question, now)
                .filter(|pause| pause.is_live(now))
                .map(|_| Vec::new())
        })
    }

    /// Fails only for a reason of our own. Boxed, because walks recurse here.
    pub(super) fn server_addresses(self, question: Question) -> BoxFuture<'a, Result<Vec<IpAddr>>> {
        async move {
            let mut addresses = match self.remembered(&question, self.context.now()) {
                Some(addresses) => addresses,
                None => self.find_and_remember(&question).await?,
            };
            // Where a host's own zone is wrong about it, its parent's glue is often right.
            let now = self.context.now();
            let host = WireName::of(&question.name);
            for above in host.ancestors().filter_map(|zone| self.delegation(zone, now)) {
                addresses.extend(above.glue_for(&question.name));
            }
            Ok(addresses)
        }
        .boxed()
    }

    async fn find_and_remember(&self, question: &Question) -> Result<Vec<IpAddr>> {
        let store = &self.context.caches.unchecked;
        let found = match self.sought_zone_of(&question.name) {
            Some(circular) => self.ask_parent(circular, question).await,
            None => self.look_up(question).await.map(Some),
        };
        match found {
            Ok(Some(Addresses { list, lifetime })) => {
                store.failed_lookups.remove(question);
                store.server_addresses.insert(question.clone(), list.clone(), lifetime);
                return Ok(list);
            }
            Ok(None) => {}
            Err(failure) if failure.is_ours() => return Err(failure),
            Err(failure) => {
                // Silence may end at any moment, and a circle is not met by every branch. So only
                // a refusal keeps the lookup from being made at all.
                let now = self.context.now();
                let is_refusal = failure.kind == FailureKind::ServerFailure;
                let pause = if is_refusal { failure.lifetime(now) } else { now.lasting(0) };
                store.failed_lookups.insert(question.clone(), pause, now.lasting(FAILURE_MEMORY));
            }
        }
        Ok(Vec::new())
    }

    /// The zone that holds `host`, of those whose servers this branch is looking for. A host that
    /// has a route of its own can be found without them.
    fn sought_zone_of(&self, host: &Name) -> Option<&Delegation> {
        let holders = self.sought.iter().filter(|sought| {
            sought.zone.zone_of(host) && self.context.routes.are_shared(&sought.zone, host)
        });
        holders.max_by_key(|sought| sought.zone.len()).map(Arc::as_ref)
    }

    async fn look_up(&self, question: &Question) -> Result<Addresses> {
        if self.sought.len() > MAX_DEPTH {
            return Err(Failure::too_many("nested lookups"));
        }
        self.shared.lock().budget.spend_address_lookup()?;
        let context = self.context;
        let mut chain = AliasChain::new(question);
        loop {
            let now = context.now();
            let cached = || context.caches.proven.step(&chain.question, now).map(Part::Proven);
            let parts = match context.local(&chain.question, now).or_else(cached) {
                Some(part) => vec![part],
                None => {
                    let steps = self.first_answer(&chain.question).await?;
                    steps.into_iter().map(|step| Part::Unchecked(step.into())).collect()
                }
            };
            if let Some(answer) = chain.extend(parts)? {
                return Ok(Addresses::from_steps(answer.steps(), answer.lifetime()));
            }
        }
    }

    /// For a host that cannot be looked up without the very servers that are sought. The parent
    /// owed us glue (RFC 9471 §2), and may give the address when it is asked for by name.
    async fn ask_parent(
        &self,
        child: &Delegation,
        question: &Question,
    ) -> Result<Option<Addresses>> {
        let host = &question.name;
        let Some(referral) = child.referral.as_ref().filter(|_| child.glue_for(host).is_empty())
        else {
            return Ok(None);
        };
        self.shared.lock().budget.spend_address_lookup()?;
        let mut servers = Candidates::new(
            self.closest_delegation(&referral.parent, self.context.now()).await?,
            question.qtype,
            self.context,
            self.context.now(),
        );
        let found = match self.ask_zone(&mut servers, question, Effort::Tentative).await? {
            Response::Answer(steps) => {
                Addresses::from_steps(steps.iter().take(1), steps[0].lifetime())
            }
            Response::Referral(again) => {
                Addresses { list: again.glue_for(host), lifetime: again.lifetime }
            }
        };
        // The parent's denial of a name in its child means nothing.
        Ok(Some(found).filter(|found| !found.list.is_empty()))
    }
}
