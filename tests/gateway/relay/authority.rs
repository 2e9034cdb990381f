//! Authority statements among relayed ones.

use super::{Scene, or_skip};
use crate::harness::{Raw, Sql};

#[tokio::test]
async fn they_are_answered_in_order_in_both_protocols() {
    let scene = or_skip!(Scene::new().await);
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    let summary = root.query(
        "INSERT INTO t VALUES (1); CREATE ROLE `it's`; TABLE t; LIST ROLE; COPY t TO STDOUT",
    );
    assert_eq!(
        summary,
        "C(INSERT 0 1) C(CREATE ROLE) T D C(SELECT 1) T D C(SELECT 1) H d c C(COPY 1) Z(I)"
    );
    root.statement("TABLE t")
        .parse("", "CREATE USER $1 $2")
        .describe('S', "")
        .bind("", "", &["bobby", "pass1"])
        .execute("", 0);
    root.parse("l", "LIST USER")
        .bind("p", "l", &[])
        .describe('P', "p")
        .execute("p", 2)
        .statement("TABLE t")
        .execute("p", 2);
    let rest = "1 2 T D D s 1 2 D C(SELECT 1) D C(SELECT 1) Z(I)";
    assert_eq!(
        root.sync(),
        format!("1 2 D C(SELECT 1) 1 t n 2 C(CREATE USER) {rest}")
    );
    assert_eq!(root.query("DEALLOCATE l"), "C(DEALLOCATE) Z(I)");
    assert_eq!(root.bind("", "l", &[]).sync(), "E(26000) Z(I)");
    assert_eq!(
        scene.root.query("LIST USER", &[]).await.unwrap()[1].get::<_, &str>(0),
        "bobby"
    );
}

#[tokio::test]
async fn an_error_on_either_side_stops_the_rest_and_undoes_the_writes() {
    let scene = or_skip!(Scene::new().await);
    assert_eq!(
        scene
            .root
            .code("INSERT INTO t VALUES (1); CREATE USER alice 'pass1'; INSERT INTO t VALUES (2)")
            .await,
        "42710"
    );
    assert_eq!(
        scene
            .root
            .code("SELECT 1/0; CREATE USER bobby 'pass1'")
            .await,
        "22012"
    );
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    assert_eq!(
        root.statement("SELECT 1/0")
            .statement("CREATE USER bobby 'pass1'")
            .sync(),
        "1 E(22012) Z(I)"
    );
    assert_eq!(
        (scene.ids().await, scene.root.rows("LIST USER").await.len()),
        (String::new(), 2)
    );
}

#[tokio::test]
async fn the_policy_cannot_change_inside_a_transaction() {
    let scene = or_skip!(Scene::new().await);
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    assert_eq!(
        root.query("BEGIN; LIST ROLE; CREATE ROLE crew"),
        "C(BEGIN) T C(SELECT 0) E(25001) Z(E)"
    );
    assert_eq!(root.query("LIST ROLE"), "E(25P02) Z(E)");
    assert_eq!(
        root.statement("ROLLBACK AND CHAIN")
            .statement("CREATE ROLE crew")
            .sync(),
        "1 2 C(ROLLBACK) 1 2 E(25001) Z(E)"
    );
    assert_eq!(
        root.query("ROLLBACK; CREATE ROLE crew"),
        "C(ROLLBACK) C(CREATE ROLE) Z(I)"
    );
    assert_eq!(
        scene.root.code("GRANT watermark_embedding TO alice").await,
        "0A000"
    );
}

#[tokio::test]
async fn explain_access_resolves_names_as_the_session_would() {
    let scene = or_skip!(Scene::new().await);
    scene
        .root
        .run(
            "BEGIN; SET LOCAL search_path = secret; CREATE TABLE fresh (a int); PREPARE p AS SELECT v FROM m",
        )
        .await;
    assert_eq!(
        scene
            .root
            .rows("EXPLAIN ACCESS FOR alice SELECT a FROM fresh")
            .await,
        ["READ_TIMESERIES|root.secret.fresh.a|f|null"]
    );
    assert_eq!(
        scene.root.rows("EXPLAIN ACCESS FOR alice EXECUTE p").await,
        ["READ_TIMESERIES|root.secret.m.v|f|null"]
    );
    assert_eq!(scene.root.code("EXPLAIN ACCESS SELEC 1").await, "42601");
    assert_eq!(
        scene.alice.rows("EXPLAIN ACCESS VACUUM").await,
        ["ROOT_ONLY|root.**|f|null"]
    );
}

#[tokio::test]
async fn a_listing_is_described_and_run_alike_in_both_kinds_of_session() {
    let scene = or_skip!(Scene::new().await);
    let embedded = crate::harness::Gateway::start();
    embedded.user("alice", &[]).await;
    for port in [scene.gateway.port, embedded.port] {
        let mut raw = Raw::login(port, "root", "root");
        let outcome = raw
            .parse("s", "DEBUG LIST USER")
            .describe('S', "s")
            .bind("", "s", &[])
            .execute("", 0)
            .sync();
        assert_eq!(outcome, "1 t T 2 D D C(SELECT 2) Z(I)");
    }
}
