//! The gateway in front of IoTDB: a scripted one, and the real one that `PATHGATE_TEST_IOTDB`
//! names.
//!
//! The live tests make and delete databases whose names start with `root.pathgate_`.

mod account;
mod catalog;
mod direct;
mod faults;
mod generated;
mod import;
mod live_deletions;
mod live_queries;
mod live_reach;
mod live_templates;
mod live_writes;
mod outages;
mod peer;
mod reach;
mod sharing;
mod tables;
mod wire;

use std::time::{Duration, Instant};

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Row};

use crate::harness::{Gateway, TEST_TIMEOUT};

/// A result, with each value as Rust prints it.
#[derive(Clone, Debug, Default, PartialEq)]
struct Table {
    /// Names, and IoTDB's names for the types.
    columns: Vec<(String, String)>,
    rows: Vec<Vec<String>>,
}

/// A gateway with these lines in its `[iotdb]` table, and root's connection to it.
async fn connect(url: &str, settings: &str) -> (Gateway, Client) {
    let mut gateway = Gateway::stopped(&format!("[iotdb]\n{settings}"));
    gateway.set_variable("PATHGATE_BACKEND", url);
    gateway.restart();
    let client = epoch_client(&gateway).await;
    (gateway, client)
}

async fn epoch_client(gateway: &Gateway) -> Client {
    let client = gateway.root().await;
    client
        .batch_execute("SET pathgate.time_format = 'epoch'")
        .await
        .unwrap();
    client
}

/// Describes a query, and then runs it with binary results.
async fn table(client: &Client, sql: &str) -> Result<Table, Error> {
    let statement = client.prepare(sql).await?;
    let rows = client.query(&statement, &[]).await?;
    let columns = statement
        .columns()
        .iter()
        .map(|column| (column.name().into(), type_name(column.type_()).into()));
    let cells = |row: &Row| {
        (0..row.len())
            .map(|at| cell(row, at).unwrap_or("null".into()))
            .collect()
    };
    Ok(Table {
        columns: columns.collect(),
        rows: rows.iter().map(cells).collect(),
    })
}

fn type_name(data_type: &Type) -> &'static str {
    match *data_type {
        Type::BOOL => "BOOLEAN",
        Type::INT4 => "INT32",
        Type::INT8 => "INT64",
        Type::FLOAT4 => "FLOAT",
        Type::FLOAT8 => "DOUBLE",
        _ => "TEXT",
    }
}

fn cell(row: &Row, at: usize) -> Option<String> {
    match *row.columns()[at].type_() {
        Type::BOOL => row
            .get::<_, Option<bool>>(at)
            .map(|value| value.to_string()),
        Type::INT4 => row.get::<_, Option<i32>>(at).map(|value| value.to_string()),
        Type::INT8 => row.get::<_, Option<i64>>(at).map(|value| value.to_string()),
        Type::FLOAT4 => row.get::<_, Option<f32>>(at).map(|value| value.to_string()),
        Type::FLOAT8 => row.get::<_, Option<f64>>(at).map(|value| value.to_string()),
        _ => row.get(at),
    }
}

/// Waits without blocking the clients of the same test.
async fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TEST_TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
