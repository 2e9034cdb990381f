//! The embedded backend from SQL to rows, by topic.

mod access;
mod aggregate;
mod cost;
mod format;
mod model;
mod query;
mod schema;
mod streaming;
mod write;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use tempfile::TempDir;

use super::*;
use crate::authority::Needs;
use crate::dialect::iotdb;
use crate::limits::Limits;
use crate::value::{Literal, Value};

/// The value of `now()`, in milliseconds.
const NOW: i64 = 1_700_000_000_000;

/// A backend whose statements run on the calling thread.
struct Db {
    backend: Embedded,
    context: Context,
    folder: TempDir,
}

/// A user who meets every need.
struct Root;

impl Authorizer for Root {
    fn allows(&self, _: &Needs) -> bool {
        true
    }

    fn require(&self, _: &Needs, _: usize) -> Result<()> {
        Ok(())
    }
}

impl Db {
    fn new(statements: &[&str]) -> Self {
        let db = Self::open(TempDir::new().unwrap());
        statements.iter().for_each(|sql| db.run(sql));
        db
    }

    fn open(folder: TempDir) -> Self {
        let context = Context {
            zone: TimeZone::UTC,
            now: Timestamp::from_millisecond(NOW).unwrap(),
        };
        Self {
            backend: Embedded::open(folder.path()).unwrap(),
            context,
            folder,
        }
    }

    fn reopen(self) -> Self {
        drop(self.backend);
        Self::open(self.folder)
    }

    #[track_caller]
    fn run(&self, sql: &str) {
        self.rows(sql);
    }

    /// Each row as its cells with a space between them.
    #[track_caller]
    fn rows(&self, sql: &str) -> Vec<String> {
        match self.table(&permit(sql)) {
            Ok((_, rows)) => rows,
            Err(error) => panic!("{sql:.300}: {error}"),
        }
    }

    #[track_caller]
    fn columns(&self, sql: &str) -> Vec<String> {
        self.table(&permit(sql))
            .unwrap()
            .0
            .fields
            .into_iter()
            .map(|field| field.name)
            .collect()
    }

    /// Asserts that `sql` fails with the SQLSTATE `code`, and that the error holds `words`.
    #[track_caller]
    fn refuses(&self, sql: &str, code: &str, words: &str) {
        let Err(error) = self.table(&permit(sql)) else {
            panic!("{sql:.300} succeeded")
        };
        assert!(
            error.state.code() == code && error.to_string().contains(words),
            "{sql:.300}: {error:?}"
        );
    }

    fn table(&self, permit: &Permit<Analyzed>) -> Result<(Header, Vec<String>)> {
        let storage = &self.backend.storage;
        let clock = self.context.clock(PRECISION);
        let answer = match &**permit.statement() {
            query if query.is_query() => Some(answer(storage.snapshot()?, query, &clock)?),
            _ => {
                let copy = Permit::for_test(permit.statement().clone());
                let mut change = PendingChange::prepare(storage, copy, &clock)?;
                loop {
                    if let ChangeProgress::Done(answer) = change.apply(storage, &Root, &clock)? {
                        break answer;
                    }
                }
            }
        };
        let Some(LazyResult { header, rows }) = answer else {
            return Ok(Default::default());
        };
        let mut block = crate::value::Block::new(&header);
        for row in rows {
            block.push(row?)?;
        }
        let line = |row| {
            block
                .row(row)
                .map(|value| cell(&value))
                .collect::<Vec<_>>()
                .join(" ")
        };
        Ok((header, (0..block.rows).map(line).collect()))
    }
}

fn cell(value: &Value<'_>) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Boolean(value) => value.to_string(),
        Value::Int32(value) => value.to_string(),
        Value::Int64(value) => value.to_string(),
        Value::Float(value) => format!("{value:?}"),
        Value::Double(value) => format!("{value:?}"),
        Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into(),
    }
}

#[track_caller]
fn permit(sql: &str) -> Permit<Analyzed> {
    bound(sql, &[])
}

#[track_caller]
fn bound(sql: &str, parameters: &[Literal]) -> Permit<Analyzed> {
    let limits = Limits::default();
    let statement = Analyzed::new(iotdb::parse(sql, &limits).unwrap(), &limits).unwrap();
    Permit::for_test(statement.bind(parameters).unwrap())
}

/// `INSERT` of one series, with each time as its own value.
fn ramp(device: &str, name: &str, times: impl IntoIterator<Item = i64>) -> String {
    let rows: Vec<String> = times
        .into_iter()
        .map(|time| format!("({time}, {time})"))
        .collect();
    format!(
        "INSERT INTO {device}(time, {name}) VALUES {}",
        rows.join(", ")
    )
}
