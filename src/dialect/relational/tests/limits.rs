//! Long and deep statements work, or are refused by a named limit. Test threads have 2 MiB of
//! stack.

use Flavor::{Postgres, QuestDb};

use super::*;

fn run(flavor: Flavor, text: &str) -> String {
    outcome(text, fuzzing::catalog(flavor), &AllowSettings::default())
}

fn wrapped(open: &str, inside: &str, close: &str, times: usize) -> String {
    format!("{}{inside}{}", open.repeat(times), close.repeat(times))
}

#[test]
fn long_chains_work() {
    for flavor in [Postgres, QuestDb] {
        for link in [" OR id = 1", " + 1", "::int", " UNION SELECT 1"] {
            let chain = link.repeat(10_000);
            assert_eq!(
                run(flavor, &format!("SELECT 1 FROM pump WHERE id{chain}")),
                "R:pump.id",
                "{link}"
            );
            assert_eq!(
                run(flavor, &format!("SELECT 1 FROM pump WHERE id{chain} +")),
                "42601",
                "{link}"
            );
        }
    }
}

#[test]
fn a_batch_of_a_hundred_thousand_rows_works() {
    let rows = ["(1, 'a')", "(-2, NULL)", "(NULL, now())"]
        .iter()
        .cycle()
        .take(100_000)
        .copied()
        .collect::<Vec<_>>();
    for flavor in [Postgres, QuestDb] {
        let text = format!("INSERT INTO pump (id, name) VALUES {}", rows.join(", "));
        assert_eq!(run(flavor, &text), "I:pump.id I:pump.name");
        assert_eq!(run(flavor, &format!("{text}, (1, peek())")), "root");
    }
}

#[test]
fn nesting_works_up_to_the_limit() {
    let forms = [
        ("(", ")"),
        ("abs(", ")"),
        ("(SELECT ", ")"),
        ("CASE WHEN true THEN ", " END"),
        ("1 IN ((SELECT 1) + ", ")"),
    ];
    for flavor in [Postgres, QuestDb] {
        for (open, close) in forms {
            assert_eq!(
                run(
                    flavor,
                    &format!("SELECT {}", wrapped(open, "1", close, 100))
                ),
                "",
                "{open}"
            );
            assert_eq!(
                run(
                    flavor,
                    &format!("SELECT {}", wrapped(open, "1", close, 5_000))
                ),
                "54000",
                "{open}"
            );
            assert_eq!(
                run(
                    flavor,
                    &format!("SELECT {}", wrapped(open, "1 +", close, 100))
                ),
                "42601",
                "{open}"
            );
        }
        assert_eq!(
            run(
                flavor,
                &wrapped("SELECT * FROM (", "SELECT id FROM pump", ") q", 100)
            ),
            "R:pump.id"
        );
    }
    assert_eq!(
        run(Postgres, &format!("SELECT {}1", "- ".repeat(5_000))),
        "54000"
    );
    assert_eq!(
        run(
            Postgres,
            &format!(
                "SELECT 1 FROM {}",
                wrapped("(", "pump a CROSS JOIN flow", ")", 100)
            )
        ),
        "any:flow any:pump"
    );
}

#[test]
fn what_grows_without_brackets_is_bounded_too() {
    let steps = |step: fn(usize) -> String, count| (0..count).map(step).collect::<String>();
    let forward = steps(|at| format!("c{at} AS (TABLE c{}), ", at + 1), 2_000);
    assert_eq!(
        run(
            Postgres,
            &format!("WITH RECURSIVE {forward} c2000 AS (SELECT 1) TABLE c0")
        ),
        "54000"
    );
    let doubling = steps(
        |at| format!(", c{} AS (SELECT *, * FROM c{at})", at + 1),
        40,
    );
    let variables = steps(|at| format!(", @v{} := @v{at} + @v{at}", at + 1), 40);
    let limits = Limits {
        statement_paths: 1_000,
        statement_bytes: 64_000,
        ..Limits::default()
    };
    for (flavor, text, setting) in [
        (
            Postgres,
            format!("WITH c0 AS (SELECT 1) {doubling} SELECT 1"),
            "statement_paths",
        ),
        (
            QuestDb,
            format!("WITH c0 AS (SELECT 1) {doubling} SELECT 1"),
            "statement_paths",
        ),
        (
            QuestDb,
            format!("DECLARE @v0 := 1 {variables} SELECT 1"),
            "statement_paths",
        ),
        (
            Postgres,
            format!("SELECT 1{}", ",1".repeat(1_000)),
            "statement_bytes",
        ),
    ] {
        let error = analyze(
            &first(flavor, &text),
            fuzzing::catalog(flavor),
            &SearchPath::default(),
            &AllowSettings::default(),
            &limits,
        )
        .unwrap_err();
        assert!(
            error.state.code() == "54000" && error.message.contains(setting),
            "{error}"
        );
    }
}
