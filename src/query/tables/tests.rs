use super::names::column_name;
use super::*;
use crate::dialect::iotdb::Statement;
use crate::dialect::{SessionFacts, StatementKind, classify};
use crate::error::SqlState;
use crate::path::{Name, Pattern};

/// The tree of an `INSERT` into a table. `None` if the text is of another kind.
fn translated(text: &str) -> Result<Option<Statement>> {
    let facts = SessionFacts {
        is_setting: |_| false,
        has_default_database: false,
    };
    if classify(text, facts) != StatementKind::DeviceTable {
        return Ok(None);
    }
    match parse(text, &["public".into()], &Limits::default())? {
        TableStatement::Insert(insert) => Ok(Some(insert)),
        _ => panic!("{text} is no INSERT"),
    }
}

#[test]
fn an_insert_into_a_table_is_the_tree_of_its_twin() {
    let table = r#"INSERT INTO "root.ln"."a.`b c`" ("time", "timestamp", "x`,`y") VALUES ($1::timestamptz, 1, 'x')"#;
    let tree = "INSERT INTO root.ln.a.`b c`(time, `timestamp`, `x``,``y`) VALUES ($1::timestamptz, 1, 'x')";
    assert_eq!(
        translated(table).unwrap(),
        Some(iotdb::parse(tree, &Limits::default()).unwrap())
    );
}

#[test]
fn an_insert_that_iotdb_would_read_differently_is_refused() {
    for text in [
        r#"INSERT INTO "root.a".d VALUES (1, 2)"#,
        r#"INSERT INTO "root.a".d (time, s) VALUES (1, 2) RETURNING *"#,
    ] {
        let state = translated(text).unwrap_err().state;
        assert_eq!(state, SqlState::NotSupported, "{text}");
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
