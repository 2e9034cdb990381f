//! Turns the inserts for one device into typed points, series by series. No I/O.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::schema::Device;
use crate::dialect::iotdb::Insert;
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::value::{Clock, Column, DataType, Literal, Value, Values};

/// The inserts of one write that go to one device, in their order.
pub struct Inserts<'a> {
    pub device: &'a Pattern,
    /// Runs of consecutive inserts that have the same list of measurements.
    runs: Vec<(&'a Arc<[Name]>, Vec<&'a Insert>)>,
}

/// The values for one series, without nulls, in ascending and distinct times.
#[derive(Debug, PartialEq)]
pub struct Points {
    pub name: Name,
    pub data_type: DataType,
    pub times: Vec<i64>,
    pub values: Column,
}

impl<'a> Inserts<'a> {
    /// Devices come in the order in which they are first named.
    pub fn by_device(inserts: impl IntoIterator<Item = &'a Insert>) -> Vec<Self> {
        let mut devices = Vec::<Self>::new();
        let mut numbers = HashMap::default();
        let mut number = 0;
        for insert in inserts {
            if !devices
                .get(number)
                .is_some_and(|last| same(last.device.nodes(), insert.device.nodes()))
            {
                number = *numbers.entry(&insert.device).or_insert_with(|| {
                    devices.push(Self {
                        device: &insert.device,
                        runs: Vec::new(),
                    });
                    devices.len() - 1
                });
            }
            let Some(Self { runs, .. }) = devices.get_mut(number) else {
                continue;
            };
            match runs.last_mut() {
                Some((names, run)) if same(names, &insert.measurements) => run.push(insert),
                _ => runs.push((&insert.measurements, vec![insert])),
            }
        }
        devices
    }

    /// Whether the first insert says `ALIGNED`, which decides the kind of a new device.
    pub fn aligned(&self) -> bool {
        self.runs
            .first()
            .and_then(|(_, run)| run.first())
            .is_some_and(|insert| insert.aligned)
    }

    /// The names that are given a value, each once.
    pub fn names(&self) -> Vec<&'a Name> {
        let mut seen = HashSet::default();
        self.columns()
            .map(|(name, _)| name)
            .filter(|name| seen.insert(*name))
            .collect()
    }

    /// Whether `points`, typed by `schema`, are correct even if the series have changed since: the
    /// server would then either refuse a column or store what the current schema asks for.
    ///
    /// The danger is that the server silently widens a FLOAT, and recreates a deleted series with
    /// its former type.
    pub fn is_proof_against_changes(&self, schema: &Device, points: &[Points]) -> bool {
        let is_natural = self.columns().all(|(name, mut cells)| {
            let first = cells.find(|cell| !matches!(cell, Literal::Null));
            schema.get(name).is_some_and(|series| {
                series.name == *name
                    && matches!(
                        series.data_type,
                        DataType::Boolean | DataType::Double | DataType::Text
                    )
                    && Literal::new_series_type(first) == Ok(Some(series.data_type))
            })
        });
        // A later integer that DOUBLE rounds would make a new series INT64.
        let may_be_rounded = |points: &Points| match &points.values.values {
            Values::Double(values) => values
                .iter()
                .any(|value| value.abs() >= (1_u64 << 53) as f64),
            _ => false,
        };
        is_natural && !points.iter().any(may_be_rounded)
    }

    /// Types every value. A name that `schema` lacks is a new series, typed by the first insert
    /// that fills it.
    pub fn points(&self, schema: &Device, clock: &Clock, release: [u32; 3]) -> Result<Vec<Points>> {
        let mut all = Vec::<Points>::new();
        let mut numbers = HashMap::default();
        for (names, run) in &self.runs {
            let rows = run.iter().map(|insert| insert.times.len()).sum();
            let mut targets = Vec::with_capacity(names.len());
            for (column, name) in names.iter().enumerate() {
                let known = schema.get(name);
                let own = known.map_or(name, |series| &series.name);
                if !numbers.contains_key(own) {
                    let data_type = match known {
                        Some(series) => Some(series.data_type),
                        None => Literal::new_series_type(
                            first_filled(run, column).into_iter().flatten(),
                        )
                        .map_err(|error| self.about(name, error))?,
                    };
                    if let Some(data_type) = data_type {
                        numbers.insert(own, all.len());
                        let times = Vec::with_capacity(rows);
                        let mut values = Column::new(data_type);
                        if let Values::Double(values) = &mut values.values {
                            values.reserve(rows);
                        }
                        all.push(Points {
                            name: own.clone(),
                            data_type,
                            times,
                            values,
                        });
                    }
                }
                targets.push((name, numbers.get(own).copied()));
            }
            for (time, cells) in run.iter().flat_map(|insert| insert.rows()) {
                let time = time.to_time(clock)?;
                for (cell, (name, number)) in cells.iter().zip(&targets) {
                    let Some(points) = number.and_then(|number| all.get_mut(number)) else {
                        continue;
                    };
                    if let (Literal::Double(value), Values::Double(values)) =
                        (cell, &mut points.values.values)
                    {
                        points.times.push(time);
                        values.push(*value);
                        continue;
                    }
                    let value = match (cell, points.data_type) {
                        // From 1.3.3, IoTDB evaluates an unquoted time before it looks at the
                        // series' type.
                        (Literal::Time(time), DataType::Text | DataType::String)
                            if time.spelling.is_some() && release >= [1, 3, 3] =>
                        {
                            clock.ticks(time).map(|ticks| ticks.to_string().into())
                        }
                        _ => cell.to_value(points.data_type, clock),
                    };
                    match value {
                        Ok(Value::Null) => {}
                        Ok(value) => {
                            points.times.push(time);
                            points.values.push(&value)?;
                        }
                        Err(error) => return Err(self.about(name, error)),
                    }
                }
            }
        }
        all.into_iter()
            .filter(|points| !points.times.is_empty())
            .map(Points::in_order)
            .collect()
    }

    /// For each column of each run: its name, and its cells in the first insert that gives it a
    /// value. Columns that are all null are skipped.
    fn columns(&self) -> impl Iterator<Item = (&'a Name, impl Iterator<Item = &'a Literal>)> {
        self.runs.iter().flat_map(|(names, run)| {
            names
                .iter()
                .enumerate()
                .filter_map(|(column, name)| Some((name, first_filled(run, column)?)))
        })
    }

    /// Prefixes the error's message with the path of the series.
    fn about(&self, name: &Name, mut error: Error) -> Error {
        error.message = format!("{}.{name}: {}", self.device, error.message);
        error
    }
}

impl Points {
    /// Sorts by time, since IoTDB stores an unsorted tablet wrongly. Of equal times the last is
    /// kept.
    fn in_order(self) -> Result<Self> {
        if self.times.is_sorted_by(|earlier, later| earlier < later) {
            return Ok(self);
        }
        let mut order: Vec<(i64, usize)> = self.times.iter().copied().zip(0..).collect();
        order.sort_unstable();
        let mut times = Vec::with_capacity(order.len());
        let mut values = Column::new(self.data_type);
        for (time, row) in order.chunk_by(|a, b| a.0 == b.0).filter_map(<[_]>::last) {
            times.push(*time);
            values.push(&self.values.get(*row))?;
        }
        Ok(Self {
            times,
            values,
            ..self
        })
    }
}

/// The cells of `column` in the first insert where they are not all null.
fn first_filled<'a>(
    run: &[&'a Insert],
    column: usize,
) -> Option<impl Iterator<Item = &'a Literal> + use<'a>> {
    let cells = |insert: &'a Insert| {
        insert
            .cells
            .iter()
            .skip(column)
            .step_by(insert.measurements.len())
    };
    run.iter()
        .copied()
        .map(cells)
        .find(|cells| cells.clone().any(|cell| !matches!(cell, Literal::Null)))
}

/// Compares addresses first, since the executions of one prepared statement share their names.
fn same<T: PartialEq>(a: &[T], b: &[T]) -> bool {
    std::ptr::eq(a, b) || a == b
}
