//! Asks a hinted server for the root's present servers (RFC 8109).

use std::net::SocketAddr;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::Question;

use super::Iteration;
use super::candidates::Candidates;
use super::inquiry::Effort;
use super::scrub::Response;
use crate::delegation::{Delegation, Glue, on_dns_port};
use crate::failure::Result;

/// How long the hints are used as they are, if priming fails.
const UNPRIMED_TTL: u32 = 60;

impl Iteration<'_> {
    pub(super) async fn prime(&self) -> Result<Delegation> {
        let context = self.context;
        let hints: Vec<SocketAddr> =
            context.settings.root_hints.iter().copied().map(on_dns_port).collect();
        let unprimed = || Delegation::root(&hints, context.now().lasting(UNPRIMED_TTL));
        let question = Question::new(&Name::root(), RecordType::NS);
        let mut servers =
            Candidates::new(unprimed().into(), question.qtype, context, context.now());
        match self.ask_zone(&mut servers, &question, Effort::Priming).await {
            Ok(Response::Referral(mut primed)) => {
                // The hints stay as well: they are how the servers without glue are found.
                primed.glue.extend(hints.iter().map(|&server| Glue { server, host: None }));
                Ok(*primed)
            }
            Err(failure) if failure.is_ours() => Err(failure),
            _ => Ok(unprimed()),
        }
    }
}
