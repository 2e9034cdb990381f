//! What the gateway answers by itself: queries without a table, and declared cursors.

use crate::harness::{Gateway, Raw, Sql, code};
use crate::protocol::with_rows;

#[tokio::test]
async fn a_query_without_a_table_needs_no_privilege() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[]).await;
    let text = "SELECT 1, current_user AS \"Who\", session_user, current_catalog, pg_catalog.current_schema() s, \
                current_setting('TimeZone'), -1.5, NULL";
    assert_eq!(
        alice.rows(text).await,
        ["1|alice|alice|alice|public|UTC|-1.5|null"]
    );
    assert_eq!(
        alice.columns(text).await[..5],
        ["?column?", "Who", "session_user", "current_catalog", "s"]
    );
    assert!(alice.rows("SELECT version()").await[0].starts_with("PostgreSQL 15.0 (pathgate "));
    alice
        .run("SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL")
        .await;
    assert_eq!(
        alice.code("SELECT current_setting('nonsense')").await,
        "42704"
    );
    assert_eq!(alice.code("SELECT nonsense()").await, "0A000");
    assert_eq!(alice.code("SELECT temperature").await, "42601");
    assert_eq!(alice.code("SELECT $1").await, "42P02");
}

#[tokio::test]
async fn parameters_are_typed_by_their_place_and_results_come_in_binary() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let text = "SELECT $1::int + 1, current_setting($2), $3, 1 = 1 WHERE $4";
    let row = root
        .query_one(text, &[&41, &"server_encoding", &"'; --", &true])
        .await
        .unwrap();
    assert_eq!(
        (row.get(0), row.get(1), row.get(2), row.get(3)),
        (42, "UTF8", "'; --", true)
    );
    assert_eq!(
        code(root.query("SELECT $1::int + 1", &[&i32::MAX]).await),
        "22023"
    );
}

#[test]
fn a_failed_transaction_gets_no_local_answer() {
    let (_gateway, mut raw) = with_rows();
    assert_eq!(raw.query("BEGIN; SELECT 1/0"), "C(BEGIN) E(22023) Z(E)");
    assert_eq!(raw.query("SELECT 1"), "E(25P02) Z(E)");
}

#[test]
fn a_cursor_goes_forward_and_ends_with_its_transaction() {
    let (_gateway, mut raw) = with_rows();
    let declare = "DECLARE C NO SCROLL CURSOR WITHOUT HOLD FOR SELECT s FROM root.a.d";
    assert_eq!(raw.query(declare), "E(25P01) Z(I)");
    assert_eq!(
        raw.query(&format!("BEGIN; {declare}; MOVE c")),
        "C(BEGIN) C(DECLARE CURSOR) C(MOVE 1) Z(T)"
    );
    assert_eq!(
        raw.query(r#"FETCH FORWARD 5 FROM "c"; FETCH ALL IN c"#),
        "T D D C(FETCH 2) T C(FETCH 0) Z(T)"
    );
    assert_eq!(raw.query("COMMIT; FETCH c"), "C(COMMIT) E(34000) Z(I)");
    for text in [
        "FETCH BACKWARD 1 FROM c",
        "FETCH 0 FROM c",
        "DECLARE c SCROLL CURSOR FOR SELECT 1",
    ] {
        assert_eq!(raw.query(text), "E(0A000) Z(I)", "{text}");
    }
}

#[test]
fn a_cursor_is_held_only_by_a_commit_and_never_writes() {
    let (_gateway, mut raw) = with_rows();
    let declare = "BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT s FROM root.a.d";
    assert!(
        raw.query(&format!("{declare}; ROLLBACK; FETCH c"))
            .ends_with("E(34000) Z(I)")
    );
    assert!(
        raw.query(&format!("{declare}; COMMIT; BEGIN; ROLLBACK; FETCH c"))
            .ends_with("D C(FETCH 1) Z(I)")
    );
    assert_eq!(
        raw.query("DECLARE c CURSOR WITH HOLD FOR SELECT 1"),
        "E(42P03) Z(I)"
    );
    for write in [
        "SELECT s INTO root.a.e(s) FROM root.a.d",
        "DELETE DATABASE root.a",
        "DROP ROLE team",
    ] {
        assert_eq!(
            raw.query(&format!("DECLARE w CURSOR WITH HOLD FOR {write}")),
            "E(0A000) Z(I)",
            "{write}"
        );
    }
}

#[test]
fn a_row_limit_suspends_a_fetch_and_loses_no_row() {
    let (_gateway, mut raw) = with_rows();
    raw.query("DECLARE c CURSOR WITH HOLD FOR SELECT s FROM root.a.d");
    raw.parse("", "FETCH 2 FROM c")
        .bind("", "", &[])
        .describe('P', "")
        .execute("", 1)
        .execute("", 5);
    assert_eq!(raw.sync(), "1 2 T D s D C(FETCH 1) Z(I)");
    assert_eq!(raw.query("FETCH ALL c"), "T D C(FETCH 1) Z(I)");
}

#[tokio::test]
async fn a_revoke_reaches_a_cursor_even_to_move_it() {
    let (gateway, mut root) = with_rows();
    gateway
        .user("alice", &["READ_TIMESERIES ON root.a.**"])
        .await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    alice.query("DECLARE c CURSOR WITH HOLD FOR SELECT s FROM root.a.d; FETCH c");
    root.query("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**");
    assert_eq!(alice.query("MOVE ALL c"), "E(42501) Z(I)");
}
