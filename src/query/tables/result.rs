//! The result of a query of one table, as the frontend takes it.

use std::collections::BTreeSet;

use async_trait::async_trait;

use super::plan::{PlanSource, QueryPlan, TableSelect};
use super::steps::{RunSetting, SelectRun};
use crate::backend::RowStream;
use crate::budget::Reservation;
use crate::dialect::iotdb;
use crate::error::Result;
use crate::protocol::types::TimeFormat;
use crate::query::scalar::{AggregateKind, ExprKind, SqlType, SqlValue, TypedExpr, overloads};
use crate::value::{Block, Column, DataType, Header, Precision};
use crate::watermark::{MarkedColumns, is_reading};

/// Its blocks have one more column than its header: the time by which each row is marked.
pub struct TableRows {
    run: SelectRun,
    header: Header,
    /// The outputs that are sent, and last the time: each one's place and type.
    columns: Vec<(usize, SqlType)>,
    /// Where the backend's blocks have these, if they need no work.
    plain: Option<Vec<usize>>,
    memory: Reservation,
}

pub fn header_of(plan: &QueryPlan, precision: Precision, time_format: TimeFormat) -> Header {
    let outputs = || {
        plan.root
            .outputs
            .iter()
            .map(|(_, expr)| expr)
            .zip(&plan.names)
    };
    let is_stored = |expr: &TypedExpr| {
        matches!(
            (&plan.root.from, &plan.root.group),
            (PlanSource::Table(_), None)
        ) && expr.as_column().is_some()
    };
    // A time that is worked out has microseconds, like PostgreSQL's.
    let is_finer = precision == Precision::Milli
        && time_format != TimeFormat::Epoch
        && outputs().any(|(expr, _)| expr.of == SqlType::Timestamptz && !is_stored(expr));
    Header {
        fields: outputs().map(|(expr, name)| expr.of.field(name)).collect(),
        timed: false,
        precision: if is_finer {
            Precision::Micro
        } else {
            precision
        },
    }
}

impl TableRows {
    pub async fn start(
        mut select: TableSelect,
        clauses: Option<iotdb::Select>,
        header: Header,
        setting: RunSetting,
    ) -> Result<(Self, MarkedColumns)> {
        let width = header.fields.len();
        let marked = MarkedColumns::Listed(readings(&select, width));
        let reads_time = select.reads_time();
        select.outputs.push(marked_time(&select)?);
        let places = (0..width).chain([select.outputs.len() - 1]);
        let columns: Vec<_> = places
            .filter_map(|place| Some((place, select.outputs.get(place)?.of)))
            .collect();
        let is_stored = header.precision == setting.clock.precision;
        let run = SelectRun::start(select, clauses, setting).await?;
        if reads_time {
            run.require_time()?;
        }
        let plain = run.plain_places().filter(|_| is_stored);
        let plain = plain.and_then(|all| {
            columns
                .iter()
                .map(|(place, _)| all.get(*place).copied())
                .collect()
        });
        Ok((
            Self {
                run,
                header,
                columns,
                plain,
                memory: Reservation::default(),
            },
            marked,
        ))
    }
}

#[async_trait]
impl RowStream for TableRows {
    fn header(&self) -> &Header {
        &self.header
    }

    async fn next(&mut self) -> Result<Option<Block>> {
        if let Some(places) = &self.plain {
            let Some(block) = self.run.next_plain().await? else {
                return Ok(None);
            };
            self.memory.resize(0)?;
            let mut columns = Vec::new();
            for column in places.iter().filter_map(|place| block.columns.get(*place)) {
                self.memory.grow(column.bytes(block.rows))?;
                columns.push(column.clone());
            }
            return Ok(Some(Block {
                rows: block.rows,
                columns,
            }));
        }
        let Some(rows) = self.run.next().await? else {
            return Ok(None);
        };
        let mut block = Block::new(&self.header);
        block.columns.push(Column::new(DataType::Timestamp));
        for row in &rows {
            for ((place, of), column) in self.columns.iter().zip(&mut block.columns) {
                let value = row.get(*place).unwrap_or(&SqlValue::Null);
                column.push(&value.cell(*of, self.header.precision)?)?;
            }
        }
        block.rows = rows.len();
        Ok(Some(block))
    }
}

/// Whether each of the first `width` outputs is a number in which the values of a series can show.
fn readings(select: &TableSelect, width: usize) -> Vec<bool> {
    let stored = select
        .table
        .columns
        .iter()
        .filter(|own| is_reading(&own.source));
    let mut known: BTreeSet<_> = stored.map(|own| own.id).collect();
    let shows =
        |expr: &TypedExpr, known: &BTreeSet<_>| expr.columns().any(|id| known.contains(&id));
    if let Some(group) = &select.group {
        let keys = group
            .keys
            .iter()
            .filter(|(_, key)| shows(key, &known))
            .map(|(id, _)| *id);
        let aggregates = group.aggregates.iter().filter(|(_, call)| {
            let shown = match call.spec.kind {
                AggregateKind::Count => 0,
                AggregateKind::Statistic(_) => 2,
                _ => 1,
            };
            call.inputs
                .iter()
                .take(shown)
                .any(|input| shows(input, &known))
        });
        known = keys.chain(aggregates.map(|(id, _)| *id)).collect();
    }
    let outputs = select.outputs.iter().take(width);
    outputs
        .map(|own| own.of.is_number() && shows(own, &known))
        .collect()
}

/// The time that decides a row's mark. That of a group is its bucket, as a file would show it.
fn marked_time(select: &TableSelect) -> Result<TypedExpr> {
    let (time, to) = (select.table.time, SqlType::Timestamptz);
    let Some(group) = &select.group else {
        return Ok(TypedExpr::column(time, to));
    };
    let is_epoch = |own: &TypedExpr| {
        own.as_constant()
            .is_some_and(|name| name.bytes() == b"epoch")
    };
    for (id, key) in group
        .keys
        .iter()
        .filter(|(_, key)| key.columns().any(|id| id == time))
    {
        let column = TypedExpr::column(*id, key.of);
        match (key.of, overloads("to_timestamp").next()) {
            (SqlType::Timestamptz, _) => return Ok(column),
            (SqlType::Timestamp | SqlType::Date, _) => {
                return TypedExpr::new(ExprKind::Cast, vec![column], to);
            }
            // Only seconds that can be a time.
            (of, Some(of_seconds)) if of.is_number() && key.walk().any(is_epoch) => {
                let seconds = TypedExpr::new(ExprKind::Cast, vec![column], SqlType::Float8)?;
                let within = |op, bound: f64, inner| {
                    TypedExpr::new(
                        ExprKind::Extreme(op),
                        vec![inner, TypedExpr::constant(bound, SqlType::Float8)],
                        SqlType::Float8,
                    )
                };
                let seconds = within(
                    iotdb::CompareOp::Less,
                    9e9,
                    within(iotdb::CompareOp::Greater, -9e9, seconds)?,
                )?;
                return TypedExpr::new(ExprKind::Call(of_seconds), vec![seconds], to);
            }
            _ => {}
        }
    }
    Ok(TypedExpr::null(to))
}
