//! The data path's share of the settings, and the rules between them.

use anyhow::{Result, ensure};
use rootsentry_datapath::{Options, TcHook, Unfit};
use rootsentry_sentinel::dns::{OPTION_COOKIE, OPTION_NSID};

use super::{PathChoice, Rewriter, Role, Settings, TcChoice};
use crate::logging;

/// A client has an entry for each of our addresses that it asks.
const ENTRIES_AN_ADDRESS: u32 = 4;
const FEWEST_CLIENTS: u32 = 16_384;

impl Settings {
    pub(super) fn check_datapath(&self, role: Role) -> Result<()> {
        ensure!(
            role != Role::Filter || !self.interface.is_empty(),
            "no interface to filter; name the one that queries arrive on with --interface"
        );
        ensure!(
            self.datapath != Some(PathChoice::Xdp) || !self.interface.is_empty(),
            "--datapath xdp needs an interface; name one with --interface"
        );
        ensure!(
            role != Role::Filter || self.datapath != Some(PathChoice::Socket),
            "the filter works only through XDP; leave out --datapath, or use `serve`"
        );
        ensure!(
            self.kernel_cache_entries <= Some(1 << 22),
            "--kernel-cache-entries is 4194304 at most"
        );
        ensure!(
            self.client_entries.is_none_or(|entries| (1..=Options::MAX_CLIENTS).contains(&entries)),
            "--client-entries is from 1 to {}",
            Options::MAX_CLIENTS
        );
        ensure!(
            role == Role::Filter || !self.cache,
            "--cache is for the filter; leave it out, since `serve` has its in-kernel cache anyway"
        );
        ensure!(
            role == Role::Filter || self.rewrite != Some(Rewriter::Kernel),
            "--rewrite is for the filter; leave it out, since `serve` has nothing to rewrite"
        );
        ensure!(
            !self.cache || self.datapath_config().kernel_cache > 0,
            "--cache needs the in-kernel cache; leave out --no-kernel-cache, or --kernel-cache-entries 0"
        );
        ensure!(
            self.vouch.is_empty() || role == Role::Serve,
            "--vouch is for `serve`; leave it out, since the filter's cache answers only the \
             clients that the validator does"
        );
        ensure!(
            self.vouch.is_empty() || !self.interface.is_empty(),
            "--vouch concerns only the fast paths; name their interface with --interface"
        );
        Ok(())
    }

    pub(crate) fn datapath_config(&self) -> rootsentry_datapath::Config {
        rootsentry_datapath::Config {
            interfaces: match self.datapath {
                Some(PathChoice::Socket) => Vec::new(),
                _ => self.interface.clone(),
            },
            port: self.port(),
            workers: self.workers(),
            tc_hook: match self.tc_hook {
                None | Some(TcChoice::Auto) => None,
                Some(TcChoice::Tcx) => Some(TcHook::Tcx),
                Some(TcChoice::Clsact) => Some(TcHook::Clsact),
            },
            kernel_cache: if self.no_kernel_cache {
                0
            } else {
                self.kernel_cache_entries.unwrap_or(65_536)
            },
            busy_poll: self.busy_poll,
            debug: self.log_level == Some(logging::Level::Debug),
        }
    }

    pub(crate) fn datapath_options(&self, role: Role) -> Options {
        let mut options = Options::default();
        if role == Role::Serve {
            if self.datapath != Some(PathChoice::Xdp) {
                options.unfit = Unfit::LeaveToSockets;
            }
            options.clients = self.allowed_entries().clamp(FEWEST_CLIENTS, options.clients);
        }
        options.clients = self.client_entries.unwrap_or(options.clients);
        options.rewrite_in_kernel = self.rewrite == Some(Rewriter::Kernel);
        options.filter_cache = self.cache;
        options.rate_limit = self.rate_limit();
        let has_cookies = self.rate_limit.is_some() || self.cookie_secret.is_some();
        options.answered_options.extend(has_cookies.then_some(OPTION_COOKIE));
        options.answered_options.extend(self.server_id.as_ref().map(|_| OPTION_NSID));
        options.vouched = self.vouch.iter().map(|network| network.0).collect();
        options
    }

    /// The entries of the client table that every address of `--allow` would take.
    fn allowed_entries(&self) -> u32 {
        let host_bits = self.allow.iter().map(|each| each.0.max_prefix_len() - each.0.prefix_len());
        let addresses = host_bits.map(|bits| 2_u32.saturating_pow(bits.into()));
        addresses.fold(0, u32::saturating_add).saturating_mul(ENTRIES_AN_ADDRESS)
    }
}
