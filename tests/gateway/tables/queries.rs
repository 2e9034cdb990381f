//! Queries of one table: names, needs, parameters, and what is IoTDB's rather than PostgreSQL's.

use jiff::Timestamp;
use tokio_postgres::types::Type;

use super::{reader, start};
use crate::harness::{Raw, Sql, code};

#[tokio::test]
async fn an_unknown_column_shows_only_to_those_who_could_read_it() {
    let (gateway, root) = start("").await;
    let alice = reader(&gateway, &["d.heat", "d.h*"]).await;
    for query in [
        "SELECT {} FROM d",
        "SELECT heat FROM d WHERE {} > 1",
        "SELECT heat FROM d WHERE {} IS NULL",
        "SELECT heat FROM d ORDER BY lower({})",
        "SELECT count(heat) FROM d GROUP BY {}",
        "SELECT max(heat) FROM d HAVING max({}) > 1",
        "SELECT heat FROM d WHERE false AND {} = 'x' LIMIT 0",
        "SELECT diff({}) FROM d",
        "SELECT heat FROM d WHERE heat IN (SELECT {} FROM d)",
        "SELECT d.heat FROM d JOIN d e USING ({})",
        "SELECT heat FROM d, generate_series(1, {})",
    ] {
        let naming = |column| query.replace("{}", column);
        assert_eq!(root.code(&naming("gone")).await, "42703", "{query}");
        assert_eq!(alice.code(&naming("hot")).await, "42703", "{query}");
        for column in ["gone", "rpm", "mode"] {
            assert_eq!(alice.code(&naming(column)).await, "42501", "{query}");
            assert_eq!(
                code(alice.prepare(&naming(column)).await),
                "42501",
                "{query}"
            );
        }
    }
}

#[tokio::test]
async fn a_hidden_column_gives_a_table_no_rows() {
    let (gateway, root) = start("").await;
    let alice = reader(&gateway, &["d.heat"]).await;
    for (query, all, own) in [
        ("SELECT count(*) FROM d", "4", "3"),
        ("SELECT count(time) FROM d", "4", "3"),
        ("SELECT count(*) FROM d WHERE heat IS NULL", "1", "0"),
        ("SELECT sum(coalesce(heat, 100)) FROM d", "103.5", "3.5"),
    ] {
        assert_eq!(root.rows(query).await, [all], "{query}");
        assert_eq!(alice.rows(query).await, [own], "{query}");
    }
    assert_eq!(root.rows("SELECT heat FROM d").await, ["1.5", "4", "-2"]);
    assert_eq!(alice.code("SELECT count(*) FROM other").await, "42501");
}

#[tokio::test]
async fn a_name_stays_one_name() {
    let (gateway, root) = start("").await;
    root.run(
        "INSERT INTO root.ln.odd(time, `*`, `s`` FROM root.x --`) VALUES (1, 'star', 'quote')",
    )
    .await;
    let query = r#"SELECT "*", "s` FROM root.x --" FROM odd"#;
    assert_eq!(root.rows(query).await, ["star|quote"]);
    let alice = reader(&gateway, &["odd.`*`"]).await;
    assert_eq!(alice.rows(r#"SELECT "*" FROM odd"#).await, ["star"]);
    assert_eq!(alice.code(query).await, "42501");
    for table in [r#""**""#, r#""d, root.secret""#, r#""public"."d""#] {
        let query = format!("SELECT heat FROM {table}");
        assert_eq!(root.code(&query).await, "42P01", "{table}");
    }
}

#[tokio::test]
async fn times_are_folded_on_the_calendar() {
    let (_gateway, root) = start("").await;
    let hours_ago = |hours: i64| Timestamp::now().as_millisecond() - hours * 3_600_000;
    let rows = [1, 100, 300].map(|hours| format!("({}, {hours})", hours_ago(hours)));
    root.run(&format!(
        "INSERT INTO recent (time, age) VALUES {}",
        rows.join(", ")
    ))
    .await;
    for (bound, ages) in [
        ("current_date - interval '7 days'", &["100", "1"][..]),
        ("current_date - 7", &["100", "1"]),
        ("now() - interval '2 hours'", &["1"]),
        (
            "date_trunc('month', now() - interval '1 year')",
            &["300", "100", "1"],
        ),
    ] {
        let query = format!("SELECT age FROM recent WHERE time >= {bound}");
        assert_eq!(root.rows(&query).await, ages, "{bound}");
    }
    let leap_year = "SELECT count(rpm) FROM d WHERE time >= date '2025-02-28' - interval '1 year'";
    assert_eq!(root.rows(leap_year).await, ["3"]);
}

#[tokio::test]
async fn iotdbs_own_forms_keep_their_meaning() {
    let (_gateway, root) = start("").await;
    for (query, rows) in [
        ("SELECT rpm / 2 FROM d LIMIT 1", &["3.5"][..]),
        ("SELECT rpm FROM d WHERE time > 1709208000000", &["20"]),
        (
            "SELECT rpm FROM d WHERE time > 2024-02-28T12:00:00 + 1d",
            &["20"],
        ),
        ("SELECT rpm FROM d WHERE time > now() - 1h", &[]),
        (
            "SELECT rpm FROM d WHERE timestamp > 0 AND rpm CONTAINS (7, 8)",
            &["7"],
        ),
        (
            "SELECT CAST(heat AS boolean), CAST(rpm > 1 AS double) FROM d LIMIT 1",
            &["t|1"],
        ),
        (
            "SELECT count(rpm) FROM d GROUP BY ([2024-02-28, 2024-03-03), interval '2 days')",
            &["2", "1"],
        ),
        ("SELECT rpm FROM d WHERE mode REGEXP '^a'", &["9"]),
        (
            "SELECT first_value(heat), max_value(rpm) FROM d",
            &["1.5|20"],
        ),
        (
            "SELECT extreme(heat), count(rpm), max_time(rpm) FROM d",
            &["4|3|1709251200000"],
        ),
        (
            "SELECT count(rpm) FROM d GROUP BY ([2024-02-27, 2024-03-01), 1d)",
            &["0", "1", "1"],
        ),
    ] {
        assert_eq!(root.rows(query).await, rows, "{query}");
    }
    let labels = root.columns(r#"SELECT time "When", rpm + 1, abs(rpm), heat AS Hot FROM d"#);
    assert_eq!(labels.await, ["When", "?column?", "abs", "Hot"]);
    let query = "SELECT *, CAST(rpm AS text), abs(rpm) - abs(heat), CASE WHEN true THEN rpm END, -rpm FROM d";
    let statement = root.prepare(query).await.unwrap();
    let columns = statement.columns().iter().skip(4);
    let columns = Vec::from_iter(columns.map(|own| format!("{} {}", own.name(), own.type_())));
    assert_eq!(
        columns,
        [
            "cast text",
            "abs float8",
            "?column? float8",
            "?column? int4"
        ]
    );
}

#[tokio::test]
async fn a_parameter_takes_the_type_of_its_use() {
    let (gateway, root) = start("").await;
    let query =
        "SELECT date_trunc($1, time), max(rpm) FROM d WHERE time >= $2 AND mode = $3 AND rpm > $4
                 GROUP BY 1 ORDER BY 1 LIMIT $5";
    let statement = root.prepare(query).await.unwrap();
    let types = [
        Type::TEXT,
        Type::TIMESTAMPTZ,
        Type::TEXT,
        Type::INT4,
        Type::INT8,
    ];
    assert_eq!(statement.params(), types);
    let start = Timestamp::UNIX_EPOCH;
    let rows = root
        .query(&statement, &[&"year", &start, &"eco", &0, &5_i64])
        .await;
    assert_eq!(
        Vec::from_iter(rows.unwrap().iter().map(|row| row.get::<_, i32>(1))),
        [20]
    );

    let mut untyped = Raw::login(gateway.port, "root", "root");
    untyped.query("SET search_path = 'root.ln'");
    untyped
        .parse("", query)
        .bind("", "", &["day", "2024-02-29", "eco", "7.5", "5"]);
    assert_eq!(untyped.execute("", 0).sync(), "1 2 D C(SELECT 1) Z(I)");
}

#[tokio::test]
async fn what_cannot_be_run_exactly_is_refused_with_a_remedy() {
    let (_gateway, root) = start("").await;
    for query in [
        "SELECT json_agg(rpm) FROM d",
        "SELECT age(max(time)), nothing(max(rpm)) FROM d",
        "SELECT rpm FROM d TABLESAMPLE SYSTEM (50)",
        "SELECT rpm FROM d FOR UPDATE",
        "SELECT rpm INTO other FROM d",
        "SELECT rpm FROM d WHERE rpm > 1 ALIGN BY DEVICE",
        "SELECT mode COLLATE \"de_DE\" FROM d",
        "SELECT time AT TIME ZONE 'IST' FROM d",
        "SELECT * FROM d, read_csv('/etc/passwd')",
        "WITH RECURSIVE r AS (SELECT rpm FROM d) SELECT * FROM r",
    ] {
        let error = root.error(query).await;
        assert_eq!(error.code().code(), "0A000", "{query}");
        assert!(error.hint().is_some(), "{query}");
    }
}

#[cfg(not(feature = "analytics"))]
#[tokio::test]
async fn the_default_build_names_the_feature_that_a_query_needs() {
    let (_gateway, root) = start("").await;
    for query in [
        "SELECT DISTINCT mode FROM d",
        "SELECT * FROM d JOIN d e USING (time)",
        "SELECT rpm FROM d UNION SELECT 1",
        "SELECT lag(rpm) OVER () FROM d",
        "SELECT count(*) FROM (SELECT * FROM d) s",
        "SELECT sum(rpm) FROM d GROUP BY ROLLUP (mode)",
    ] {
        let error = root.error(query).await;
        assert_eq!(error.code().code(), "0A000", "{query}");
        assert!(
            error.hint().unwrap().contains("--features analytics"),
            "{query}"
        );
    }
}
