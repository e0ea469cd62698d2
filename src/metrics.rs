//! Makes metrics. Each module declares its own beside the code that moves them.
//!
//! No label takes its values from the wire: they come from the code or the configuration.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
};

/// One node's metrics. Tests run several nodes in a process, so there is no global one.
#[derive(Clone, Default)]
pub struct Registry(prometheus::Registry);

impl Registry {
    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    /// With a series at zero for each value, since `rate()` misses the event that makes a series.
    pub fn counters_by(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: &[&str],
    ) -> IntCounterVec {
        let counters = self.counters(name, help, &[label]);
        for value in values {
            counters.with_label_values(&[value]);
        }
        counters
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.add(IntGaugeVec::new(Opts::new(name, help), labels))
    }

    pub fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Histogram {
        self.add(Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.to_vec())))
    }

    /// Registers a metric of any other type.
    pub fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("a metric's name is valid");
        self.0.register(Box::new(metric.clone())).expect("a metric is declared once");
        metric
    }

    /// Everything, in Prometheus's text format.
    pub fn render(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }

    /// The value of a series such as `name{label="value"}`; 0 if it has not been touched.
    #[cfg(test)]
    pub fn value(&self, series: &str) -> f64 {
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        self.render().lines().find_map(value).unwrap_or(0.0)
    }
}
