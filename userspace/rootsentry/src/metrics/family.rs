//! One metric with all of its series, as read at one moment.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use rootsentry_resolver::Histogram;

/// Labels, and a value.
pub(super) type Sample = (Vec<(&'static str, String)>, u64);

#[derive(Debug)]
pub(super) struct Family {
    name: &'static str,
    help: &'static str,
    series: Series,
}

#[derive(Debug)]
enum Series {
    Counter(Vec<Sample>),
    Gauge(Vec<Sample>),
    Histogram(Histogram),
}

impl Family {
    pub(super) fn counter(
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = Sample>,
    ) -> Self {
        Self { name, help, series: Series::Counter(samples.into_iter().collect()) }
    }

    pub(super) fn gauge(
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = Sample>,
    ) -> Self {
        Self { name, help, series: Series::Gauge(samples.into_iter().collect()) }
    }

    pub(super) fn histogram(name: &'static str, help: &'static str, times: Histogram) -> Self {
        Self { name, help, series: Series::Histogram(times) }
    }
}

impl Collector for Family {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let name = format!("rootsentry_{}", self.name);
        let kind = match self.series {
            Series::Counter(_) => MetricType::Counter,
            Series::Gauge(_) => MetricType::Gauge,
            Series::Histogram(_) => MetricType::Histogram,
        };
        let mut family = encoder.encode_descriptor(&name, self.help, None, kind)?;
        match &self.series {
            Series::Counter(samples) => encode_each(&mut family, samples, |metric, value| {
                metric.encode_counter::<NoLabelSet, _, u64>(&value, None)
            }),
            Series::Gauge(samples) => encode_each(&mut family, samples, |metric, value| {
                metric.encode_gauge(&(value as i64))
            }),
            Series::Histogram(times) => encode_seconds(&mut family, times),
        }
    }
}

fn encode_seconds(family: &mut MetricEncoder<'_>, times: &Histogram) -> fmt::Result {
    let bounded = times.buckets.iter().map(|(bound, count)| (bound.as_secs_f64(), *count));
    let buckets: Vec<_> = bounded.chain([(f64::INFINITY, times.beyond)]).collect();
    let count = buckets.iter().map(|(_, count)| count).sum();
    family.encode_histogram::<NoLabelSet>(times.sum.as_secs_f64(), count, &buckets, None)
}

fn encode_each(
    family: &mut MetricEncoder<'_>,
    samples: &[Sample],
    encode: impl Fn(&mut MetricEncoder<'_>, u64) -> fmt::Result,
) -> fmt::Result {
    samples.iter().try_for_each(|(labels, value)| match labels[..] {
        // An empty set of labels would be written as `{}`.
        [] => encode(family, *value),
        _ => encode(&mut family.encode_family(labels)?, *value),
    })
}
