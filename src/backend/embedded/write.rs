//! `INSERT` and `DELETE FROM`.

use foldhash::HashMap;

use super::query::time_condition::times_of;
use super::storage::{BranchRef, PointBatch, PointSource, SeriesWalk, StorageWriter};
use super::{now, schema};
use crate::backend::Authorizer;
use crate::dialect::iotdb::{Expr, Insert};
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::value::{Clock, DataType, Literal, Value};

/// How much of a write is gathered before it is passed on to the transaction.
const GATHERED_BYTES: usize = 4 << 20;

/// Gathers points series by series, so that a chunk is rewritten once for many rows.
pub struct PointBuffer<'w, 't> {
    writer: &'w mut StorageWriter<'t>,
    now: i64,
    /// Keyed by device, and by the name or alias that the series was looked up with.
    known: HashMap<(Pattern, Name), SeriesSlot>,
    slots: HashMap<PointSource, SeriesSlot>,
    device: Option<BranchRef>,
    batches: Vec<PointBatch>,
    gathered: usize,
}

/// A series that a [`PointBuffer`] writes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SeriesSlot {
    batch: usize,
    pub data_type: DataType,
}

pub fn insert<'a>(
    writer: &mut StorageWriter<'_>,
    inserts: impl IntoIterator<Item = &'a Insert>,
    clock: &Clock,
) -> Result<()> {
    let mut loader = PointBuffer::new(writer, clock);
    for insert in inserts {
        let times = insert
            .times
            .iter()
            .map(|time| time.to_time(clock))
            .collect::<Result<Vec<_>>>()?;
        for (column, name) in insert.measurements.iter().enumerate() {
            let cells = insert
                .cells
                .iter()
                .skip(column)
                .step_by(insert.measurements.len());
            insert_column(
                &mut loader,
                insert,
                name,
                times.iter().copied().zip(cells),
                clock,
            )
            .map_err(|error| match error.detail {
                Some(_) => error,
                None => error.with_detail(format!(
                    "While writing {}.{name}. Nothing was stored.",
                    insert.device
                )),
            })?;
        }
    }
    loader.flush()
}

pub fn delete(
    writer: &mut StorageWriter<'_>,
    patterns: &[Pattern],
    user: &dyn Authorizer,
    condition: Option<&Expr>,
    clock: &Clock,
) -> Result<()> {
    let times = times_of(condition, clock)?;
    for pattern in patterns {
        let mut walk = SeriesWalk::new(pattern);
        while let Some(found) = walk.next(&writer.catalog)? {
            schema::check_deletion(&found, user)?;
            writer.delete(found.device.source(&found.series, now(clock)), &times)?;
        }
    }
    Ok(())
}

fn insert_column<'a>(
    loader: &mut PointBuffer<'_, '_>,
    insert: &Insert,
    name: &Name,
    mut points: impl Iterator<Item = (i64, &'a Literal)> + Clone,
    clock: &Clock,
) -> Result<()> {
    let slot = match loader.find(&insert.device, name)? {
        Some(slot) => slot,
        None => match Literal::new_series_type(points.clone().map(|(_, cell)| cell))? {
            Some(data_type) => loader.create(&insert.device, insert.aligned, name, data_type)?,
            None => return Ok(()),
        },
    };
    points.try_for_each(|(time, cell)| {
        loader.push(slot, time, &cell.to_value(slot.data_type, clock)?)
    })
}

impl<'w, 't> PointBuffer<'w, 't> {
    pub fn new(writer: &'w mut StorageWriter<'t>, clock: &Clock) -> Self {
        let (known, slots) = Default::default();
        Self {
            writer,
            now: now(clock),
            known,
            slots,
            device: None,
            batches: Vec::new(),
            gathered: 0,
        }
    }

    /// The series of `device` whose name or alias is `name`.
    pub fn find(&mut self, device: &Pattern, name: &Name) -> Result<Option<SeriesSlot>> {
        let key = (device.clone(), name.clone());
        if let Some(slot) = self.known.get(&key) {
            return Ok(Some(*slot));
        }
        if self
            .device
            .as_ref()
            .is_none_or(|place| place.path != *device)
        {
            self.device = self.writer.catalog.place(device)?;
        }
        let Some(place) = &self.device else {
            return Ok(None);
        };
        let Some((_, series)) = self.writer.catalog.series(place, name)? else {
            return Ok(None);
        };
        let source = place.source(&series, self.now);
        Ok(Some(self.admit(key, source)))
    }

    /// Makes a series. `aligned` matters only if it is the first of its device.
    pub fn create(
        &mut self,
        device: &Pattern,
        aligned: bool,
        name: &Name,
        data_type: DataType,
    ) -> Result<SeriesSlot> {
        let place = self.writer.open_device(device, aligned)?;
        let series = self
            .writer
            .create_series(&place, name, schema::plain_series(data_type)?)?;
        Ok(self.admit(
            (device.clone(), name.clone()),
            place.source(&series, self.now),
        ))
    }

    /// Adds a point. A null adds nothing, and so replaces nothing.
    pub fn push(&mut self, slot: SeriesSlot, time: i64, value: &Value<'_>) -> Result<()> {
        if matches!(value, Value::Null) {
            return Ok(());
        }
        let batch = self
            .batches
            .get_mut(slot.batch)
            .ok_or_else(|| Error::internal("a series has no batch"))?;
        if time < batch.source.horizon {
            let horizon = batch.source.horizon;
            return Err(Error::invalid(format!(
                "time {time} is too old: the database's TTL keeps times from {horizon}"
            )));
        }
        self.gathered += batch.push(time, value)?;
        if self.gathered > GATHERED_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Passes what is gathered to the transaction. It must be called after the last point.
    pub fn flush(&mut self) -> Result<()> {
        self.gathered = 0;
        self.batches
            .iter_mut()
            .try_for_each(|batch| self.writer.store(batch))
    }

    /// The slot for `source`, created if need be and remembered under `key`.
    fn admit(&mut self, key: (Pattern, Name), source: PointSource) -> SeriesSlot {
        let slot = *self.slots.entry(source).or_insert_with(|| {
            self.batches.push(PointBatch::new(source));
            SeriesSlot {
                batch: self.batches.len() - 1,
                data_type: source.data_type,
            }
        });
        self.known.insert(key, slot);
        slot
    }
}
