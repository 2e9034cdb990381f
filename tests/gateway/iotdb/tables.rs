//! What a query of a table asks of IoTDB.

use super::connect;
use super::direct::Direct;
use super::peer::{Answer, Call, Peer, failure, status};
use super::wire::{Thrift, structure, text};
use crate::harness::Sql;

/// A server that describes the series `root.db.d.v`, and fails every query of its points.
fn one_series(call: &Call) -> Answer {
    match call {
        _ if call.says("SELECT") && call.text().contains("LIMIT 1") => Answer::Reply(structure([
            (1, status(200, "")),
            (2, Thrift::I64(1)),
            (3, Thrift::List(vec![text("root.db.d.v")])),
            (6, Thrift::List(vec![text("DOUBLE")])),
        ])),
        _ if call.says("SELECT") => failure(701, "no points today"),
        _ => Answer::Usual,
    }
}

/// The statement that IoTDB gets for the points of a query.
async fn sent(query: &str) -> String {
    let peer = Peer::start(one_series);
    let (_gateway, root) = connect(&peer.url(), "").await;
    root.run("SET search_path = 'root.db'; SET TIME ZONE 'Europe/Berlin'")
        .await;
    let error = root.error(query).await;
    assert!(
        error.message().contains("no points today"),
        "{query}: {error}"
    );
    peer.statements("SELECT")
        .last()
        .unwrap()
        .text()
        .replace('`', "")
}

#[tokio::test]
async fn a_chart_is_asked_for_as_time_windows() {
    let quarters =
        "date_trunc('hour', time) + interval '15 min' * floor(extract(minute FROM time) / 15)";
    for (bucket, window) in [
        ("date_trunc('minute', time)", "1m"),
        ("date_trunc('month', time, 'UTC')", "1d"),
        ("date_bin('90 minutes', time, '2024-01-01')", "1h30m"),
        ("time_bucket('2 days', time)", "2d"),
        ("floor(extract(epoch FROM time) / 300) * 300", "5m"),
        (quarters, "15m"),
        // One of these days has 23 hours.
        ("time::date", "1h"),
        ("date_trunc('year', time)", "1h"),
    ] {
        let sent = sent(&format!(
            "SELECT {bucket}, avg(v), max(v), last(v, time) FROM d WHERE v < 2 AND time >= '2024-03-29'
             AND time < '2024-04-02' GROUP BY 1 HAVING count(*) > 1 ORDER BY 2 LIMIT 5"
        ))
        .await;
        assert!(
            sent.contains("max_value(v)") && sent.contains("WHERE v < 2"),
            "{sent}"
        );
        assert!(sent.contains(&format!("), {window})")), "{sent}");
        assert!(!sent.contains("time >"), "{sent}");
    }
}

#[cfg(feature = "analytics")]
#[tokio::test]
async fn each_scan_has_its_time_range() {
    for query in [
        "SELECT DISTINCT v FROM d WHERE time >= to_timestamp(5)",
        "SELECT * FROM (SELECT v, time AS at FROM d) s WHERE at >= to_timestamp(5)",
        "SELECT d.v FROM d JOIN d e USING (time) WHERE e.time >= to_timestamp(5)",
        "SELECT lag(v) OVER () FROM d WHERE time >= (SELECT to_timestamp(5))",
        "SELECT w FROM d, LATERAL (VALUES (v), (-v)) l (w) WHERE time >= to_timestamp(5)",
    ] {
        let sent = sent(query).await;
        assert!(sent.contains("time >= 5000"), "{query}: {sent}");
    }
}

#[tokio::test]
async fn iotdbs_own_functions_and_clauses_run_on_a_table() {
    let Some(mut direct) = Direct::with_database("root.pathgate_forms") else {
        return;
    };
    direct.run("CREATE ALIGNED TIMESERIES root.pathgate_forms.d(a INT32, b INT32)");
    direct.run("INSERT INTO root.pathgate_forms.d(time, a, b) ALIGNED VALUES (1, 5, 1), (2, null, 2), (9, 8, 3)");
    let (_gateway, root) = connect(&direct.url, "").await;
    root.run("SET search_path = 'root.pathgate_forms'").await;
    for (query, rows) in [
        (
            "SELECT a, b FROM d FILL(PREVIOUS)",
            &["5|1", "5|2", "8|3"][..],
        ),
        (
            "SELECT time, diff(b) FROM d WHERE time > 1",
            &["2|null", "9|1"],
        ),
        (
            r#"SELECT count(b) FROM d t GROUP BY VARIATION(t."b", 1)"#,
            &["2", "1"],
        ),
        ("SELECT count(b) FROM d GROUP BY LEVEL = 1", &["3"]),
        ("SELECT top_k(b, 'k'='1') FROM d", &["3"]),
        (
            "SELECT time, count(b) FROM d GROUP BY SESSION(2ms)",
            &["1|2", "9|1"],
        ),
    ] {
        assert_eq!(root.rows(query).await, rows, "{query}");
    }
}
