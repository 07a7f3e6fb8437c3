//! This module defines the Prometheus metrics. Label values come from the config, the addresses of
//! the Redis nodes and the operator, never from what applications send.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use counter_connection::Address;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use serde::Serialize;

use crate::error::Error;

/// The label names and values that identify one Prometheus time series.
type Labels = Vec<(&'static str, String)>;
/// A gauge with one series per set of labels.
type Gauges = Family<Labels, Gauge<f64, AtomicU64>>;
/// A Prometheus counter with one series per set of labels.
type Counters = Family<Labels, Counter>;
/// A histogram with one series per set of labels.
type Histograms = Family<Labels, Histogram, fn() -> Histogram>;

/// The number of deltas that flushes have finished with, for each outcome: added to the column,
/// skipped because the ledger already had them, kept as rejects, cut to fit the column's range, or
/// dropped as the config asks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub applied: u64,
    pub duplicate: u64,
    pub rejected: u64,
    pub clamped: u64,
    pub dropped: u64,
}

impl Tally {
    fn by_outcome(&mut self) -> [(&'static str, &mut u64); 5] {
        let Self { applied, duplicate, rejected, clamped, dropped } = self;
        [
            ("applied", applied),
            ("duplicate", duplicate),
            ("rejected", rejected),
            ("clamped", clamped),
            ("dropped", dropped),
        ]
    }

    pub fn total(self) -> u64 {
        self.applied + self.duplicate + self.rejected + self.clamped + self.dropped
    }
}

/// All Prometheus metrics of one syncer. [`Metrics::new`] has the help text of each.
pub struct Metrics {
    registry: Registry,
    /// The name of the database product, such as `mysql`. The error metric uses it as the `kind`
    /// label of database errors.
    pub database: &'static str,
    pub backlog: Gauges,
    pub lag_seconds: Gauges,
    pub stuck: Gauges,
    pub unconfigured_backlog: Gauges,
    pub cap_used: Gauges,
    pub cap_limit: Gauges,
    pub cap_refusals: Counters,
    pub rejects: Gauges,
    pub flushes_lost: Gauges,
    pub held_up_columns: Gauges,
    pub deadlines_overdue: Gauges,
    pub deadlines_lag_seconds: Gauges,
    pub deadlines_fired: Counters,
    pub loads: Counters,
    deltas: Counters,
    errors: Counters,
    flush_rows: Histograms,
    flush_seconds: Histograms,
    failing: Gauge,
}

pub fn by_model(model: &str) -> Labels {
    vec![("model", model.to_owned())]
}

fn with(mut labels: Labels, name: &'static str, value: &str) -> Labels {
    labels.push((name, value.to_owned()));
    labels
}

pub fn by_node(node: &Address, model: Option<&str>) -> Labels {
    with(model.map(by_model).unwrap_or_default(), "node", &node.to_string())
}

pub fn by_cap(node: &Address, cap: &str) -> Labels {
    with(by_node(node, None), "cap", cap)
}

/// Registers a new metric, and returns a handle to it.
fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new<'a>(database: &'static str, models: impl Iterator<Item = &'a str>) -> Self {
        let mut registry = Registry::with_prefix("counter_syncer");
        let r = &mut registry;
        let flush_rows =
            Histograms::new_with_constructor(|| Histogram::new(exponential_buckets(1.0, 4.0, 8)));
        let flush_seconds = Histograms::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.001, 3.0, 10))
        });
        r.register("flush_rows", "Rows written per transaction", flush_rows.clone());
        r.register("flush_duration_seconds", "Time per transaction", flush_seconds.clone());
        let metrics = Self {
            backlog: add(r, "backlog", "Dirty counters"),
            lag_seconds: add(r, "lag_seconds", "Age of the oldest pending delta"),
            stuck: add(r, "stuck", "Counters whose flush has been failing for five seconds"),
            unconfigured_backlog: add(
                r,
                "unconfigured_backlog",
                "Dirty counters of models that are not in the config",
            ),
            cap_used: add(r, "cap_used", "How much of a cap of the module is in use"),
            cap_limit: add(r, "cap_limit", "The value of a cap of the module"),
            cap_refusals: add(r, "cap_refusals", "Refusals at a cap of the module"),
            rejects: add(r, "rejects", "Rows of the rejects table"),
            flushes_lost: add(
                r,
                "flushes_lost",
                "1 if the database has gone back in time, until `bind` is run",
            ),
            held_up_columns: add(r, "held_up_columns", "Configured columns that cannot be written"),
            deadlines_overdue: add(r, "deadlines_overdue", "Deadlines whose time has come"),
            deadlines_lag_seconds: add(
                r,
                "deadlines_lag_seconds",
                "Age of the oldest overdue deadline",
            ),
            deadlines_fired: add(r, "deadlines_fired", "Rows changed by a deadline"),
            loads: add(r, "loads", "Counters read for a miss or a refresh"),
            deltas: add(r, "deltas", "Deltas settled, by outcome"),
            errors: add(r, "errors", "Failed attempts"),
            flush_rows,
            flush_seconds,
            failing: add(r, "failing", "Servers and jobs that are failing now"),
            registry,
            database,
        };
        // Each model's series and the error series are created at zero. Prometheus's `increase`
        // compares two samples, so it would miss the first event of a series that began at 1.
        for model in models {
            metrics.settled(model, Tally::default());
            metrics.loads.get_or_create(&by_model(model)).inc_by(0);
        }
        for kind in ["redis", database, "schema"] {
            metrics.errors.get_or_create(&with(Vec::new(), "kind", kind)).inc_by(0);
        }
        metrics
    }

    pub fn error(&self, error: &Error) {
        let kind = error.kind(self.database);
        self.errors.get_or_create(&with(Vec::new(), "kind", kind)).inc();
    }

    pub fn settled(&self, model: &str, mut tally: Tally) {
        for (outcome, count) in tally.by_outcome() {
            self.deltas.get_or_create(&with(by_model(model), "outcome", outcome)).inc_by(*count);
        }
    }

    pub fn flushed(&self, model: &str, rows: usize, time: Duration) {
        self.flush_rows.get_or_create(&by_model(model)).observe(rows as f64);
        self.flush_seconds.get_or_create(&by_model(model)).observe(time.as_secs_f64());
    }

    /// Returns how many deltas of these models this process has flushed, for each outcome, such as
    /// applied or rejected.
    pub fn tally<'a>(&self, models: impl Iterator<Item = &'a str>) -> Tally {
        let mut tally = Tally::default();
        for model in models {
            for (outcome, count) in tally.by_outcome() {
                *count +=
                    self.deltas.get_or_create(&with(by_model(model), "outcome", outcome)).get();
            }
        }
        tally
    }

    pub fn encode(&self, failing: usize) -> String {
        self.failing.set(failing as i64);
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
