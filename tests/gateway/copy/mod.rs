//! Import and export with `COPY`.

mod access;
mod files;
mod protocol;
mod round_trip;

use std::pin::pin;

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::{Client, Error};

pub const CSV: &str = "FROM STDIN (FORMAT csv, HEADER)";

/// Runs `COPY rest` with `file` as its data.
pub async fn import(client: &Client, rest: &str, file: impl AsRef<[u8]>) -> Result<u64, Error> {
    let mut sink = pin!(client.copy_in(&format!("COPY {rest}")).await?);
    for chunk in file.as_ref().chunks(50_000) {
        sink.send(Bytes::copy_from_slice(chunk)).await?;
    }
    sink.finish().await
}

/// The SQLSTATE, message, detail and hint of an import that must fail.
async fn refusal(client: &Client, rest: &str, file: impl AsRef<[u8]>) -> String {
    let error = import(client, rest, file).await.expect_err(rest);
    let error = error.as_db_error().unwrap_or_else(|| panic!("{error:?}"));
    let detail = error.detail().unwrap_or_default();
    let hint = error.hint().unwrap_or_default();
    format!(
        "{} {} | {detail} | {hint}",
        error.code().code(),
        error.message()
    )
}

pub async fn export_bytes(client: &Client, rest: &str) -> Result<Vec<u8>, Error> {
    let chunks: Vec<Bytes> = client
        .copy_out(&format!("COPY {rest}"))
        .await?
        .try_collect()
        .await?;
    Ok(chunks.concat())
}

pub async fn export(client: &Client, rest: &str) -> String {
    String::from_utf8(export_bytes(client, rest).await.unwrap()).unwrap()
}

/// Each series under `pattern` as `path TYPE`.
async fn series(client: &Client, pattern: &str) -> Vec<String> {
    use crate::harness::Sql;
    let rows = client.rows(&format!("SHOW TIMESERIES {pattern}")).await;
    let mut series: Vec<_> = rows
        .iter()
        .map(|row| row.split('|').collect::<Vec<_>>())
        .map(|cells| format!("{} {}", cells[0], cells[3]))
        .collect();
    series.sort();
    series
}

/// Lines `time,value` for these times.
fn numbered(times: std::ops::Range<u32>) -> String {
    times.map(|time| format!("{time},{time}\n")).collect()
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "{text}\nshould say {parts:?}"
    );
}
