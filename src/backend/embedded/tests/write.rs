//! `INSERT`, `DELETE FROM` and `SELECT INTO`.

use super::*;

fn insert(sql: &str) -> Permit<Analyzed<Insert>> {
    Permit::for_test(permit(sql).into_statement().into_insert().unwrap())
}

#[test]
fn new_series_take_the_type_of_their_values() {
    let db = Db::new(&[
        "INSERT INTO root.a.d(time, b, i, n, none, t) VALUES (1, true, 9007199254740993, 1, null, 'x')",
    ]);
    let types = [
        "1 root.a.d.b true BOOLEAN",
        "1 root.a.d.i 9007199254740993 INT64",
        "1 root.a.d.n 1.0 DOUBLE",
        "1 root.a.d.t x TEXT",
    ];
    assert_eq!(db.rows("SELECT LAST * FROM root.a.d"), types);
    assert_eq!(db.rows("COUNT TIMESERIES"), ["4"]);
}

#[test]
fn later_values_win_and_null_replaces_nothing() {
    let db = Db::new(&[
        "CREATE TIMESERIES root.a.d.s(other) INT32",
        "INSERT INTO root.a.d(time, s) VALUES (2, 1), (1, 2), (2, 3)",
        "INSERT INTO root.a.d(time, other) VALUES (1, 4), (2, null)",
    ]);
    assert_eq!(db.rows("SELECT s FROM root.a.d"), ["1 4", "2 3"]);
}

#[tokio::test]
async fn a_write_is_all_or_nothing() {
    let db = Db::new(&["CREATE TIMESERIES root.a.d.s INT32"]);
    let inserts = [
        "INSERT INTO root.b.d(time, s) VALUES (1, 1)",
        "INSERT INTO root.a.d(time, t, s) VALUES (1, 1, 1.5)",
    ];
    let error = db
        .backend
        .write(inserts.map(insert).into(), &db.context, Arc::new(Root))
        .await
        .unwrap_err();
    assert_eq!(error.state.code(), "22P02");
    assert!(error.to_string().contains("root.a.d.s"), "{error}");
    assert_eq!(db.rows("SELECT count(**) FROM root"), ["0"]);
}

#[tokio::test]
async fn what_was_written_is_there_after_a_restart() {
    let db = Db::new(&[]);
    let inserts = ["(1, null)", "(1, 5)", "(2, 6)", "(1, 7)"]
        .map(|row| format!("INSERT INTO root.a.d(time, s) VALUES {row}"));
    db.backend
        .write(
            inserts.iter().map(|sql| insert(sql)).collect(),
            &db.context,
            Arc::new(Root),
        )
        .await
        .unwrap();
    assert_eq!(
        db.reopen().rows("SELECT s FROM root.a.d"),
        ["1 7.0", "2 6.0"]
    );
}

#[test]
fn the_first_and_last_times_can_be_used() {
    let db = Db::new(&[
        "CREATE TIMESERIES root.a.d.s INT64",
        &ramp("root.a.d", "s", [i64::MAX, -1, i64::MIN]),
    ]);
    let mut rows = [i64::MIN, -1, i64::MAX].map(|time| format!("{time} {time}"));
    assert_eq!(db.rows("SELECT s FROM root.a.d"), rows);
    rows.reverse();
    assert_eq!(db.rows("SELECT s FROM root.a.d ORDER BY TIME DESC"), rows);
    db.run("DELETE FROM root.a.d.s WHERE time != -1");
    assert_eq!(db.rows("SELECT s FROM root.a.d"), ["-1 -1"]);
}

#[test]
fn text_may_be_empty_or_longer_than_a_chunk() {
    let long = "é".repeat(50_000);
    let db = Db::new(&[&format!(
        "INSERT INTO root.a.d(time, s) VALUES (1, ''), (2, '{long}'), (3, 'z')"
    )]);
    assert_eq!(
        db.rows("SELECT s FROM root.a.d"),
        ["1 ".into(), format!("2 {long}"), "3 z".into()]
    );
}

#[test]
fn delete_takes_any_set_of_times_and_nothing_else() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..5_000)]);
    db.run("DELETE FROM root.a.d.* WHERE time BETWEEN 2 AND 4997 OR time IN (0, 4999)");
    db.refuses(
        "DELETE FROM root.a.d.s WHERE time % 2 = 1",
        "22023",
        "compare time with constants",
    );
    db.table(&bound(
        "DELETE FROM root.a.d.s WHERE NOT (time > $1)",
        &[Literal::Null],
    ))
    .unwrap();
    assert_eq!(db.rows("SELECT s FROM root.a.d"), ["1 1.0", "4998 4998.0"]);
}

#[test]
fn select_into_fills_placeholders_and_reports_each_target() {
    let db = Db::new(&[
        "INSERT INTO root.a.d(time, s, t) VALUES (1, 1, null), (2, 2, 'x')",
        &ramp("root.a.e", "s", [3]),
    ]);
    let report = [
        "root.a.d.s root.b.d.s 2",
        "root.a.d.t root.b.d.t 1",
        "root.a.e.s root.b.e.s 1",
    ];
    assert_eq!(db.rows("SELECT * INTO root.b.::(::) FROM root.a.*"), report);
    assert_eq!(
        db.rows("SELECT * FROM root.b.*"),
        db.rows("SELECT * FROM root.a.*")
    );
    let report = [
        "root.a.d sum(s) root.c.d.total 1",
        "root.a.e sum(s) root.c.e.total 1",
    ];
    assert_eq!(
        db.rows("SELECT sum(s) INTO root.c.${2}(total) FROM root.a.* ALIGN BY DEVICE"),
        report
    );
    assert_eq!(db.rows("SELECT total FROM root.c.*"), ["0 3.0 3.0"]);
}

#[test]
fn select_into_makes_its_targets_once_there_is_a_row() {
    let db = Db::new(&[
        "CREATE ALIGNED TIMESERIES root.a.d(s INT32, t TEXT)",
        &ramp("root.a.d", "s", [1]),
    ]);
    for (time, count) in [(0, "0"), (1, "2")] {
        db.run(&format!(
            "SELECT s, t INTO root.b.d(s, t) FROM root.a.d WHERE time = {time}"
        ));
        assert_eq!(db.rows("COUNT TIMESERIES root.b.**"), [count]);
    }
}

#[test]
fn select_into_reads_what_was_there_before_it() {
    let db = Db::new(&[
        "INSERT INTO root.a.d(time, s, t) VALUES (1, 1, 2)",
        "SELECT s, t INTO root.a.d(t, s) FROM root.a.d",
    ]);
    assert_eq!(db.rows("SELECT s, t FROM root.a.d"), ["1 2.0 1.0"]);
}

#[test]
fn select_into_widens_numbers_and_never_narrows_them() {
    let db = Db::new(&[
        "CREATE ALIGNED TIMESERIES root.a.d(i INT32, l INT64, f DOUBLE)",
        &ramp("root.a.d", "i", [7]),
    ]);
    db.run("SELECT i, i INTO root.a.d(l, f) FROM root.a.d");
    assert_eq!(db.rows("SELECT l, f FROM root.a.d"), ["7 7 7.0"]);
    db.refuses(
        "SELECT l INTO root.a.d(i) FROM root.a.d",
        "22023",
        "cannot hold",
    );
    db.refuses(
        "SELECT count(i) INTO root.a.d(l) FROM root.a.d GROUP BY ([0, 1000000000), 1ms)",
        "54000",
        "windows",
    );
}

#[test]
fn a_text_series_stores_a_bare_constant_as_it_was_spelt() {
    let db = Db::new(&["CREATE TIMESERIES root.a.d.t TEXT"]);
    for (written, stored) in [
        ("2024-03-04", "2024-03-04"),
        (
            "2024/3/4 05:06:07.5+01:00 + 1w",
            "2024/3/4 05:06:07.5+01:00+1w",
        ),
        ("NOW ( ) - 1d", "NOW()-1d"),
        ("+1.50", "+1.50"),
        ("TRUE", "TRUE"),
        ("nan", "nan"),
    ] {
        db.run(&format!(
            "INSERT INTO root.a.d(time, t) VALUES (1, {written})"
        ));
        assert_eq!(db.rows("SELECT t FROM root.a.d"), [format!("1 {stored}")]);
    }
    db.run("INSERT INTO root.a.e(time, b, n, w) VALUES (1, FALSE, +2, 1970-01-02)");
    assert_eq!(
        db.rows("SELECT b, n, w FROM root.a.e"),
        ["1 false 2.0 86400000"]
    );
}
