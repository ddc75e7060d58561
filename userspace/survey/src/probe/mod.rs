//! Finds out what a resolver trusts (RFC 8509 §3), and what a set of them means for its users (§4).

mod examiner;
mod farm;
mod finding;
mod node;
mod phased;
mod rollover;
mod tally;
mod unanswered;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_sentinel::{Label, Spelling};

use self::examiner::Examiner;
pub use self::finding::{Answer, Finding, KeyFinding, Problem, ProblemKind};
pub use self::node::Node;
pub use self::rollover::SetFinding;
use crate::stub::{Server, Stub};

/// What is asked of each resolver.
#[derive(Clone, Copy, Debug)]
pub enum Test {
    /// Its class for `key`. The class for `beside` is only shown.
    Class { key: u16, beside: Option<u16> },
    /// Its part in the triplet, and its class for the new key.
    Rollover { current: u16, new: u16 },
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub test: Test,
    pub zone: Name,
    pub bogus: Name,
    pub qtype: RecordType,
    pub spelling: Spelling,
    /// Draft 10 answers the sentinel only for a client that gets AD.
    pub asks_for_ad: bool,
    pub random_label: bool,
    /// How often each name is asked, so that a farm's members can disagree.
    pub repeats: u32,
    pub stub: Stub,
}

/// What an examiner finds out.
struct Questions {
    /// The keys to get a class for.
    tags: Vec<u16>,
    /// The current and the new key of a triplet.
    rollover: Option<(u16, u16)>,
}

impl Questions {
    fn subjects(&self) -> Vec<Subject> {
        let current = self.rollover.map(|(current, _)| current);
        let current = current.filter(|tag| !self.tags.contains(tag)).map(Subject::NotTa);
        let sentinels = self.tags.iter().flat_map(|&tag| [Subject::IsTa(tag), Subject::NotTa(tag)]);
        [Subject::Bogus].into_iter().chain(current).chain(sentinels).collect()
    }
}

/// A name that is asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Subject {
    Bogus,
    IsTa(u16),
    NotTa(u16),
}

impl Probe {
    /// Tests `concurrency` resolvers at a time. The findings are in the order of `resolvers`.
    pub async fn run(
        &self,
        resolvers: &[SocketAddr],
        concurrency: usize,
        on_each: impl Fn(),
    ) -> Result<Vec<Finding>> {
        self.run_on(&Server::each_of(resolvers), concurrency, on_each).await
    }

    /// Like [`Self::run`], for resolvers that may be encrypted.
    pub async fn run_on(
        &self,
        resolvers: &[Server],
        concurrency: usize,
        on_each: impl Fn(),
    ) -> Result<Vec<Finding>> {
        let questions = match self.test {
            Test::Class { key, beside } => {
                Questions { tags: beside.into_iter().chain([key]).collect(), rollover: None }
            }
            Test::Rollover { current, new } => {
                Questions { tags: vec![new], rollover: Some((current, new)) }
            }
        };
        self.ask_each(&questions, resolvers, concurrency, on_each).await
    }

    async fn ask_each(
        &self,
        questions: &Questions,
        resolvers: &[Server],
        concurrency: usize,
        on_each: impl Fn(),
    ) -> Result<Vec<Finding>> {
        for subject in [Subject::NotTa(0), Subject::Bogus] {
            self.name(subject)
                .context("the zone's name is too long to have test names under it")?;
        }
        let examine = |(place, server)| async move {
            (place, Examiner::new(self, server).examine(questions).await)
        };
        let findings = stream::iter(resolvers.iter().enumerate()).map(examine);
        let mut findings: Vec<(usize, Finding)> =
            findings.buffer_unordered(concurrency).inspect(|_| on_each()).collect().await;
        findings.sort_by_key(|(place, _)| *place);
        Ok(findings.into_iter().map(|(_, finding)| finding).collect())
    }

    /// `None` if it would be too long.
    fn name(&self, subject: Subject) -> Option<Name> {
        let under = |parent: &Name| match self.random_label {
            true => parent.prepend_label(format!("{:016x}", fastrand::u64(..))).ok(),
            false => Some(parent.clone()),
        };
        let (is_ta, key_tag) = match subject {
            Subject::Bogus => return under(&self.bogus),
            Subject::IsTa(key_tag) => (true, key_tag),
            Subject::NotTa(key_tag) => (false, key_tag),
        };
        let label = Label { spelling: self.spelling, is_ta, key_tag };
        under(&self.zone)?.prepend_label(label.to_string()).ok()
    }
}
