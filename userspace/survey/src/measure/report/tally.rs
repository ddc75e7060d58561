//! Counts of outcomes, and the shares that they estimate.

use std::fmt;
use std::ops::AddAssign;

use rootsentry_sentinel::Impact;
use serde::ser::{Serialize, SerializeMap, Serializer};

const IMPACTS: [Impact; 3] = [Impact::NotImpacted, Impact::Impacted, Impact::Indeterminate];
/// The normal quantile for 95% confidence.
const Z: f64 = 1.959_964;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    outcomes: [u64; 3],
    /// Visits with no result, or whose test did not work.
    pub incomplete: u64,
}

/// A part of the complete visits. With none of those, there is only the count.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Share {
    pub count: u64,
    pub share: Option<f64>,
    /// The 95% Wilson interval, which holds for small counts and for shares near 0 and 1.
    pub low: Option<f64>,
    pub high: Option<f64>,
}

impl Tally {
    pub(super) fn count(&mut self, outcome: Option<Impact>) {
        *outcome.map_or(&mut self.incomplete, |impact| &mut self.outcomes[impact as usize]) += 1;
    }

    pub fn complete(&self) -> u64 {
        self.outcomes.iter().sum()
    }

    pub fn visits(&self) -> u64 {
        self.complete() + self.incomplete
    }

    pub fn shares(&self) -> [(Impact, Share); 3] {
        IMPACTS.map(|impact| (impact, Share::new(self.outcomes[impact as usize], self.complete())))
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.outcomes = std::array::from_fn(|at| self.outcomes[at] + other.outcomes[at]);
        self.incomplete += other.incomplete;
    }
}

impl Serialize for Tally {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("visits", &self.visits())?;
        map.serialize_entry("incomplete", &self.incomplete)?;
        for (impact, share) in self.shares() {
            map.serialize_entry(&impact.to_string().replace('-', "_"), &share)?;
        }
        map.end()
    }
}

impl Share {
    fn new(count: u64, of: u64) -> Self {
        let (n, share) = (of as f64, count as f64 / of as f64);
        let centre = share + Z * Z / (2.0 * n);
        let reach = Z * (share * (1.0 - share) / n + Z * Z / (4.0 * n * n)).sqrt();
        let bound = |edge: f64| (edge / (1.0 + Z * Z / n)).clamp(0.0, 1.0);
        let [share, low, high] = [share, bound(centre - reach), bound(centre + reach)]
            .map(|figure| (of > 0).then_some(figure));
        Self { count, share, low, high }
    }

    pub(super) fn percent(&self) -> String {
        self.share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
    }

    pub(super) fn interval(&self) -> String {
        let bounds = self.low.zip(self.high);
        bounds.map_or(String::new(), |(low, high)| {
            format!("({:.1}–{:.1})", 100.0 * low, 100.0 * high)
        })
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.percent(), self.interval())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_wilsons() {
        assert_eq!(Share::new(50, 100).to_string(), "50.0% (40.4–59.6)");
        assert_eq!(Share::new(0, 10).to_string(), "0.0% (0.0–27.8)");
        assert_eq!(Share::new(10, 10).to_string(), "100.0% (72.2–100.0)");
        assert_eq!(Share::new(0, 0).share, None);
    }
}
