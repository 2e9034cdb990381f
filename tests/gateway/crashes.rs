//! SIGKILL in the middle of work loses nothing that was acknowledged, and leaves nothing half done.

use std::time::Duration;

use tokio::sync::watch;
use tokio_postgres::Client;

use crate::harness::{Gateway, Sql};

const ROUNDS: u64 = 25;
const ROWS: u64 = 20;

/// Each grant statement adds two privileges on each of three patterns.
fn grant(number: u64) -> String {
    let patterns = ["a", "b", "c"]
        .map(|part| format!("root.g{number}.{part}"))
        .join(", ");
    format!("GRANT USER alice PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON {patterns}")
}

/// Each insert adds rows to two old series, and creates a series of its own.
fn insert(number: u64) -> String {
    let rows: Vec<_> = (0..ROWS)
        .map(|row| format!("({}, 1, 1, 1)", number * ROWS + row))
        .collect();
    format!(
        "INSERT INTO root.a.d(time, x, y, own{number}) VALUES {}",
        rows.join(", ")
    )
}

/// Runs numbered statements until the connection breaks, and publishes how many have been
/// acknowledged.
fn work(
    client: Client,
    first: u64,
    statement: fn(u64) -> String,
) -> (tokio::task::JoinHandle<()>, watch::Receiver<u64>) {
    let (sender, acknowledged) = watch::channel(first);
    let task = tokio::spawn(async move {
        for number in first.. {
            match client.simple_query(&statement(number)).await {
                Ok(_) => _ = sender.send(number + 1),
                Err(error) => return assert!(error.as_db_error().is_none(), "{error:?}"),
            }
        }
    });
    (task, acknowledged)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sigkill_during_grants_and_inserts_loses_nothing_and_halves_nothing() {
    let mut gateway = Gateway::start();
    gateway.user("alice", &[]).await;
    let mut grants = 0;
    let mut inserts = 0;
    for round in 0..ROUNDS {
        let (granting, mut granted) = work(gateway.root().await, grants, grant);
        let (inserting, mut inserted) = work(gateway.root().await, inserts, insert);
        granted.changed().await.unwrap();
        inserted.changed().await.unwrap();
        // A different moment in each round.
        std::thread::sleep(Duration::from_micros(round * 7919 % 15_000));
        gateway.kill();
        granting.await.unwrap();
        inserting.await.unwrap();
        gateway.restart();

        // The one statement in flight may or may not have been applied.
        let root = gateway.root().await;
        let listed = root.rows("LIST PRIVILEGES USER alice").await;
        grants = listed.len() as u64 / 3;
        assert!(
            (0..=1).contains(&grants.wrapping_sub(*granted.borrow())),
            "{grants} grants in round {round}"
        );
        let whole = |number| {
            ["a", "b", "c"]
                .map(|part| format!("|root.g{number}.{part} : INSERT_TIMESERIES READ_TIMESERIES"))
        };
        let mut expected: Vec<_> = (0..grants).flat_map(whole).collect();
        expected.sort();
        assert_eq!(listed, expected);

        inserts = root.rows("COUNT TIMESERIES root.a.d.own*").await[0]
            .parse()
            .unwrap();
        assert!(
            (0..=1).contains(&inserts.wrapping_sub(*inserted.borrow())),
            "{inserts} inserts in round {round}"
        );
        assert_eq!(
            root.rows("SELECT count(x), count(y) FROM root.a.d").await,
            [format!("{0}|{0}", inserts * ROWS)]
        );
        assert_eq!(
            root.rows("SELECT count(own*) FROM root.a.d").await,
            [vec![ROWS.to_string(); inserts as usize].join("|")]
        );
    }
}
