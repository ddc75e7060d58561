//! The names that the generator asks for. All lie under one signed wildcard.

use serde::Serialize;

/// The names in a cached workload.
const CACHED_NAMES: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Workload {
    Ordinary,
    /// Half `is-ta` and half `not-ta`, both of the trusted key, so that half must fail.
    Sentinel,
}

impl Workload {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Ordinary => "cached ordinary names",
            Self::Sentinel => "cached sentinel names",
        }
    }

    /// How many queries bring a cache to its steady state.
    pub(crate) fn warm_up(self) -> u64 {
        u64::from(CACHED_NAMES) * 3
    }
}

/// Picks names by number, and writes their queries.
pub(crate) struct Names {
    workload: Workload,
    /// A query for even numbers and one for odd, each with the offset of the number's digits.
    templates: [(Vec<u8>, usize); 2],
    picked: u32,
}

impl Names {
    pub(crate) fn new(workload: Workload, zone: &str, key_tag: u16) -> Self {
        let template = |sense| {
            let first = match workload {
                Workload::Ordinary => "www".into(),
                Workload::Sentinel => format!("root-key-sentinel-{sense}-ta-{key_tag:05}"),
            };
            let query = rootsentry_lab::Ask::new(format!("{first}.00000000.{zone}")).edns(1232);
            (query.wire(), 12 + 1 + first.len() + 1)
        };
        Self { workload, templates: ["is", "not"].map(template), picked: 0 }
    }

    pub(crate) fn pick(&mut self) -> u32 {
        self.picked = self.picked.wrapping_add(1);
        self.picked % CACHED_NAMES
    }

    /// Writes the query for name `number`, with ID zero, and returns its length.
    pub(crate) fn write(&self, number: u32, out: &mut [u8]) -> usize {
        let (template, digits) = &self.templates[number as usize % 2];
        out[..template.len()].copy_from_slice(template);
        for (place, digit) in out[*digits..digits + 8].iter_mut().enumerate() {
            *digit = b'a' + (number >> (4 * place) & 0xf) as u8;
        }
        template.len()
    }

    /// Whether a resolver with the sentinel must answer SERVFAIL.
    pub(crate) fn must_fail(&self, number: u32) -> bool {
        self.workload != Workload::Ordinary && number % 2 == 1
    }
}
