//! Generated queries: the gateway answers as IoTDB answers the original text, and so does the
//! embedded backend.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use tokio_postgres::Client;

use super::direct::Direct;
use super::{Table, connect, epoch_client, table};
use crate::harness::{Gateway, Sql, seeded};

const DATABASE: &str = "root.pathgate_generated";
const COLUMNS: &str = "i INT32, l INT64, f FLOAT, d DOUBLE, b BOOLEAN, t TEXT";

type Text = BoxedStrategy<String>;

fn one_of(choices: &'static [&'static str]) -> Text {
    select(choices).prop_map(String::from).boxed()
}

/// Fills each `{}` of `template` from `parts`.
fn fill(template: &'static str, parts: impl Into<Vec<Text>>) -> Text {
    let join = move |parts: Vec<String>| {
        parts.iter().fold(template.into(), |text: String, part| {
            text.replacen("{}", part, 1)
        })
    };
    parts.into().prop_map(join).boxed()
}

fn maybe(text: Text) -> Text {
    prop_oneof![3 => Just(String::new()), 2 => text].boxed()
}

fn list(item: Text) -> Text {
    prop::collection::vec(item, 1..4)
        .prop_map(|items| items.join(", "))
        .boxed()
}

fn series() -> Text {
    one_of(&["i", "l", "f", "d"])
}

fn constant() -> Text {
    one_of(&["0", "1", "3", "(-2)", "7", "2.5", "(-0.25)", "1e1"])
}

fn time() -> Text {
    (0..70).prop_map(|time: i32| time.to_string()).boxed()
}

fn comparison() -> Text {
    one_of(&["=", "!=", "<>", "<", "<=", ">", ">="])
}

fn number() -> Text {
    let operator = || one_of(&["+", "-", "*", "/", "%"]);
    let deeper = move |inner: Text| {
        prop_oneof![
            fill(
                "{} {} {}",
                [
                    inner.clone(),
                    operator(),
                    prop_oneof![series(), constant()].boxed()
                ]
            ),
            fill(
                "{} {} ({})",
                [
                    prop_oneof![series(), one_of(&["2", "0.5"])].boxed(),
                    operator(),
                    inner.clone()
                ]
            ),
            fill("(-({}))", [inner]),
        ]
    };
    series().prop_recursive(3, 6, 2, deeper).boxed()
}

/// With `misread`, it also has the forms that IoTDB gets wrong when they are sent as written.
fn condition(misread: bool) -> Text {
    let not = || one_of(&["", "NOT"]);
    let plain = prop_oneof![
        3 => fill("{} {} {}", [number(), comparison(), prop_oneof![constant(), series()].boxed()]),
        1 => fill("{} {} {}", [constant(), comparison(), series()]),
        1 => fill("({} {} BETWEEN {} AND {})", [series(), not(), one_of(&["-2", "0.5", "1"]), one_of(&["1", "2.5", "7"])]),
        1 => fill("{} {} IN (1, 3, -2)", [series(), not()]),
        1 => fill("{} IS {} NULL", [one_of(&["i", "d", "b", "t"]), not()]),
        1 => fill("t {}", [one_of(&["LIKE 'p%'", "LIKE '_e%'", "REGEXP '^[a-f].*'", "= 'it''s'", "> \"eel\"", "IN ('pike', '')"])]),
        1 => one_of(&["b = true", "b != true", "b = false"]),
        4 => fill("time {} {}", [comparison(), time()]),
        1 => fill("(time BETWEEN {} AND {})", [one_of(&["0", "12", "30"]), one_of(&["30", "47", "99"])]),
    ];
    let tricky = prop_oneof![
        fill("{} {} time", [time(), comparison()]),
        one_of(&["t NOT LIKE 'p%'", "t NOT REGEXP '.*e'"]),
    ];
    let leaf = if misread {
        prop_oneof![2 => plain, 1 => tricky].boxed()
    } else {
        plain.boxed()
    };
    let deeper = move |inner: Text| {
        let joined = fill(
            "{} {} {}",
            [
                inner.clone(),
                one_of(&["AND", "OR", "&&", "||"]),
                inner.clone(),
            ],
        );
        let enclosed = fill(
            if misread { "NOT ({})" } else { "({})" },
            [prop_oneof![joined.clone(), inner].boxed()],
        );
        prop_oneof![joined, enclosed]
    };
    leaf.prop_recursive(3, 6, 2, deeper).boxed()
}

fn aggregate() -> Text {
    let numeric = one_of(&["sum", "avg", "extreme", "max_value", "MIN_VALUE"]);
    let general = one_of(&["count", "first_value", "last_value", "min_time", "max_time"]);
    prop_oneof![
        3 => fill("{}({})", [numeric, series()]),
        3 => fill("{}({})", [general, one_of(&["i", "d", "b", "t", "*"])]),
        1 => fill("sum({} + 1) / count({})", [series(), series()]),
    ]
    .boxed()
}

fn windows() -> Text {
    let sizes = || one_of(&["7ms", "20ms", "10ms, 15ms", "20ms, 10ms"]);
    let ends = || {
        [
            one_of(&["0", "3", "10"]),
            one_of(&["41", "60", "90"]),
            sizes(),
        ]
    };
    prop_oneof![
        fill("GROUP BY ([{}, {}), {})", ends()),
        fill("GROUP BY (({}, {}], {})", ends())
    ]
    .boxed()
}

fn query(misread: bool) -> Text {
    let from = || {
        one_of(&[
            "FROM @.d1",
            "FROM @.d2",
            "FROM @.d3",
            "FROM @.d2, @.d1",
            "FROM @.d*",
        ])
    };
    let filter = || maybe(fill("WHERE {}", [condition(misread)]));
    let page = || maybe(one_of(&["LIMIT 3", "LIMIT 4 OFFSET 2", "OFFSET 5"]));
    let order = || maybe(one_of(&["ORDER BY TIME DESC", "ORDER BY TIME"]));
    let align = || maybe(one_of(&["ALIGN BY DEVICE"]));
    let item = prop_oneof![
        4 => one_of(&["i", "l", "f", "d", "b", "t", "*", "`i`"]),
        3 => number(),
        1 => fill("{} {} {}", [series(), comparison(), constant()]),
    ];
    let special = prop_oneof![
        fill(
            "{}({})",
            [one_of(&["abs", "sin", "round", "diff"]), number()]
        ),
        fill(
            "CASE WHEN {} > {} THEN {} ELSE {} END",
            [series(), constant(), series(), constant()]
        ),
        fill(
            "CAST({} AS {})",
            [series(), one_of(&["INT64", "TEXT", "BOOLEAN"])]
        ),
        one_of(&[
            "SUBSTRING(t FROM 2 FOR 2)",
            "replace(t, 'e', '''')",
            "top_k(d, 'k'='2')"
        ]),
    ];
    // IoTDB 1.2 returns too many rows for a limit on windows that overlap.
    let is_sound = |sql: &String| !(sql.contains("20ms, 10ms") && sql.contains("LIMIT"));
    let having = maybe(fill("HAVING count({}) {} 2", [series(), comparison()]));
    let filling = one_of(&["FILL(PREVIOUS)", "FILL(LINEAR)", "FILL(-1)", "FILL('x')"]);
    let grouping = one_of(&[
        "LEVEL = 1",
        "SESSION(3ms)",
        "VARIATION(i, 4)",
        "COUNT(d, 3)",
        "CONDITION(i > 0, KEEP >= 2)",
    ]);
    let last = one_of(&["", "WHERE time > 55", "WHERE time >= 20"]);
    prop_oneof![
        6 => fill("SELECT {} {} {} {} {} {}", [list(item.boxed()), from(), filter(), order(), page(), align()]),
        3 => fill("SELECT {} {} {} {}", [list(aggregate()), from(), filter(), align()]),
        4 => fill("SELECT {} {} {} {} {} {} {} {}", [list(aggregate()), from(), filter(), windows(), having, order(), page(), align()]),
        1 => fill("SELECT LAST {} {} {} ORDER BY TIMESERIES", [one_of(&["*", "i, t", "f"]), from(), last]),
        1 => fill("SELECT {} {} {}", [list(special.boxed()), from(), filter()]),
        1 => fill("SELECT {} {} {} {}", [list(series()), from(), filter(), filling]),
        1 => fill("SELECT count({}) FROM @.d1 GROUP BY {}", [series(), grouping]),
    ]
    .prop_filter("a fault of IoTDB", is_sound)
    .prop_map(|sql| sql.replace('@', DATABASE))
    .boxed()
}

/// Three devices, of which the second is aligned. Numbers are multiples of 1/4, so sums are exact
/// in any order.
async fn load(client: &Client) {
    client
        .run(&format!(
            "CREATE ALIGNED TIMESERIES {DATABASE}.d2({COLUMNS})"
        ))
        .await;
    for device in 1..=3_i32 {
        for column in COLUMNS.split(", ").filter(|_| device != 2) {
            client
                .run(&format!("CREATE TIMESERIES {DATABASE}.d{device}.{column}"))
                .await;
        }
        let row = |time: i32| {
            let number = |salt: i32| (time * salt + device * 5) % 19 - 7;
            let text =
                ["'pike'", "'perch'", "'eel'", "'it''s'", "''"][(time * device % 5) as usize];
            let [f, d] = [11, 13].map(|salt| f64::from(number(salt)) / 4.0);
            let cells = format!(
                "{} {} {f} {d} {} {text}",
                number(3),
                number(7),
                number(5) > 0
            );
            let cell = |(at, cell)| {
                if (time + at * device) % (at + 3) == 0 {
                    "null"
                } else {
                    cell
                }
            };
            format!(
                "({time}, {})",
                (0..)
                    .zip(cells.split(' '))
                    .map(cell)
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        };
        let values: Vec<_> = (1..64)
            .filter(|time| time * (device + 2) % 7 < 4)
            .map(row)
            .collect();
        client
            .run(&format!(
                "INSERT INTO {DATABASE}.d{device}(time, i, l, f, d, b, t) VALUES {}",
                values.join(", ")
            ))
            .await;
    }
}

/// IoTDB gives the columns of a wildcard in no set order.
fn by_column_name(table: &Table) -> Table {
    let mut order: Vec<usize> = (0..table.columns.len()).collect();
    order.sort_by_key(|at| &table.columns[*at]);
    let columns = order.iter().map(|at| table.columns[*at].clone()).collect();
    Table {
        columns,
        rows: table
            .rows
            .iter()
            .map(|row| order.iter().map(|at| row[*at].clone()).collect())
            .collect(),
    }
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` ask for more or other queries.
fn queries(misread: bool) -> Vec<String> {
    let config = seeded::cases(256);
    let cases = config.cases;
    let mut runner = TestRunner::new(config);
    let query = query(misread);
    (0..cases)
        .map(|_| query.new_tree(&mut runner).unwrap().current())
        .collect()
}

/// The rows, or the error's text. `None` for a query outside the embedded backend's subset.
async fn answer(client: &Client, sql: &str) -> Option<Result<Table, String>> {
    match table(client, sql).await {
        Err(error) if error.as_db_error().unwrap().message().contains("embedded") => None,
        outcome => Some(
            outcome
                .map(|table| by_column_name(&table))
                .map_err(|error| format!("{error:?}")),
        ),
    }
}

/// IoTDB 2.0 loses rows where `OR` joins a time and a value that is null, and will not compare an
/// integer series with a fraction. The embedded backend is not held to those answers.
fn meets_fault_of_2_0(sql: &str, answer: &Option<Result<Table, String>>) -> bool {
    let filter = sql.split_once("WHERE").map_or("", |(_, filter)| filter);
    filter.contains("time")
        && [" OR ", "||", "NOT ("]
            .iter()
            .any(|word| filter.contains(word))
        || matches!(answer, Some(Err(message)) if message.contains("cannot be cast to"))
}

#[tokio::test]
async fn both_backends_answer_as_iotdb_does() {
    let Some(mut direct) = Direct::with_database(DATABASE) else {
        return;
    };
    let (_gateway, proxied) = connect(&direct.url, "").await;
    let embedded_gateway = Gateway::start();
    let embedded = epoch_client(&embedded_gateway).await;
    load(&proxied).await;
    load(&embedded).await;
    let mut differences = Vec::new();
    let mut equal = BTreeMap::<_, usize>::new();
    let mut compare = |pair, sql: &str, expected: &Option<_>, got: Option<_>| match (expected, got)
    {
        (Some(Ok(expected)), Some(Ok(got))) if *expected == got => {
            *equal.entry(pair).or_default() += 1
        }
        (Some(Err(_)), Some(Err(_))) | (None, _) | (_, None) => {}
        (Some(expected), Some(got)) => {
            differences.push(format!("{pair}: {sql}\n  {expected:?}\n  {got:?}"))
        }
    };
    let plain = queries(false);
    let is_1_2 = direct.is_version_1_2();
    for sql in &plain {
        let expected = Some(direct.query(sql).map(|table| by_column_name(&table)));
        compare(
            "IoTDB and the gateway",
            sql,
            &expected,
            answer(&proxied, sql).await,
        );
        if is_1_2 || !meets_fault_of_2_0(sql, &expected) {
            compare(
                "IoTDB and embedded",
                sql,
                &expected,
                answer(&embedded, sql).await,
            );
        }
    }
    for sql in &queries(true) {
        let got = answer(&proxied, sql).await;
        if is_1_2 || !meets_fault_of_2_0(sql, &got) {
            compare(
                "embedded and the gateway",
                sql,
                &answer(&embedded, sql).await,
                got,
            );
        }
    }
    eprintln!("equal results of {} queries each: {equal:?}", plain.len());
    assert!(
        differences.is_empty(),
        "{} differences:\n{}",
        differences.len(),
        differences.join("\n")
    );
    assert_eq!(
        equal
            .values()
            .filter(|count| **count > plain.len() / 2)
            .count(),
        3
    );
}
