//! Marks the rows of a result.

use super::{Carrier, Mark, micros};
use crate::dialect::iotdb::{Expr, Statement};
use crate::value::{Block, Column, DataType, Field, Header, Value, Values};

/// Aggregates whose result is a count or a time, and not a measured value.
const NOT_READINGS: [&str; 6] = [
    "count",
    "count_if",
    "count_time",
    "max_time",
    "min_time",
    "time_duration",
];

/// What a statement says about the columns of its result that carry the mark.
#[derive(Default)]
pub struct MarkedColumns {
    /// The numbers of `SELECT LAST` are text.
    last: bool,
    /// Each alias, and whether its column holds measured values. The user chooses aliases, so their
    /// text cannot be trusted to tell.
    aliases: Vec<(String, bool)>,
}

impl MarkedColumns {
    pub fn of(statement: &Statement) -> Self {
        let Statement::Select(select) = statement else {
            return Self::default();
        };
        let is_reading = |expr: &Expr| match expr {
            Expr::Call(call) => is_reading(&call.name),
            Expr::Time | Expr::EndTime => false,
            _ => true,
        };
        let aliases = select
            .items
            .iter()
            .filter_map(|item| Some((item.alias.clone()?, is_reading(&item.expr))));
        Self {
            last: select.last,
            aliases: aliases.collect(),
        }
    }

    /// Marks a block as the backend gave it. Doing so twice changes nothing more. Rows without a
    /// time have no mark.
    pub fn mark(&self, mark: &Mark, header: &Header, block: &mut Block) {
        let [
            Column {
                values: Values::Int64(times),
                ..
            },
            columns @ ..,
        ] = block.columns.as_mut_slice()
        else {
            return;
        };
        if !header.timed {
            return;
        }
        let times = times
            .iter()
            .map(|ticks| micros(header.precision.nanos(*ticks)));
        let chosen: Vec<_> = times
            .map(|time| mark.chooses(time).then_some(time))
            .collect();
        if let ([_, values, types], true) = (&mut *columns, self.last) {
            return mark_spelt(mark, &chosen, values, types);
        }
        for (column, field) in columns.iter_mut().zip(header.fields.iter().skip(1)) {
            match &mut column.values {
                _ if !self.covers(field) => {}
                Values::Int32(values) => each(values, &chosen, |time, value| {
                    mark.integer(time, value.into()) as i32
                }),
                Values::Int64(values) => {
                    each(values, &chosen, |time, value| mark.integer(time, value))
                }
                Values::Float(values) => {
                    each(values, &chosen, |time, value| mark.float(time, value))
                }
                Values::Double(values) => {
                    each(values, &chosen, |time, value| mark.double(time, value))
                }
                Values::Boolean(_) | Values::Bytes { .. } => {}
            }
        }
    }

    fn covers(&self, field: &Field) -> bool {
        let aliases = self
            .aliases
            .iter()
            .filter(|(alias, _)| *alias == field.name);
        let by_name = || match field.name.split_once('(') {
            Some((function, rest))
                if rest.find(')').is_some_and(|close| close + 1 == rest.len()) =>
            {
                is_reading(function)
            }
            _ => field.name != "__endTime",
        };
        match field.data_type {
            // Counts and times are INT64.
            DataType::Int64 => aliases
                .map(|(_, reading)| *reading)
                .max()
                .unwrap_or_else(by_name),
            other => other.is_numeric(),
        }
    }
}

impl Mark {
    fn integer(&self, time: i64, value: i64) -> i64 {
        Carrier::integer(value, self.settings)
            .map_or(value, |number| self.applied(time, number) as i64)
    }

    fn float(&self, time: i64, value: f32) -> f32 {
        Carrier::float(value).map_or(value, |number| {
            f32::from_bits(self.applied(time, number) as u32)
        })
    }

    fn double(&self, time: i64, value: f64) -> f64 {
        Carrier::double(value).map_or(value, |number| f64::from_bits(self.applied(time, number)))
    }
}

fn is_reading(function: &str) -> bool {
    !NOT_READINGS
        .iter()
        .any(|name| name.eq_ignore_ascii_case(function))
}

fn each<T: Copy>(values: &mut [T], chosen: &[Option<i64>], marked: impl Fn(i64, T) -> T) {
    for (value, time) in values.iter_mut().zip(chosen) {
        if let Some(time) = time {
            *value = marked(*time, *value);
        }
    }
}

/// Marks the numbers of `SELECT LAST`, which are text, with their type's name in `types`.
fn mark_spelt(mark: &Mark, chosen: &[Option<i64>], values: &mut Column, types: &Column) {
    let text = |value: Value<'_>| match value {
        Value::Bytes(bytes) => String::from_utf8(bytes.into_owned()).ok(),
        _ => None,
    };
    let respelt = |row: usize, time: i64| {
        let spelling = text(values.get(row))?;
        match DataType::from_name(&text(types.get(row))?)? {
            DataType::Int32 | DataType::Int64 => {
                changed(&spelling, |value| mark.integer(time, value))
            }
            DataType::Float => changed(&spelling, |value| mark.float(time, value)),
            DataType::Double => changed(&spelling, |value| mark.double(time, value)),
            _ => None,
        }
    };
    let mut marked = Column::new(DataType::Text);
    let mut rows = chosen.iter().enumerate();
    let copied = rows.try_for_each(|(row, time)| {
        marked.push(
            &time
                .and_then(|time| respelt(row, time))
                .map_or_else(|| values.get(row), Value::from),
        )
    });
    if copied.is_ok() {
        *values = marked;
    }
}

/// The text of the marked number, if the mark changes it.
fn changed<T: std::str::FromStr + std::fmt::Debug + Copy>(
    spelling: &str,
    marked: impl Fn(T) -> T,
) -> Option<String> {
    let value = spelling.parse().ok()?;
    let new = format!("{:?}", marked(value));
    (new != format!("{value:?}")).then(|| new.replace('e', "E"))
}
