use super::names::column_name;
use super::*;
use crate::dialect::{SessionFacts, StatementKind, classify};
use crate::path::{Name, Pattern};

fn translated(text: &str) -> Result<Option<Statement>> {
    let facts = SessionFacts {
        is_setting: |_| false,
        has_default_database: false,
    };
    let is_on_table = classify(text, facts) == StatementKind::DeviceTable;
    is_on_table
        .then(|| Ok(parse(text, &["public".into()], &Limits::default())?.0))
        .transpose()
}

#[test]
fn a_statement_on_a_table_is_the_tree_of_its_twin() {
    let twins = [
        (
            r#"SELECT * FROM "root.ln"."a.b" t WHERE "time" >= $1 ORDER BY "time" DESC LIMIT 200"#,
            "SELECT * FROM root.ln.a.b WHERE time >= $1 ORDER BY time DESC LIMIT 200",
        ),
        (
            r#"SELECT "root.ln".d.time, d.s AS x, "a b" y FROM db."root.ln".d WHERE d.s*2>1.5e3 ORDER BY 1, x"#,
            "SELECT `a b`, s FROM root.ln.d WHERE s * 2 > 1.5e3 ORDER BY time, s",
        ),
        (
            r#"SELECT max(t."S") FROM "root.ln.d" AS t WHERE time > now() - interval '1 hour 5 minutes'"#,
            "SELECT max_value(S) AS c0 FROM root.ln.d WHERE time > now() - 1h5m",
        ),
        (
            r#"SELECT time FROM "root.ln"."root.ln" LIMIT ALL OFFSET 2"#,
            "SELECT * FROM root.ln OFFSET 2",
        ),
        (
            r#"INSERT INTO "root.ln"."a.`b c`" ("time", "timestamp", s) VALUES ($1::timestamptz, 1, 'x')"#,
            "INSERT INTO root.ln.a.`b c`(time, `timestamp`, s) VALUES ($1::timestamptz, 1, 'x')",
        ),
    ];
    for (table, tree) in twins {
        assert_eq!(
            translated(table).unwrap(),
            Some(iotdb::parse(tree, &Limits::default()).unwrap()),
            "{table}"
        );
    }
}

#[test]
fn a_name_stays_one_name() {
    let text = r#"SELECT "s` FROM root.secret --", "*" FROM "root.ln".d WHERE "x`,`y" > 1"#;
    let twin = "SELECT `*`, `s`` FROM root.secret --` FROM root.ln.d WHERE `x``,``y` > 1";
    assert_eq!(
        translated(text).unwrap(),
        Some(iotdb::parse(twin, &Limits::default()).unwrap())
    );
    for table in [
        r#""root.ln"."**""#,
        r#""root.ln"."d, root.secret""#,
        r#""public"."d""#,
        r#""d""#,
    ] {
        assert_eq!(
            translated(&format!("SELECT s FROM {table}"))
                .unwrap_err()
                .state,
            SqlState::UnknownTable
        );
    }
}

#[test]
fn what_iotdb_would_read_differently_is_refused() {
    let texts = [
        r#"SELECT a || b FROM "root.a".d"#,
        r#"SELECT DISTINCT a FROM "root.a".d"#,
        r#"SELECT a, count(*) FROM "root.a".d"#,
        r#"SELECT * FROM "root.a".d, "root.a".e"#,
        r#"SELECT * FROM "root.a".d x JOIN "root.a".e y ON true"#,
        r#"SELECT * FROM "root.a".d WHERE a > 1 ALIGN BY DEVICE"#,
        r#"INSERT INTO "root.a".d VALUES (1, 2)"#,
        r#"INSERT INTO "root.a".d (time, s) VALUES (1, 2) RETURNING *"#,
    ];
    for text in texts {
        assert_eq!(
            translated(text).unwrap_err().state,
            SqlState::NotSupported,
            "{text}"
        );
    }
}

#[test]
fn other_text_is_left_alone() {
    for text in [
        "SELECT 1",
        "SELECT s FROM root.a b",
        "SELECT * FROM ln.d",
        r#"SELECT * FROM "pg_class""#,
    ] {
        assert_eq!(translated(text).unwrap(), None, "{text}");
    }
}

#[test]
fn every_listed_name_leads_back_to_its_path() {
    for node in [
        "s", "time", "Time", "1d", "`1d`", "`7`", "`a.b`", "`a\"b`", "```a```", "root", "温度",
    ] {
        let name = Name::parse(node).unwrap();
        let quote = |name: String| format!("\"{}\"", name.replace('"', "\"\""));
        let database: Pattern = "root.a".parse().unwrap();
        let device = database
            .child(name.clone())
            .unwrap()
            .child(name.clone())
            .unwrap();
        let table = quote(table_name(&database, &device));
        let column = quote(column_name(&name));
        let text = format!(r#"INSERT INTO "root.a".{table} (time, {column}) VALUES (1, 1)"#);
        let Some(Statement::Insert(insert)) = translated(&text).unwrap() else {
            panic!("{text}")
        };
        assert_eq!(
            (insert.device, &*insert.measurements),
            (device, &[name][..])
        );
    }
}
