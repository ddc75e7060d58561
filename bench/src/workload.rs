//! The workloads, and the names of those that lie under a wildcard.

use rootsentry_sentinel::dns::SERVFAIL;
use serde::Serialize;

use crate::check::{Due, Expect};
use crate::lifelike::Mix;

/// The names in a cached workload.
const CACHED_NAMES: u32 = 1000;
const ZIPF_NAMES: u32 = 1_000_000;
/// The EDNS option, and the length that it brings a query to a multiple of (RFC 8467 §4.1).
const PADDING: u16 = 12;
const QUERY_BLOCK: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Workload {
    Ordinary,
    /// The same names, pipelined on TCP connections.
    #[value(skip)]
    OrdinaryOverTcp,
    /// The same, padded, inside TLS (RFC 7858).
    #[value(skip)]
    OrdinaryOverTls,
    /// The same, padded, each in an HTTP/2 request (RFC 8484).
    #[value(skip)]
    OrdinaryOverHttps,
    /// Half `is-ta` and half `not-ta`, both of the trusted key, so that half must fail.
    Sentinel,
    /// A million names, the nth asked 1/n as often as the first. They are unsigned, so that every
    /// resolver has to fetch and keep each.
    Zipf,
    /// Sentinel names that are never asked twice, as a measurement campaign sends them. A resolver
    /// can make each answer from the cached wildcard.
    #[serde(rename = "all-new")]
    #[value(alias = "all-new")]
    Wildcard,
    /// Names that are never asked twice, each with a record of its own at the authority.
    #[value(skip)]
    ColdUnsigned,
    /// The same, each with a signature of its own.
    #[value(skip)]
    ColdSigned,
    /// The ordinary names, from many clients.
    #[value(skip)]
    ManyClients,
    /// The ordinary names, as the filter's cache meets them.
    #[value(skip)]
    Popular,
    /// The same, from a client that is routed through a VRRP gateway.
    #[value(skip)]
    PopularBehindVrrp,
    #[value(skip)]
    Lifelike,
}

impl Workload {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Ordinary => "cached ordinary names",
            Self::OrdinaryOverTcp => "cached ordinary names over TCP",
            Self::OrdinaryOverTls => "cached ordinary names over TLS",
            Self::OrdinaryOverHttps => "cached ordinary names over HTTPS",
            Self::Sentinel => "cached sentinel names",
            Self::Zipf => "Zipf mix",
            Self::Wildcard => "names made from a cached wildcard",
            Self::ManyClients => "cached names from 500,000 clients",
            Self::Popular => "popular names",
            Self::PopularBehindVrrp => "popular names, behind a VRRP gateway",
            Self::Lifelike => "lifelike mix",
            Self::ColdUnsigned => "cold unsigned names",
            Self::ColdSigned => "cold signed names",
        }
    }

    pub(crate) fn is_encrypted(self) -> bool {
        matches!(self, Self::OrdinaryOverTls | Self::OrdinaryOverHttps)
    }

    /// How many queries bring a cache to its steady state.
    pub(crate) fn warm_up(self) -> u64 {
        u64::from(match self {
            Self::Zipf => ZIPF_NAMES,
            Self::Lifelike => Mix::popular_questions(),
            _ => CACHED_NAMES * 3,
        })
    }
}

/// A source of queries, each known by a number.
pub(crate) trait Queries {
    fn pick(&mut self) -> u32;

    /// Writes query `number`, with ID zero, and returns its length.
    fn write(&self, number: u32, out: &mut [u8]) -> usize;

    fn due(&self, number: u32, expect: Expect) -> Due;

    fn end_warm_up(&mut self) {}
}

/// A number from 1 to `most`, with n about 1/n as likely as 1.
pub(crate) fn zipf(random: &mut fastrand::Rng, most: u32) -> u32 {
    // A number whose logarithm is uniform has a density of 1/n.
    (f64::from(most + 1).powf(random.f64()) as u32).min(most)
}

/// Writes `number` as a label of eight letters.
pub(crate) fn spell(number: u32, label: &mut [u8]) {
    for (place, digit) in label[..8].iter_mut().enumerate() {
        *digit = b'a' + (number >> (4 * place) & 0xf) as u8;
    }
}

/// Names under a wildcard.
pub(crate) struct Names {
    workload: Workload,
    /// A query for even numbers and one for odd, each with the offset of the number's digits.
    templates: [(Vec<u8>, usize); 2],
    picked: u32,
    /// While warming up, Zipf names are asked in order of popularity.
    is_warm: bool,
    random: fastrand::Rng,
}

impl Names {
    pub(crate) fn new(workload: Workload, zone: &str, key_tag: u16) -> Self {
        let template = |sense| {
            let first = match workload {
                Workload::Zipf => String::new(),
                Workload::Sentinel | Workload::Wildcard => {
                    format!("root-key-sentinel-{sense}-ta-{key_tag:05}.")
                }
                _ => "www.".into(),
            };
            let mut query = rootsentry_lab::Ask::new(format!("{first}00000000.{zone}")).edns(1232);
            if workload.is_encrypted() {
                let len = query.clone().option(PADDING, &[]).wire().len();
                query = query.option(PADDING, &vec![0; len.next_multiple_of(QUERY_BLOCK) - len]);
            }
            (query.wire(), 12 + 1 + first.len())
        };
        Self {
            workload,
            templates: ["is", "not"].map(template),
            picked: 0,
            is_warm: false,
            random: fastrand::Rng::with_seed(8509),
        }
    }
}

impl Queries for Names {
    fn pick(&mut self) -> u32 {
        self.picked = self.picked.wrapping_add(1);
        match self.workload {
            Workload::Zipf if self.is_warm => zipf(&mut self.random, ZIPF_NAMES),
            Workload::Zipf | Workload::Wildcard => self.picked,
            _ => self.picked % CACHED_NAMES,
        }
    }

    fn write(&self, number: u32, out: &mut [u8]) -> usize {
        let (template, digits) = &self.templates[number as usize % 2];
        out[..template.len()].copy_from_slice(template);
        spell(number, &mut out[*digits..]);
        template.len()
    }

    fn due(&self, number: u32, expect: Expect) -> Due {
        let is_sentinel = matches!(self.workload, Workload::Sentinel | Workload::Wildcard);
        match expect {
            Expect::Verdicts if is_sentinel && number % 2 == 1 => {
                Due { rcode: SERVFAIL, ..Due::default() }
            }
            Expect::Answers | Expect::Verdicts => Due { answers: 1, ..Due::default() },
            Expect::Echo => Due::default(),
        }
    }

    fn end_warm_up(&mut self) {
        self.is_warm = true;
    }
}
