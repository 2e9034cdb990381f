//! Turns batches of records into inserts, and keeps the types of the series that an import has met.

use crate::budget::Reservation;
use foldhash::HashMap;

use super::cell::{CellContext, short_decimal};
use super::infer;
use super::layout::{DeviceRows, FileLayout};
use super::records::{Cell, Records};
use crate::dialect::iotdb::Insert;
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Pattern};
use crate::protocol::types::TimeFormat;
use crate::value::{Clock, DataType, Literal};

/// About how much memory the remembered types of devices and series may take.
const REMEMBERED_BYTES: usize = 16 << 20;

pub struct Loader {
    pub layout: FileLayout,
    reading: CellContext,
    /// For each device, its columns' series.
    known: HashMap<Pattern, Vec<SeriesType>>,
    remembered: Reservation,
}

/// The inserts for one batch.
#[derive(Default)]
pub struct BatchInserts {
    pub inserts: Vec<Insert>,
    /// The series that must be created first, since an insert would give them another type.
    pub created: Vec<(Pattern, Name, DataType)>,
}

#[derive(Clone, Copy, PartialEq)]
enum SeriesType {
    Absent,
    /// The series existed, or its type was declared.
    Settled(DataType),
    /// This import chose the type, by the first batch that had values for it.
    Inferred(DataType),
}

impl Loader {
    pub fn new(layout: FileLayout, clock: Clock, time_format: TimeFormat) -> Self {
        Self {
            layout,
            reading: CellContext { clock, time_format },
            known: HashMap::default(),
            remembered: Reservation::default(),
        }
    }

    pub fn knows(&self, part: &DeviceRows) -> bool {
        self.known.contains_key(&part.device)
    }

    /// Takes the type of each of [`DeviceRows::series`] from `types`; `None` is a series that does
    /// not exist.
    pub fn learn(
        &mut self,
        part: &DeviceRows,
        types: &mut impl Iterator<Item = Option<DataType>>,
    ) -> Result<()> {
        (self.remembered)
            .grow(64 + part.device.bytes() + size_of::<SeriesType>() * part.group.names.len())?;
        let series = part.group.names.iter().map(|_| {
            types
                .next()
                .flatten()
                .map_or(SeriesType::Absent, SeriesType::Settled)
        });
        self.known.insert(part.device.clone(), series.collect());
        Ok(())
    }

    pub fn remembers_too_much(&self) -> bool {
        self.remembered.bytes() > REMEMBERED_BYTES
    }

    /// Forgets every type. All loaded rows must have been stored first, so that a new lookup finds
    /// their series.
    pub fn forget(&mut self) {
        self.known = HashMap::default();
        self.remembered = Reservation::default();
    }

    /// Types every cell of `records`. [`Loader::learn`] must have been called for each of `parts`.
    pub fn load(&mut self, records: &Records, parts: &[DeviceRows]) -> Result<BatchInserts> {
        let mut load = BatchInserts::default();
        let column = self.layout.time;
        let time = |row| {
            let time = self.reading.time(records.cell(row, column));
            time.map_err(|error| self.layout.locate(records, row, column, error))
        };
        let mut times = Vec::with_capacity(records.len());
        for row in 0..records.len() {
            times.push(time(row)?);
        }
        let every_row: Vec<usize> = (0..records.len()).collect();
        for part in parts {
            let rows = part.rows.as_ref().unwrap_or(&every_row);
            let series = self.decide_types(records, part, rows, &mut load)?;
            load.inserts
                .push(self.insert(records, part, rows, &series, &times)?);
        }
        load.inserts.retain(|insert| !insert.times.is_empty());
        Ok(load)
    }

    /// Gives a type to each new series that these rows have a value for.
    fn decide_types(
        &mut self,
        records: &Records,
        part: &DeviceRows,
        rows: &[usize],
        load: &mut BatchInserts,
    ) -> Result<Vec<SeriesType>> {
        let all = self
            .known
            .get_mut(&part.device)
            .ok_or_else(|| Error::internal("a device was not looked up"))?;
        for ((series, name), &(column, given)) in all
            .iter_mut()
            .zip(&*part.group.names)
            .zip(&part.group.columns)
        {
            let cells = rows.iter().map(|row| (*row, records.cell(*row, column)));
            let locate = |(row, error)| self.layout.locate(records, row, column, error);
            let first_value = |text: bool| {
                cells
                    .clone()
                    .find(|(_, cell)| !cell.is_blank() || text && *cell != Cell::Null)
            };
            let new = match (*series, given) {
                (SeriesType::Absent, None) => {
                    infer::new_type(name, cells.clone()).map_err(locate)?
                }
                (SeriesType::Absent, Some(given)) => {
                    first_value(matches!(given, DataType::Text | DataType::String)).map(|_| given)
                }
                (SeriesType::Settled(own), Some(given))
                    if own != given
                        && let Some((row, _)) = first_value(false) =>
                {
                    let message = format!(
                        "the column says {given}, but {}.{name} is {own}",
                        part.device
                    );
                    let hint = "Take the type off the column's name to store its values in the series' own type.";
                    return Err(locate((
                        row,
                        Error::new(SqlState::InvalidValue, message).with_hint(hint),
                    )));
                }
                _ => None,
            };
            let Some(new) = new else { continue };
            *series = if given.is_some() {
                SeriesType::Settled(new)
            } else {
                SeriesType::Inferred(new)
            };
            if !matches!(new, DataType::Boolean | DataType::Double | DataType::Text) {
                load.created.push((part.device.clone(), name.clone(), new));
            }
        }
        Ok(all.clone())
    }

    fn insert(
        &self,
        records: &Records,
        part: &DeviceRows,
        rows: &[usize],
        series: &[SeriesType],
        times: &[Literal],
    ) -> Result<Insert> {
        let mut own_times = Vec::with_capacity(rows.len());
        let mut cells = Vec::with_capacity(rows.len() * series.len());
        for &row in rows {
            let start = cells.len();
            let record = records.record(row);
            cells.resize_with(start + series.len(), || Literal::Double(0.0));
            let places = cells.get_mut(start..).unwrap_or_default();
            for ((place, series), &(column, _)) in
                places.iter_mut().zip(series).zip(&part.group.columns)
            {
                let cell = record(column);
                // Fast path: nearly every cell of sensor data is a short decimal, which needs no
                // more checks.
                if let SeriesType::Settled(DataType::Double)
                | SeriesType::Inferred(DataType::Double) = series
                    && let (Cell::Plain(text), Literal::Double(number)) = (cell, &mut *place)
                    && let Some(value) = short_decimal(text)
                {
                    *number = value;
                } else {
                    *place = self
                        .value(cell, *series)
                        .map_err(|error| self.layout.locate(records, row, column, error))?;
                }
            }
            if cells
                .iter()
                .skip(start)
                .all(|cell| matches!(cell, Literal::Null))
            {
                cells.truncate(start);
            } else {
                own_times.extend(times.get(row).cloned());
            }
        }
        let device = part.device.clone();
        let measurements = part.group.names.clone();
        Ok(Insert {
            device,
            aligned: false,
            measurements,
            times: own_times,
            cells,
        })
    }

    #[inline]
    fn value(&self, cell: Cell<'_>, series: SeriesType) -> Result<Literal> {
        match series {
            SeriesType::Absent => Ok(Literal::Null),
            SeriesType::Settled(data_type) => self.reading.value(cell, data_type),
            SeriesType::Inferred(data_type) => {
                let value = self
                    .reading
                    .value(cell, data_type)
                    .and_then(|value| unrounded(cell, value));
                value.map_err(|mut error| {
                    error.hint.get_or_insert_with(|| {
                        format!(
                            "This import made the series {data_type}, by its first rows. For another type, delete the \
                             series and put one such as (TEXT) or (INT64) after the column's name."
                        )
                    });
                    error
                })
            }
        }
    }
}

/// Fails if DOUBLE would round an integer. Used where the type was inferred and not declared.
#[inline]
fn unrounded(cell: Cell<'_>, value: Literal) -> Result<Literal> {
    match value {
        Literal::Double(double)
            if double.abs() >= (1_u64 << 53) as f64
                && let Ok(integer) = cell.trimmed().parse::<i128>()
                && double as i128 != integer =>
        {
            Err(Error::new(
                SqlState::InvalidValue,
                format!("DOUBLE would change {integer}"),
            ))
        }
        value => Ok(value),
    }
}
