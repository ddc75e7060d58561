//! Bounds how many visits one network may start in a minute.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;

const WINDOW: Duration = Duration::from_secs(60);
/// Further networks wait for the next window.
const MAX_NETWORKS: usize = 1 << 20;

pub(super) struct Allowance {
    each: u32,
    since: Instant,
    used: HashMap<IpNet, u32>,
}

impl Allowance {
    pub(super) fn new(each: u32) -> Self {
        Self { each, since: Instant::now(), used: HashMap::new() }
    }

    pub(super) fn take(&mut self, network: IpNet, now: Instant) -> bool {
        if now.duration_since(self.since) >= WINDOW {
            (self.since, self.used) = (now, HashMap::new());
        }
        if self.used.len() == MAX_NETWORKS && !self.used.contains_key(&network) {
            return false;
        }
        let used = self.used.entry(network).or_default();
        *used = used.saturating_add(1);
        *used <= self.each
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_network_has_its_own_allowance_which_comes_back() -> anyhow::Result<()> {
        let (mut allowance, now) = (Allowance::new(2), Instant::now());
        let (one, other) = ("192.0.2.0/24".parse()?, "2001:db8::/48".parse()?);
        let taken = [one, one, one, other].map(|network| allowance.take(network, now));
        assert_eq!(taken, [true, true, false, true]);
        assert!(allowance.take(one, now + WINDOW));
        Ok(())
    }
}
