//! Generated queries get PostgreSQL's answer, or are refused as unsupported.
//!
//! PostgreSQL holds the same rows and column privileges. The manual's rule for which rows a table has
//! is a row security policy there, and is worked out from the query's text.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use proptest::test_runner::TestRunner;
use regex::Regex;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::generate::{Column, Generator, SCHEMA, TABLES};
use crate::harness::postgres::{PASSWORD, Postgres};
use crate::harness::{Gateway, Sql, code, connect, live_server, seeded};

/// Each user, and the columns that they may not read.
const USERS: [(&str, &[&str]); 2] = [("whole", &[]), ("narrow", &["counter", "volts", "flow"])];
/// TimescaleDB's functions.
const FUNCTIONS: &str = "
    CREATE FUNCTION time_bucket(interval, timestamptz) RETURNS timestamptz
        RETURN date_bin($1, $2, '2000-01-03 00:00+00');";

#[derive(Debug)]
struct Answer {
    columns: Vec<(String, Type)>,
    rows: Vec<Vec<String>>,
}

#[tokio::test]
async fn the_embedded_backend_answers_as_postgres_does() {
    if let Some(postgres) = Postgres::start() {
        compare(&Gateway::start(), &postgres).await;
    }
}

#[tokio::test]
async fn iotdb_answers_as_postgres_does() {
    if let Some(url) = live_server("PATHGATE_TEST_IOTDB")
        && let Some(postgres) = Postgres::start()
    {
        compare(&Gateway::with(&format!("backend = '{url}'")), &postgres).await;
    }
}

async fn compare(gateway: &Gateway, postgres: &Postgres) {
    let config = seeded::cases(800);
    let cases = config.cases as usize;
    let mut generator = Generator::new(TestRunner::new(config));
    let users = load(&mut generator, gateway, postgres).await;
    let (mut outcomes, mut differences) = (BTreeMap::<_, usize>::new(), Vec::new());
    for _ in 0..cases {
        let (ours, theirs, (user, hidden)) = &users[generator.pick(&[0, 0, 0, 1])];
        let zone = format!("SET TIME ZONE '{}'", generator.draw("zone"));
        let query = generator.draw("query");
        ours.run(&zone).await;
        let present = columns_with_rows(&query, hidden);
        (theirs.run(&format!("{zone}; SET test.present = '{present}'"))).await;
        let got = answer(ours, &query).await;
        let expected = answer(theirs, &without_first_and_last(&query)).await;
        let outcome = match (&got, &expected) {
            (Ok(got), Ok(expected)) => difference(got, expected, is_ordered(&query)).map_or(
                Ok(["rows", "no rows"][usize::from(got.rows.is_empty())]),
                Err,
            ),
            (Err(got), Err(expected)) if got == "42501" && expected == got => Ok("denied"),
            (Err(got), Err(expected)) if got == expected => Ok("invalid"),
            // Arithmetic on integers has 28 digits.
            (Ok(_), Err(expected)) if expected == "22003" => Ok("wider"),
            (Err(got), Ok(_)) if got == "0A000" => Ok("unsupported"),
            _ => Err(format!("{:?} for {:?}", got.err(), expected.err())),
        };
        match outcome {
            Ok(outcome) => *outcomes.entry(outcome).or_default() += 1,
            Err(difference) => differences.push(format!("{user}> {zone}; {query}\n  {difference}")),
        }
    }
    eprintln!("{outcomes:?}");
    differences.sort_by_key(String::len);
    let count = differences.len();
    differences.truncate(30);
    assert!(count == 0, "{count} differ:\n{}", differences.join("\n"));
    // A quarter of the queries need the feature.
    let most_unsupported = if cfg!(feature = "analytics") { 3 } else { 30 };
    assert!(outcomes.get("unsupported").unwrap_or(&0) * 100 < cases * most_unsupported);
    assert!(outcomes["rows"] * 2 > cases && outcomes["denied"] * 20 > cases);
}

/// Gives each user's connections to the gateway and to PostgreSQL.
async fn load(
    generator: &mut Generator,
    gateway: &Gateway,
    postgres: &Postgres,
) -> Vec<(Client, Client, (&'static str, &'static [&'static str]))> {
    let root = gateway.root().await;
    _ = root
        .simple_query(&format!("DELETE DATABASE {SCHEMA}"))
        .await;
    postgres.sql(&format!("CREATE SCHEMA \"{SCHEMA}\"; {FUNCTIONS}"));
    for (name, columns) in TABLES {
        let each = |text: fn(&Column) -> String, separator| {
            Vec::from_iter(columns.iter().map(text)).join(separator)
        };
        let table = format!("\"{SCHEMA}\".{name}");
        let definitions = each(|Column(name, of, _)| format!("{name} {of}"), ", ");
        let create = match name {
            // A table's series are aligned, and these are not.
            "b" => format!(
                "CREATE TIMESERIES {SCHEMA}.b.flow DOUBLE; CREATE TIMESERIES {SCHEMA}.b.level INT32;
                 CREATE TIMESERIES {SCHEMA}.b.state TEXT"
            ),
            _ => format!("CREATE TABLE {table} (time timestamptz, {definitions})"),
        };
        let names = each(|column| column.0.into(), ", ");
        let rows = generator.rows(columns);
        let insert = format!("INSERT INTO {table} (time, {names}) VALUES {rows}");
        root.run(&format!("{create}; {insert}")).await;
        let has_row = each(
            |Column(name, ..)| {
                format!("{name} IS NOT NULL AND current_setting('test.present') ~ '{name}'")
            },
            " OR ",
        );
        postgres.sql(&format!(
            "CREATE TABLE {table} (time timestamptz, {definitions}); {insert};
             ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY rows ON {table} USING ({has_row})"
        ));
    }
    let mut users = Vec::new();
    for (user, hidden) in USERS {
        postgres.sql(&format!(
            "CREATE USER {user} PASSWORD '{PASSWORD}';
             GRANT USAGE ON SCHEMA \"{SCHEMA}\" TO {user}"
        ));
        let mut patterns = Vec::from_iter(hidden.is_empty().then(|| format!("{SCHEMA}.**")));
        for (table, columns) in TABLES {
            for Column(name, ..) in columns.iter().filter(|own| !hidden.contains(&own.0)) {
                patterns.push(format!("{SCHEMA}.{table}.{name}"));
                let on = format!("ON \"{SCHEMA}\".{table} TO {user}");
                postgres.sql(&format!("GRANT SELECT (time, {name}) {on}"));
            }
        }
        let grant = format!("READ_TIMESERIES ON {}", patterns.join(", "));
        let direct = connect(postgres.port, "postgres", PASSWORD).await.unwrap();
        direct.run(&format!("SET ROLE {user}; SET jit = off")).await;
        users.push((gateway.user(user, &[&grant]).await, direct, (user, hidden)));
    }
    users
}

/// A table has a row at each time where one of these columns has a value.
fn columns_with_rows(query: &str, hidden: &[&str]) -> String {
    let words = Vec::from_iter(query.split(|c: char| !c.is_alphanumeric() && c != '('));
    let words = Vec::from_iter(words.iter().filter_map(|word| word.rsplit('(').next()));
    let of_all_rows = [" IS ", "coalesce", "count(*)", "SELECT * FROM \""];
    let sees_all = of_all_rows.iter().any(|part| query.contains(part));
    let mut present = Vec::new();
    for (_, columns) in TABLES {
        let names = columns.iter().map(|column| column.0);
        let named = Vec::from_iter(names.clone().filter(|name| words.contains(name)));
        match sees_all || named.is_empty() {
            true => present.extend(names.filter(|name| !hidden.contains(name))),
            false => present.extend(named),
        }
    }
    present.join(" ")
}

/// Writes TimescaleDB's `first` and `last` with an ordered `array_agg`.
fn without_first_and_last(query: &str) -> String {
    static CALL: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\b(first|last)\((\w+), time\)( AS \w+)?").unwrap());
    let written = CALL.replace_all(query, |call: &regex::Captures<'_>| {
        let order = if &call[1] == "last" { "DESC" } else { "" };
        let alias = call.get(3).map(|own| own.as_str().into());
        let alias = alias.unwrap_or(format!(" AS {}", &call[1]));
        format!("(array_agg({} ORDER BY time {order}))[1]{alias}", &call[2])
    });
    written.into()
}

/// Whether it has an `ORDER BY` outside all parentheses.
fn is_ordered(query: &str) -> bool {
    query.match_indices("ORDER BY").any(|(place, _)| {
        let before = &query[..place];
        before.matches('(').count() == before.matches(')').count()
    })
}

/// Describes a query and runs it. An error is its SQLSTATE.
async fn answer(client: &Client, query: &str) -> Result<Answer, String> {
    let outcome = async {
        Ok((
            client.simple_query(query).await?,
            client.prepare(query).await?,
        ))
    };
    let (messages, statement) = outcome.await.map_err(|error| code::<()>(Err(error)))?;
    let columns = statement.columns().iter();
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(
            (0..row.len())
                .map(|at| row.get(at).unwrap_or("null").into())
                .collect(),
        ),
        _ => None,
    });
    Ok(Answer {
        columns: columns
            .map(|own| (own.name().into(), own.type_().clone()))
            .collect(),
        rows: rows.collect(),
    })
}

/// The manual lists the expressions whose columns have other names than PostgreSQL's.
fn has_own_name(name: &str, expected: &str) -> bool {
    name == "cast" || name == "?column?" || expected == "?column?"
}

fn difference(got: &Answer, expected: &Answer, is_ordered: bool) -> Option<String> {
    let numbers = [
        Type::INT4,
        Type::INT8,
        Type::NUMERIC,
        Type::FLOAT4,
        Type::FLOAT8,
    ];
    // A number that is worked out may be a `float8`.
    let fits =
        |((name, of), (expected_name, expected_type)): (&(String, Type), &(String, Type))| {
            (name == expected_name || has_own_name(name, expected_name))
                && (of == expected_type || *of == Type::FLOAT8 && numbers.contains(expected_type))
        };
    if got.columns.len() != expected.columns.len()
        || !got.columns.iter().zip(&expected.columns).all(fits)
    {
        return Some(format!("{:?} for {:?}", got.columns, expected.columns));
    }
    let types = &expected.columns;
    let [got, expected] = [got, expected].map(|answer| {
        let row = |row: &Vec<String>| {
            let cells = row.iter().zip(types);
            Vec::from_iter(cells.map(|(cell, (_, of))| match cell.parse::<f64>() {
                Ok(number) if numbers.contains(of) => (String::new(), number + 0.0),
                _ => (cell.clone(), 0.0),
            }))
        };
        let mut rows: Vec<_> = answer.rows.iter().map(row).collect();
        if !is_ordered {
            rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
        }
        rows
    });
    // The gateway works out in `float8` what PostgreSQL does in `real`.
    let has_real = types.iter().any(|(_, of)| *of == Type::FLOAT4);
    let tolerance = if has_real { 1e-6 } else { 1e-12 };
    let is_close = |(a, b): (&(String, f64), &(String, f64))| {
        a.0 == b.0 && (a.1 - b.1).abs() <= (tolerance * b.1.abs()).max(1e-5)
    };
    let mut pairs = got.iter().zip(&expected);
    match pairs.find(|(got, expected)| !got.iter().zip(*expected).all(is_close)) {
        None if got.len() == expected.len() => None,
        first => Some(format!(
            "{} rows for {}: {first:?}",
            got.len(),
            expected.len()
        )),
    }
}
