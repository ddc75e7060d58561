//! Why a run ended early.

use std::fmt;

use crate::dns::Message;
use crate::laws::{Law, Violation};
use crate::scenario::Step;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Broke(Law),
    /// The resolver panicked, or gave no reply that can be read.
    NoReply,
    /// The scenario asks for something that cannot be, such as a change to a missing zone.
    InvalidScenario,
}

#[derive(Debug)]
pub struct Failure {
    pub cause: Cause,
    detail: String,
}

impl Failure {
    pub(crate) fn at(step: &Step, cause: Cause, detail: impl fmt::Display) -> Self {
        Self { cause, detail: format!("at `{step}`: {detail}") }
    }

    pub(crate) fn broke(step: &Step, violation: Violation, reply: &Message) -> Self {
        Self::at(step, Cause::Broke(violation.law), format!("{}\ngot {reply}", violation.reason))
    }

    pub(crate) fn panicked() -> Self {
        Self { cause: Cause::NoReply, detail: "because of a panic".into() }
    }

    pub(crate) fn invalid(step: &Step, why: &str) -> Self {
        Self::at(step, Cause::InvalidScenario, why)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            Cause::Broke(law) => write!(f, "{law} is broken {}", self.detail),
            Cause::NoReply => write!(f, "no reply {}", self.detail),
            Cause::InvalidScenario => write!(f, "the scenario is invalid {}", self.detail),
        }
    }
}
