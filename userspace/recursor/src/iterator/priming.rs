//! Asks a hinted server for the root's present servers (RFC 8109).

use std::net::SocketAddr;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::Question;

use super::Iteration;
use super::scrub::Scrubber;
use crate::delegation::{Delegation, Glue, on_dns_port};
use crate::failure::Result;
use crate::upstream::Query;

/// Root servers that are tried, before the hints are used as they are.
const ATTEMPTS: usize = 3;
const UNPRIMED_TTL: u32 = 60;

impl Iteration<'_> {
    pub(super) async fn prime(&mut self) -> Result<Delegation> {
        let context = self.context;
        let root = Name::root();
        let usable =
            context.settings.root_hints.iter().filter(|&&hint| context.settings.may_query(hint));
        let mut hints: Vec<SocketAddr> = usable.copied().map(on_dns_port).collect();
        hints.sort_by_cached_key(|&hint| context.upstream.servers.cost(hint, &root, context.now()));
        for &server in hints.iter().take(ATTEMPTS) {
            self.budget.spend_query()?;
            let query = Query::new(server, Question::new(&root, RecordType::NS));
            if let Ok(reply) = context.upstream.exchange(&query).await
                && let Some(mut primed) = Scrubber::new(&reply, &root, context.now()).own_servers()
            {
                // The hints stay as well: they are how the servers without glue are found.
                primed.glue.extend(hints.iter().map(|&server| Glue { server, host: None }));
                return Ok(primed);
            }
        }
        Ok(Delegation::root(&hints, context.now().lasting(UNPRIMED_TTL)))
    }
}
