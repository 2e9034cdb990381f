//! A query of device tables, with its names resolved and its types settled.
#![cfg_attr(
    not(feature = "analytics"),
    expect(dead_code, reason = "only DataFusion runs all of a plan")
)]

use std::sync::Arc;

use crate::dialect::iotdb;
use crate::path::{Name, Pattern};
use crate::query::scalar::{AggregateSpec, ColumnId, SortOrder, SqlType, SqlValue, TypedExpr};

pub struct QueryPlan {
    pub root: QueryBlock,
    /// Those of the result's columns.
    pub names: Vec<String>,
    /// One for each time that the query names a table.
    pub tables: Vec<TableRead>,
    /// Each comes after those inside it.
    pub subqueries: Vec<InnerQuery>,
    /// How many numbers have been given to columns.
    pub column_count: usize,
}

/// A subquery in an expression, or after `LATERAL`.
pub struct InnerQuery {
    pub block: QueryBlock,
    pub used_as: SubqueryUse,
    /// The columns that it reads of the queries around it.
    pub outer: Vec<TypedExpr>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SubqueryUse {
    Value,
    /// It is only asked whether it has a row.
    Test,
    Joined,
    LeftJoined,
}

#[derive(Clone)]
pub struct TableRead {
    pub device: Pattern,
    pub time: ColumnId,
    /// The table has a row wherever one of these has a value.
    pub columns: Vec<DeviceColumn>,
}

#[derive(Clone)]
pub struct DeviceColumn {
    pub id: ColumnId,
    pub of: SqlType,
    /// A series of the device, or a call of one of IoTDB's functions.
    pub source: iotdb::Expr,
}

/// One `SELECT`. Its parts apply in the order of these fields.
pub struct QueryBlock {
    pub from: PlanSource,
    pub filter: Vec<TypedExpr>,
    pub group: Option<GroupStep>,
    pub having: Vec<TypedExpr>,
    pub windows: Vec<WindowCall>,
    pub outputs: Vec<(ColumnId, TypedExpr)>,
    /// The number of columns. Any further outputs are only keys.
    pub width: usize,
    /// Of the rows that agree in these outputs, the first in the order is kept.
    pub distinct: Option<Vec<usize>>,
    /// Places among the outputs.
    pub order: Vec<(usize, SortOrder)>,
    pub offset: usize,
    pub limit: Option<usize>,
}

/// A `SELECT` of one table, without `DISTINCT`, windows or subqueries. Its fields are those of a
/// [`QueryBlock`].
#[derive(Clone)]
pub struct TableSelect {
    pub table: TableRead,
    pub filter: Vec<TypedExpr>,
    pub group: Option<GroupStep>,
    pub having: Vec<TypedExpr>,
    pub outputs: Vec<TypedExpr>,
    pub order: Vec<(usize, SortOrder)>,
    pub offset: usize,
    pub limit: Option<usize>,
}

pub enum PlanSource {
    /// A place in [`QueryPlan::tables`].
    Table(usize),
    Rows(Vec<(ColumnId, SqlType)>, Vec<Vec<TypedExpr>>),
    /// `generate_series`: its column, its first and last values, and the value after that column's.
    Series(ColumnId, Box<[TypedExpr; 3]>),
    /// Each row of the source, joined to what the subquery gives for it.
    Lateral(Box<PlanSource>, Arc<InnerQuery>),
    Query(Box<QueryBlock>),
    Join(JoinKind, Box<[PlanSource; 2]>, Vec<TypedExpr>),
    /// `UNION ALL`. Each block has the columns' types.
    Append(Vec<ColumnId>, Vec<QueryBlock>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Default)]
pub struct GroupStep {
    /// A key that is a column keeps its number.
    pub keys: Vec<(ColumnId, TypedExpr)>,
    pub aggregates: Vec<(ColumnId, AggregateCall)>,
    /// With `ROLLUP`, `CUBE` or `GROUPING SETS`, the places of each set's keys.
    pub sets: Option<Vec<Vec<usize>>>,
}

#[derive(Clone, PartialEq)]
pub struct AggregateCall {
    pub spec: AggregateSpec,
    pub inputs: Vec<TypedExpr>,
}

pub struct WindowCall {
    pub id: ColumnId,
    pub function: WindowFunction,
    pub inputs: Vec<TypedExpr>,
    pub partition: Vec<TypedExpr>,
    pub order: Vec<(TypedExpr, SortOrder)>,
    pub frame: RowFrame,
}

pub enum WindowFunction {
    Aggregate(AggregateSpec),
    /// `rank`, `lag` and the others that only a window has.
    Named(&'static str),
}

pub struct RowFrame {
    pub units: sqlparser::ast::WindowFrameUnits,
    pub start: FrameEdge,
    pub end: FrameEdge,
}

/// A null offset is `UNBOUNDED`. That of a `RANGE` has the type of the sort key.
pub enum FrameEdge {
    Preceding(SqlValue),
    CurrentRow,
    Following(SqlValue),
}

impl WindowCall {
    /// `row_number()`, as the column `id`.
    pub fn row_number(
        id: ColumnId,
        partition: Vec<TypedExpr>,
        order: Vec<(TypedExpr, SortOrder)>,
    ) -> Self {
        Self {
            id,
            function: WindowFunction::Named("row_number"),
            inputs: Vec::new(),
            partition,
            order,
            frame: RowFrame {
                units: sqlparser::ast::WindowFrameUnits::Rows,
                start: FrameEdge::Preceding(SqlValue::Null),
                end: FrameEdge::CurrentRow,
            },
        }
    }
}

impl QueryBlock {
    /// A block that gives `outputs` for each row of `from`.
    pub fn projection(from: PlanSource, outputs: Vec<(ColumnId, TypedExpr)>) -> Self {
        Self {
            from,
            filter: Vec::new(),
            group: None,
            having: Vec::new(),
            windows: Vec::new(),
            width: outputs.len(),
            outputs,
            distinct: None,
            order: Vec::new(),
            offset: 0,
            limit: None,
        }
    }

    /// Its columns, as a query around it reads them.
    pub fn columns(&self) -> impl Iterator<Item = TypedExpr> {
        let outputs = self.outputs.iter().take(self.width);
        outputs.map(|(id, expr)| TypedExpr::column(*id, expr.of))
    }
}

impl TableSelect {
    /// `block`, which reads `table`.
    pub fn new(table: TableRead, block: QueryBlock) -> Self {
        Self {
            table,
            filter: block.filter,
            group: block.group,
            having: block.having,
            outputs: block.outputs.into_iter().map(|(_, expr)| expr).collect(),
            order: block.order,
            offset: block.offset,
            limit: block.limit,
        }
    }

    pub fn reads_time(&self) -> bool {
        self.expressions()
            .flat_map(TypedExpr::columns)
            .any(|id| id == self.table.time)
    }

    pub fn expressions(&self) -> impl Iterator<Item = &TypedExpr> {
        let grouping = self.group.iter().flat_map(GroupStep::expressions);
        (self.filter.iter().chain(grouping)).chain(self.having.iter().chain(&self.outputs))
    }
}

impl GroupStep {
    /// Those that it works out for each row.
    pub fn expressions(&self) -> impl Iterator<Item = &TypedExpr> {
        let inputs = self.aggregates.iter().flat_map(|(_, call)| &call.inputs);
        self.keys.iter().map(|(_, key)| key).chain(inputs)
    }
}

impl QueryPlan {
    /// The table, if one scan and the steps of [`super::steps`] run the whole query. Otherwise,
    /// what else the query has.
    pub fn only_table(&self) -> Result<&TableRead, &'static str> {
        match (&self.root.from, self.tables.as_slice()) {
            (PlanSource::Join(..) | PlanSource::Lateral(..), _) => Err("a join"),
            (PlanSource::Append(..), _) => Err("UNION"),
            _ if self.root.distinct.is_some() => Err("DISTINCT"),
            _ if self
                .root
                .group
                .as_ref()
                .is_some_and(|own| own.sets.is_some()) =>
            {
                Err("grouping sets")
            }
            _ if !self.root.windows.is_empty() => Err("a window function"),
            (PlanSource::Table(_), [table]) if self.subqueries.is_empty() => Ok(table),
            _ => Err("a subquery or WITH"),
        }
    }
}

impl TableRead {
    pub fn column(&self, id: ColumnId) -> Option<&DeviceColumn> {
        // They are numbered as they are added.
        let place = self.columns.binary_search_by_key(&id, |own| own.id);
        self.columns.get(place.ok()?)
    }

    pub fn calls_iotdb(&self) -> bool {
        let is_call = |own: &DeviceColumn| matches!(own.source, iotdb::Expr::Call(_));
        self.columns.iter().any(is_call)
    }
}

/// A measurement of the device that is being read.
pub fn series(name: Name) -> iotdb::Expr {
    iotdb::Expr::Path(iotdb::SeriesPath::Suffix(vec![name.into()]))
}

pub fn iotdb_call(name: &str, arguments: Vec<iotdb::Expr>) -> iotdb::Expr {
    iotdb::Expr::Call(Box::new(iotdb::Call {
        name: name.into(),
        arguments,
        attributes: Vec::new(),
    }))
}

/// A query of `items` of one device.
pub fn select_of(device: &Pattern, items: impl IntoIterator<Item = iotdb::Expr>) -> iotdb::Select {
    let items = items
        .into_iter()
        .map(|expr| iotdb::SelectItem { expr, alias: None });
    iotdb::Select {
        items: items.collect(),
        from: vec![device.clone()],
        ..iotdb::Select::default()
    }
}
