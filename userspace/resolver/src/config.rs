//! What the resolver is told.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use rootsentry_recursor::{Settings, Signalling};
use rootsentry_sentinel::Dialects;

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
}

impl Config {
    pub(crate) fn allows(&self, client: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&client.to_canonical()))
    }

    pub(crate) fn recursor_settings(&self, options: &Options) -> Settings {
        let mut settings = Settings::default();
        settings.root_hints.clone_from(&self.root_hints);
        settings.forwarders.clone_from(&self.forwarders);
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
