//! Stops a query that nobody waits for any more.
//!
//! IoTDB has no call for that. `KILL QUERY` takes an id that only `SHOW QUERIES` gives, beside the
//! query's text. [`Connection::mark`], at the end of that text, identifies the connection.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::connection::Connection;
use super::listing;
use crate::error::{Result, SqlState};

/// Most calls end by themselves within this time, which costs the server less than a kill.
const GRACE: Duration = Duration::from_millis(50);

/// A query is not listed while the server parses it, so it is looked for again, at doubling
/// intervals.
const ATTEMPTS: u32 = 8;

/// Kills the query that `victim` is waiting on. Returns once the server has answered that call, or
/// after giving up.
///
/// `connect` opens another connection to a host, and is given `connect_timeout` to do so.
pub async fn stop<F: Future<Output = Result<Connection>>>(
    mut victim: Connection,
    connect: impl Fn(Arc<str>) -> F,
    connect_timeout: Duration,
) {
    for attempt in 0..ATTEMPTS {
        if timeout(GRACE * (1 << attempt), victim.drain())
            .await
            .is_ok()
        {
            return;
        }
        let killing = async { kill(connect(victim.host.clone()).await?, &victim).await };
        match timeout(connect_timeout * 2, killing).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                return tracing::warn!(error = error.message, "cannot stop a query on IoTDB");
            }
            Err(_) => break,
        }
    }
    tracing::warn!(host = &*victim.host, "IoTDB did not stop a query");
}

async fn kill(mut killer: Connection, victim: &Connection) -> Result<()> {
    let mut ids = Vec::new();
    listing::each(
        &mut killer,
        "SHOW QUERIES",
        ["QueryId", "Statement"],
        |[id, text]| {
            if text.ends_with(&victim.mark) {
                ids.push(listing::string(id));
            }
            Ok(())
        },
    )
    .await?;
    for id in ids {
        match listing::each(&mut killer, &format!("KILL QUERY {id}"), [], |[]| Ok(())).await {
            // It may have ended meanwhile.
            Err(error) if error.state != SqlState::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
