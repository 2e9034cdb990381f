use Flavor::{Postgres, QuestDb};

use super::*;

fn scan(flavor: Flavor, text: &str) -> Result<Vec<(&str, Vec<u8>)>> {
    let mut scanner = Scanner::new(flavor, text);
    let mut found = Vec::new();
    let mut extents = String::new();
    while let Some(statement) = scanner.next()? {
        assert!(text[statement.offset..].starts_with(statement.text));
        extents += statement.extent;
        assert!(
            text.starts_with(&extents)
                && statement.extent[statement.lead..].starts_with(statement.text)
        );
        found.push((statement.text, statement.fingerprint));
    }
    Ok(found)
}

fn split(flavor: Flavor, text: &str) -> Vec<&str> {
    scan(flavor, text)
        .unwrap()
        .into_iter()
        .map(|(text, _)| text)
        .collect()
}

fn same_shape(flavor: Flavor, one: &str, other: &str) -> bool {
    scan(flavor, one).unwrap()[0].1 == scan(flavor, other).unwrap()[0].1
}

#[test]
fn empty_statements_and_comments_are_left_out() {
    for flavor in [Postgres, QuestDb] {
        assert_eq!(
            split(flavor, " ;; -- a; b\r x /* c; /* d; */ e; */ y ; z -- f"),
            ["x /* c; /* d; */ e; */ y", "z"]
        );
        assert!(split(flavor, "-- ping").is_empty());
    }
}

#[test]
fn postgres_strings_end_where_postgres_ends_them() {
    for one in [
        "a 'b;''c;'",
        r"a E'\';'",
        r"a e'\\' ';'",
        "a $$;$$ $x$ $$; $y$ $x$",
        "a \"b;\"\";\"",
        "a U&\";\" u&';'",
        "a E'x' -- c\n '\\';'",
        "a b$$c",
    ] {
        assert_eq!(split(Postgres, &format!("{one};z")), [one, "z"]);
    }
    assert_eq!(split(Postgres, r"a '\';z"), [r"a '\'", "z"]);
    assert_eq!(split(Postgres, "a E'x' /**/\n '\\';z").len(), 2);
    assert_eq!(split(Postgres, "a tablE'\\';z").len(), 2);
    assert_eq!(split(Postgres, "a +-- ;\n b */* ; */ c").len(), 1);
}

#[test]
fn back_quotes_are_quotes_only_in_authority_statements() {
    assert_eq!(split(Postgres, "SELECT 1 `;` 2").len(), 2);
    for one in [
        "GRANT USER `a;'` PRIVILEGES ALL ON root.1d.*.`;`.**",
        "create user `a;b` 'x'",
        "LIST ROLE OF USER `;`",
    ] {
        for flavor in [Postgres, QuestDb] {
            assert_eq!(
                split(flavor, &format!(";{one}; SELECT 1")),
                [one, "SELECT 1"]
            );
        }
    }
}

#[test]
fn questdb_comments_know_quotes() {
    assert_eq!(
        split(QuestDb, "a /* '*/ ; ' */ b; c"),
        ["a /* '*/ ; ' */ b", "c"]
    );
    assert_eq!(split(QuestDb, "a /* -- */ ; \n */ b; c").len(), 2);
    assert_eq!(split(QuestDb, "a /* it's */ ; b"), ["a", "b"]);
    assert_eq!(split(QuestDb, "a -- it's \n ; b ';'"), ["a", "b ';'"]);
    assert_eq!(split(QuestDb, r"a E'\'; $$;$$").len(), 3);
    assert_eq!(split(QuestDb, "a */* ; b").len(), 2);
}

#[test]
fn what_never_ends_is_an_error_with_its_place() {
    for text in ["é; 'a", "é; \"a", "é; /* /* */", "é; $a$ $b$"] {
        let error = scan(Postgres, text).unwrap_err();
        assert_eq!(
            (error.state, error.position),
            (SqlState::Syntax, Some(4)),
            "{text}"
        );
    }
    assert!(scan(Postgres, r"E'\").is_err());
    assert!(scan(Postgres, &"+".repeat(100_000)).is_err());
    assert!(scan(QuestDb, "SELECT /*+ a('*/') */ 1").is_err());
}

#[test]
fn values_and_comments_are_not_part_of_the_shape() {
    for flavor in [Postgres, QuestDb] {
        let one = "SELECT /* 1 */ a FROM t WHERE b = 'x' AND c > 1";
        assert!(same_shape(
            flavor,
            one,
            "SELECT /* 2 */ a FROM t WHERE b = 'y''' AND c > 2.5e-3"
        ));
        assert!(!same_shape(
            flavor,
            one,
            "SELECT /* 1 */ a FROM t WHERE b = \"x\" AND c > 1"
        ));
        assert!(!same_shape(flavor, "SELECT a1", "SELECT a2"));
        let rows = "INSERT INTO t VALUES (1, 'a', f(2)), (-3, 'b', f(-4)),(5, '', f(6))";
        assert!(same_shape(
            flavor,
            "INSERT INTO t VALUES (1, 'a', f(2))",
            rows
        ));
        assert!(!same_shape(
            flavor,
            "INSERT INTO t VALUES (1), (2)",
            "INSERT INTO t VALUES (1), (a)"
        ));
    }
}

#[test]
fn only_rows_are_left_out_when_they_repeat() {
    let text = |more| {
        format!("INSERT INTO t VALUES (1) UNION SELECT sum(1) OVER (w){more} FROM u WINDOW w AS ()")
    };
    assert!(!same_shape(Postgres, &text(""), &text(", (w)")));
    assert!(!same_shape(
        Postgres,
        "INSERT INTO t SELECT s.values(a)",
        "INSERT INTO t SELECT s.values(a), (a)"
    ));
}

#[test]
fn a_string_that_names_something_is_part_of_the_shape() {
    assert!(!same_shape(
        Postgres,
        "SET search_path = 'a'",
        "SET search_path = 'b'"
    ));
    assert!(!same_shape(
        Postgres,
        "SELECT current_setting('a')",
        "SELECT current_setting('b')"
    ));
    assert!(!same_shape(
        Postgres,
        "SELECT U&\"!a\" UESCAPE '!'",
        "SELECT U&\"!a\" UESCAPE '#'"
    ));
    assert!(!same_shape(
        QuestDb,
        "SELECT * FROM a, 'b'",
        "SELECT * FROM a, 'c'"
    ));
    assert!(!same_shape(QuestDb, "'b'", "'c'"));
}
