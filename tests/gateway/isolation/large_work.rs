//! Ordinary large work runs with the default settings.

use crate::harness::loads::list;
use crate::harness::{Gateway, Sql};

const GRANT: &str = "READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES ON root.a.**";

#[tokio::test]
async fn an_insert_of_16_mb_and_a_copy_of_its_points_by_select_into() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[GRANT]).await;
    let rows = list(1_480_000, |time| format!("({time},1)"));
    let insert = format!("INSERT INTO root.a.d(time, s) VALUES {rows}");
    assert!(insert.len() > 16_600_000);
    alice.run(&insert).await;
    alice
        .run("SELECT s INTO root.a.copy(s) FROM root.a.d")
        .await;
    let counts = alice.rows("SELECT count(s) FROM root.a.*").await;
    assert_eq!(counts, ["1480000|1480000"]);
}

#[tokio::test]
async fn a_hundred_thousand_series_are_made_listed_read_and_deleted() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[GRANT]).await;
    let columns = list(1000, |number| format!("s{number}"));
    let values = list(1000, |number| number.to_string());
    let insert =
        |device| format!("INSERT INTO root.a.d{device}(time, {columns}) VALUES (1, {values});");
    alice.run(&(0..100).map(insert).collect::<String>()).await;
    assert_eq!(alice.rows("SHOW TIMESERIES root.a.**").await.len(), 100_000);
    assert_eq!(
        alice.rows("SELECT LAST * FROM root.a.**").await.len(),
        100_000
    );
    assert_eq!(
        alice
            .rows("SELECT * FROM root.a.** ALIGN BY DEVICE")
            .await
            .len(),
        100
    );
    let listed = alice
        .rows("SELECT table_name, column_name FROM information_schema.columns")
        .await;
    assert!(listed.len() >= 100_000);
    alice.run("DELETE TIMESERIES root.a.**").await;
    assert_eq!(alice.rows("COUNT TIMESERIES root.a.**").await, ["0"]);
}
