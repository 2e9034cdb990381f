//! `SELECT INTO`: the rows of a query, gathered first and then written in batches.
//!
//! Other writes go on while the query runs, and between the batches.

use std::path::Path;

use foldhash::{HashMap, HashSet};

use super::expand::SERIES_MEMORY_BYTES;
use super::plan::{PlanColumn, QueryPlan};
use super::run::ResultRow;
use super::spool::{SpoolReader, SpoolWriter};
use super::term::double;
use crate::authority::{Needs, Privilege};
use crate::backend::embedded::limits::SERIES;
use crate::backend::embedded::storage::{StorageSnapshot, StorageWriter};
use crate::backend::embedded::stream::{Lazy, LazyResult, text};
use crate::backend::embedded::write::{PointBuffer, SeriesSlot};
use crate::budget::{charge, checkpoint};
use crate::dialect::iotdb::{IntoSource, IntoTarget, Select};
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{Clock, DataType, Header, Value};

/// A batch ends with the row that takes it past this size, which is 200,000 numbers.
const BATCH_BYTES: usize = 200_000 * POINT_BYTES;
const POINT_BYTES: usize = 32;

/// The rows of a `SELECT INTO`, and the target series of each column for each part (scan) of the
/// query plan.
pub struct Transfers {
    header: Header,
    columns: usize,
    /// One for each column of the first part, then of the second, and so on.
    transfers: Vec<Transfer>,
    rows: SpoolReader,
}

struct Transfer {
    /// The source's device, under `ALIGN BY DEVICE`.
    device: Option<Pattern>,
    column: String,
    /// That of the source column.
    data_type: DataType,
    target: IntoTarget,
    written: i32,
}

pub fn header(select: &Select) -> Header {
    let device = select
        .align_by_device
        .then_some(("SourceDevice", DataType::Text));
    let rest = [
        ("SourceColumn", DataType::Text),
        ("TargetTimeseries", DataType::Text),
        ("Written", DataType::Int32),
    ];
    Header::untimed(device.into_iter().chain(rest))
}

impl Transfers {
    /// Computes the targets, and checks all of them against `needs` before looking any up. Then it
    /// gathers the `records` of the plan. If they are many, they wait in a file in `folder`.
    pub fn gather(
        select: &Select,
        plan: QueryPlan,
        needs: &Needs,
        snapshot: &StorageSnapshot,
        folder: &Path,
        records: impl FnOnce(QueryPlan) -> Result<Lazy<ResultRow>>,
    ) -> Result<Self> {
        let columns = plan.columns.len();
        let transfers = Self::targets(select, &plan, needs, snapshot)?;
        let mut spool = SpoolWriter::new(folder);
        for record in records(plan)? {
            spool.push(&record?)?;
        }
        Ok(Self {
            header: header(select),
            columns,
            transfers,
            rows: spool.finish()?,
        })
    }

    fn targets(
        select: &Select,
        plan: &QueryPlan,
        needs: &Needs,
        snapshot: &StorageSnapshot,
    ) -> Result<Vec<Transfer>> {
        SERIES.check(
            plan.parts.len().saturating_mul(plan.columns.len()),
            "Copy fewer devices at a time.",
        )?;
        charge(plan.parts.len() * plan.columns.len() * SERIES_MEMORY_BYTES)?;
        let pairs = || {
            plan.parts.iter().flat_map(|part| {
                plan.columns
                    .iter()
                    .map(move |column| (&part.device, column))
            })
        };
        let sources = pairs()
            .map(|(device, column)| source(device.as_ref(), column))
            .collect::<Result<Vec<_>>>()?;
        let targets = if sources.is_empty() {
            Vec::new()
        } else {
            select.targets(&sources)?
        };
        confine(&targets, needs)?;

        let mut transfers = Vec::new();
        let mut existing = HashSet::default();
        for ((device, column), target) in pairs().zip(targets) {
            charge(column.name.len() + target.device.bytes())?;
            let transfer = Transfer {
                device: device.clone(),
                column: column.name.clone(),
                data_type: column.data_type,
                target,
                written: 0,
            };
            let IntoTarget {
                device,
                measurement,
                ..
            } = &transfer.target;
            let catalog = &snapshot.tables()?.catalog;
            if let Some(branch) = catalog.place(device)?
                && let Some((_, series)) = catalog.series(&branch, measurement)?
            {
                // A name and an alias can be two targets and one series.
                if !existing.insert(branch.source(&series, 0)) {
                    let path = path(&transfer.target)?;
                    return Err(Error::invalid(format!(
                        "{path} is the target of more than one column"
                    )));
                }
                transfer.check_type(series.data_type)?;
            }
            transfers.push(transfer);
        }
        Ok(transfers)
    }

    /// Writes the next batch of rows. After the last one it gives the report.
    pub fn write(
        &mut self,
        writer: &mut StorageWriter<'_>,
        clock: &Clock,
    ) -> Result<Option<LazyResult>> {
        let mut buffer = PointBuffer::new(writer, clock);
        // By part. A missing target is created at the first row of its part.
        let mut slots: HashMap<usize, Vec<SeriesSlot>> = HashMap::default();
        let mut bytes = 0;
        while bytes < BATCH_BYTES && !self.rows.is_finished()? {
            checkpoint()?;
            let ResultRow {
                part, time, cells, ..
            } = &mut self.rows.next()?;
            let transfers =
                (self.transfers.chunks_mut(self.columns).nth(*part)).unwrap_or_default();
            let slots = slots.entry(*part).or_default();
            if slots.is_empty() {
                let opened = transfers.iter().map(|transfer| transfer.open(&mut buffer));
                *slots = opened.collect::<Result<_>>()?;
            }
            bytes += POINT_BYTES * usize::from(cells.is_empty());
            for (column, value) in cells.drain(..) {
                let (transfer, slot) = (transfers.get_mut(column).zip(slots.get(column)))
                    .ok_or_else(|| Error::internal("a column has no target"))?;
                bytes += POINT_BYTES + value.text_len();
                transfer.written = transfer.written.saturating_add(1);
                buffer.push(*slot, *time, &widened(value, slot.data_type))?;
            }
        }
        buffer.flush()?;
        self.rows.is_finished()?.then(|| self.report()).transpose()
    }

    fn report(&mut self) -> Result<LazyResult> {
        let row = |transfer: Transfer| {
            let rest = [
                transfer.column.into(),
                text(path(&transfer.target)?),
                Value::Int32(transfer.written),
            ];
            Ok(transfer.device.map(text).into_iter().chain(rest).collect())
        };
        let rows = std::mem::take(&mut self.transfers).into_iter().map(row);
        Ok(LazyResult::stored(
            self.header.clone(),
            rows.collect::<Result<_>>()?,
        ))
    }
}

impl Transfer {
    /// The target as it is now, created if need be.
    fn open(&self, buffer: &mut PointBuffer<'_, '_>) -> Result<SeriesSlot> {
        let IntoTarget {
            device,
            measurement,
            aligned,
        } = &self.target;
        match buffer.find(device, measurement)? {
            Some(slot) => self.check_type(slot.data_type).map(|()| slot),
            None => buffer.create(device, *aligned, measurement, self.data_type),
        }
    }

    /// Fails unless a target of the type `to` can hold this column.
    fn check_type(&self, to: DataType) -> Result<()> {
        let from = self.data_type;
        if widens(from, to) {
            return Ok(());
        }
        let path = path(&self.target)?;
        Err(Error::invalid(format!(
            "{:.200} is {from}, which {path}, of type {to}, cannot hold",
            self.column
        )))
    }
}

fn widened(value: Value<'_>, to: DataType) -> Value<'_> {
    match (to, value) {
        (DataType::Int64, Value::Int32(value)) => Value::Int64(value.into()),
        (DataType::Float, Value::Int32(value)) => Value::Float(value as f32),
        (DataType::Double, value) => double(&value).map_or(value, Value::Double),
        (_, value) => value,
    }
}

fn source(device: Option<&Pattern>, column: &PlanColumn) -> Result<IntoSource> {
    let device = device.or(column.device.as_ref());
    let device =
        device.ok_or_else(|| Error::invalid("every column of SELECT INTO must read a series"))?;
    Ok(IntoSource {
        device: device.clone(),
        measurement: column.measurement.clone(),
    })
}

/// Authorization saw the targets only as patterns. Refuses any target outside those patterns.
fn confine(targets: &[IntoTarget], needs: &Needs) -> Result<()> {
    let checked = needs.checked_paths(Privilege::InsertTimeseries);
    targets.iter().try_for_each(|target| {
        checked
            .require(&path(target)?)
            .map_err(|error| error.with_hint("Write the targets out in full."))
    })
}

fn path(target: &IntoTarget) -> Result<Pattern> {
    Ok(target.device.child(target.measurement.clone())?)
}

/// Whether IoTDB converts `from` to `to` implicitly.
fn widens(from: DataType, to: DataType) -> bool {
    from == to
        || (from.is_numeric() && to == DataType::Double)
        || (from == DataType::Int32 && to.is_numeric())
}
