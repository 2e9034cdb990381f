//! PostgreSQL's SQL on devices that are named as tables.

#[cfg(feature = "analytics")]
mod analytics;
mod charts;
mod definitions;
mod differential;
mod generate;
mod queries;

use tokio_postgres::Client;

use crate::harness::{Gateway, Sql};

/// A gateway whose table `d` has four rows, and root's connection with that table's schema on its
/// search path.
async fn start(settings: &str) -> (Gateway, Client) {
    let gateway = Gateway::with(settings);
    let root = gateway.root().await;
    root.run(
        "SET search_path = 'root.ln';
         CREATE TABLE d (time timestamptz, heat float8, mode text, rpm integer);
         INSERT INTO d (time, heat, mode, rpm) VALUES ('2024-02-28 12:00', 1.5, 'eco', 7),
             ('2024-02-29 12:00', null, 'auto', 9), ('2024-02-29 12:30', 4, null, null),
             ('2024-03-01 00:00', -2, 'eco', 20)",
    )
    .await;
    (gateway, root)
}

/// A user who may read these patterns below `root.ln`, with that schema on their search path.
async fn reader(gateway: &Gateway, patterns: &[&str]) -> Client {
    let patterns = Vec::from_iter(patterns.iter().map(|own| format!("root.ln.{own}")));
    let grant = format!("READ_TIMESERIES ON {}", patterns.join(", "));
    let alice = gateway.user("alice", &[&grant]).await;
    alice.run("SET search_path = 'root.ln'").await;
    alice
}
