//! The asking that one client query may cause, shared by all that is done on its behalf.

use std::time::Duration;

use crate::failure::{Failure, Result};

/// How long a client query may take. This gets the reply to a client that waits for ten seconds.
pub const DEADLINE: Duration = Duration::from_millis(9900);
pub(crate) const MAX_ALIASES: usize = 16;
/// Lookups nested in each other, for keys or for servers' addresses.
pub(crate) const MAX_DEPTH: usize = 24;
/// Servers whose answers are tried before data is called Bogus.
pub(crate) const MAX_VALIDATION_ATTEMPTS: usize = 4;

/// What is left. The amounts at the start leave room for a cold cache and a chain of aliases
/// across several signed zones.
pub(crate) struct QueryBudget {
    queries: u16,
    /// For servers that came without an address (NXNSAttack, CVE-2020-12662).
    address_lookups: u16,
}

impl Default for QueryBudget {
    fn default() -> Self {
        Self { queries: 128, address_lookups: 32 }
    }
}

impl QueryBudget {
    pub(crate) fn spend_query(&mut self) -> Result<()> {
        spend(&mut self.queries, "upstream queries")
    }

    pub(crate) fn spend_address_lookup(&mut self) -> Result<()> {
        spend(&mut self.address_lookups, "name servers without addresses")
    }
}

fn spend(left: &mut u16, what: &str) -> Result<()> {
    *left = left.checked_sub(1).ok_or_else(|| Failure::too_many(what))?;
    Ok(())
}
