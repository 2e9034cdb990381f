//! A prepared statement, portal or cursor is judged as what the backend really holds under its
//! name.

use super::{GRANT_SECRET, REVOKE_SECRET, Scene, or_skip};
use crate::harness::{Raw, Sql};

const REFUSED: &str = "E(42501) Z(I)";

/// A connection that did `prepare` while alice could read the schema `secret`.
async fn revoked_after(scene: &Scene, prepare: impl FnOnce(&mut Raw) -> String) -> Raw {
    scene.root.run(GRANT_SECRET).await;
    let mut raw = scene.raw();
    let prepared = prepare(&mut raw);
    assert!(!prepared.contains("E(4"), "{prepared}");
    scene.root.run(REVOKE_SECRET).await;
    raw
}

#[tokio::test]
async fn a_revoke_reaches_a_prepared_statement_by_either_protocol() {
    let scene = or_skip!(Scene::new().await);
    let prepare = |raw: &mut Raw| {
        raw.parse("a", "TABLE secret.s").sync()
            + &raw.query("PREPARE b AS TABLE secret.s; EXECUTE a; EXECUTE b")
    };
    let mut raw = revoked_after(&scene, prepare).await;
    for name in ["a", "b"] {
        assert_eq!(raw.bind("", name, &[]).execute("", 0).sync(), REFUSED);
        assert_eq!(raw.describe('S', name).sync(), REFUSED);
        assert_eq!(raw.query(&format!("EXECUTE {name}")), REFUSED);
        assert_eq!(
            raw.query(&format!("EXPLAIN ANALYZE EXECUTE {name}")),
            REFUSED
        );
        assert_eq!(
            raw.statement(&format!("EXECUTE {name}")).sync(),
            format!("1 2 {REFUSED}")
        );
    }
    scene.root.run(GRANT_SECRET).await;
    assert_eq!(raw.bind("", "b", &[]).execute("", 1).sync(), "2 D s Z(I)");
}

#[tokio::test]
async fn a_revoke_reaches_portals_and_cursors_by_either_protocol() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = revoked_after(&scene, |raw| {
        raw.query("DECLARE held CURSOR WITH HOLD FOR TABLE secret.s");
        raw.query("BEGIN; DECLARE c CURSOR FOR TABLE secret.s; PREPARE s AS TABLE secret.s");
        raw.bind("p", "s", &[])
            .execute("p", 1)
            .parse("", "EXECUTE s")
            .bind("kept", "", &[])
            .execute("kept", 1)
            .sync()
    })
    .await;
    assert!(
        raw.query("DEALLOCATE s; PREPARE s AS SELECT 'x'; SAVEPOINT a")
            .ends_with("Z(T)")
    );
    for name in ["held", "c", "p", "kept"] {
        assert_eq!(raw.execute(name, 1).sync(), "E(42501) Z(E)", "{name}");
        raw.query("ROLLBACK TO a");
        let state = if name == "kept" { "0A000" } else { "42501" };
        assert_eq!(
            raw.query(&format!("FETCH {name}")),
            format!("E({state}) Z(E)"),
            "{name}"
        );
        raw.query("ROLLBACK TO a");
    }
}

#[tokio::test]
async fn a_replacement_that_fails_or_is_skipped_leaves_the_old_needs() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = revoked_after(&scene, |raw| raw.parse("s", "TABLE secret.s").sync()).await;
    let failure = "SELECT v::int FROM mine.m";
    let attempts: [&dyn Fn(&mut Raw); 4] = [
        &|raw| _ = raw.parse("s", "SELECT 'x'").send('S', &[]),
        &|raw| _ = raw.start("PREPARE s AS SELECT 'x'"),
        &|raw| {
            _ = raw
                .statement(failure)
                .send('C', &[b"Ss\0"])
                .parse("s", "SELECT 'x'")
                .send('S', &[])
        },
        &|raw| {
            _ = raw.start(&format!(
                "{failure}; DEALLOCATE ALL; PREPARE s AS SELECT 'x'"
            ))
        },
    ];
    for attempt in attempts {
        // The slow statement keeps the attempt unanswered while the Bind is judged.
        raw.start("SELECT count(*) FROM generate_series(1, 500000)");
        attempt(&mut raw);
        raw.bind("", "s", &[])
            .execute("", 0)
            .send('S', &[])
            .summary();
        assert!(raw.summary().contains("E("));
        assert_eq!(raw.summary(), REFUSED);
    }
    assert_eq!(
        raw.query("DEALLOCATE s; PREPARE s AS SELECT 'x'; TABLE secret.s"),
        REFUSED
    );
    assert_eq!(raw.query("EXECUTE s"), REFUSED);
    assert!(
        raw.query("DEALLOCATE s; PREPARE s AS SELECT 'x'; EXECUTE s")
            .ends_with("D C(SELECT 1) Z(I)")
    );
}

#[tokio::test]
async fn a_skipped_parse_does_not_lend_its_needs_to_the_old_unnamed_statement() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = revoked_after(&scene, |raw| {
        raw.parse("fail", "SELECT v::int FROM mine.m")
            .parse("", "TABLE secret.s")
            .sync()
    })
    .await;
    raw.bind("", "fail", &[])
        .execute("", 0)
        .parse("", "SELECT 'x'")
        .sync();
    let outcome = raw.bind("", "", &[]).execute("", 0).sync();
    assert!(
        outcome == REFUSED || outcome == "E(26000) Z(I)",
        "{outcome}"
    );
}

#[tokio::test]
async fn names_are_cut_as_the_backend_cuts_them() {
    let scene = or_skip!(Scene::new().await);
    let long = "n".repeat(63);
    let mut raw = revoked_after(&scene, |raw| {
        raw.parse(&format!("{long}a"), "TABLE secret.s").sync()
    })
    .await;
    assert_eq!(raw.bind("", &format!("{long}b"), &[]).sync(), REFUSED);
    assert_eq!(raw.query(&format!("EXECUTE {long}c")), REFUSED);
    assert_eq!(
        raw.parse(&"é".repeat(32), "SELECT 1").sync(),
        "E(0A000) Z(I)"
    );
}

#[tokio::test]
async fn execute_cannot_run_a_statement_whose_effect_would_go_unseen() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.parse("s", "SET search_path = secret").sync();
    assert_eq!(raw.query("EXECUTE s"), "E(0A000) Z(I)");
}

#[tokio::test]
async fn a_statement_is_judged_under_the_path_of_each_use() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.query("SET search_path = mine; PREPARE b AS TABLE m");
    raw.parse("a", "TABLE m")
        .parse("copy", "COPY m TO STDOUT")
        .sync();
    assert_eq!(
        raw.bind("p", "copy", &[])
            .statement("SET search_path = secret")
            .execute("p", 0)
            .sync(),
        format!("2 1 2 C(SET) {REFUSED}")
    );
    raw.query("SET search_path = secret");
    assert_eq!(raw.bind("", "a", &[]).sync(), REFUSED);
    assert_eq!(raw.query("EXECUTE b"), REFUSED);
    raw.query("SET search_path = mine");
    let outcome = raw
        .bind("p", "a", &[])
        .statement("RESET search_path")
        .execute("p", 0)
        .sync();
    assert!(
        outcome.starts_with("2 1 2 C(RESET) D C(SELECT 1) "),
        "{outcome}"
    );
}

#[tokio::test]
async fn a_prepared_statement_moves_to_a_table_that_hides_the_closed_one() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = revoked_after(&scene, |raw| {
        raw.query("SET search_path = mine, secret; PREPARE p AS TABLE s; EXECUTE p")
    })
    .await;
    assert_eq!(
        raw.query("CREATE TABLE mine.s (v text)"),
        "C(CREATE TABLE) Z(I)"
    );
    assert_eq!(raw.query("EXECUTE p"), "T C(SELECT 0) Z(I)");
    assert_eq!(raw.query("DROP TABLE mine.s"), "C(DROP TABLE) Z(I)");
    assert_eq!(raw.query("EXECUTE p"), REFUSED);
}
