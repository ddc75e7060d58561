//! The answer to a client's question: a step for each alias, and one that ends the chain.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::{
    ExtendedError, InfoCode, Lifetime, Outcome, Proven, Question, Security, Step,
};

use crate::budget::MAX_ALIASES;
use crate::failure::{Failure, FailureKind, Result};

/// A step, and the grounds on which it is given.
#[derive(Clone, Debug)]
pub(crate) enum Part {
    Proven(Arc<Proven>),
    /// Expired, and given a new lifetime (RFC 8767).
    Stale(Arc<Proven>, Lifetime),
    Local(Arc<Step>),
    Unchecked(Arc<Step>),
}

impl Part {
    pub(crate) fn step(&self) -> &Step {
        match self {
            Self::Proven(proven) | Self::Stale(proven, _) => proven.step(),
            Self::Local(step) | Self::Unchecked(step) => step,
        }
    }

    fn lifetime(&self) -> Lifetime {
        match self {
            Self::Stale(_, lifetime) => *lifetime,
            _ => self.step().lifetime(),
        }
    }

    fn security(&self) -> Option<&Security> {
        match self {
            Self::Proven(proven) | Self::Stale(proven, _) => Some(proven.security()),
            Self::Local(_) | Self::Unchecked(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Answer {
    aliases: Vec<Part>,
    last: Part,
}

impl Answer {
    fn parts(&self) -> impl Iterator<Item = &Part> + Clone {
        self.aliases.iter().chain([&self.last])
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> + Clone {
        self.parts().map(Part::step)
    }

    /// That of the last name in the chain (RFC 6604 §3).
    pub fn rcode(&self) -> ResponseCode {
        match self.last.step() {
            step if step.is_nxdomain() => ResponseCode::NXDomain,
            step if *step.outcome() == Outcome::YxDomain => ResponseCode::YXDomain,
            _ => ResponseCode::NoError,
        }
    }

    pub fn is_secure(&self) -> bool {
        self.parts().all(|part| matches!(part.security(), Some(Security::Secure)))
    }

    /// Whether the name that was asked is a local one, wherever its aliases lead.
    pub fn is_for_local_name(&self) -> bool {
        matches!(self.parts().next(), Some(Part::Local(_)))
    }

    /// Whether a shared cache may keep it. Nothing vouches for unchecked or stale data.
    pub fn is_shareable(&self) -> bool {
        self.parts().all(|part| matches!(part, Part::Proven(_) | Part::Local(_)))
    }

    /// That it is stale, or why it is Insecure, if that is something that the client should hear.
    pub fn extended_error(&self) -> Option<ExtendedError> {
        if self.parts().any(|part| matches!(part, Part::Stale(..))) {
            let is_nxdomain = self.last.step().is_nxdomain();
            let code =
                if is_nxdomain { InfoCode::StaleNxdomainAnswer } else { InfoCode::StaleAnswer };
            return Some(ExtendedError::new(code, ""));
        }
        self.parts().find_map(|part| match part.security()? {
            Security::Insecure(reason) => reason.clone(),
            Security::Secure => None,
        })
    }

    pub fn lifetime(&self) -> Lifetime {
        self.aliases.iter().map(Part::lifetime).fold(self.last.lifetime(), Lifetime::min)
    }
}

/// An answer in the making.
pub(crate) struct AliasChain {
    /// What to ask next.
    pub(crate) question: Question,
    aliases: Vec<Part>,
}

impl AliasChain {
    pub(crate) fn new(question: &Question) -> Self {
        Self { question: question.clone(), aliases: Vec::new() }
    }

    /// Takes the step for the present question, and any that follow it. Returns the answer once
    /// one of them ends the chain.
    pub(crate) fn extend(
        &mut self,
        parts: impl IntoIterator<Item = Part>,
    ) -> Result<Option<Answer>> {
        for part in parts {
            let Some(next) = part.step().leads_to(&self.question) else {
                return Ok(Some(Answer { aliases: std::mem::take(&mut self.aliases), last: part }));
            };
            self.aliases.push(part);
            let has_been_asked = |part: &Part| part.step().question().name == next.name;
            if self.aliases.len() > MAX_ALIASES || self.aliases.iter().any(has_been_asked) {
                let text = format!("the aliases loop or go on too long at {next}");
                return Err(Failure::new(FailureKind::Loop, text));
            }
            self.question = next;
        }
        Ok(None)
    }
}
