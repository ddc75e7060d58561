//! Asks what matters in the rollover's present phase, and says it in that phase's words.

use std::net::SocketAddr;

use anyhow::Result;
use rootsentry_sentinel::{Class, Impact, Triplet};

use super::{Finding, Probe, ProblemKind, Questions, SetFinding};
use crate::root::{Phase, RootKeys, named};
use crate::stub::Server;

impl Probe {
    /// Like [`Self::run`], but asks about the keys of `root` in place of [`Self::test`].
    pub async fn run_in_phase(
        &self,
        root: &RootKeys,
        resolvers: &[SocketAddr],
        concurrency: usize,
        on_each: impl Fn(),
    ) -> Result<Vec<Finding>> {
        self.run_in_phase_on(root, &Server::each_of(resolvers), concurrency, on_each).await
    }

    /// Like [`Self::run_in_phase`], for resolvers that may be encrypted.
    pub async fn run_in_phase_on(
        &self,
        root: &RootKeys,
        resolvers: &[Server],
        concurrency: usize,
        on_each: impl Fn(),
    ) -> Result<Vec<Finding>> {
        let mut tags = root.outgoing.clone();
        tags.extend(root.revoked.iter().map(|key| key.key_tag));
        tags.extend((root.phase == Phase::Published).then_some(root.signer));
        tags.extend(root.needed());
        let questions = Questions { tags, rollover: None };
        let mut findings = self.ask_each(&questions, resolvers, concurrency, on_each).await?;
        findings.iter_mut().for_each(|finding| finding.judge(root));
        Ok(findings)
    }
}

impl Finding {
    fn judge(&mut self, root: &RootKeys) {
        if self.error.as_ref().is_some_and(|problem| problem.kind == ProblemKind::Failing) {
            self.advice += &format!(" To validate anything, it needs root key {}.", root.signer);
        }
        // The class is the last key's, so the needed key that fares worst goes last.
        let needed = root.needed();
        self.keys.sort_by_key(|key| {
            let is_doubtful = !matches!(key.class, Class::Vnew | Class::NonV);
            needed.contains(&key.key_tag).then_some((key.class == Class::Vold, is_doubtful))
        });
        let Some(&key) = self.keys.last() else { return };
        self.class = Some(key.class);
        let trusted = self.keys.iter().filter(|key| key.class == Class::Vnew);
        let trusted = trusted.map(|key| key.key_tag);
        self.trusts_revoked = trusted.filter(|&tag| root.revocation_of(tag).is_some()).collect();

        let (tag, needed) = (key.key_tag, named(&needed));
        let is_rid_of_revoked = root.revoked.iter().all(|revoked| {
            self.keys.iter().any(|key| key.key_tag == revoked.key_tag && key.class == Class::Vold)
        });
        let advice = match (key.class, root.phase) {
            (Class::Vnew, _) if !self.trusts_revoked.is_empty() => format!(
                "It trusts {needed}, but also the revoked {}; remove that from its trust anchors.",
                named(&self.trusts_revoked)
            ),
            (Class::Vnew, _) if !is_rid_of_revoked => {
                self.class = Some(Class::Other);
                format!(
                    "It trusts {needed}, but gives no clear answer on the revoked key; probe its forwarder, or each member of its farm."
                )
            }
            (Class::Vnew, Phase::Published) => {
                format!("It already trusts the new {needed}, so there is nothing to do.")
            }
            (Class::Vnew, Phase::Signing) => {
                format!("It trusts {needed}, now signing, so there is nothing to do.")
            }
            (Class::Vnew, Phase::Revoked) => format!(
                "It trusts {needed} and has dropped the revoked key, so there is nothing to do."
            ),
            (Class::Vold, Phase::Published) => format!(
                "It does not trust the new key {tag} yet; add it, unless it is waiting out the 30-day hold-down of RFC 5011."
            ),
            (Class::Vold, _) => format!(
                "It does not trust key {tag}, which already signs the root; update its trust anchors now."
            ),
            _ => key.advice(),
        };
        self.advise(advice);
    }

    /// For a test of given tags: a resolver is right to lack a revoked key. The class stays.
    pub fn allow_for_revocation(&mut self, root: &RootKeys) {
        let revoked = self.keys.last().and_then(|key| root.revocation_of(key.key_tag));
        let Some(tag) = revoked.map(|key| key.key_tag) else { return };
        match self.class {
            Some(Class::Vold) => self.advise(format!(
                "It does not trust that key, which is right, for the root has revoked key {tag}."
            )),
            Some(Class::Vnew) => {
                self.trusts_revoked = vec![tag];
                self.advise(format!(
                    "It still trusts key {tag}, which the root has revoked; remove that from its trust anchors."
                ));
            }
            _ => {}
        }
    }
}

impl SetFinding {
    /// For the findings of [`Probe::run_in_phase`]. The not-ta query of RFC 8509 §4.3 needs a key
    /// that every working validator trusts, so it names the signer, and never a key that has gone.
    pub fn in_phase(root: &RootKeys, findings: &[Finding]) -> Self {
        let for_key = |needed: u16| {
            let triplet = |finding: &Finding| {
                let key = |tag| finding.keys.iter().find(|key| key.key_tag == tag);
                let (signer, needed) = (key(root.signer)?, key(needed)?);
                Some(Triplet {
                    bogus: needed.bogus.is_address(),
                    not_ta_current: signer.not_ta.is_address(),
                    is_ta_new: needed.is_ta.is_address(),
                })
            };
            Self::from_triplets(findings, triplet, root.phase)
        };
        let badness = |set: &Self| {
            [Impact::Impacted, Impact::Indeterminate].map(|impact| set.outcome == Some(impact))
        };
        let worst = root.needed().into_iter().map(for_key).max_by_key(badness);
        let mut set = worst.unwrap_or_else(|| for_key(root.signer));
        if findings.iter().any(|finding| !finding.trusts_revoked.is_empty()) {
            set.advice +=
                " A resolver still trusts a revoked key; remove that from its trust anchors.";
        }
        set
    }
}
