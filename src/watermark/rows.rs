//! Marks the rows of a result.

use super::columns::SelectList;
use super::{Carrier, Mark, micros};
use crate::dialect::iotdb::Statement;
use crate::value::{Block, Column, DataType, Header, Value, Values};

/// What a statement says about the columns of its result that carry the mark.
#[derive(Default)]
pub struct MarkedColumns {
    /// The numbers of `SELECT LAST` are text.
    last: bool,
    list: Box<SelectList>,
}

impl MarkedColumns {
    pub fn of(statement: &Statement) -> Self {
        let Statement::Select(select) = statement else {
            return Self::default();
        };
        Self {
            last: select.last,
            list: SelectList::of(select).into(),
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
                _ if !field.data_type.is_numeric()
                    || !self.list.is_reading(&field.name, header) => {}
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
