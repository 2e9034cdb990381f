//! The SQL that the catalog evaluates. With a live PostgreSQL, the expected answers are checked
//! against it too.

use tokio_postgres::{Client, NoTls};

use crate::harness::{Gateway, Sql, live_server};

/// Each query with its rows, which have `;` between them.
const ANSWERS: &[(&str, &str)] = &[
    (
        "WITH a AS (SELECT 1 x UNION SELECT 2), b (y) AS (SELECT x * 10 FROM a) SELECT x, y FROM a, b WHERE y > 10 ORDER BY 1",
        "1|20;2|20",
    ),
    (
        "WITH a AS (SELECT 1 x) SELECT x, (WITH a AS (SELECT x + 1 AS x FROM a) SELECT x FROM a) FROM a",
        "1|2",
    ),
    (
        "SELECT (WITH a AS (SELECT g * 2 AS x) SELECT (SELECT max(x) FROM a)) FROM generate_series(1, 2) g",
        "2;4",
    ),
    (
        "WITH a AS (SELECT count(*) n FROM pg_enum WHERE false) SELECT n FROM a",
        "0",
    ),
    ("VALUES (2, 'b'), (1, NULL) ORDER BY column1", "1|null;2|b"),
    ("SELECT 1 UNION ALL VALUES (1), (1)", "1;1;1"),
    ("SELECT 1 UNION VALUES (1), (2), (2) ORDER BY 1", "1;2"),
    ("SELECT 1 UNION ALL (SELECT 1 UNION SELECT 1)", "1;1"),
    (
        "(SELECT g FROM generate_series(1, 5) g ORDER BY 1 DESC LIMIT 2) UNION SELECT 9 ORDER BY 1",
        "4;5;9",
    ),
    (
        "SELECT a, b, c FROM generate_series(1, 3) a LEFT JOIN (generate_series(1, 2) b JOIN generate_series(2, 3) c ON b = c) ON a = b",
        "1|null|null;2|2|2;3|null|null",
    ),
    (
        "SELECT a, c FROM ((generate_series(1, 2) a JOIN generate_series(1, 2) b ON a = b) LEFT JOIN generate_series(2, 3) c ON c = b)",
        "1|null;2|2",
    ),
    (
        "SELECT j.* FROM (generate_series(1, 2) a JOIN generate_series(2, 3) b ON a = b) j",
        "2|2",
    ),
    (
        "SELECT x, t.typlen FROM (VALUES (16), (1)) v (x) LEFT JOIN (pg_type t JOIN pg_namespace n ON n.oid = typnamespace) ON t.oid = x ORDER BY 1",
        "1|null;16|1",
    ),
    (
        "SELECT * FROM unnest(ARRAY['a', 'b'], ARRAY[7]) WITH ORDINALITY",
        "a|7|1;b|null|2",
    ),
    (
        "SELECT upper(unnest(ARRAY['a', 'b'])), generate_series(1, 3)",
        "A|1;B|2;null|3",
    ),
    (
        "SELECT unnest(array_agg(g ORDER BY g DESC)) FROM generate_series(1, 2) g",
        "2;1",
    ),
    (
        "SELECT format('%I.%I = %L, %L, %s%s %%', 'a b', 'c', 'it''s \\', NULL, NULL, true)",
        r#""a b".c = E'it''s \\', NULL, t %"#,
    ),
    (
        "SELECT format('%2$s %s %1$-3s.%1$3s', 1, 'b', 23::regtype), format(NULL, 1)",
        "b integer 1  .  1|null",
    ),
    (
        "SELECT concat('a', NULL, 1), concat_ws('-', 'a', NULL, 1), quote_literal('a''b')",
        "a1|a-1|'a''b'",
    ),
    (
        "SELECT 'foo'::char, substring('hello' for 2), 1 IS DISTINCT FROM NULL, NULL IS NOT DISTINCT FROM NULL",
        "f|he|t|t",
    ),
    (
        "SELECT '{23,bool}'::regtype[], '{int8}'::regtype[]::oid[]",
        "{integer,boolean}|{20}",
    ),
    (
        "SELECT typinput, typreceive, typsend <> 0, typmodin = 0, typoutput = 'pg_catalog.date_out'::regproc FROM pg_type WHERE oid IN (23, 1082) ORDER BY oid",
        "int4in|int4recv|t|t|f;date_in|date_recv|t|t|t",
    ),
    (
        "SELECT set_config('timezone', 'Asia/Tokyo', true), current_setting('TimeZone')",
        "Asia/Tokyo|Asia/Tokyo",
    ),
];

async fn check_answers(client: &Client) {
    for (text, rows) in ANSWERS {
        assert_eq!(client.rows(text).await.join(";"), *rows, "{text}");
    }
    for call in ["'%s %s', 1", "'%d', 1", "'%0$s', 1", "'%'"] {
        assert_eq!(
            client.code(&format!("SELECT format({call})")).await,
            "22023"
        );
    }
}

#[tokio::test]
async fn the_catalog_gives_the_expected_answers() {
    let gateway = Gateway::start();
    check_answers(&gateway.root().await).await;
}

#[tokio::test]
async fn postgres_gives_the_expected_answers() {
    let Some(url) = live_server("PATHGATE_TEST_POSTGRES") else {
        return;
    };
    let (client, connection) = tokio_postgres::connect(&url, NoTls).await.unwrap();
    tokio::spawn(connection);
    check_answers(&client).await;
}

#[tokio::test]
async fn set_config_changes_a_setting_as_set_does() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let set =
        |zone: &str, is_local: bool| format!("SELECT set_config('TimeZone', {zone}, {is_local})");
    for (text, zone) in [
        (set("'Asia/Tokyo'", false), "Asia/Tokyo"),
        (set("'Europe/Oslo'", true), "Asia/Tokyo"),
        (
            format!("{} WHERE false", set("'Europe/Oslo'", false)),
            "Asia/Tokyo",
        ),
        (
            format!("BEGIN; {}", set("'Europe/Oslo'", true)),
            "Europe/Oslo",
        ),
        ("COMMIT".into(), "Asia/Tokyo"),
        (
            format!("BEGIN; {}; ROLLBACK", set("'Europe/Oslo'", false)),
            "Asia/Tokyo",
        ),
        (set("NULL", false), "UTC"),
    ] {
        root.run(&text).await;
        assert_eq!(root.rows("SHOW TimeZone").await, [zone], "{text}");
    }
    let failing = format!("{}, 1 / 0", set("'Asia/Tokyo'", false));
    for (text, state) in [
        (&*failing, "22023"),
        ("SELECT set_config('TimeZone', 'Nowhere', false)", "22023"),
        ("SELECT set_config('is_superuser', 'on', false)", "22023"),
        ("SELECT set_config('role', 'root', false)", "42704"),
    ] {
        assert_eq!(root.code(text).await, state, "{text}");
    }
    assert_eq!(root.rows("SHOW TimeZone").await, ["UTC"]);

    let prepared = root.prepare("SELECT set_config($1, $2, $3)").await.unwrap();
    assert_eq!(root.rows("SHOW jit").await, ["off"]);
    let row = root.query_one(&prepared, &[&"jit", &"true", &false]).await;
    assert_eq!(row.unwrap().get::<_, &str>(0), "on");
    assert_eq!(root.rows("SHOW jit").await, ["on"]);
}

#[tokio::test]
async fn with_and_format_are_bounded() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let chain = |length: usize, from: fn(usize) -> String| {
        let links =
            (0..length).map(|at| format!(", t{} AS (SELECT a.x FROM {})", at + 1, from(at)));
        format!(
            "WITH t0 AS (SELECT 1 x){} SELECT x FROM t{length}",
            links.collect::<String>()
        )
    };
    // Written out, this would be a join of 2^40 tables.
    assert_eq!(
        root.rows(&chain(40, |at| format!("t{at} a, t{at} b")))
            .await,
        ["1"]
    );
    for text in [
        chain(1000, |at| format!("t{at} a")),
        "SELECT format('%99999999999999999999999s', 1)".into(),
        "SELECT format('%1$900000s%1$900000s', 1)".into(),
    ] {
        assert_eq!(root.code(&text).await, "54000", "{text:.80}");
    }
}
