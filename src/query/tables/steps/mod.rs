//! Runs a `SELECT` of one table: the backend's part, and then what is left of the filter, the
//! grouping, the select list, the order and the limit.

mod groups;
mod input;

use std::sync::Arc;

use self::groups::Groups;
use self::input::ScanInput;
use super::plan::TableSelect;
use super::pushdown::push_down;
use super::reader::TableReader;
use crate::budget::{self, Reservation, checkpoint};
use crate::dialect::iotdb;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{SqlValue, TypedExpr, compare_rows};
use crate::value::{Block, Clock};

/// About how much is handed on at once.
pub const BATCH_BYTES: usize = 256 << 10;
/// What a row takes beside its values, with room for its list to grow and to be sorted.
const ROW_BYTES: usize = 96;

/// What all the scans of one query share.
#[derive(Clone)]
pub struct RunSetting {
    pub reader: TableReader,
    pub clock: Clock,
    /// How many numbers the plan has given to columns.
    pub column_count: usize,
    /// Whether a watermark goes into the rows as they are read.
    pub marks_scans: bool,
    /// That of the plan.
    pub _memory: Arc<Reservation>,
}

pub struct SelectRun {
    select: TableSelect,
    setting: RunSetting,
    /// `None` once it has ended.
    input: Option<ScanInput>,
    /// `None` once all have been given, or if there is no grouping.
    groups: Option<Groups>,
    /// The value of each column in the current row.
    row: Vec<SqlValue>,
    /// The outputs that have not been handed on. Once they are sorted, the last comes first.
    rows: Vec<Vec<SqlValue>>,
    is_sorted: bool,
    /// For `rows`, and for the last batch.
    memory: Reservation,
    /// How many operations one row may take.
    weight: usize,
}

impl SelectRun {
    /// `clauses` has any of IoTDB's own.
    pub async fn start(
        mut select: TableSelect,
        clauses: Option<iotdb::Select>,
        mut setting: RunSetting,
    ) -> Result<Self> {
        let request = push_down(&mut select, clauses, &mut setting).await?;
        let width = setting.column_count + request.as_ref().map_or(0, |own| own.columns.len());
        let input = match request {
            Some(request) => Some(ScanInput::start(request, &select, &mut setting).await?),
            None => None,
        };
        Ok(Self {
            groups: select.group.as_ref().map(Groups::new).transpose()?,
            weight: select.expressions().flat_map(TypedExpr::walk).count(),
            memory: Reservation::new(width * size_of::<SqlValue>())?,
            row: vec![SqlValue::Null; width],
            rows: Vec::new(),
            is_sorted: false,
            select,
            setting,
            input,
        })
    }

    /// Fails unless the rows have a time. IoTDB's own aggregates over a whole series have none.
    pub fn require_time(&self) -> Result<()> {
        let table = &self.select.table;
        if table.calls_iotdb()
            && self
                .input
                .as_ref()
                .is_some_and(|own| own.place(table.time).is_none())
        {
            let message = "IoTDB gives this result no column \"time\"";
            return Err(Error::new(SqlState::UnknownColumn, message));
        }
        Ok(())
    }

    /// If the backend's rows are the result, the place of each output in its blocks.
    pub fn plain_places(&self) -> Option<Vec<usize>> {
        let TableSelect {
            filter,
            group,
            having,
            outputs,
            order,
            offset,
            ..
        } = &self.select;
        let is_plain = filter.len() + having.len() + order.len() + offset == 0 && group.is_none();
        let input = self
            .input
            .as_ref()
            .filter(|own| is_plain && own.limit() == self.select.limit)?;
        outputs
            .iter()
            .map(|own| input.place(own.as_column()?))
            .collect()
    }

    /// The backend's next rows, for a query with [`SelectRun::plain_places`].
    pub async fn next_plain(&mut self) -> Result<Option<Block>> {
        match &mut self.input {
            Some(input) => input.next_block(&mut self.setting).await,
            None => Ok(None),
        }
    }

    /// The outputs of some more rows, which may be none. `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Vec<SqlValue>>>> {
        if self.select.limit == Some(0) {
            self.input = None;
            return Ok(None);
        }
        let is_streamed = self.select.order.is_empty();
        if is_streamed {
            self.memory.resize(size_of_val(&*self.row))?;
        }
        if self.input.is_some() {
            self.read_rows(is_streamed).await?;
        } else if self.groups.is_some() {
            self.read_groups(is_streamed).await?;
        } else if is_streamed || self.rows.is_empty() {
            return Ok(None);
        } else {
            let batch = self.sorted_batch().await?;
            return Ok(Some(self.paged(batch)));
        }
        let batch = if is_streamed {
            std::mem::take(&mut self.rows)
        } else {
            Vec::new()
        };
        Ok(Some(self.paged(batch)))
    }

    async fn read_rows(&mut self, is_streamed: bool) -> Result<()> {
        let Some(mut input) = self.input.take() else {
            return Ok(());
        };
        let Some(bytes) = input.fill(&mut self.setting).await? else {
            return Ok(());
        };
        budget::pace(bytes.saturating_mul(self.weight)).await;
        while !(is_streamed && self.is_batch_full()) && input.read(&mut self.row)? {
            checkpoint()?;
            if !all_hold(&self.select.filter, &self.row, &self.setting.clock)? {
                continue;
            }
            match self.groups.as_mut().zip(self.select.group.as_ref()) {
                Some((groups, step)) => groups.add(step, &self.row, &self.setting.clock)?,
                None => self.output()?,
            }
        }
        self.input = Some(input);
        Ok(())
    }

    async fn read_groups(&mut self, is_streamed: bool) -> Result<()> {
        let Some(mut groups) = self.groups.take() else {
            return Ok(());
        };
        budget::pace(groups.bytes().saturating_mul(self.weight / 16)).await;
        while !(is_streamed && self.is_batch_full()) {
            checkpoint()?;
            let step = self.select.group.as_ref();
            if !step.map_or(Ok(false), |step| groups.read(step, &mut self.row))? {
                return Ok(());
            }
            self.output()?;
        }
        self.groups = Some(groups);
        Ok(())
    }

    /// A row after the limit is not worked out, since that might fail.
    fn is_batch_full(&self) -> bool {
        let is_long = self.memory.bytes() > size_of_val(&*self.row) + BATCH_BYTES;
        is_long
            || self
                .wanted()
                .is_some_and(|wanted| self.rows.len() >= wanted)
    }

    /// How many more rows matter.
    fn wanted(&self) -> Option<usize> {
        Some(self.select.limit?.saturating_add(self.select.offset))
    }

    /// Adds the outputs for the current row.
    fn output(&mut self) -> Result<()> {
        let clock = &self.setting.clock;
        if !all_hold(&self.select.having, &self.row, clock)? {
            return Ok(());
        }
        let mut outputs = Vec::with_capacity(self.select.outputs.len());
        self.memory.grow(ROW_BYTES)?;
        for expr in &self.select.outputs {
            let value = expr.evaluate(&self.row, clock)?;
            self.memory.grow(value.size())?;
            outputs.push(value);
        }
        self.rows.push(outputs);
        // Only the first rows in the order are kept.
        if let Some(wanted) = self
            .wanted()
            .filter(|own| self.rows.len() / 2 > own.saturating_add(512))
        {
            self.sort();
            self.rows.truncate(wanted);
            let kept: usize = self.rows.iter().map(|row| size_of_row(row)).sum();
            self.memory.resize(size_of_val(&*self.row) + kept)?;
        }
        Ok(())
    }

    fn sort(&mut self) {
        let order = &self.select.order;
        self.rows
            .sort_by(|a, b| compare_rows(order.iter().copied(), a, b));
    }

    async fn sorted_batch(&mut self) -> Result<Vec<Vec<SqlValue>>> {
        if !std::mem::replace(&mut self.is_sorted, true) {
            budget::pace_by(&self.memory).await;
            self.sort();
            self.rows.reverse();
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(row) = self.rows.pop_if(|_| bytes < BATCH_BYTES) {
            bytes += size_of_row(&row);
            batch.push(row);
        }
        Ok(batch)
    }

    /// Applies `OFFSET` and `LIMIT`.
    fn paged(&mut self, mut batch: Vec<Vec<SqlValue>>) -> Vec<Vec<SqlValue>> {
        let skipped = self.select.offset.min(batch.len());
        self.select.offset -= skipped;
        batch.drain(..skipped);
        if let Some(left) = &mut self.select.limit {
            batch.truncate(*left);
            *left -= batch.len();
        }
        batch
    }
}

fn all_hold(conditions: &[TypedExpr], row: &[SqlValue], clock: &Clock) -> Result<bool> {
    for condition in conditions {
        if !condition.evaluate(row, clock)?.is_true() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub fn size_of_row(row: &[SqlValue]) -> usize {
    ROW_BYTES + row.iter().map(SqlValue::size).sum::<usize>()
}

fn set(row: &mut [SqlValue], id: usize, value: SqlValue) {
    if let Some(cell) = row.get_mut(id) {
        *cell = value;
    }
}
