//! Long and deep input works or meets a named limit, on the stack of an ordinary thread.

use super::*;
use crate::error::Error;

/// Takes `text` through everything that walks a tree, on a stack of 2 MiB.
fn handle(text: String, limits: Limits) -> Result<String> {
    let work = move || {
        let statement = parse(&text, &limits)?;
        statement.needs(&limits)?;
        assert!(statement.parameters().is_empty() && statement.bind(&[])? == statement);
        render(&statement, &clock())
    };
    std::thread::Builder::new()
        .stack_size(2 << 20)
        .spawn(work)
        .unwrap()
        .join()
        .unwrap()
}

fn filter(condition: String) -> Result<String> {
    handle(
        format!("SELECT s FROM root.d WHERE {condition}"),
        Limits::default(),
    )
}

#[track_caller]
fn assert_limit(error: Error, setting: &str) {
    assert!(
        error.state.code() == "54000" && error.message.contains(setting),
        "{error}"
    );
}

#[test]
fn flat_chains_stay_flat() {
    for operator in [" OR ", " AND ", " + ", " * "] {
        let sent = filter(vec!["s1"; 10_000].join(operator)).unwrap();
        assert_eq!(sent.matches("s1").count(), 10_000);
        assert!(!sent.contains("((("), "{operator}");
    }
}

#[test]
fn nesting_works_up_to_its_limit() {
    for (open, close) in [
        ("(", ")"),
        ("NOT (", ")"),
        ("- ", ""),
        ("f(", ")"),
        ("CASE WHEN ", " THEN 1 END"),
        ("", " IS NULL"),
        ("a OR b AND c BETWEEN 1 AND d + e * -f(", ")"),
        ("a OR b AND c = d + e * f(", ") IS NULL"),
        ("a OR b AND c = d + e * -(CASE WHEN ", " THEN 1 END)"),
    ] {
        let nested =
            |depth: usize| filter(format!("{}s{}", open.repeat(depth), close.repeat(depth)));
        let deepest = if open.contains("-f") || open.contains("-(") {
            64
        } else {
            128
        };
        assert!(nested(deepest).is_ok(), "{open}");
        assert_limit(nested(10_000).unwrap_err(), "limits.nesting");
    }
    assert_limit(
        filter(format!("s IN {}1", "(".repeat(10_000))).unwrap_err(),
        "limits.nesting",
    );
}

#[test]
fn chains_of_tests_inside_each_other_add_up() {
    let text = format!(
        "{}s{}",
        "(".repeat(60),
        format!("{})", " IS NULL".repeat(60)).repeat(60)
    );
    assert_limit(filter(text).unwrap_err(), "limits.nesting");
}

#[test]
fn paths_are_bounded_in_length_and_number() {
    let limits = Limits {
        path_nodes: 4,
        statement_paths: 5,
        ..Limits::default()
    };
    let handle = |text: &str| handle(text.into(), limits.clone());
    assert!(handle("SELECT c, d, c, c FROM root.a.b, root.a").is_ok());
    assert_limit(
        handle("SELECT c.d FROM root.a.b").unwrap_err(),
        "limits.path_nodes",
    );
    assert_limit(
        handle("SHOW DEVICES root.a.b.c.d").unwrap_err(),
        "limits.path_nodes",
    );
    assert_limit(
        handle("SELECT a, b, c FROM root.a, root.b").unwrap_err(),
        "limits.statement_paths",
    );
    assert_limit(
        handle("SELECT a*, b* INTO ::(x, y, z) FROM root.a").unwrap_err(),
        "limits.statement_paths",
    );
}

#[test]
fn a_short_text_cannot_expand_without_bound() {
    let long = "x".repeat(100_000);
    let names = (0..1_000)
        .map(|n| format!("s{n}"))
        .collect::<Vec<_>>()
        .join(",");
    let error = handle(
        format!("SELECT {names} FROM root.{long}"),
        Limits::default(),
    )
    .unwrap_err();
    assert_limit(error, "limits.statement_paths");
    let error = handle(
        format!(
            "SELECT s INTO root.t({}) FROM root.d1",
            "${1}".repeat(10_000)
        ),
        Limits::default(),
    );
    assert_limit(error.unwrap_err(), "placeholders");
    let repeated = read(&format!(
        "SELECT s FROM root.d WHERE s IN ({})",
        ["$1"; 1_000].join(",")
    ));
    assert_limit(
        repeated
            .bind(&[crate::value::Literal::Text(long.into())])
            .unwrap_err(),
        "repeated",
    );
}

#[test]
fn an_insert_of_many_rows_is_flat() {
    let Statement::Insert(insert) = read(&format!(
        "INSERT INTO root.d(time, a, b) VALUES {}",
        ["(1, 2.5, 'x')"; 20_000].join(",")
    )) else {
        panic!("not an insert")
    };
    assert_eq!((insert.times.len(), insert.cells.len()), (20_000, 40_000));
}
