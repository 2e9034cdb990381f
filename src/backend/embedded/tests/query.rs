//! `SELECT` without aggregates.

use super::*;

fn shop() -> Db {
    Db::new(&[
        "CREATE ALIGNED TIMESERIES root.s.a(n(units) INT32, f FLOAT, big INT64, t TEXT, ok BOOLEAN)",
        "INSERT INTO root.s.a(time, n, f, big, t, ok) VALUES (1, 7, 0.1, 9007199254740993, '5%', true), (2, -2, null, 9007199254740992, '5.0', false)",
        "CREATE TIMESERIES root.s.b.n INT32",
        "INSERT INTO root.s.b(time, n, x) VALUES (2, 20, null), (3, 30, 1e7)",
    ])
}

#[test]
fn columns_go_by_item_then_prefix() {
    let columns = shop().columns("SELECT n, absent, x, units FROM root.s.b, root.s.a");
    assert_eq!(
        columns,
        [
            "time",
            "root.s.b.n",
            "root.s.a.n",
            "root.s.b.x",
            "root.s.a.units"
        ]
    );
}

#[test]
fn wildcards_in_an_expression_multiply() {
    let names = [
        "a.n + root.s.a.n",
        "a.n + root.s.b.n",
        "b.n + root.s.a.n",
        "b.n + root.s.b.n",
    ];
    assert_eq!(
        shop().columns("SELECT n + n FROM root.s.*")[1..],
        names.map(|name| format!("root.s.{name}"))
    );
}

#[test]
fn columns_are_named_as_in_iotdb() {
    let sql = "SELECT -(n + 1) * 2, NOT ok OR t = 'x' AND n <> 1, n IN (1, 2), CASE WHEN ok THEN 1 END FROM root.s.a ALIGN BY DEVICE";
    let names = [
        "time",
        "Device",
        "-(n + 1) * 2",
        "!ok | t = \"x\" & n != 1",
        "n IN (1,2)",
        "CASE WHEN ok THEN 1 END",
    ];
    assert_eq!(shop().columns(sql), names);
}

#[test]
fn a_query_that_matches_nothing_has_only_time() {
    for sql in [
        "SELECT z FROM root.**",
        "SELECT count(z) FROM root.**",
        "SELECT z FROM root.** ALIGN BY DEVICE",
    ] {
        assert_eq!(
            shop()
                .table(&permit(sql))
                .map(|(header, rows)| (header.fields.len(), rows.len())),
            Ok((1, 0))
        );
    }
}

#[test]
fn arithmetic_gives_double() {
    let rows = shop()
        .rows("SELECT n / 2, n % 4, -n, n / 0, CASE n WHEN 7 THEN big ELSE 0 END FROM root.s.a");
    assert_eq!(
        rows,
        [
            "1 3.5 3.0 -7 inf 9007199254740992.0",
            "2 -1.0 -2.0 2 -inf 0.0"
        ]
    );
}

#[test]
fn large_integers_compare_exactly() {
    let db = shop();
    for condition in [
        "big = 9007199254740993",
        "big > 9007199254740992.0",
        "big IN (9007199254740993, 0.5)",
    ] {
        assert_eq!(
            db.rows(&format!("SELECT n FROM root.s.a WHERE {condition}")),
            ["1 7"],
            "{condition}"
        );
    }
}

#[test]
fn a_fraction_finds_the_float_that_it_was_stored_as() {
    let db = shop();
    for condition in [
        "f = 0.1",
        "f <= 0.1",
        "NOT (f > 0.1)",
        "f BETWEEN 0 AND 0.1",
        "f IN (0.1)",
        "f < 1e300",
    ] {
        assert_eq!(
            db.rows(&format!("SELECT f FROM root.s.a WHERE {condition}")),
            ["1 0.1"],
            "{condition}"
        );
    }
}

#[test]
fn like_matches_the_whole_text_and_regexp_a_part() {
    let db = shop();
    let times = |condition| {
        db.rows(&format!("SELECT n FROM root.s.a WHERE t {condition}"))
            .join(",")
    };
    assert_eq!(times("LIKE '5%'"), "1 7,2 -2");
    assert_eq!(times(r"LIKE '5\%'"), "1 7");
    assert_eq!(times("LIKE '5.'"), "");
    assert_eq!(times("NOT LIKE '__'"), "2 -2");
    assert_eq!(times("REGEXP '[.]'"), "2 -2");
    db.refuses(
        "SELECT n FROM root.s.a WHERE t REGEXP '('",
        "22023",
        "regular expression",
    );
}

#[test]
fn an_untyped_parameter_takes_the_type_of_its_series() {
    let db = shop();
    let with = |condition, value: &str| {
        db.table(&bound(
            &format!("SELECT n FROM root.s.a WHERE {condition}"),
            &[Literal::Untyped(value.into())],
        ))
    };
    for (condition, value) in [
        ("f = $1", "0.1"),
        ("$1 = ok", "t"),
        ("t < $1", "5.0"),
        ("n > $1", "6.5"),
        ("n + $1 = 8", "1"),
        ("time = $1", "1970-01-01T00:00:00.001Z"),
    ] {
        assert_eq!(with(condition, value).unwrap().1, ["1 7"], "{condition}");
    }
    assert_eq!(with("n = $1", "seven").unwrap_err().state.code(), "22P02");
}

#[test]
fn nothing_equals_or_differs_from_a_null_parameter() {
    let db = shop();
    for condition in [
        "n = $1",
        "NOT (n = $1)",
        "time != $1",
        "n NOT IN (1, $1)",
        "time NOT IN (9, $1)",
        "t NOT LIKE $1",
    ] {
        let sql = format!("SELECT n FROM root.s.a WHERE {condition}");
        assert_eq!(
            db.table(&bound(&sql, &[Literal::Null])).unwrap().1,
            [""; 0],
            "{condition}"
        );
    }
}

#[test]
fn a_series_that_does_not_exist_is_null_in_a_condition() {
    let db = shop();
    assert_eq!(
        db.rows("SELECT n FROM root.s.a WHERE z > 1 OR n < 0"),
        ["2 -2"]
    );
    assert_eq!(
        db.rows("SELECT n FROM root.s.* WHERE x IS NULL ALIGN BY DEVICE")
            .len(),
        3
    );
}

#[test]
fn mistakes_of_type_name_the_expression() {
    let db = shop();
    db.refuses("SELECT t + 1 FROM root.s.a", "22023", "root.s.a.t + 1");
    db.refuses(
        "SELECT n FROM root.s.a WHERE n = 'x'",
        "22023",
        "INT32 cannot be compared with TEXT",
    );
    db.refuses(
        "SELECT n FROM root.s.a WHERE n",
        "22023",
        "WHERE needs BOOLEAN",
    );
    db.refuses(
        "SELECT n AS x FROM root.s.*",
        "22023",
        "more than one column",
    );
    db.run("INSERT INTO root.s.c(time, n) VALUES (1, 'one')");
    db.refuses(
        "SELECT n FROM root.s.* ALIGN BY DEVICE",
        "22023",
        "INT32 on one device and TEXT on another",
    );
    db.refuses(
        "SELECT a.n FROM root.s ALIGN BY DEVICE",
        "22023",
        "one node",
    );
}

#[test]
fn devices_and_times_sort_in_either_order() {
    let db = shop();
    let values = |order| {
        let rows = db.rows(&format!(
            "SELECT n FROM root.s.* ORDER BY {order} ALIGN BY DEVICE"
        ));
        rows.iter()
            .map(|row| row.rsplit(' ').next().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(values("TIME DESC"), "30 -2 20 7");
    assert_eq!(values("TIME, DEVICE DESC"), "7 20 -2 30");
    assert_eq!(values("DEVICE DESC"), "20 30 7 -2");
    assert_eq!(values("DEVICE, TIME DESC"), "-2 7 30 20");
}

#[test]
fn last_gives_each_series_once() {
    let db = shop();
    assert_eq!(
        db.rows("SELECT LAST x, * FROM root.s.b"),
        ["3 root.s.b.n 30 INT32", "3 root.s.b.x 1.0E7 DOUBLE"]
    );
    assert_eq!(
        db.rows("SELECT LAST f, n FROM root.s.* WHERE time < 3 ORDER BY TIME LIMIT 1"),
        ["1 root.s.a.f 0.1 FLOAT"]
    );
    assert_eq!(
        db.rows("SELECT LAST n FROM root.s.* ORDER BY TIMESERIES DESC LIMIT 1"),
        ["3 root.s.b.n 30 INT32"]
    );
    assert_eq!(
        db.rows("SELECT LAST units FROM root.s.a"),
        ["2 root.s.a.n -2 INT32"]
    );
    db.refuses(
        "SELECT LAST n FROM root.s.a WHERE n > 0",
        "22023",
        "by time only",
    );
}

#[test]
fn nan_and_negative_zero_compare_as_in_iotdb() {
    let db = shop();
    let found = |condition: &str| {
        db.rows(&format!("SELECT n FROM root.s.a WHERE {condition}"))
            .len()
    };
    let conditions = [
        "n % 0 >= 0",
        "n % 0 != 0",
        "NOT (n % 0 < 0)",
        "time < NaN",
        "n % 2 = 0",
        "n % 2 < 0",
    ];
    assert_eq!(conditions.map(found), [0, 0, 2, 0, 0, 1]);
}
