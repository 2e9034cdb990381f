//! `CREATE TABLE` and `DROP TABLE`.

use super::start;
use crate::harness::Sql;

const SERIES: &str =
    "SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'made'";

#[tokio::test]
async fn a_table_is_made_of_series_and_dropped_with_them() {
    let (_gateway, root) = start("").await;
    let create = r#"CREATE TABLE made ("time" TIMESTAMP WITH TIME ZONE NOT NULL, n BIGINT, "a b" FLOAT(53), ok BOOLEAN,
                    PRIMARY KEY ("time"))"#;
    root.run(&format!("{create}; CREATE INDEX ix ON made (time)"))
        .await;
    let columns = [
        "time|timestamp with time zone",
        "a b|double precision",
        "n|bigint",
        "ok|boolean",
    ];
    assert_eq!(root.rows(SERIES).await, columns);
    assert!(root.rows("SELECT * FROM made").await.is_empty());
    assert_eq!(root.code(create).await, "42P07");
    root.run("CREATE TABLE IF NOT EXISTS made (time timestamptz, other text)")
        .await;
    assert_eq!(root.rows(SERIES).await, columns);

    root.run("INSERT INTO root.ln.made.below(time, s) VALUES (1, 1); DROP TABLE made")
        .await;
    assert!(root.rows(SERIES).await.is_empty());
    assert_eq!(root.rows(r#"SELECT s FROM "made.below""#).await, ["1"]);
    assert_eq!(root.code("DROP TABLE made").await, "42P01");
    root.run("DROP TABLE IF EXISTS made").await;
}

#[tokio::test]
async fn what_series_cannot_keep_is_refused() {
    let (_gateway, root) = start("").await;
    for columns in [
        "n integer",
        "time text, n integer",
        "time timestamptz, n integer NOT NULL",
        "time timestamptz, n integer DEFAULT 1",
        "time timestamptz, n numeric",
        "time timestamptz, n integer, PRIMARY KEY (time, n)",
    ] {
        let create = format!("CREATE TABLE made ({columns})");
        assert_eq!(root.code(&create).await, "0A000", "{columns}");
    }
    assert!(root.rows(SERIES).await.is_empty());
    assert_eq!(root.code("CREATE UNIQUE INDEX ON d (rpm)").await, "0A000");
}

#[tokio::test]
async fn a_definition_needs_what_its_series_need() {
    let (gateway, root) = start("").await;
    let grants = [
        "CREATE_TIMESERIES ON root.ln.made.a",
        "DELETE_TIMESERIES ON root.ln.d.heat",
    ];
    let alice = gateway.user("alice", &grants).await;
    alice.run("SET search_path = 'root.ln'").await;
    for text in [
        "CREATE TABLE made (time timestamptz, a integer, b integer)",
        "CREATE TABLE d (time timestamptz, a integer)",
        "DROP TABLE d",
        "DROP TABLE IF EXISTS gone",
    ] {
        assert_eq!(alice.code(text).await, "42501", "{text}");
    }
    alice
        .run("CREATE TABLE made (time timestamptz, a integer)")
        .await;
    assert_eq!(root.rows(SERIES).await.len(), 2);
    assert_eq!(root.rows("SELECT count(heat) FROM d").await, ["3"]);
}
