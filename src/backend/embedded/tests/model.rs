//! Random writes and queries, against a model that keeps maps and looks at every point for every
//! answer.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use super::Db;
use crate::seeded;

const DEVICES: [&str; 2] = ["root.m.d0", "root.m.d1"];
const NAMES: [&str; 2] = ["a", "b"];
const FUNCTIONS: [&str; 10] = [
    "count",
    "sum",
    "avg",
    "min_value",
    "max_value",
    "extreme",
    "first_value",
    "last_value",
    "min_time",
    "max_time",
];

/// The points of each device's series.
type Model = [[BTreeMap<i64, i64>; 2]; 2];

/// A time, and the values of one device.
type Row = (i64, [Option<i64>; 2]);

#[derive(Clone, Debug)]
enum Change {
    Insert {
        device: usize,
        name: usize,
        first: i64,
        step: i64,
        count: i64,
    },
    Delete {
        name: usize,
        times: Condition,
    },
}

#[derive(Clone, Debug)]
enum Condition {
    /// `time`, or a series, compared with half of a number.
    Compare(Option<usize>, &'static str, i64),
    In(Option<usize>, Vec<i64>),
    Between(Option<usize>, i64, i64),
    IsNull(usize),
    Not(Box<Condition>),
    And(Box<[Condition; 2]>),
    Or(Box<[Condition; 2]>),
}

#[derive(Clone, Debug)]
struct Query {
    /// Each series, under a function if the query is aggregated.
    columns: Vec<(&'static str, usize)>,
    aggregated: bool,
    filter: Option<Condition>,
    windows: Option<Windows>,
    descending: bool,
    /// The second device is left out without `ALIGN BY DEVICE`.
    by_device: bool,
    time_first: bool,
    page: Option<(usize, usize)>,
}

#[derive(Clone, Copy, Debug)]
struct Windows {
    start: i64,
    length: i64,
    interval: i64,
    step: i64,
    left_open: bool,
}

proptest! {
    #![proptest_config(seeded::cases(48))]

    #[test]
    fn answers_are_those_of_the_model(changes in vec(change(), 1..12), queries in vec(query(), 12)) {
let db = Db::new(&[]);
let mut model = Model::default();
        for device in DEVICES {
            db.run(&format!("CREATE ALIGNED TIMESERIES {device}(a INT64, b INT64)"));
        }
        for (round, change) in (0..).zip(&changes) {
            db.run(&change.apply(&mut model, round));
        }
        for query in queries {
            prop_assert_eq!(db.rows(&query.sql()), query.answer(&model), "{}", query.sql());
        }
    }
}

fn time() -> impl Strategy<Value = i64> {
    prop_oneof![-20..20_i64, -200..2_000_i64]
}

fn change() -> impl Strategy<Value = Change> {
    // The longer runs fill several chunks.
    let insert = (
        0..2_usize,
        0..2_usize,
        time(),
        -3..4_i64,
        prop_oneof![1..5_i64, 1..1_200_i64],
    )
        .prop_map(|(device, name, first, step, count)| Change::Insert {
            device,
            name,
            first,
            step,
            count,
        });
    let delete =
        (0..2_usize, condition(false)).prop_map(|(name, times)| Change::Delete { name, times });
    prop_oneof![5 => insert, 1 => delete]
}

fn condition(series: bool) -> impl Strategy<Value = Condition> {
    let operand = move || option::of(0..2_usize).prop_map(move |name| name.filter(|_| series));
    let op = proptest::sample::select(&["=", "!=", "<", "<=", ">", ">="][..]);
    let leaf = prop_oneof![
        3 => (operand(), op, time()).prop_map(|(operand, op, twice)| Condition::Compare(operand, op, twice)),
        1 => (operand(), vec(time(), 1..6)).prop_map(|(operand, values)| Condition::In(operand, values)),
        1 => (operand(), time(), time()).prop_map(|(operand, low, high)| Condition::Between(operand, low, high)),
        1 => operand().prop_map(|name| name.map_or(Condition::Between(None, 300, 1_500), Condition::IsNull)),
    ];
    leaf.prop_recursive(3, 8, 2, |inner| {
        prop_oneof![
            inner
                .clone()
                .prop_map(|operand| Condition::Not(operand.into())),
            [inner.clone(), inner.clone()].prop_map(|operands| Condition::And(operands.into())),
            [inner.clone(), inner].prop_map(|operands| Condition::Or(operands.into())),
        ]
    })
}

fn query() -> impl Strategy<Value = Query> {
    let windows = (
        time(),
        1..900_i64,
        1..200_i64,
        option::of(5..200_i64),
        any::<bool>(),
    )
        .prop_map(|(start, length, interval, step, left_open)| Windows {
            start,
            length,
            interval,
            step: step.unwrap_or(interval),
            left_open,
        });
    let columns = vec((proptest::sample::select(&FUNCTIONS[..]), 0..2_usize), 1..4);
    let page = option::weighted(0.2, (1..50_usize, 0..50_usize));
    (
        columns,
        option::of(condition(true)),
        option::weighted(0.7, windows),
        any::<[bool; 4]>(),
        page,
    )
        .prop_map(
            |(columns, filter, windows, [aggregated, descending, by_device, time_first], page)| {
                let windows = windows.filter(|_| aggregated);
                Query {
                    columns,
                    aggregated,
                    filter,
                    windows,
                    descending,
                    by_device,
                    time_first,
                    page,
                }
            },
        )
}

impl Change {
    /// Changes `model`, and gives the statement that does the same.
    fn apply(&self, model: &mut Model, round: i64) -> String {
        match self {
            Self::Insert {
                device,
                name,
                first,
                step,
                count,
            } => {
                let points =
                    (0..*count).map(|at| (first + at * step, (at * 7 + round * 3) % 41 - 20));
                model[*device][*name].extend(points.clone());
                let rows: Vec<String> = points.map(|point| format!("{point:?}")).collect();
                format!(
                    "INSERT INTO {}(time, {}) VALUES {}",
                    DEVICES[*device],
                    NAMES[*name],
                    rows.join(", ")
                )
            }
            Self::Delete { name, times } => {
                for device in model {
                    device[*name].retain(|time, _| times.truth(&(*time, [None; 2])) != Some(true));
                }
                format!(
                    "DELETE FROM root.m.*.{} WHERE {}",
                    NAMES[*name],
                    times.sql()
                )
            }
        }
    }
}

impl Condition {
    fn sql(&self) -> String {
        let name = |operand: &Option<usize>| operand.map_or("time", |name| NAMES[name]);
        match self {
            Self::Compare(operand, op, twice) => {
                format!("{} {op} {}", name(operand), *twice as f64 / 2.0)
            }
            Self::In(operand, values) => format!("{} IN {values:?}", name(operand))
                .replace('[', "(")
                .replace(']', ")"),
            Self::Between(operand, low, high) => {
                format!("{} BETWEEN {low} AND {high}", name(operand))
            }
            Self::IsNull(name) => format!("{} IS NULL", NAMES[*name]),
            Self::Not(operand) => format!("NOT ({})", operand.sql()),
            Self::And(operands) => format!("({}) AND ({})", operands[0].sql(), operands[1].sql()),
            Self::Or(operands) => format!("({}) OR ({})", operands[0].sql(), operands[1].sql()),
        }
    }

    fn truth(&self, row: &Row) -> Option<bool> {
        let value = |operand: &Option<usize>| operand.map_or(Some(row.0), |name| row.1[name]);
        match self {
            Self::Compare(operand, op, twice) => {
                value(operand).map(|value| match (value * 2).cmp(twice) {
                    std::cmp::Ordering::Less => ["!=", "<", "<="].contains(op),
                    std::cmp::Ordering::Equal => ["=", "<=", ">="].contains(op),
                    std::cmp::Ordering::Greater => ["!=", ">", ">="].contains(op),
                })
            }
            Self::In(operand, values) => value(operand).map(|value| values.contains(&value)),
            Self::Between(operand, low, high) => {
                value(operand).map(|value| (*low..=*high).contains(&value))
            }
            Self::IsNull(name) => Some(row.1[*name].is_none()),
            Self::Not(operand) => operand.truth(row).map(|truth| !truth),
            Self::And(operands) | Self::Or(operands) => {
                let decisive = Some(matches!(self, Self::Or(_)));
                let [left, right] = [0, 1].map(|at| operands[at].truth(row));
                if left == decisive || right == decisive {
                    decisive
                } else {
                    left.and(right)
                }
            }
        }
    }

    fn reads(&self, series: usize) -> bool {
        match self {
            Self::Compare(operand, ..) | Self::In(operand, _) | Self::Between(operand, ..) => {
                *operand == Some(series)
            }
            Self::IsNull(name) => *name == series,
            Self::Not(operand) => operand.reads(series),
            Self::And(operands) | Self::Or(operands) => {
                operands.iter().any(|operand| operand.reads(series))
            }
        }
    }
}

impl Query {
    fn sql(&self) -> String {
        let column = |(function, name): &(&str, usize)| match self.aggregated {
            true => format!("{function}({})", NAMES[*name]),
            false => NAMES[*name].into(),
        };
        let columns: Vec<String> = self.columns.iter().map(column).collect();
        let mut sql = format!(
            "SELECT {} FROM {}",
            columns.join(", "),
            if self.by_device {
                "root.m.*"
            } else {
                DEVICES[0]
            }
        );
        sql.extend(
            self.filter
                .iter()
                .map(|filter| format!(" WHERE {}", filter.sql())),
        );
        sql.extend(self.windows.map(
            |Windows {
                 start,
                 length,
                 interval,
                 step,
                 left_open,
             }| {
                let (open, close) = if left_open { ('(', ']') } else { ('[', ')') };
                format!(
                    " GROUP BY ({open}{start}, {}{close}, {interval}ms, {step}ms)",
                    start + length
                )
            },
        ));
        sql += if self.by_device && !self.time_first {
            " ORDER BY DEVICE, TIME"
        } else {
            " ORDER BY TIME"
        };
        sql += if self.descending { " DESC" } else { "" };
        sql.extend(
            self.page
                .map(|(limit, offset)| format!(" LIMIT {limit} OFFSET {offset}")),
        );
        sql + if self.by_device {
            " ALIGN BY DEVICE"
        } else {
            ""
        }
    }

    fn answer(&self, model: &Model) -> Vec<String> {
        let mut lines = Vec::new();
        for device in 0..if self.by_device { 2 } else { 1 } {
            for (time, cells) in self.cells(&self.rows(&model[device])) {
                let shown_time =
                    (!self.aggregated || self.windows.is_some()).then(|| time.to_string());
                let cells = cells.into_iter().map(|cell| cell.unwrap_or("null".into()));
                let line: Vec<String> = shown_time
                    .into_iter()
                    .chain(self.by_device.then(|| DEVICES[device].into()))
                    .chain(cells)
                    .collect();
                let rank = if self.descending { -time } else { time };
                lines.push((
                    (if self.time_first { 0 } else { device }, rank, device),
                    line.join(" "),
                ));
            }
        }
        // Left-open windows that are clipped alike share a label, and stay in the order of reading.
        if self.descending {
            lines.reverse();
        }
        lines.sort_by_key(|(key, _)| *key);
        let (limit, offset) = self.page.unwrap_or((usize::MAX, 0));
        lines
            .into_iter()
            .map(|(_, line)| line)
            .skip(offset)
            .take(limit)
            .collect()
    }

    fn rows(&self, series: &[BTreeMap<i64, i64>; 2]) -> Vec<Row> {
        let read = |name: &usize| {
            self.columns.iter().any(|column| column.1 == *name)
                || self.filter.iter().any(|filter| filter.reads(*name))
        };
        let times: BTreeSet<i64> = (0..2)
            .filter(read)
            .flat_map(|name| series[name].keys().copied())
            .collect();
        let rows = times
            .into_iter()
            .map(|time| (time, [0, 1].map(|name| series[name].get(&time).copied())));
        rows.filter(|row| {
            self.filter
                .iter()
                .all(|filter| filter.truth(row) == Some(true))
        })
        .collect()
    }

    fn cells(&self, rows: &[Row]) -> Vec<(i64, Vec<Option<String>>)> {
        let within = |first: i64, last: i64| {
            let column = |(function, name): &(&str, usize)| {
                let rows = rows
                    .iter()
                    .filter(|(time, _)| (first..=last).contains(time));
                aggregate(
                    function,
                    &rows
                        .filter_map(|(time, values)| Some((*time, values[*name]?)))
                        .collect::<Vec<_>>(),
                )
            };
            self.columns.iter().map(column).collect()
        };
        let plain = |values: &[Option<i64>; 2]| {
            self.columns
                .iter()
                .map(|(_, name)| Some(values[*name]?.to_string()))
                .collect()
        };
        match self.windows {
            None if self.aggregated => vec![(0, within(i64::MIN, i64::MAX))],
            None => rows
                .iter()
                .map(|(time, values)| (*time, plain(values)))
                .collect(),
            Some(Windows {
                start,
                length,
                interval,
                step,
                left_open,
            }) => (start..start + length)
                .step_by(step as usize)
                .map(|from| (from, (from + interval).min(start + length)))
                .map(|(from, to)| {
                    if left_open {
                        (to, within(from + 1, to))
                    } else {
                        (from, within(from, to - 1))
                    }
                })
                .collect(),
        }
    }
}

fn aggregate(function: &str, points: &[(i64, i64)]) -> Option<String> {
    let values = points.iter().map(|(_, value)| *value);
    let sum = values
        .clone()
        .reduce(|sum, value| sum + value)
        .map(|sum| sum as f64);
    let integer = match function {
        "sum" => return sum.map(|sum| format!("{sum:?}")),
        "avg" => return sum.map(|sum| format!("{:?}", sum / points.len() as f64)),
        "count" => Some(points.len() as i64),
        "min_value" => values.min(),
        "max_value" => values.max(),
        "extreme" => values.max_by_key(|value| (value.abs(), *value)),
        "first_value" => points.first().map(|point| point.1),
        "last_value" => points.last().map(|point| point.1),
        "min_time" => points.first().map(|point| point.0),
        _ => points.last().map(|point| point.0),
    };
    integer.map(|integer| integer.to_string())
}
