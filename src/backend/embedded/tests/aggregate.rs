//! Aggregates and their windows.

use super::*;

fn meter() -> Db {
    Db::new(&[
        "CREATE ALIGNED TIMESERIES root.m.d(n INT64, t TEXT, idle FLOAT)",
        "INSERT INTO root.m.d(time, n, t) VALUES (1, -4, 'a'), (2, 4, null), (5, null, 'z'), (9, 3, null)",
    ])
}

const TEN: [&str; 10] = [
    "count",
    "sum",
    "avg",
    "min_value",
    "max_value",
    "extreme",
    "first_value",
    "last_value",
    "min_time",
    "max_time",
];

#[test]
fn the_ten_aggregates() {
    let of = |series| {
        meter().rows(&format!(
            "SELECT {} FROM root.m.d",
            TEN.map(|name| format!("{name}({series})")).join(", ")
        ))
    };
    assert_eq!(of("n"), ["3 3.0 1.0 -4 4 4 -4 3 1 9"]);
    assert_eq!(
        of("idle"),
        ["0 null null null null null null null null null"]
    );
}

#[test]
fn extreme_tells_the_largest_integers_apart() {
    let db = Db::new(&[
        "CREATE TIMESERIES root.m.d.n INT64",
        &ramp("root.m.d", "n", [i64::MAX, i64::MIN, i64::MIN + 1]),
    ]);
    assert_eq!(
        db.rows("SELECT extreme(n) FROM root.m.d"),
        [i64::MIN.to_string()]
    );
}

#[test]
fn expressions_go_inside_and_around_aggregates() {
    let sql = "SELECT sum(n * 2) / count(t), count(n IS NULL), last_value(t) FROM root.m.d";
    assert_eq!(meter().rows(sql), ["3.0 4 z"]);
}

#[test]
fn a_left_open_window_is_labelled_by_its_clipped_end() {
    assert_eq!(
        meter().rows("SELECT count(n) FROM root.m.d GROUP BY ((1, 9], 3ms)"),
        ["4 1", "7 0", "9 1"]
    );
}

#[test]
fn having_may_use_aggregates_that_are_not_selected() {
    let sql = "SELECT sum(n) FROM root.m.d GROUP BY ([0, 12), 4ms) HAVING count(t) > 0";
    assert_eq!(meter().rows(sql), ["0 0.0", "4 null"]);
    assert_eq!(
        meter().rows("SELECT sum(n) FROM root.m.d HAVING count(absent) = 0"),
        ["3.0"]
    );
    assert_eq!(
        meter().rows("SELECT sum(n) FROM root.m.d HAVING count(absent) = 0 ALIGN BY DEVICE"),
        [""; 0]
    );
}

#[test]
fn months_follow_the_calendar_of_the_connection() {
    let mut db = meter();
    db.context.zone = TimeZone::get("Europe/Berlin").unwrap();
    let rows = db.rows(
        "SELECT count(n) FROM root.m.d GROUP BY ([2024-02-29T00:00:00, 2024-05-01T00:00:00), 1mo)",
    );
    let starts = [
        "2024-02-28T23:00Z",
        "2024-03-30T23:00Z",
        "2024-04-29T22:00Z",
    ];
    assert_eq!(
        rows,
        starts.map(|start| format!("{} 0", start.parse::<Timestamp>().unwrap().as_millisecond()))
    );
}

#[test]
fn windows_may_span_all_times() {
    let sql = format!(
        "SELECT count(n) FROM root.m.d GROUP BY ([{}, {}), 1ms) ORDER BY TIME DESC LIMIT 1",
        i64::MIN,
        i64::MAX
    );
    assert_eq!(meter().rows(&sql), [format!("{} 0", i64::MAX - 1)]);
}

#[test]
fn misplaced_aggregates_are_refused() {
    let db = meter();
    for (sql, words) in [
        ("SELECT n, count(n) FROM root.m.d", "cannot mix"),
        ("SELECT sum(t) FROM root.m.d", "sum needs a number"),
        ("SELECT sum(count(n)) FROM root.m.d", "inside another"),
        ("SELECT n FROM root.m.d WHERE count(n) > 1", "use HAVING"),
        (
            "SELECT n FROM root.m.d GROUP BY ([0, 9), 1ms)",
            "needs aggregates",
        ),
        (
            "SELECT count(n) FROM root.m.d HAVING n > 1",
            "only through aggregates",
        ),
        (
            "SELECT count(n) FROM root.m.d GROUP BY ([9, 9), 1ms)",
            "start before it ends",
        ),
        (
            "SELECT count(n) FROM root.m.d GROUP BY ([0, 9), 1ms, 10us)",
            "whole milliseconds",
        ),
    ] {
        db.refuses(sql, "22023", words);
    }
}
