//! Generated queries: the gateway answers as IoTDB answers the original text, and so does the embedded backend.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tokio_postgres::Client;

use super::direct::Direct;
use super::{Table, connect, epoch_client, table};
use crate::harness::{Gateway, Sql};

const DATABASE: &str = "root.pathgate_generated";
const COLUMNS: &str = "i INT32, l INT64, f FLOAT, d DOUBLE, b BOOLEAN, t TEXT";

type Text = BoxedStrategy<String>;

fn one_of(choices: &'static [&'static str]) -> Text {
    select(choices).prop_map(String::from).boxed()
}

/// Fills each `{}` of `template` from `parts`.
fn fill(template: &'static str, parts: impl Into<Vec<Text>>) -> Text {
    let join = move |parts: Vec<String>| {
        parts.iter().fold(template.into(), |text: String, part| text.replacen("{}", part, 1))
    };
    parts.into().prop_map(join).boxed()
}

fn maybe(text: Text) -> Text {
    prop_oneof![3 => Just(String::new()), 2 => text].boxed()
}

fn list(item: Text) -> Text {
    prop::collection::vec(item, 1..4).prop_map(|items| items.join(", ")).boxed()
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
            fill("{} {} {}", [inner.clone(), operator(), prop_oneof![series(), constant()].boxed()]),
            fill(
                "{} {} ({})",
                [prop_oneof![series(), one_of(&["2", "0.5"])].boxed(), operator(), inner.clone()]
            ),
            fill("(-({}))", [inner]),
        ]
    };
    series().prop_recursive(3, 6, 2, deeper).boxed()
}

/// Left out: `NOT` around `AND`, `OR` or a time, and a constant before `time`, all of which IoTDB 1.2 misreads.
fn condition() -> Text {
    let not = || one_of(&["", "NOT"]);
    let about_values = prop_oneof![
        3 => fill("{} {} {}", [number(), comparison(), prop_oneof![constant(), series()].boxed()]),
        1 => fill("{} {} {}", [constant(), comparison(), series()]),
        1 => fill("({} {} BETWEEN {} AND {})", [series(), not(), constant(), constant()]),
        1 => fill("{} {} IN (1, 3, -2)", [series(), not()]),
        1 => fill("{} IS {} NULL", [one_of(&["i", "d", "b", "t"]), not()]),
        1 => fill("t {}", [one_of(&["LIKE 'p%'", "LIKE '_e%'", "REGEXP '^[a-f].*'", "= 'it''s'", "> \"eel\"", "IN ('pike', '')"])]),
        1 => one_of(&["b = true", "b != true", "b = false"]),
    ];
    let leaf = prop_oneof![
        6 => about_values.clone(),
        1 => fill("NOT ({})", [about_values.boxed()]),
        3 => fill("time {} {}", [comparison(), time()]),
        1 => fill("(time BETWEEN {} AND {})", [time(), time()]),
    ];
    let deeper = |inner: Text| {
        let joined = fill("{} {} {}", [inner.clone(), one_of(&["AND", "OR", "&&", "||"]), inner]);
        prop_oneof![joined.clone(), fill("({})", [joined])]
    };
    leaf.prop_recursive(2, 4, 2, deeper).boxed()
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
    let ends = || [one_of(&["0", "3", "10"]), one_of(&["41", "60", "90"]), sizes()];
    prop_oneof![fill("GROUP BY ([{}, {}), {})", ends()), fill("GROUP BY (({}, {}], {})", ends())].boxed()
}

fn query() -> Text {
    let from = || one_of(&["FROM @.d1", "FROM @.d2", "FROM @.d3", "FROM @.d2, @.d1", "FROM @.d*"]);
    let filter = || maybe(fill("WHERE {}", [condition()]));
    let page = || maybe(one_of(&["LIMIT 3", "LIMIT 4 OFFSET 2", "OFFSET 5"]));
    let order = || maybe(one_of(&["ORDER BY TIME DESC", "ORDER BY TIME"]));
    let align = || maybe(one_of(&["ALIGN BY DEVICE"]));
    let item = prop_oneof![
        4 => one_of(&["i", "l", "f", "d", "b", "t", "*", "`i`"]),
        3 => number(),
        1 => fill("{} {} {}", [series(), comparison(), constant()]),
    ];
    let special = prop_oneof![
        fill("{}({})", [one_of(&["abs", "sin", "round", "diff"]), number()]),
        fill("CASE WHEN {} > {} THEN {} ELSE {} END", [series(), constant(), series(), constant()]),
        fill("CAST({} AS {})", [series(), one_of(&["INT64", "TEXT", "BOOLEAN"])]),
        one_of(&["SUBSTRING(t FROM 2 FOR 2)", "replace(t, 'e', '''')", "top_k(d, 'k'='2')"]),
    ];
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
    .prop_map(|sql| sql.replace('@', DATABASE))
    .boxed()
}

/// Three devices, of which the second is aligned. Numbers are multiples of 1/4, so sums are exact in any order.
async fn load(client: &Client) {
    client.run(&format!("CREATE ALIGNED TIMESERIES {DATABASE}.d2({COLUMNS})")).await;
    for device in 1..=3_i32 {
        for column in COLUMNS.split(", ").filter(|_| device != 2) {
            client.run(&format!("CREATE TIMESERIES {DATABASE}.d{device}.{column}")).await;
        }
        let row = |time: i32| {
            let number = |salt: i32| (time * salt + device * 5) % 19 - 7;
            let text = ["'pike'", "'perch'", "'eel'", "'it''s'", "''"][(time * device % 5) as usize];
            let [f, d] = [11, 13].map(|salt| f64::from(number(salt)) / 4.0);
            let cells = format!("{} {} {f} {d} {} {text}", number(3), number(7), number(5) > 0);
            let cell = |(at, cell)| if (time + at * device) % (at + 3) == 0 { "null" } else { cell };
            format!("({time}, {})", (0..).zip(cells.split(' ')).map(cell).collect::<Vec<_>>().join(", "))
        };
        let values: Vec<_> = (1..64).filter(|time| time * (device + 2) % 7 < 4).map(row).collect();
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
        rows: table.rows.iter().map(|row| order.iter().map(|at| row[*at].clone()).collect()).collect(),
    }
}

#[tokio::test]
async fn both_backends_answer_as_iotdb_does() {
    let Some(mut direct) = Direct::with_database(DATABASE) else { return };
    let (_gateway, proxied) = connect(&direct.url, "").await;
    let embedded_gateway = Gateway::start();
    let embedded = epoch_client(&embedded_gateway).await;
    load(&proxied).await;
    load(&embedded).await;
    // `PROPTEST_CASES` and `PROPTEST_RNG_SEED` ask for more or other queries.
    let mut config = Config::default();
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(5667);
    }
    let (cases, mut runner, query) = (config.cases, TestRunner::new(config), query());
    let (mut differences, mut compared) = (Vec::new(), [0, 0]);
    for _ in 0..cases {
        let sql = query.new_tree(&mut runner).unwrap().current();
        let expected = direct.query(&sql).map(|table| by_column_name(&table));
        for (number, (name, client)) in
            [("gateway", &proxied), ("embedded", &embedded)].into_iter().enumerate()
        {
            match (&expected, table(client, &sql).await.map(|table| by_column_name(&table))) {
                (Ok(expected), Ok(got)) if *expected == got => compared[number] += 1,
                (Err(_), Err(_)) => {}
                (_, Err(error)) if name == "embedded" && error.code().unwrap().code() == "0A000" => {}
                (_, got) => differences.push(format!("{name}: {sql}\n  IoTDB {expected:?}\n  got   {got:?}")),
            }
        }
    }
    eprintln!("of {cases} queries, equal results by the gateway and by the embedded backend: {compared:?}");
    assert!(differences.is_empty(), "{} differences:\n{}", differences.len(), differences.join("\n"));
    assert!(compared.iter().all(|count| *count > cases / 2), "{compared:?}");
}
