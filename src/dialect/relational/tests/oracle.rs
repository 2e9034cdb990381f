//! A real PostgreSQL as the judge: a database of its own, and a role that is given grants as column
//! privileges.
//!
//! The tests that use it run where `PATHGATE_TEST_POSTGRES` is a superuser's URL. `PROPTEST_CASES`
//! and `PROPTEST_RNG_SEED` apply to them.

use std::io::Write;

use proptest::test_runner::RngSeed;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, Error, NoTls, SimpleQueryMessage};

use super::generate::{Generator, TABLES};
use super::{Catalog, Flavor, Grant, TextRow};
use crate::authority::Privilege;
use crate::authority::Privilege::{DeleteTimeseries, InsertTimeseries, ReadTimeseries};
use crate::path::Pattern;

pub struct Oracle {
    pub client: Client,
    pub catalog: Catalog,
    pub role: String,
}

/// Runs `test` on new [`TABLES`], with or without their primary keys, and fails if it finds faults.
pub async fn judge<F>(name: &str, with_keys: bool, test: impl FnOnce(Oracle) -> F)
where
    F: Future<Output = Vec<String>> + Send + 'static,
{
    let Ok(url) = std::env::var("PATHGATE_TEST_POSTGRES") else {
        return report(format_args!(
            "skipped: the {name} test needs PATHGATE_TEST_POSTGRES"
        ));
    };
    let mut config: Config = url.parse().unwrap();
    let role = format!("pathgate_{name}_{}", std::process::id());
    let admin = connect(&config).await;
    admin
        .batch_execute(&format!("CREATE DATABASE {role}"))
        .await
        .unwrap();
    admin
        .batch_execute(&format!("CREATE ROLE {role}"))
        .await
        .unwrap();
    let client = connect(config.dbname(&role)).await;
    client.batch_execute(&definitions(with_keys)).await.unwrap();
    let catalog = catalog(&client).await;
    let outcome = tokio::spawn(test(Oracle {
        client,
        catalog,
        role: role.clone(),
    }))
    .await;
    admin
        .batch_execute(&format!("DROP DATABASE {role} WITH (FORCE)"))
        .await
        .unwrap();
    admin
        .batch_execute(&format!("DROP ROLE {role}"))
        .await
        .unwrap();
    let faults = outcome.unwrap();
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

/// How many cases to run, and a source of random numbers.
pub fn seeded(cases: u32) -> (u32, Generator) {
    let settings = crate::seeded::cases(cases);
    (
        settings.cases,
        Generator::new(if let RngSeed::Fixed(seed) = settings.rng_seed {
            seed
        } else {
            0
        }),
    )
}

/// Prints past the test harness, which keeps `eprintln!` to itself.
pub fn report(text: std::fmt::Arguments) {
    writeln!(std::io::stderr(), "{text}").unwrap();
}

pub fn path(schema: &str, table: &str, column: &str) -> Pattern {
    format!("root.{schema}.{table}.{column}").parse().unwrap()
}

pub fn holds(grants: &[Grant], (privilege, asked): &Grant) -> bool {
    grants
        .iter()
        .any(|(own, pattern)| own == privilege && pattern.covers(asked).unwrap())
}

pub fn is_refusal<T>(outcome: &Result<T, Error>) -> bool {
    outcome
        .as_ref()
        .is_err_and(|error| error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE))
}

impl Oracle {
    pub async fn read_catalog(&mut self) {
        self.catalog = catalog(&self.client).await;
    }

    /// Statements that make the session the role, with these grants as its privileges.
    pub fn as_role(&self, grants: &[Grant]) -> String {
        let mirrors: [(&str, &[Privilege]); 3] = [
            ("SELECT", &[ReadTimeseries]),
            ("INSERT", &[InsertTimeseries]),
            ("UPDATE", &[InsertTimeseries, DeleteTimeseries]),
        ];
        let mut text = String::new();
        for (schema, table, columns) in TABLES {
            let held = |privileges: &[Privilege], column| {
                privileges
                    .iter()
                    .all(|privilege| holds(grants, &(*privilege, path(schema, table, column))))
            };
            let mut list: Vec<_> = held(&[DeleteTimeseries], "*")
                .then(|| "DELETE".to_owned())
                .into_iter()
                .collect();
            for (name, privileges) in mirrors {
                let granted = columns.iter().filter(|column| held(privileges, column));
                match held(privileges, "*") {
                    true => list.push(name.into()),
                    false => list.extend(granted.map(|column| format!("{name} (\"{column}\")"))),
                }
            }
            if !list.is_empty() {
                text += &format!(
                    "GRANT {} ON {schema}.{table} TO {};",
                    list.join(", "),
                    self.role
                );
            }
        }
        format!("{text} SET ROLE {};", self.role)
    }

    /// Plans the statement, which is when PostgreSQL checks privileges. It is not run. Gives each
    /// node with its table and costs, and the kinds of its conditions: how those spell their
    /// columns depends on the aliases.
    pub async fn plan(&self, statement: &str) -> Result<Vec<String>, Error> {
        let outline = |line: String| match line.split_once("  (cost=") {
            Some((node, costs)) => {
                let (kind, on) = node.split_once(" on ").unwrap_or((node, ""));
                format!("{kind} {} {costs}", on.split(' ').next().unwrap())
            }
            None => line.split(':').next().unwrap().into(),
        };
        let lines = rows(&self.client, &format!("EXPLAIN {statement}")).await?;
        Ok(lines.into_iter().flatten().flatten().map(outline).collect())
    }

    /// The name and type of each column of its result, and the table's column that it comes from.
    pub async fn columns(&self, statement: &str) -> Result<String, Error> {
        let prepared = self.client.prepare(statement).await?;
        let columns = prepared.columns().iter();
        let origin = |own: &tokio_postgres::Column| own.table_oid().zip(own.column_id());
        Ok(columns
            .map(|own| format!("{} {} {:?}; ", own.name(), own.type_(), origin(own)))
            .collect())
    }

    pub async fn allows(&self, grants: &[Grant], statement: &str) -> bool {
        let outcome = self
            .rolled_back(&format!("{} EXPLAIN {statement}", self.as_role(grants)))
            .await;
        assert!(
            outcome.is_ok() || is_refusal(&outcome),
            "{statement}: {outcome:?}"
        );
        outcome.is_ok()
    }

    pub async fn rolled_back(&self, text: &str) -> Result<Vec<TextRow>, Error> {
        let outcome = rows(&self.client, &format!("BEGIN; {text}")).await;
        self.client.batch_execute("ROLLBACK").await.unwrap();
        outcome
    }
}

fn definitions(with_keys: bool) -> String {
    let mut text =
        "SET jit = off; CREATE SCHEMA other; GRANT USAGE ON SCHEMA other, public TO PUBLIC;"
            .to_owned();
    for (schema, table, columns) in TABLES {
        let list = columns.join("\" int, \"");
        let key = if with_keys {
            format!(", PRIMARY KEY ({})", columns[0])
        } else {
            String::new()
        };
        // A dropped column must not count as a position.
        text += &format!(
            "CREATE TABLE {schema}.{table} (gone int, \"{list}\" int{key}) WITH (autovacuum_enabled = off);"
        );
        text += &format!("ALTER TABLE {schema}.{table} DROP gone;");
        let values: Vec<_> = (0..columns.len())
            .map(|at| format!("(n * {at} + n + {at}) % 5"))
            .collect();
        text += &format!(
            "INSERT INTO {schema}.{table} SELECT {} FROM generate_series(1, 3) n;",
            values.join(", ")
        );
    }
    text
}

async fn catalog(client: &Client) -> Catalog {
    let mut results = Vec::new();
    for query in Catalog::queries(Flavor::Postgres) {
        results.push(rows(client, query).await.unwrap());
    }
    Catalog::new(Flavor::Postgres, &results).unwrap()
}

async fn connect(config: &Config) -> Client {
    let (client, connection) = config.connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn rows(client: &Client, query: &str) -> Result<Vec<TextRow>, Error> {
    let rows = client
        .simple_query(query)
        .await?
        .into_iter()
        .filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len())
                    .map(|at| row.get(at).map(Into::into))
                    .collect(),
            ),
            _ => None,
        });
    Ok(rows.collect())
}
