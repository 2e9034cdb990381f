//! The backend's result, a row at a time.

use std::collections::BTreeSet;

use super::{RunSetting, set};
use crate::dialect::iotdb;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{ColumnId, SqlType, SqlValue, TypedExpr};
use crate::query::tables::plan::TableSelect;
use crate::query::tables::pushdown::ScanRequest;
use crate::query::tables::reader::TableScan;
use crate::value::{Block, DataType, Header};

pub struct ScanInput {
    /// `None` at the end.
    scan: Option<TableScan>,
    /// A query whose rows come after those of `scan`.
    later: Option<iotdb::Select>,
    header: Header,
    /// The columns that are used, each with its place in a block.
    columns: Vec<(usize, ColumnId, SqlType)>,
    limit: Option<usize>,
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
            return Err(changed_columns());
        }
        let used: BTreeSet<_> = select.expressions().flat_map(TypedExpr::columns).collect();
        let columns = expected
            .into_iter()
            .enumerate()
            .map(|(place, (id, of))| (place, id, of));
        Ok(Self {
            columns: columns.filter(|(_, id, _)| used.contains(id)).collect(),
            limit: request.select.rows.bounds()?.0.map(|limit| limit as usize),
            later: request.later.map(|windows| {
                let mut later = request.select;
                later.group_by.rows = Some(iotdb::Grouping::Time(windows));
                later
            }),
            header: header.clone(),
            block: Block::default(),
            row: 0,
            scan: Some(scan),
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

    pub async fn next_block(&mut self, setting: &mut RunSetting) -> Result<Option<Block>> {
        while let Some(scan) = &mut self.scan {
            if let Some(block) = scan.next().await? {
                return Ok(Some(block));
            }
            self.scan = None;
            if let Some(later) = self.later.take() {
                let scan = setting.reader.scan(&later, setting.marks_scans).await?;
                if *scan.header() != self.header {
                    return Err(changed_columns());
                }
                self.scan = Some(scan);
            }
        }
        Ok(None)
    }

    /// Fetches a block if the last has been read, and gives its size. `None` at the end.
    pub async fn fill(&mut self, setting: &mut RunSetting) -> Result<Option<usize>> {
        if self.row >= self.block.rows {
            (self.block, self.row) = (Block::default(), 0);
            match self.next_block(setting).await? {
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
                .map(|cell| SqlValue::read(cell, *of, self.header.precision))
                .transpose()?;
            set(row, *id, value.unwrap_or_default());
        }
        self.row += 1;
        Ok(true)
    }
}

fn changed_columns() -> Error {
    Error::new(
        SqlState::UnknownColumn,
        "a table's columns changed as the query started",
    )
    .with_hint("Run it again.")
}

/// Whether values of `data_type` can be read as `of`. The others are those of aggregates.
fn holds(of: SqlType, data_type: DataType) -> bool {
    SqlType::of(data_type) == of
        || matches!(
            (of, data_type),
            (SqlType::Timestamptz, DataType::Int64) | (SqlType::Numeric, DataType::Double)
        )
}
