//! Draws queries from `grammar.txt`, and the rows that they run on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use jiff::Timestamp;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use regex::Regex;

pub const SCHEMA: &str = "root.pathgate_tables";
/// The two tables share no column but the time.
pub const TABLES: [(&str, &[Column]); 2] = [
    (
        "a",
        &[
            Column("counter", "bigint", "0|1|3|-7|5000000003|5000000004"),
            Column("heat", "float8", "0|1|2|2.5|-0.25|3.5|10|-2|17.75"),
            Column("mode", "text", "'auto'|'eco'|'Eco'|''|'it''s'|' 5%'|'1'"),
            Column("pressure", "real", "0|0.1|0.3|1|2.5|-0.25|10.1"),
            Column("rpm", "integer", "0|1|2|3|-2|10|12|900"),
            Column("running", "boolean", "true|false"),
            Column("volts", "float8", "0|0.1|0.3|1|2.5|230.7|-0.7"),
        ],
    ),
    (
        "b",
        &[
            Column("flow", "float8", "0|1|2.5|-0.25|10"),
            Column("level", "integer", "0|1|2|5|12|-2"),
            Column("state", "text", "'auto'|'eco'|'off'"),
        ],
    ),
];
/// A new year, a leap day, and the days on which the grammar's zones change their clocks.
const DAYS: &str =
    "2024-01-01 2024-02-29 2024-03-10 2024-03-31 2024-04-07 2024-09-08 2024-10-27 2024-11-03";
const MAX_DEPTH: usize = 7;

/// A name, a type, and the values that it takes.
pub struct Column(pub &'static str, pub &'static str, pub &'static str);

pub struct Generator {
    runner: TestRunner,
    rules: BTreeMap<&'static str, Vec<&'static str>>,
    /// What `{x=rule}` has given in the current query.
    named: BTreeMap<String, String>,
}

impl Generator {
    pub fn new(runner: TestRunner) -> Self {
        let mut rules = BTreeMap::from([("nothing", vec![""])]);
        let mut name = "";
        for line in include_str!("grammar.txt").lines() {
            match line.strip_prefix("    ") {
                Some(choice) => rules.entry(name).or_default().push(choice),
                None => name = line,
            }
        }
        Self {
            runner,
            rules,
            named: BTreeMap::new(),
        }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        let place = (0..choices.len()).new_tree(&mut self.runner).unwrap();
        choices[place.current()].clone()
    }

    /// One of the choices of a rule.
    pub fn draw(&mut self, rule: &str) -> String {
        let tables = TABLES.map(|(name, _)| (name.into(), format!("\"{SCHEMA}\".{name}")));
        self.named = tables.into();
        self.expand(rule, 0)
    }

    fn expand(&mut self, rule: &str, depth: usize) -> String {
        let mut choices = self.rules[rule].clone();
        choices.retain(|choice| depth < MAX_DEPTH || !choice.starts_with('+'));
        let choice = self.pick(&choices).trim_start_matches('+');
        static PLACEHOLDER: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"\{(?:([a-z])=)?([a-z_]+)\}").unwrap());
        let filled = PLACEHOLDER.replace_all(choice, |found: &regex::Captures<'_>| {
            let known = self.named.get(&found[2]).cloned();
            let text = known.unwrap_or_else(|| self.expand(&found[2], depth + 1));
            if let Some(name) = found.get(1) {
                self.named.insert(name.as_str().into(), text.clone());
            }
            text
        });
        filled.into()
    }

    /// The `VALUES` of a table, in which each row has a value. Many rows lie on a bucket's edge.
    pub fn rows(&mut self, columns: &[Column]) -> String {
        let mut times = BTreeSet::new();
        for day in DAYS.split(' ') {
            let midnight: Timestamp = format!("{day}T00:00:00Z").parse().unwrap();
            for _ in 0..24 {
                let half_hours = self.pick(&Vec::from_iter(-22..20));
                let rest = self.pick(&[0, 0, 0, 0, -1, 1, 45_500, 900_000]);
                times.insert(midnight.as_millisecond() + half_hours * 1_800_000 + rest);
            }
        }
        let mut rows = Vec::new();
        for time in times {
            let cells = columns.iter().map(|Column(.., values)| {
                let value = self.pick(&Vec::from_iter(values.split('|')));
                self.pick(&[value, value, value, "null"])
            });
            let cells: Vec<_> = cells.collect();
            if cells.iter().any(|cell| *cell != "null") {
                let time = Timestamp::from_millisecond(time).unwrap();
                rows.push(format!("('{time}', {})", cells.join(", ")));
            }
        }
        rows.join(", ")
    }
}
