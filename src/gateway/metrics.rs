//! The counters behind `/metrics`.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::error::Error;

/// No metric names a user or a path: the endpoint has no login.
pub struct Metrics {
    pub logins: Counter,
    pub failed_logins: Counter,
    pub allowed: Counter,
    pub refused: Counter,
    pub policy_changes: Counter,
    /// In seconds, from a client's first message to the ReadyForQuery that answers it.
    pub latency: Histogram,
    /// By the name of the setting.
    pub limits_reached: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            logins: Counter::default(),
            failed_logins: Counter::default(),
            allowed: Counter::default(),
            refused: Counter::default(),
            policy_changes: Counter::default(),
            // From a quarter of a millisecond to about a minute.
            latency: Histogram::new(exponential_buckets(0.000_25, 4.0, 10)),
            limits_reached: Family::default(),
        }
    }
}

impl Metrics {
    /// Counts an error that a client is told, if a limit caused it.
    pub fn note_error(&self, error: &Error) {
        if let Some(setting) = error.limit {
            (self.limits_reached.get_or_create(&[("setting", setting)])).inc();
        }
    }
}
