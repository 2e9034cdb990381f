//! The text that is sent.

use Flavor::{Postgres, QuestDb};

use super::*;

fn pinned_for(flavor: Flavor, text: &str, grants: &[Grant]) -> Pinned {
    let statement = first(flavor, text);
    analysis(&statement, fuzzing::catalog(flavor))
        .unwrap()
        .pin(&statement, &user(grants))
        .unwrap()
}

/// Checks pairs of lines: a statement and its pinned text, with back quotes for double quotes.
fn check(flavor: Flavor, grants: &[Grant], cases: &str) {
    let lines: Vec<_> = cases
        .lines()
        .map(|line| line.trim().replace('`', "\""))
        .collect();
    let tidy = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let got: Vec<_> = lines
        .iter()
        .step_by(2)
        .flat_map(|text| [text.clone(), tidy(pinned_for(flavor, text, grants).text())])
        .collect();
    assert!(got == lines, "{}", got.join("\n").replace('"', "`"));
}

#[test]
fn identifiers_are_quoted_and_names_have_their_schemas() {
    check(
        Postgres,
        &[(Privilege::ReadTimeseries, Pattern::all())],
        "SELECT Lower(name)n, time_bucket(1, id), `name`::state, 1::int, date'1' FROM pump p
        SELECT `pg_catalog`.`lower`(`name`)`n`, `public`.`time_bucket`(1, `id`), `name`:: `public`.`state`, 1::int, `pg_catalog`.`date` '1' FROM `public`.`pump` `p`
        SELECT coalesce(id, 1), current_date, normalize(name, nfc) FROM pump GROUP BY ROLLUP (id)
        SELECT coalesce(`id`, 1), current_date, normalize(`name`, nfc) FROM `public`.`pump` GROUP BY ROLLUP (`id`)
        CREATE TABLE new (id serial, s state DEFAULT lower('a'), UNIQUE (id))
        CREATE TABLE `public`.`new` (`id` `serial`, `s` `public`.`state` DEFAULT `pg_catalog`.`lower`('a'), UNIQUE (`id`))
        DROP TABLE IF EXISTS pump, none
        DROP TABLE IF EXISTS `public`.`pump`, `public`.`none`
        COPY pump (id) TO STDOUT
        COPY `public`.`pump` (`id`) TO STDOUT
        FETCH next FROM c
        FETCH next FROM `c`",
    );
}

#[test]
fn a_table_that_is_read_in_part_becomes_its_checked_columns() {
    check(
        Postgres,
        &[],
        "SELECT name FROM ONLY pump, flow f WHERE f.* IS NULL
        SELECT `name` FROM (SELECT `name` FROM ONLY `public`.`pump`) AS `pump`, `public`.`flow` `f` WHERE `f`.* IS NULL
        SELECT b FROM flow f (a, b)
        SELECT `b` FROM (SELECT NULL AS `#1.0`, `id`, NULL AS `#1.2` FROM `public`.`flow` `f` ) AS `f` (`a`, `b`)
        SELECT lab.pump.id FROM pump, lab.pump
        SELECT `#2`.`id` FROM (SELECT FROM `public`.`pump`) AS `#1`, (SELECT `id` FROM `lab`.`pump`) AS `#2`
        SELECT (SELECT rate FROM flow) FROM pump
        SELECT (SELECT `rate` FROM (SELECT `flow`.`rate` FROM `public`.`flow`) AS `flow`) FROM (SELECT FROM `public`.`pump`) AS `pump`",
    );
}

#[test]
fn names_beside_a_table_that_stays_are_tied() {
    check(
        Postgres,
        &[],
        "UPDATE pump SET name = to_json(f) FROM flow f WHERE code = rate
        UPDATE `public`.`pump` SET `name` = `pg_catalog`.`to_json`((`f`.*::pg_catalog.record)) FROM `public`.`flow` `f` WHERE `pump`.`code` = `f`.`rate`
        SELECT name, 1 n FROM pump GROUP BY id, n ORDER BY name
        SELECT `pump`.`name`, 1 `n` FROM `public`.`pump` GROUP BY `pump`.`id`, 2 ORDER BY 1
        INSERT INTO pump (id) VALUES (1) ON CONFLICT ON CONSTRAINT pump_pkey DO NOTHING
        INSERT INTO `public`.`pump` (`id`) VALUES (1) ON CONFLICT (`id`) DO NOTHING",
    );
}

#[test]
fn a_name_that_cannot_be_tied_needs_the_whole_target() {
    check_with(
        Postgres,
        &AllowSettings::default(),
        "DELETE FROM lab.note n WHERE n.to_json = '' => D:lab.note.* R:lab.note.*
        DELETE FROM lab.note WHERE to_json = '' => D:lab.note.* R:lab.note.to_json
        DELETE FROM pump WHERE 1 = (SELECT rate FROM (TABLE flow)) => D:pump.* R:flow.* R:pump.*
        DELETE FROM pump WHERE 1 = (SELECT rate FROM (SELECT rate FROM flow)) => D:pump.* R:flow.rate
        DELETE FROM pump WHERE 1 = (SELECT id FROM flow JOIN lab.pump USING (id)) => D:pump.* R:flow.id R:lab.pump.id
        INSERT INTO pump (id) VALUES (1) ON CONFLICT ON CONSTRAINT other DO NOTHING => I:pump.id R:pump.*
        SELECT n.peek FROM lab.note n => R:lab.note.peek
        SELECT n.peek, n.* FROM lab.note n => root",
    );
}

#[test]
fn questdb_cannot_take_a_cte_for_a_view_or_a_column_for_a_function() {
    check(
        QuestDb,
        &[],
        "WITH w AS (SELECT rate FROM Flow) SELECT w.rate FROM w JOIN w x ON rate
        WITH cte?0 AS (SELECT rate FROM `Flow`) SELECT w.rate FROM cte?0 w JOIN cte?0 x ON rate
        DECLARE @t := w WITH w AS (SELECT 1 a) SELECT a FROM @t
        DECLARE @t := cte?0 WITH cte?0 AS (SELECT 1 a) SELECT a FROM @t w
        SELECT reload_config FROM pump p
        SELECT `p`.`reload_config` FROM `pump` p",
    );
}

#[test]
fn one_analysis_pins_any_values_comments_and_number_of_rows() {
    let text = |rows| format!("/* é */ INSERT INTO flow (id) VALUES {rows} RETURNING  rate; ");
    let short = text("(lower('a')), (1), (lower('b'))");
    let long = text("(lower('é')), (lower('')), (2), (-3), (lower('z'))");
    let short = analysis(&first(Postgres, &short), fuzzing::catalog(Postgres)).unwrap();
    let long = long.replace("  rate", " -- c\n rate");
    let pinned = short.pin(&first(Postgres, &long), &user(&[])).unwrap();
    assert_eq!(pinned.text(), pinned_for(Postgres, &long, &[]).text());
    assert_eq!(
        pinned.text().matches("\"pg_catalog\".\"lower\"(").count(),
        3
    );
    assert!(
        pinned.text().starts_with("/* é */ INSERT")
            && pinned.text().ends_with("-- c\n \"flow\".\"rate\";")
    );
    assert!(
        short
            .pin(&first(Postgres, "TABLE pump"), &user(&[]))
            .is_err()
    );
}

#[test]
fn a_place_in_the_pinned_text_is_found_in_the_clients() {
    let text = "SELECT 'é', é.name || 'x' FROM pump é WHERE 1 = 'y'";
    let pinned = pinned_for(Postgres, text, &[]);
    let characters = |text: &str, part: &str| text[..text.find(part).unwrap()].chars().count();
    let places = [
        ("'x'", "'x'"),
        ("'y'", "'y'"),
        ("\"é\".", "é."),
        ("\"public\"", "pump"),
        ("SELECT", "SELECT"),
    ];
    let places =
        places.map(|(own, clients)| (characters(pinned.text(), own), characters(text, clients)));
    let positions = pinned.into_positions();
    assert_eq!(
        places.map(|(own, _)| positions.original(own)),
        places.map(|(_, clients)| clients)
    );
}

#[test]
fn a_text_that_would_grow_without_bound_is_refused() {
    let text = format!(
        "INSERT INTO flow (id) VALUES ((TABLE pg_settings)){}",
        ", ((TABLE pg_settings))".repeat(100)
    );
    let statement = first(Postgres, &text);
    let limits = Limits {
        statement_bytes: 4_000,
        ..Limits::default()
    };
    let analysis = analyze(
        &statement,
        fuzzing::catalog(Postgres),
        &SearchPath::default(),
        &AllowSettings::default(),
        &limits,
    );
    assert_eq!(
        analysis
            .unwrap()
            .pin(&statement, &user(&[]))
            .unwrap_err()
            .state
            .code(),
        "54000"
    );
}
