//! `SELECT INTO`: the rows of a query, written in the transaction that read them.

use foldhash::HashSet;

use super::plan::{PlanColumn, QueryPlan};
use super::run::ResultRow;
use super::term::double;
use crate::authority::{Needs, Privilege};
use crate::backend::embedded::limits::SERIES;
use crate::backend::embedded::stream::{Lazy, ValueRow, text};
use crate::backend::embedded::write::{PointBuffer, SeriesSlot};
use crate::dialect::iotdb::{IntoSource, IntoTarget, Select};
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{DataType, Header, Value};

/// The target series of each column, for each part (scan) of the query plan.
pub struct Transfers {
    columns: usize,
    /// One for each column of the first part, then of the second, and so on.
    transfers: Vec<Transfer>,
}

struct Transfer {
    /// The source's device, under `ALIGN BY DEVICE`.
    device: Option<Pattern>,
    column: String,
    data_type: DataType,
    target: IntoTarget,
    /// `None` until the target exists. A missing target is created at the first row of its part.
    slot: Option<SeriesSlot>,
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
    /// Computes the targets, and checks all of them against `needs` before looking any up.
    pub fn new(
        select: &Select,
        plan: &QueryPlan,
        needs: &Needs,
        loader: &mut PointBuffer<'_, '_>,
    ) -> Result<Self> {
        SERIES.check(
            plan.parts.len().saturating_mul(plan.columns.len()),
            "Copy fewer devices at a time.",
        )?;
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
        let mut slots = HashSet::default();
        for ((device, column), target) in pairs().zip(targets) {
            let path = path(&target)?;
            let slot = loader.find(&target.device, &target.measurement)?;
            // A name and an alias can be two targets and one series.
            if slot.is_some_and(|slot| !slots.insert(slot)) {
                return Err(Error::invalid(format!(
                    "{path} is the target of more than one column"
                )));
            }
            let from = column.data_type;
            let to = slot.map_or(column.data_type, |slot| slot.data_type);
            if !widens(from, to) {
                return Err(Error::invalid(format!(
                    "{:.200} is {from}, which {path}, of type {to}, cannot hold",
                    column.name
                )));
            }
            let device = device.clone();
            let column = column.name.clone();
            transfers.push(Transfer {
                device,
                column,
                data_type: to,
                target,
                slot,
                written: 0,
            });
        }
        Ok(Self {
            columns: plan.columns.len(),
            transfers,
        })
    }

    /// Writes `records`, and gives the rows of the report.
    pub fn write(
        mut self,
        records: Lazy<ResultRow>,
        loader: &mut PointBuffer<'_, '_>,
    ) -> Result<Vec<ValueRow>> {
        let mut started = HashSet::default();
        for record in records {
            let ResultRow { part, time, cells } = record?;
            let transfers = self
                .transfers
                .chunks_mut(self.columns)
                .nth(part)
                .unwrap_or_default();
            if started.insert(part) {
                transfers
                    .iter_mut()
                    .try_for_each(|transfer| transfer.open(loader).map(drop))?;
            }
            for (column, value) in cells
                .into_iter()
                .filter(|(_, value)| !matches!(value, Value::Null))
            {
                let transfer = transfers
                    .get_mut(column)
                    .ok_or_else(|| Error::internal("a column has no target"))?;
                transfer.write(time, value, loader)?;
            }
        }
        loader.flush()?;
        let report = |transfer: Transfer| {
            let rest = [
                transfer.column.into(),
                text(path(&transfer.target)?),
                Value::Int32(transfer.written),
            ];
            Ok(transfer.device.map(text).into_iter().chain(rest).collect())
        };
        self.transfers.into_iter().map(report).collect()
    }
}

impl Transfer {
    fn open(&mut self, loader: &mut PointBuffer<'_, '_>) -> Result<SeriesSlot> {
        let IntoTarget {
            device,
            measurement,
            aligned,
        } = &self.target;
        Ok(match self.slot {
            Some(slot) => slot,
            None => {
                *self
                    .slot
                    .insert(loader.create(device, *aligned, measurement, self.data_type)?)
            }
        })
    }

    fn write(
        &mut self,
        time: i64,
        value: Value<'_>,
        loader: &mut PointBuffer<'_, '_>,
    ) -> Result<()> {
        let slot = self.open(loader)?;
        let value = match (self.data_type, value) {
            (DataType::Int64, Value::Int32(value)) => Value::Int64(value.into()),
            (DataType::Float, Value::Int32(value)) => Value::Float(value as f32),
            (DataType::Double, value) => double(&value).map_or(value, Value::Double),
            (_, value) => value,
        };
        self.written = self.written.saturating_add(1);
        loader.push(slot, time, &value)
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
