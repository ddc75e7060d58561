//! What the rate limit and the cookies keep across reloads.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use ring::rand::{SystemRandom, generate};
use rootsentry_datapath::Arrivals;
use rootsentry_sentinel::rate::RateTable;

use crate::config::Options;
use crate::cookie::Secret;

#[derive(Default)]
pub(crate) struct Limiter {
    /// For when there is no XDP program, whose table would serve.
    queries: LazyLock<RateTable>,
    /// A reply with a client's first cookie is longer than its query, so those are limited too.
    first_cookies: LazyLock<RateTable>,
    random_secret: OnceLock<Option<Secret>>,
}

impl Limiter {
    pub(crate) fn admits_query(
        &self,
        arrivals: &Arrivals,
        client: IpAddr,
        now: Duration,
        limit: NonZeroU32,
    ) -> bool {
        arrivals
            .admits(client, now, limit)
            .unwrap_or_else(|| self.queries.admits(client, now, limit))
    }

    pub(crate) fn admits_first_cookie(
        &self,
        client: IpAddr,
        now: Duration,
        limit: NonZeroU32,
    ) -> bool {
        self.first_cookies.admits(client, now, limit)
    }

    /// Empty if cookies are off.
    pub(crate) fn secrets<'a>(&'a self, options: &'a Options) -> &'a [Secret] {
        if !options.cookie_secrets.is_empty() || options.rate_limit.is_none() {
            return &options.cookie_secrets;
        }
        self.random_secret.get_or_init(random_secret).as_slice()
    }
}

fn random_secret() -> Option<Secret> {
    let secret = generate(&SystemRandom::new()).ok();
    if secret.is_none() {
        tracing::warn!("no random numbers, so no DNS cookies; give them a --cookie-secret");
    }
    Some(secret?.expose())
}
