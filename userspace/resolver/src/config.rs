//! What the resolver is told.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use hickory_proto::rr::Name;
use ipnet::IpNet;
use rootsentry_recursor::{Route, Settings, Signalling};
use rootsentry_sentinel::Dialects;
use rootsentry_tls::Roots;

use crate::local::LocalNames;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The clients that are served.
    pub allow: Vec<IpNet>,
    pub dialects: Dialects,
    pub root_hints: Vec<IpAddr>,
    /// If there are any, every query goes to these.
    pub forwarders: Vec<SocketAddr>,
    pub validate: bool,
    pub minimise_qname: bool,
    pub query_loopback: bool,
    pub ipv6_upstream: bool,
    pub signalling: Option<Signalling>,
    /// In bytes, over all caches. Only the value at the start counts.
    pub cache_size: usize,
}

/// Further settings. Start from the default, since more may be added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Give expired answers when servers fail (RFC 8767).
    pub serve_stale: bool,
    /// Infer nothing from cached NSEC and NSEC3 records (RFC 8198).
    pub no_aggressive_nsec: bool,
    /// How many descriptors upstream queries may use, if there is a limit.
    pub descriptors: Option<usize>,
    /// The longest zone that holds a name wins.
    pub routes: Vec<Route>,
    /// Who may vouch for the servers of `routes` that are asked over TLS.
    pub tls_roots: Option<Roots>,
    pub local_names: Option<Arc<LocalNames>>,
    /// Withhold private addresses from the answers for public names.
    pub no_private_answers: bool,
    /// Names at and below these are not public. Nor are local names, or those of `routes`.
    pub private_domains: Vec<Name>,
    /// Queries a second over UDP from one network, for those without a valid cookie.
    pub rate_limit: Option<NonZeroU32>,
    /// The first makes server cookies, and each is accepted (RFC 9018 §5). With none, there are
    /// cookies only under a rate limit, and their secret is random.
    pub cookie_secrets: Vec<[u8; 16]>,
    /// For NSID (RFC 5001) and `id.server` (RFC 4892). It is cut to [`Self::MAX_SERVER_ID_LEN`].
    pub server_id: Option<Vec<u8>>,
}

impl Options {
    /// With this much, a reply that has no records still fits 512 bytes.
    pub const MAX_SERVER_ID_LEN: usize = 128;

    /// Whether a finished answer that was made under `other` holds under these.
    pub(crate) fn answers_like(&self, other: &Self) -> bool {
        self.local_names == other.local_names
            && self.no_private_answers == other.no_private_answers
            && self.private_domains == other.private_domains
            && self.routes == other.routes
    }
}

impl Config {
    pub(crate) fn allows(&self, client: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&client.to_canonical()))
    }

    pub(crate) fn recursor_settings(&self, options: &Options) -> Settings {
        let mut settings = Settings::default();
        settings.root_hints.clone_from(&self.root_hints);
        settings.forwarders.clone_from(&self.forwarders);
        settings.routes.clone_from(&options.routes);
        settings.validate = self.validate;
        settings.minimise_qname = self.minimise_qname;
        settings.query_loopback = self.query_loopback;
        settings.ipv6_upstream = self.ipv6_upstream;
        settings.signalling.clone_from(&self.signalling);
        settings.cache_size = self.cache_size / 2;
        settings.serve_stale = options.serve_stale;
        settings.aggressive_nsec = !options.no_aggressive_nsec;
        settings.descriptors = options.descriptors;
        settings
    }
}
