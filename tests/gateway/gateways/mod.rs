//! Several gateways on one PostgreSQL store. Each test runs a server of its own, to stop and
//! restart.

mod cable;
mod faults;
mod history;
mod sharing;

use tokio_postgres::Client;

use crate::harness::{Gateway, Sql, TEST_TIMEOUT};

const GRANT: &str = "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.a.**";
const REVOKE: &str = "REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**";
const READ: &str = "SELECT s FROM root.a.d";

/// Times that no test outlasts, however busy the machine.
const STEADY: &str = "lease_ms = 600000\nchange_timeout_ms = 60000";
/// Times that a test can wait out.
const BRISK: &str = "lease_ms = 2000\nchange_timeout_ms = 1000";

fn settings(store: &str, name: &str, times: &str) -> String {
    format!("store = '{store}'\n[gateways]\nname = '{name}'\n{times}\n")
}

fn start(store: &str, name: &str, times: &str) -> Gateway {
    Gateway::with(&settings(store, name, times))
}

/// Makes alice, who may [`READ`].
async fn admit_alice(root: &Client) {
    until(root, "CREATE USER alice 'pass1'", "ok").await;
    until(root, GRANT, "ok").await;
}

/// `ok`, a SQLSTATE, or `closed`.
async fn outcome(client: &Client, text: &str) -> String {
    match client.simple_query(text).await {
        Ok(_) => "ok".into(),
        Err(error) => error.code().map_or("closed", |code| code.code()).into(),
    }
}

/// Repeats `text` until it has the `wanted` outcome. Gives the outcomes before that.
async fn until(client: &Client, text: &str, wanted: &str) -> Vec<String> {
    let start = std::time::Instant::now();
    let mut seen = Vec::new();
    loop {
        let found = outcome(client, text).await;
        if found == wanted {
            return seen;
        }
        assert!(
            start.elapsed() < TEST_TIMEOUT,
            "{text} gives {found}, and never {wanted}"
        );
        seen.push(found);
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}

/// Each gateway's name and state.
async fn listed(root: &Client) -> Vec<String> {
    let brief = |row: &String| {
        format!(
            "{} {}",
            row.split('|').next().unwrap(),
            row.rsplit('|').next().unwrap()
        )
    };
    root.rows("SHOW GATEWAYS").await.iter().map(brief).collect()
}
