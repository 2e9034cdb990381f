//! The embedded backend as a client meets it. Its SQL is tested beside its source.

use std::time::{Duration, SystemTime};

use crate::harness::{Gateway, Sql};

const ROWS: &str =
    "INSERT INTO root.a.d(time, s, t) VALUES (1, 10, 'one'), (2, 20, 'two'), (11, 30, 'ten')";

#[tokio::test]
async fn a_query_with_parameters_is_described_before_they_are_known() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run(ROWS).await;
    let text =
        "SELECT sum(s) FROM root.a.d WHERE s > $1 AND t LIKE $2 GROUP BY ([$3, $4), 10ms) LIMIT $5";
    let statement = root.prepare(text).await.unwrap();
    let names: Vec<&str> = statement
        .columns()
        .iter()
        .map(|column| column.name())
        .collect();
    assert_eq!(names, ["time", "sum(root.a.d.s)"]);

    let at = |milliseconds| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
    let rows = root
        .query(&statement, &[&10.0, &"t%", &at(0), &at(100), &3_i64])
        .await
        .unwrap();
    let sums: Vec<Option<f64>> = rows.iter().map(|row| row.get(1)).collect();
    assert_eq!(sums, [Some(20.0), Some(30.0), None]);
}

#[tokio::test]
async fn a_user_copies_series_with_placeholders_within_their_grants() {
    let gateway = Gateway::start();
    gateway.root().await.run(ROWS).await;
    let grants = [
        "READ_TIMESERIES ON root.a.**",
        "INSERT_TIMESERIES ON root.b.**",
    ];
    let alice = gateway.user("alice", &grants).await;
    let report = alice
        .rows("SELECT * INTO root.b.${2}_copy(::) FROM root.a.*")
        .await;
    assert_eq!(
        report,
        [
            "root.a.d.s|root.b.d_copy.s|3",
            "root.a.d.t|root.b.d_copy.t|3"
        ]
    );
    assert_eq!(
        alice
            .code("SELECT * INTO ::(copy_${3}) FROM root.a.*")
            .await,
        "42501"
    );
}

#[tokio::test]
async fn a_grant_inside_a_database_does_not_reach_its_ttl_or_drop_it() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run(ROWS).await;
    let alice = gateway
        .user("alice", &["CREATE_DATABASE, DELETE_DATABASE ON root.a.**"])
        .await;
    for text in [
        "SET TTL TO root.a.other 1",
        "SET TTL TO root.a.** 1",
        "DELETE DATABASE root.a.**",
    ] {
        assert_eq!(alice.code(text).await, "42704", "{text}");
    }
    assert_eq!(root.rows("SELECT count(s) FROM root.a.d").await, ["3"]);
}

#[tokio::test]
async fn the_privilege_check_comes_before_the_subset() {
    let gateway = Gateway::start();
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.**"])
        .await;
    assert_eq!(
        alice.code("SELECT s FROM root.a.d FILL(LINEAR)").await,
        "0A000"
    );
    assert_eq!(
        alice.code("SELECT s FROM root.b.d FILL(LINEAR)").await,
        "42501"
    );
}

#[tokio::test]
async fn a_damaged_file_stops_the_start_and_its_backup_brings_the_points_back() {
    let mut gateway = Gateway::start();
    gateway.root().await.run(ROWS).await;
    gateway.kill();
    let path = gateway.path("data/series.redb");
    let backup = std::fs::read(&path).unwrap();
    std::fs::write(&path, &backup[..4096]).unwrap();
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("series.redb is damaged")
    );

    std::fs::write(&path, backup).unwrap();
    gateway.restart();
    assert_eq!(
        gateway
            .root()
            .await
            .rows("SELECT count(s) FROM root.a.d")
            .await,
        ["3"]
    );
}
