//! Finds the addresses of servers that came without glue. They are not validated: a wrong address
//! can only lead to answers that fail validation themselves.

use std::net::IpAddr;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rootsentry_dnssec::{Lifetime, Question, Step, names};

use super::Iteration;
use super::ask::Effort;
use super::scrub::Response;
use super::selection::Candidates;
use crate::answer::{AliasChain, Part};
use crate::budget::MAX_DEPTH;
use crate::delegation::Delegation;
use crate::failure::{Failure, Result};

const MAX_ADDRESSES: usize = 16;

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

impl Iteration<'_> {
    /// What `question` yields for a server of `delegation`. Boxed, because walks recurse here.
    pub(super) fn server_addresses<'b>(
        &'b mut self,
        delegation: &'b Delegation,
        question: &'b Question,
    ) -> BoxFuture<'b, Result<Vec<IpAddr>>> {
        async move {
            let store = &self.context.caches.unchecked.server_addresses;
            if let Some(addresses) = store.get(question, self.context.now()) {
                return Ok(addresses);
            }
            let found =
                if delegation.zone.zone_of(&question.name) || self.pending.contains(question) {
                    self.ask_parent(delegation, question).await
                } else {
                    self.look_up(question).await.map(Some)
                };
            match found {
                Ok(Some(Addresses { list, lifetime })) => {
                    store.insert(question.clone(), list.clone(), lifetime);
                    Ok(list)
                }
                Err(failure) if failure.is_ours() => Err(failure),
                Ok(None) | Err(_) => Ok(Vec::new()),
            }
        }
        .boxed()
    }

    async fn look_up(&mut self, question: &Question) -> Result<Addresses> {
        if self.pending.len() == MAX_DEPTH {
            return Err(Failure::too_many("nested lookups"));
        }
        self.budget.spend_address_lookup()?;
        self.pending.push(question.clone());
        let addresses = self.follow_aliases(question).await;
        self.pending.pop();
        addresses
    }

    async fn follow_aliases(&mut self, question: &Question) -> Result<Addresses> {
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
        &mut self,
        child: &Delegation,
        question: &Question,
    ) -> Result<Option<Addresses>> {
        let host = &question.name;
        let Some(referral) = &child.referral else { return Ok(None) };
        if !names::is_below(host, &referral.parent) || !child.glue_for(host).is_empty() {
            return Ok(None);
        }
        self.budget.spend_address_lookup()?;
        let mut servers = Candidates::new(self.closest_delegation(&referral.parent).await?);
        let found = match self.ask_zone(&mut servers, question, Effort::Probe).await? {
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
