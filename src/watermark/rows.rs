//! Marks the rows of a result.

use super::columns::SelectList;
use super::{Carrier, Mark, micros};
use crate::dialect::iotdb::Statement;
use crate::value::{Block, Column, DataType, Header, Precision, Value, Values};

/// What a statement says about the columns of its result that carry the mark.
pub enum MarkedColumns {
    None,
    /// Those of a query in IoTDB's SQL. The numbers of `SELECT LAST` are text.
    Selected {
        last: bool,
        list: Box<SelectList>,
    },
    /// Whether each column holds readings. A block has the rows' times in one more column after
    /// these.
    Listed(Vec<bool>),
}

/// Every number of a result that has times.
impl Default for MarkedColumns {
    fn default() -> Self {
        Self::Selected {
            last: false,
            list: Box::default(),
        }
    }
}

impl MarkedColumns {
    pub fn of(statement: &Statement) -> Self {
        let Statement::Select(select) = statement else {
            return Self::default();
        };
        Self::Selected {
            last: select.last,
            list: SelectList::of(select).into(),
        }
    }

    /// Marks a block of the result. Doing so twice changes nothing more. Rows without a time have
    /// no mark.
    pub fn mark(&self, mark: &Mark, header: &Header, block: &mut Block) {
        let chosen = |times: &Column, precision: Precision| -> Vec<_> {
            let time = |row| match times.get(row) {
                Value::Int64(ticks) => Some(micros(precision.nanos(ticks))),
                _ => None,
            };
            let rows = 0..block.rows;
            rows.map(|row| time(row).filter(|time| mark.chooses(*time)))
                .collect()
        };
        match (self, block.columns.as_mut_slice()) {
            (Self::Selected { last, list }, [times, columns @ ..]) if header.timed => {
                let chosen = chosen(times, header.precision);
                if let ([_, values, types], true) = (&mut *columns, last) {
                    return mark_spelt(mark, &chosen, values, types);
                }
                for (column, field) in columns.iter_mut().zip(header.fields.iter().skip(1)) {
                    if field.data_type.is_numeric() && list.is_reading(&field.name, header) {
                        mark.column(&chosen, column);
                    }
                }
            }
            (Self::Listed(readings), [columns @ .., times]) => {
                let chosen = chosen(times, header.precision);
                for (column, _) in (columns.iter_mut().zip(readings)).filter(|(_, reads)| **reads) {
                    mark.column(&chosen, column);
                }
            }
            _ => {}
        }
    }
}

impl Mark {
    fn column(&self, chosen: &[Option<i64>], column: &mut Column) {
        match &mut column.values {
            Values::Int32(values) => each(values, chosen, |time, value| {
                self.integer(time, value.into()) as i32
            }),
            Values::Int64(values) => each(values, chosen, |time, value| self.integer(time, value)),
            Values::Float(values) => each(values, chosen, |time, value| self.float(time, value)),
            Values::Double(values) => each(values, chosen, |time, value| self.double(time, value)),
            Values::Boolean(_) | Values::Bytes { .. } => {}
        }
    }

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
