//! What DataFusion runs is checked, bounded and stopped like any other query.

use super::{reader, start};
use crate::harness::{Raw, Sql, eventually};

/// Its first rows come at once, and its last never.
const ENDLESS: &str = "SELECT heat, n FROM d, generate_series(1, 9000000000000) n";

#[tokio::test]
async fn all_needs_are_met_before_any_row() {
    let (gateway, _root) = start("").await;
    let alice = reader(&gateway, &["d.heat"]).await;
    for query in [
        "SELECT heat FROM d UNION ALL SELECT rpm FROM d",
        "SELECT heat FROM d WHERE true OR EXISTS (SELECT rpm FROM d)",
        "SELECT heat FROM d WHERE EXISTS (SELECT * FROM d LIMIT 0)",
        "SELECT s.heat FROM (SELECT heat, rpm FROM d) s",
        "SELECT d.heat FROM d NATURAL JOIN d e",
        "SELECT heat FROM d, LATERAL (SELECT d.rpm) l",
        "SELECT rank() OVER (PARTITION BY mode ORDER BY heat) FROM d",
        "SELECT DISTINCT ON (mode) heat FROM d",
        "SELECT max(heat) FROM d GROUP BY CUBE (mode)",
        "WITH d AS (SELECT rpm AS heat FROM d) SELECT heat FROM d",
    ] {
        assert_eq!(alice.code(query).await, "42501", "{query}");
    }
    let explained =
        alice.rows("EXPLAIN ACCESS SELECT heat FROM d WHERE heat > (SELECT max(rpm) FROM d)");
    let needs = [
        "READ_TIMESERIES|root.ln.d.heat|t|user: root.ln.d.heat",
        "READ_TIMESERIES|root.ln.d.rpm|f|null",
    ];
    assert_eq!(explained.await, needs);
}

#[tokio::test]
async fn a_result_streams_and_ends_at_a_revoke() {
    let (gateway, root) = start("").await;
    let alice = reader(&gateway, &["d.heat"]).await;
    let page = alice
        .rows(&format!(
            "DECLARE c CURSOR WITH HOLD FOR {ENDLESS}; FETCH 5 c"
        ))
        .await;
    assert_eq!(page.len(), 5);
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.ln.d.heat")
        .await;
    assert_eq!(alice.code("FETCH c").await, "42501");
}

#[tokio::test]
async fn long_work_ends_at_a_timeout_a_cancel_or_a_revoke() {
    let (gateway, root) = start("metrics = '127.0.0.1:0'").await;
    drop(reader(&gateway, &["d.heat"]).await);
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    alice.query("SET search_path = 'root.ln'");
    for query in [
        format!("SELECT max(n) FROM ({ENDLESS}) s"),
        format!("SELECT DISTINCT heat FROM ({ENDLESS}) s ORDER BY 1"),
        format!("SELECT heat FROM d WHERE heat > (SELECT avg(n) FROM ({ENDLESS}) s)"),
        "SELECT m FROM d, LATERAL (SELECT max(n + heat) m FROM generate_series(1, 9000000000000) n) l".into(),
    ] {
        alice.query("SET statement_timeout = 50");
        assert!(alice.query(&query).ends_with("E(57014) Z(I)"), "{query}");
        alice.query("RESET statement_timeout");
        for state in ["57014", "42501"] {
            alice.start(&query);
            let is_running = |row: &String| row.contains("|alice|") && row.contains("|active|");
            while !root.rows("SHOW SESSIONS").await.iter().any(is_running) {}
            match state {
                "57014" => alice.cancel(gateway.port),
                _ => root.run("REVOKE READ ON root.ln.d.heat FROM USER alice").await,
            }
            assert!(alice.summary().ends_with(&format!("E({state}) Z(I)")), "{query}");
        }
        root.run("GRANT READ ON root.ln.d.heat TO USER alice").await;
        eventually("the work has ended", || (gateway.metric("memory_used_bytes") == Some(0.0)).then_some(()));
    }
}

#[tokio::test]
async fn memory_comes_from_the_users_share() {
    let (gateway, _root) =
        start("metrics = '127.0.0.1:0'\n[limits]\nmemory_bytes = 60_000_000").await;
    let alice = reader(&gateway, &["d.heat"]).await;
    let wide = format!("(SELECT heat, lpad(n::text, 2000) AS t FROM ({ENDLESS}) e)");
    for query in [
        "SELECT DISTINCT t FROM {} s ORDER BY 1",
        "SELECT t FROM {} s ORDER BY t",
        "SELECT string_agg(t, '') FROM {} s",
        "SELECT count(t) OVER () FROM {} s",
        "SELECT count(*) FROM {} s FULL JOIN {} u USING (t)",
        "SELECT l.t FROM d, LATERAL (SELECT t, d.heat FROM {} s) l",
    ] {
        assert_eq!(
            alice.code(&query.replace("{}", &wide)).await,
            "53200",
            "{query}"
        );
        eventually("the memory is back", || {
            (gateway.metric("memory_used_bytes") == Some(0.0)).then_some(())
        });
    }
    assert!(gateway.peak_memory_bytes() < 250_000_000);
}

#[tokio::test]
async fn a_subquery_of_one_value_may_not_give_two() {
    let (_gateway, root) = start("").await;
    for query in [
        "SELECT (SELECT rpm FROM d) FROM d",
        "SELECT (SELECT e.rpm FROM d e WHERE e.mode = d.mode) FROM d",
    ] {
        assert_eq!(root.code(query).await, "21000", "{query}");
    }
}

#[tokio::test]
async fn a_series_can_fill_the_gaps_between_a_tables_own_bounds() {
    let (_gateway, root) = start("").await;
    let query =
        "SELECT day::date, count(heat) FROM generate_series((SELECT min(time)::date - 1 FROM d),
                     (SELECT max(time) FROM d), '1 day') day
                 LEFT JOIN d ON time::date = day GROUP BY 1 ORDER BY 1";
    let days = [
        "2024-02-27|0",
        "2024-02-28|1",
        "2024-02-29|1",
        "2024-03-01|1",
    ];
    assert_eq!(root.rows(query).await, days);
}
