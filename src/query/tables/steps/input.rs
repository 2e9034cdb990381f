//! The backend's result, a row at a time.

use std::collections::BTreeSet;

use super::{RunSetting, set};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{ColumnId, SqlType, SqlValue, TypedExpr};
use crate::query::tables::plan::TableSelect;
use crate::query::tables::pushdown::ScanRequest;
use crate::query::tables::reader::TableScan;
use crate::value::{Block, DataType, Precision};

pub struct ScanInput {
    scan: TableScan,
    /// The columns that are used, each with its place in a block.
    columns: Vec<(usize, ColumnId, SqlType)>,
    time: ColumnId,
    earliest: i128,
    limit: Option<usize>,
    precision: Precision,
    block: Block,
    /// The next row of `block`.
    row: usize,
}

impl ScanInput {
    pub async fn start(
        request: ScanRequest,
        select: &TableSelect,
        setting: &mut RunSetting,
    ) -> Result<Self> {
        let scan = setting
            .reader
            .scan(&request.select, setting.marks_scans)
            .await?;
        let (header, time) = (scan.header(), select.table.time);
        let mut expected = Vec::from_iter(header.timed.then_some((time, SqlType::Timestamptz)));
        expected.extend(request.columns);
        let mut pairs = expected.iter().zip(&header.fields);
        if expected.len() != header.fields.len()
            || !pairs.all(|((_, of), field)| holds(*of, field.data_type))
        {
            let message = format!(
                "the columns of {} changed as the query started",
                select.table.device
            );
            return Err(Error::new(SqlState::UnknownColumn, message).with_hint("Run it again."));
        }
        let used: BTreeSet<_> = select.expressions().flat_map(TypedExpr::columns).collect();
        let columns = expected
            .into_iter()
            .enumerate()
            .map(|(place, (id, of))| (place, id, of));
        Ok(Self {
            columns: columns.filter(|(_, id, _)| used.contains(id)).collect(),
            time,
            earliest: request.earliest,
            limit: request.select.rows.bounds()?.0.map(|limit| limit as usize),
            precision: header.precision,
            block: Block::default(),
            row: 0,
            scan,
        })
    }

    /// The most rows that the backend gives.
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// Where a block has the column `id`.
    pub fn place(&self, id: ColumnId) -> Option<usize> {
        // They are in the order of their numbers.
        let found = self
            .columns
            .binary_search_by_key(&id, |(_, own, _)| *own)
            .ok()?;
        self.columns.get(found).map(|(place, ..)| *place)
    }

    pub async fn next_block(&mut self) -> Result<Option<Block>> {
        self.scan.next().await
    }

    /// Fetches a block if the last has been read, and gives its size. `None` at the end.
    pub async fn fill(&mut self) -> Result<Option<usize>> {
        if self.row >= self.block.rows {
            (self.block, self.row) = (Block::default(), 0);
            match self.scan.next().await? {
                Some(block) => self.block = block,
                None => return Ok(None),
            }
        }
        Ok(Some(self.block.bytes()))
    }

    /// Puts the block's next row into `row`, if there is one.
    pub fn read(&mut self, row: &mut [SqlValue]) -> Result<bool> {
        if self.row >= self.block.rows {
            return Ok(false);
        }
        for (place, id, of) in &self.columns {
            let cell = self.block.columns.get(*place).map(|own| own.get(self.row));
            let value = cell
                .map(|cell| SqlValue::read(cell, *of, self.precision))
                .transpose()?;
            set(
                row,
                *id,
                match value.unwrap_or_default() {
                    SqlValue::Time(time) if *id == self.time => time.max(self.earliest).into(),
                    value => value,
                },
            );
        }
        self.row += 1;
        Ok(true)
    }
}

/// Whether values of `data_type` can be read as `of`. The others are those of aggregates.
fn holds(of: SqlType, data_type: DataType) -> bool {
    SqlType::of(data_type) == of
        || matches!(
            (of, data_type),
            (SqlType::Timestamptz, DataType::Int64) | (SqlType::Numeric, DataType::Double)
        )
}
