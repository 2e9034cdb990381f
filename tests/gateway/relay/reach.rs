//! What a session can reach beside the tables that its statements name.

use tokio_postgres::types::{Kind, Type};

use super::{Scene, or_skip};
use crate::harness::{Sql, code};

#[tokio::test]
async fn a_parameter_cannot_run_the_checks_of_a_domain_that_the_statement_does_not_use() {
    let scene = or_skip!(Scene::new().await);
    scene.alice.run("TABLE t").await;
    let direct = &scene.database.direct;
    direct
        .run("CREATE DOMAIN checked AS text CHECK (VALUE <> ''); CREATE TABLE kept (c checked)")
        .await;
    let oids = "SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE typname = 'checked'";
    let types: Vec<_> = direct
        .rows(oids)
        .await
        .iter()
        .map(|oid| oid.parse().unwrap())
        .collect();
    let typed = |oid| {
        [Type::new(
            "checked".into(),
            oid,
            Kind::Simple,
            "public".into(),
        )]
    };
    for oid in &types {
        assert_eq!(
            code(scene.alice.prepare_typed("SELECT $1", &typed(*oid)).await),
            "42501"
        );
    }
    scene
        .alice
        .prepare_typed("INSERT INTO kept VALUES ($1)", &typed(types[0]))
        .await
        .unwrap();
}

#[tokio::test]
async fn lastval_needs_a_read_of_the_serial_columns_that_the_session_has_written() {
    let scene = or_skip!(Scene::new().await);
    scene
        .root
        .run("CREATE TABLE secret.log (id serial, v text); CREATE TABLE mine.log (id serial, v text)")
        .await;
    scene
        .root
        .run("GRANT USER alice PRIVILEGES INSERT_TIMESERIES ON root.secret.log.v")
        .await;
    assert_eq!(
        scene
            .alice
            .rows("INSERT INTO mine.log (v) VALUES ('a'); SELECT lastval()")
            .await,
        ["1"]
    );
    scene
        .alice
        .run("INSERT INTO secret.log (v) VALUES ('a')")
        .await;
    assert_eq!(scene.alice.code("SELECT lastval()").await, "42501");
}

#[tokio::test]
async fn pg_settings_has_no_row_that_show_refuses() {
    let scene = or_skip!(Scene::new().await);
    assert_eq!(scene.alice.code("SHOW listen_addresses").await, "42501");
    let query = "SELECT name FROM pg_settings WHERE name IN ('listen_addresses', 'TimeZone') ORDER BY lower(name)";
    assert_eq!(scene.alice.rows(query).await, ["TimeZone"]);
    assert_eq!(
        scene.root.rows(query).await,
        ["listen_addresses", "TimeZone"]
    );
    // An error would print the value.
    scene
        .alice
        .run("SELECT FROM pg_settings WHERE CASE name WHEN 'listen_addresses' THEN setting::int > 0 END")
        .await;
}
