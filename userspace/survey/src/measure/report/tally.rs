//! Counts of outcomes, and the shares that they estimate.

use std::fmt;
use std::ops::AddAssign;

use rootsentry_sentinel::Impact;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// The normal quantile for 95% confidence.
const Z: f64 = 1.959_964;

/// The outcomes of RFC 8509 §4.3, with the two ways of not being impacted told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Ready,
    Impacted,
    Indeterminate,
    NotValidating,
}

impl Outcome {
    pub(super) const ALL: [Self; 4] =
        [Self::Ready, Self::Impacted, Self::Indeterminate, Self::NotValidating];

    /// Only a visit that was refused the bogus name has shown that it validates.
    pub(super) fn new(impact: Impact, bogus_failed: bool) -> Self {
        match impact {
            Impact::NotImpacted if bogus_failed => Self::Ready,
            Impact::NotImpacted => Self::NotValidating,
            Impact::Impacted => Self::Impacted,
            Impact::Indeterminate => Self::Indeterminate,
        }
    }

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Ready => "Validates and is ready",
            Self::Impacted => "Impacted",
            Self::Indeterminate => "Indeterminate",
            Self::NotValidating => "Does not validate",
        }
    }

    /// Its name in the style sheet.
    pub(super) fn class(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Impacted => "impacted",
            Self::Indeterminate => "indeterminate",
            Self::NotValidating => "not-validating",
        }
    }
}

/// What a complete visit showed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Finding {
    pub(super) outcome: Outcome,
    /// `None` if the root had no revoked key, or if no answer came.
    pub(super) loaded_revoked_name: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    outcomes: [u64; Outcome::ALL.len()],
    /// The ready visits that have dropped a revoked key, and those that have kept it.
    dropped_revoked: u64,
    kept_revoked: u64,
    /// Visits with no result, or whose test did not work.
    pub incomplete: u64,
}

/// A part of some visits. With none of those, there is only the count.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Share {
    pub count: u64,
    pub share: Option<f64>,
    /// The 95% Wilson interval, which holds for small counts and for shares near 0 and 1.
    pub low: Option<f64>,
    pub high: Option<f64>,
}

impl Tally {
    pub(super) fn count(&mut self, finding: Option<Finding>) {
        let Some(Finding { outcome, loaded_revoked_name }) = finding else {
            self.incomplete += 1;
            return;
        };
        self.outcomes[outcome as usize] += 1;
        // Without validation or without the sentinel, the name loads whatever is trusted.
        match loaded_revoked_name.filter(|_| outcome == Outcome::Ready) {
            Some(true) => self.kept_revoked += 1,
            Some(false) => self.dropped_revoked += 1,
            None => {}
        }
    }

    pub fn complete(&self) -> u64 {
        self.outcomes.iter().sum()
    }

    pub fn visits(&self) -> u64 {
        self.complete() + self.incomplete
    }

    pub fn shares(&self) -> [(Impact, Share); 3] {
        let not_impacted = self.count_of(Outcome::Ready) + self.count_of(Outcome::NotValidating);
        [
            (Impact::NotImpacted, Share::new(not_impacted, self.complete())),
            (Impact::Impacted, self.share_of(Outcome::Impacted)),
            (Impact::Indeterminate, self.share_of(Outcome::Indeterminate)),
        ]
    }

    /// The complete visits that are not impacted because a resolver does not validate.
    pub fn not_validating(&self) -> Share {
        self.share_of(Outcome::NotValidating)
    }

    /// The complete visits that validate, and trust the new key.
    pub fn ready(&self) -> Share {
        self.share_of(Outcome::Ready)
    }

    /// The visits that validate, and showed whether they trust the new key.
    pub fn clear_signal(&self) -> u64 {
        self.count_of(Outcome::Ready) + self.count_of(Outcome::Impacted)
    }

    /// The ready visits, as a share of those with a clear signal.
    pub fn readiness(&self) -> Share {
        Share::new(self.count_of(Outcome::Ready), self.clear_signal())
    }

    /// Of the ready visits that answered about a revoked key, those that still trust it.
    pub fn trusts_revoked(&self) -> Share {
        Share::new(self.kept_revoked, self.kept_revoked + self.dropped_revoked)
    }

    pub(super) fn share_of(&self, outcome: Outcome) -> Share {
        Share::new(self.count_of(outcome), self.complete())
    }

    fn count_of(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize]
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.outcomes = std::array::from_fn(|at| self.outcomes[at] + other.outcomes[at]);
        self.dropped_revoked += other.dropped_revoked;
        self.kept_revoked += other.kept_revoked;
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
        map.serialize_entry("not_validating", &self.not_validating())?;
        map.serialize_entry("ready", &self.ready())?;
        map.serialize_entry("clear_signal", &self.clear_signal())?;
        map.serialize_entry("readiness", &self.readiness())?;
        map.serialize_entry("trusts_revoked", &self.trusts_revoked())?;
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

    /// Rounding never turns a few into none, nor most into all.
    pub(super) fn percent(&self) -> String {
        match self.share {
            None => "-".into(),
            Some(share) if share > 0.0 && share < 0.001 => "<0.1%".into(),
            Some(share) if share > 0.999 && share < 1.0 => ">99.9%".into(),
            Some(share) => format!("{:.1}%", 100.0 * share),
        }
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

    #[test]
    fn a_few_are_not_rounded_away() {
        let percents = [1, 10, 9990, 9999].map(|count| Share::new(count, 10_000).percent());
        assert_eq!(percents, ["<0.1%", "0.1%", "99.9%", ">99.9%"]);
    }
}
