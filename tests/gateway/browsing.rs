//! The catalog shows each user what they may read, and a listed table can be queried.

use jiff::Timestamp;
use tokio_postgres::Client;

use crate::harness::{Gateway, Sql, code};

const COLUMNS: &str = "SELECT table_schema, table_name, column_name FROM information_schema.columns \
                       WHERE column_name <> 'time' ORDER BY 1, 2, 3";

async fn with_plants(gateway: Gateway) -> (Gateway, Client) {
    let root = gateway.root().await;
    root.run(
        "CREATE DATABASE root.empty;
         INSERT INTO root.ln.wf01.wt01(time, heat, ok) VALUES (1000, 1.5, true), (2000, 2.5, null), (3000, null, false);
         INSERT INTO root.ln.wf02.wt01(time, heat) VALUES (1000, 7);
         INSERT INTO root.sgcc(time, `a b`) VALUES (1000, 'x')",
    )
    .await;
    (gateway, root)
}

#[tokio::test]
async fn each_user_sees_only_what_they_may_read() {
    let (gateway, root) = with_plants(Gateway::start()).await;
    let schemas = "SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_' ORDER BY 1";
    assert_eq!(
        root.rows(schemas).await,
        ["root.empty", "root.ln", "root.sgcc"]
    );

    let alice = gateway
        .user(
            "alice",
            &[
                "INSERT_TIMESERIES ON root.**",
                "READ_TIMESERIES ON root.*.x.**",
            ],
        )
        .await;
    assert!(alice.rows(schemas).await.is_empty() && alice.rows(COLUMNS).await.is_empty());
    root.run("GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.ln.*.*.ok")
        .await;
    assert_eq!(alice.rows(COLUMNS).await, ["root.ln|wf01.wt01|ok"]);
    let of_one =
        r#"SELECT attname FROM pg_attribute WHERE attrelid = '"root.ln"."wf01.wt01"'::regclass"#;
    assert_eq!(alice.rows(of_one).await, ["time", "ok"]);

    root.run(
        "CREATE ROLE team; GRANT ROLE team PRIVILEGES READ_TIMESERIES ON root.sgcc.**; GRANT team TO alice",
    )
    .await;
    assert_eq!(
        alice.rows(COLUMNS).await,
        ["root.ln|wf01.wt01|ok", "root.sgcc|root.sgcc|a b"]
    );
    assert_eq!(alice.rows(schemas).await, ["root.ln", "root.sgcc"]);
}

#[tokio::test]
async fn a_hidden_table_cannot_be_reached_by_its_oid_or_name() {
    let (gateway, root) = with_plants(Gateway::start()).await;
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.ln.wf01.**"])
        .await;
    let oid = &root
        .rows("SELECT oid FROM pg_class WHERE relname = 'wf02.wt01'")
        .await[0];
    let probe = format!(
        r#"SELECT {oid}::regclass, pg_table_is_visible({oid}), to_regclass('"wf02.wt01"'),
           (SELECT count(*) FROM pg_attribute WHERE attrelid = {oid})"#
    );
    assert_eq!(
        root.rows(&probe).await,
        [r#""root.ln"."wf02.wt01"|t|"root.ln"."wf02.wt01"|2"#]
    );
    assert_eq!(alice.rows(&probe).await, [format!("{oid}|null|null|0")]);
}

#[tokio::test]
async fn a_table_that_is_looked_up_by_name_is_as_in_the_whole_listing() {
    let (gateway, root) = with_plants(Gateway::start()).await;
    root.run(
        "CREATE DATABASE root.x.y; INSERT INTO root.x.y.wf01.wt01(time, ok) VALUES (1, true);
         INSERT INTO root.ln.deep.wf01.wt01(time, ok) VALUES (1, true);
         INSERT INTO root.ln.`a.b`.`1`(time, ok) VALUES (1, true)",
    )
    .await;
    let listing = "SELECT c.oid, nspname, relname, attname FROM pg_class c \
                   JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid";
    let grants = [
        "**",
        "ln.**",
        "x.**",
        "*.y.**",
        "**.ok",
        "ln.*.*.h*",
        "**.wf01.**",
        "sgcc.*",
    ];
    for (number, grant) in grants.iter().enumerate() {
        let grant = format!("READ_TIMESERIES ON root.{grant}");
        let user = gateway.user(&format!("user{number}"), &[&grant]).await;
        let all = user.rows(listing).await;
        assert!(!all.is_empty());
        for name in [
            "wf01.wt01",
            "wt01",
            "y.wf01.wt01",
            "root.sgcc",
            "`a.b`.`1`",
            "*.wt01",
            "",
        ] {
            let expected = all.iter().filter(|row| row.contains(&format!("|{name}|")));
            let found = user
                .rows(&format!("{listing} WHERE relname = '{name}'"))
                .await;
            assert_eq!(found, Vec::from_iter(expected.cloned()), "{grant}: {name}");
        }
    }
}

#[tokio::test]
async fn an_oid_that_a_connection_was_given_shows_nothing_after_a_revoke() {
    let (gateway, root) = with_plants(Gateway::start()).await;
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.ln.**"])
        .await;
    let oid = &alice.rows(r#"SELECT '"wf02.wt01"'::regclass::oid"#).await[0];
    let columns = format!("SELECT attname FROM pg_attribute WHERE attrelid = {oid}");
    assert_eq!(alice.rows(&columns).await, ["time", "heat"]);
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.ln.**")
        .await;
    assert!(alice.rows(&columns).await.is_empty());
}

#[tokio::test]
async fn tables_whose_names_have_one_hash_keep_their_own_oids() {
    let gateway = Gateway::start();
    let names = ["d44571", "d61431"];
    let root = gateway.root().await;
    for name in names {
        root.run(&format!("INSERT INTO root.c.{name}(time, s) VALUES (1, 1)"))
            .await;
    }
    let all = "SELECT oid FROM pg_class ORDER BY relname";
    for lists_first in [true, false] {
        let root = gateway.root().await;
        if lists_first {
            root.run(all).await;
        }
        let mut oids = Vec::new();
        for name in names.iter().rev() {
            oids.insert(
                0,
                root.rows(&format!("SELECT '{name}'::regclass::oid"))
                    .await
                    .concat(),
            );
        }
        let [first, second] = [0, 1].map(|at| oids[at].parse::<i64>().unwrap());
        assert_eq!(first.abs_diff(second), 1);
        let by_oid = format!("SELECT relname FROM pg_class WHERE oid = {second}");
        assert_eq!(root.rows(&by_oid).await, [names[1]]);
        assert_eq!(root.rows(all).await, oids);
    }
}

#[tokio::test]
async fn other_users_take_list_user_and_roles_list_role() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let alice = gateway.user("alice", &[]).await;
    root.run("CREATE ROLE team; GRANT team TO alice").await;
    let roles = "SELECT r.rolname, ARRAY(SELECT b.rolname FROM pg_auth_members m JOIN pg_roles b ON m.roleid = b.oid \
                 WHERE m.member = r.oid) FROM pg_roles r ORDER BY 1";
    assert_eq!(alice.rows(roles).await, ["alice|{}"]);
    root.run("GRANT USER alice PRIVILEGES LIST_USER").await;
    assert_eq!(alice.rows(roles).await, ["alice|{}", "root|{}"]);
    root.run("GRANT USER alice PRIVILEGES LIST_ROLE").await;
    assert_eq!(
        alice.rows(roles).await,
        ["alice|{team}", "root|{}", "team|{}"]
    );
}

#[tokio::test]
async fn a_revoke_reaches_a_listing_that_is_being_read() {
    let (gateway, root) = with_plants(Gateway::start()).await;
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.ln.**"])
        .await;
    assert_eq!(
        alice
            .rows(&format!(
                "DECLARE c CURSOR WITH HOLD FOR {COLUMNS}; FETCH c"
            ))
            .await
            .len(),
        1
    );
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.ln.**")
        .await;
    assert_eq!(alice.code("FETCH c").await, "42501");
}

#[tokio::test]
async fn joins_groups_and_nulls_follow_sql() {
    let (_gateway, root) = with_plants(Gateway::start()).await;
    let joined = "FROM pg_namespace n LEFT JOIN pg_class c ON c.relnamespace = n.oid";
    let answers: [(String, &[&str]); 8] = [
        (
            format!("SELECT nspname, count(c.oid) {joined} GROUP BY nspname HAVING count(*) > 1"),
            &["root.ln|2"],
        ),
        (
            format!("SELECT nspname {joined} WHERE relkind IS NULL ORDER BY 1 DESC"),
            &["root.empty", "pg_catalog"],
        ),
        (
            format!("SELECT DISTINCT relname {joined} AND nspname = 'root.sgcc' ORDER BY 1"),
            &["root.sgcc", "null"],
        ),
        (
            format!("SELECT count(*) {joined} WHERE relname NOT IN ('x', NULL)"),
            &["0"],
        ),
        (
            format!(
                "SELECT relname {joined} WHERE relname LIKE 'wf0_.%' ORDER BY 1 LIMIT 5 OFFSET 1"
            ),
            &["wf02.wt01"],
        ),
        (
            "SELECT string_agg(relname, '+' ORDER BY relname DESC) FROM pg_class".into(),
            &["wf02.wt01+wf01.wt01+root.sgcc"],
        ),
        (
            "SELECT 2 UNION SELECT 1 UNION SELECT 2 UNION ALL SELECT 1 ORDER BY 1".into(),
            &["1", "1", "2"],
        ),
        (
            "SELECT count(*), max(indrelid) FROM pg_index".into(),
            &["0|null"],
        ),
    ];
    for (text, rows) in answers {
        assert_eq!(root.rows(&text).await, rows, "{text}");
    }
}

/// Nothing listens at this backend's address, so text that was forwarded to it would be 08006.
#[tokio::test]
async fn a_query_that_is_not_recognised_is_refused_and_never_forwarded() {
    let unused = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut gateway = Gateway::stopped("");
    gateway.set_variable("PATHGATE_BACKEND", &format!("iotdb://root:root@{unused}"));
    gateway.restart();
    let root = gateway.root().await;
    let texts = [
        "SELECT * FROM pg_stat_activity",
        "SELECT * FROM information_schema.routines",
        "SELECT nonsense FROM pg_index",
        "SELECT sum(indnatts) FROM pg_index",
        "SELECT typname, count(*) FROM pg_type",
        "SELECT typname FROM pg_type RIGHT JOIN pg_enum ON true",
        "SELECT DISTINCT ON (typlen) typname FROM pg_type",
        "SELECT typname FROM pg_type FETCH FIRST 1 ROW ONLY",
        "SELECT pg_get_indexdef(1)",
        "SELECT typname ~ '(a{99}){99}' FROM pg_type",
        "WITH RECURSIVE t AS (SELECT 1) SELECT * FROM pg_type",
        "WITH pg_type AS (SELECT 1) SELECT * FROM pg_catalog.pg_type",
        "SELECT FROM WHERE pg_catalog",
        "DELETE FROM pg_class",
    ];
    for text in texts {
        assert_eq!(root.code(text).await, "0A000", "{text}");
    }
    let probe = "SELECT t.oid FROM pg_type t JOIN pg_namespace ns ON typnamespace = ns.oid WHERE typname = 'hstore'";
    assert!(root.rows(probe).await.is_empty());
    assert_eq!(root.code("SELECT relname FROM pg_class").await, "08006");
}

#[tokio::test]
async fn a_catalog_query_is_bounded() {
    let (_gateway, root) = with_plants(Gateway::with("[limits]\nstatement_paths = 3")).await;
    let texts = [
        COLUMNS.into(),
        format!(
            "SELECT '{}' ~ '{}'",
            "a".repeat(100_000),
            "a?".repeat(10_000)
        ),
        format!(r#"SELECT {}* FROM "root.sgcc""#, "*, ".repeat(17_000)),
        format!("SELECT 1{}", "+1".repeat(100_000)),
        format!("SELECT {}1{}", "(".repeat(10_000), ")".repeat(10_000)),
        format!("SELECT 1{}", " UNION SELECT 1".repeat(10_000)),
        format!(
            "SELECT {}'aa'{}",
            "replace(".repeat(10),
            ", 'a', 'aaaaaaaaaa')".repeat(10)
        ),
        "SELECT count(*) FROM pg_catalog.generate_series(1, 9000000000)".into(),
        "SELECT a FROM pg_catalog.generate_series(1, 9000) a, generate_series(1, 9000) b".into(),
    ];
    for text in texts {
        assert_eq!(root.code(&text).await, "54000", "{text:.80}");
    }
    for opening in [
        "CAST(",
        "CASE WHEN ",
        "NOT ",
        "ARRAY[",
        "(SELECT ",
        "trim(",
        "pg_x(",
        "INTERVAL ",
        "1 IN (",
    ] {
        for depth in [30, 3000] {
            root.error(&format!("SELECT {}", opening.repeat(depth)))
                .await;
        }
    }
    assert_eq!(
        root.rows(&format!("SELECT true{}", " OR false".repeat(20_000)))
            .await,
        ["t"]
    );
}

#[tokio::test]
async fn a_table_gives_time_and_short_names_in_the_order_asked() {
    let (_gateway, root) = with_plants(Gateway::start()).await;
    let text = r#"SELECT * FROM "root.ln"."wf01.wt01" t WHERE "time" >= $1 ORDER BY "time" DESC LIMIT 200"#;
    let rows = root
        .query(text, &[&Timestamp::from_second(2).unwrap()])
        .await
        .unwrap();
    assert_eq!(
        rows[0]
            .columns()
            .iter()
            .map(|column| column.name())
            .collect::<Vec<_>>(),
        ["time", "heat", "ok"]
    );
    assert_eq!(
        rows.iter()
            .map(|row| row.get("heat"))
            .collect::<Vec<Option<f64>>>(),
        [None, Some(2.5)]
    );

    let text =
        r#"SELECT ok, heat * 2 AS twice, t.time, "ok" again FROM "root.ln"."wf01.wt01" t LIMIT 1"#;
    assert_eq!(root.columns(text).await, ["ok", "twice", "time", "again"]);
    assert_eq!(root.rows(text).await, ["t|3|1970-01-01 00:00:01+00|t"]);
    root.run(r#"INSERT INTO "root.sgcc"."root.sgcc" ("a b", "time") VALUES ('y', '1970-01-02')"#)
        .await;
    assert_eq!(
        root.rows(r#"SELECT "a b" FROM "root.sgcc""#).await,
        ["x", "y"]
    );
    assert!(
        root.rows(r#"SELECT * FROM "root.sgcc" LIMIT 0"#)
            .await
            .is_empty()
    );
    assert!(
        root.rows(r#"SELECT * FROM "root.sgcc" WHERE 1=0"#)
            .await
            .is_empty()
    );
    assert_eq!(
        root.code(r#"SELECT heat, gone FROM "root.ln"."wf01.wt01""#)
            .await,
        "42703"
    );
    assert_eq!(
        root.code(r#"SELECT * FROM "root.ln"."gone""#).await,
        "42P01"
    );
}

#[tokio::test]
async fn a_table_gets_the_same_check_as_its_path() {
    let (gateway, _root) = with_plants(Gateway::start()).await;
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.ln.wf01.wt01.ok"])
        .await;
    let table = r#""root.ln"."wf01.wt01""#;
    assert_eq!(
        alice.rows(&format!("SELECT ok FROM {table}")).await,
        ["t", "f"]
    );
    let refused = [
        format!("SELECT * FROM {table}"),
        format!(r#"SELECT ok FROM {table} WHERE "heat" > 2"#),
        format!(r#"SELECT ok FROM {table} ORDER BY "heat""#),
        format!("INSERT INTO {table} (time, ok) VALUES (1, true)"),
        format!("DECLARE c CURSOR WITH HOLD FOR SELECT heat FROM {table}"),
        format!("COPY (SELECT heat FROM {table}) TO STDOUT"),
        r#"SELECT * FROM "root.ln"."gone""#.into(),
    ];
    for text in refused {
        assert_eq!(alice.code(&text).await, "42501", "{text}");
        assert_eq!(code(alice.execute(&text, &[]).await), "42501", "{text}");
    }
    let explained = alice
        .rows(&format!("EXPLAIN ACCESS SELECT heat FROM {table}"))
        .await;
    assert_eq!(explained, ["READ_TIMESERIES|root.ln.wf01.wt01.heat|f|null"]);
}

#[tokio::test]
async fn a_table_without_a_schema_follows_the_search_path_of_the_moment() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("SET search_path = 'root.a'; INSERT INTO d (time, s) VALUES (1, 1)")
        .await;
    let query = root.prepare("SELECT s FROM d").await.unwrap();
    root.run(r#"SET search_path = public, "root.b"; INSERT INTO d (time, s) VALUES (1, 2)"#)
        .await;
    assert_eq!(
        root.query_one(&query, &[]).await.unwrap().get::<_, f64>(0),
        2.0
    );
    let visible = "SELECT relnamespace::regnamespace FROM pg_class WHERE pg_table_is_visible(oid)";
    assert_eq!(root.rows(visible).await, [r#""root.b""#]);
    assert_eq!(
        root.code("RESET search_path; INSERT INTO d (time, s) VALUES (1, 3)")
            .await,
        "42601"
    );
}
