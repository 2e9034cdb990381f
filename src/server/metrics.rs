//! The page that `/metrics` serves.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Backend;
use crate::gateway::Gateway;

type MetricLabel = [(&'static str, &'static str); 1];

pub fn render(gateway: &Gateway, backend: &Backend) -> String {
    let mut registry = Registry::with_prefix("pathgate");
    register_counters(&mut registry, gateway);
    register_gauges(&mut registry, gateway, backend);
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &registry);
    text
}

fn register_counters(registry: &mut Registry, gateway: &Gateway) {
    let by = |label: &'static str, counters: [(&'static str, &Counter); 2]| {
        let family = Family::<MetricLabel, Counter>::default();
        for (value, counter) in counters {
            family
                .get_or_create(&[(label, value)])
                .inc_by(counter.get());
        }
        family
    };
    let metrics = &gateway.metrics;
    let logins = [("ok", &metrics.logins), ("failed", &metrics.failed_logins)];
    registry.register("logins", "Login attempts", by("outcome", logins));
    let verdicts = [("allowed", &metrics.allowed), ("refused", &metrics.refused)];
    registry.register("statements", "Statements checked", by("verdict", verdicts));
    registry.register(
        "request_duration_seconds",
        "Time from a client's first message until it is answered in full",
        metrics.latency.clone(),
    );
    registry.register(
        "limit_refusals",
        "Errors that a limit or a timeout caused",
        metrics.limits_reached.clone(),
    );
    registry.register(
        "policy_changes",
        "Policy changes made through this gateway",
        metrics.policy_changes.clone(),
    );
    registry.register(
        "audit_failures",
        "Audit records that could not be written",
        ConstCounter::new(gateway.audit.lost()),
    );
}

fn register_gauges(registry: &mut Registry, gateway: &Gateway, backend: &Backend) {
    let budget = &gateway.budget;
    for (name, help, value) in [
        (
            "connections",
            "Logged-in connections",
            gateway.registry.count(),
        ),
        (
            "memory_used_bytes",
            "Memory that users hold",
            budget.used_bytes(),
        ),
        (
            "memory_limit_bytes",
            "The setting limits.memory_bytes",
            budget.limits().memory_bytes,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    if let Some(usage) = backend.pool_usage() {
        let family = Family::<MetricLabel, Gauge>::default();
        for (state, count) in [("busy", usage.busy), ("idle", usage.idle)] {
            family.get_or_create(&[("state", state)]).set(count as i64);
        }
        registry.register("backend_connections", "Connections to the backend", family);
    }
    if let Some(remaining) = gateway.live.lease_remaining() {
        registry.register(
            "lease_remaining_seconds",
            "How long the policy stays valid without the shared store",
            ConstGauge::new(remaining.as_secs_f64()),
        );
    }
}
