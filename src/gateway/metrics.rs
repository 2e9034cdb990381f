//! The counters behind `/metrics`.

use prometheus_client::metrics::counter::Counter;

/// No metric names a user or a path: the endpoint has no login.
#[derive(Default)]
pub struct Metrics {
    pub logins: Counter,
    pub failed_logins: Counter,
    pub allowed: Counter,
    pub refused: Counter,
    pub policy_changes: Counter,
}
