//! What a statement reads, counted rather than timed, and the limits on what it may ask for.

use super::storage::meter::{NAMES, POINTS};
use super::*;

/// More points than any chunk of doubles holds.
const CHUNK: usize = 450;

/// The rows of `sql`, and how many stored points and names it read.
fn metered(db: &Db, sql: &str) -> (Vec<String>, usize, usize) {
    POINTS.set(0);
    NAMES.set(0);
    (db.rows(sql), POINTS.get(), NAMES.get())
}

fn wide(device: &str, count: usize) -> String {
    let names: Vec<String> = (0..count).map(|at| format!("s{at}")).collect();
    format!(
        "INSERT INTO {device}(time, {}) VALUES (1{})",
        names.join(", "),
        ", 1".repeat(count)
    )
}

#[test]
fn a_time_range_reads_only_that_range() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..30_000)]);
    assert_eq!(metered(&db, "SELECT count(s) FROM root.a.d").1, 30_000);
    for sql in [
        "SELECT s FROM root.a.d WHERE time >= 15000 AND time < 15010",
        "SELECT s FROM root.a.d WHERE time BETWEEN 15000 AND 15010 ORDER BY TIME DESC ALIGN BY DEVICE",
        "SELECT s FROM root.a.d WHERE time IN (7, 29000)",
        "SELECT s FROM root.a.d WHERE (time < 5 AND s > 0) OR NOT (time <= 29990)",
        "SELECT sum(s) FROM root.a.d GROUP BY ([15000, 15010), 1ms)",
        "SELECT s FROM root.a.d ORDER BY TIME DESC LIMIT 3",
        "SELECT first_value(s), max_time(s) FROM root.a.d",
        "SELECT LAST s FROM root.a.d",
    ] {
        let (rows, points, _) = metered(&db, sql);
        assert!(
            !rows.is_empty() && points <= 2 * CHUNK,
            "{sql} read {points} points"
        );
    }
    let (_, points, _) = metered(
        &db,
        "DELETE FROM root.a.d.s WHERE time > 5 AND time < 29000",
    );
    assert!(points <= 2 * CHUNK, "DELETE read {points} points");
}

#[test]
fn overlapping_windows_read_each_point_once() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..3_000)]);
    let (rows, points, _) = metered(
        &db,
        "SELECT count(s), max_value(s) FROM root.a.d GROUP BY ([0, 3000), 1s, 1ms)",
    );
    assert_eq!((rows[1_234].as_str(), points), ("1234 1000 2233.0", 3_000));
}

#[test]
fn finding_series_follows_the_pattern() {
    let db = Db::new(&[
        &wide("root.a.d", 1_000),
        &wide("root.a.e", 1_000),
        &wide("root.b.d", 2),
    ]);
    for sql in [
        "SELECT s7 FROM root.a.d",
        "SELECT s7 FROM root.**",
        "SELECT s77* FROM root.a.d",
        "SELECT * FROM root.b.**",
        "SHOW DEVICES",
        "SHOW DATABASES",
        "SHOW TIMESERIES LIMIT 3",
    ] {
        let (rows, _, names) = metered(&db, sql);
        assert!(!rows.is_empty() && names < 20, "{sql} read {names} names");
    }
}

#[test]
fn describing_reads_no_point() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..10)]);
    let sql = "SELECT count(s) FROM root.a.* GROUP BY ([0, 9), 1ms) ALIGN BY DEVICE";
    let Statement::Select(select) = permit(sql).into_statement().into_inner() else {
        panic!()
    };
    let snapshot = db.backend.storage.snapshot().unwrap();
    POINTS.set(0);
    let header =
        super::super::query::describe(&snapshot, &select, &db.context.clock(PRECISION)).unwrap();
    assert_eq!(POINTS.get(), 0);
    assert_eq!(header, db.table(&permit(sql)).unwrap().0);
}

#[test]
fn flat_chains_of_ten_thousand_operands_run() {
    let db = Db::new(&[&ramp("root.a.d", "s", [1, 20_000])]);
    let chain =
        |operand: fn(usize) -> String, op| (0..10_000).map(operand).collect::<Vec<_>>().join(op);
    assert_eq!(
        db.rows(&format!(
            "SELECT {} FROM root.a.d LIMIT 1",
            chain(|_| "s".into(), " + ")
        )),
        ["1 10000.0"]
    );
    let filtered =
        |condition: String| db.rows(&format!("SELECT s FROM root.a.d WHERE {condition}"));
    assert_eq!(filtered(chain(|at| format!("s = {at}"), " OR ")), ["1 1.0"]);
    assert_eq!(
        filtered(chain(|at| format!("time != {at}"), " AND ")),
        ["20000 20000.0"]
    );
}

#[tokio::test]
async fn the_deepest_nesting_that_parses_runs() {
    let db = Db::new(&["INSERT INTO root.a.d(time, s, b) VALUES (1, 1, true)"]);
    for (before, after) in [
        ("b OR b AND b = (", ")"),
        ("b OR b AND 1 < s + s * -CASE WHEN ", " THEN 1 END"),
        ("NOT ", ""),
    ] {
        let nested = |depth| format!("{}b{}", before.repeat(depth), after.repeat(depth));
        let sql = |depth| format!("SELECT {0} FROM root.a.d WHERE b OR {0}", nested(depth));
        let depth = (1..=Limits::default().nesting)
            .rfind(|depth| iotdb::parse(&sql(*depth), &Limits::default()).is_ok())
            .unwrap();
        let Outcome::Rows(mut rows) = db
            .backend
            .execute(permit(&sql(depth)), &db.context, Arc::new(Root))
            .await
            .unwrap()
        else {
            panic!()
        };
        assert_eq!(rows.next().await.unwrap().unwrap().rows, 1);
    }
}

#[test]
fn multiplied_wildcards_and_text_patterns_are_bounded() {
    let db = Db::new(&[
        &wide("root.a.d", 200),
        "INSERT INTO root.a.e(time, t) VALUES (1, 'x')",
    ]);
    db.refuses(
        "SELECT s* + s* + s* FROM root.a.d",
        "54000",
        "terms in a query",
    );
    db.refuses(
        &format!(
            "SELECT s0 FROM root.a.d WHERE {}",
            ["s* > 0"; 40].join(" OR ")
        ),
        "54000",
        "terms in a query",
    );
    db.refuses(
        "SELECT t FROM root.a.e WHERE t REGEXP '(a{1000}){1000}'",
        "54000",
        "compiled text pattern",
    );
    let likes: Vec<String> = (0..200).map(|at| format!("t LIKE '{at}'")).collect();
    db.refuses(
        &format!("SELECT t FROM root.a.e WHERE {}", likes.join(" OR ")),
        "54000",
        "text patterns in a query",
    );
}

#[test]
fn one_text_cannot_be_selected_into_a_huge_row() {
    let db = Db::new(&[&format!(
        "INSERT INTO root.a.d(time, t) VALUES (1, '{}')",
        "x".repeat(1 << 20)
    )]);
    for column in ["t", "last_value(t)"] {
        db.refuses(
            &format!("SELECT {} FROM root.a.d", [column; 200].join(", ")),
            "54000",
            "text in a row",
        );
    }
}

#[test]
fn sliding_windows_keep_a_bounded_number_of_partial_results() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..1_100)]);
    let sql = format!(
        "SELECT {} FROM root.a.d GROUP BY ([0, 2000), 2s, 1ms)",
        ["sum(s)"; 1_000].join(", ")
    );
    db.refuses(&sql, "54000", "partial results");
}
