//! Has the backend aggregate over time windows, and leaves the gateway to combine the windows.

use std::collections::BTreeMap;

use super::ScanRequest;
use super::filter::{PushedFilter, joined};
use super::grid::{Grid, GridFinder};
use crate::budget;
use crate::dialect::iotdb::{self, CompareOp, Grouping, TimeRange, Windows};
use crate::error::Result;
use crate::query::scalar::{AggregateKind, AggregateSpec, ColumnId, ExprKind, SqlType, TypedExpr};
use crate::query::tables::plan::{
    AggregateCall, DeviceColumn, GroupStep, TableRead, TableSelect, iotdb_call,
};
use crate::query::tables::steps::RunSetting;
use crate::value::{Duration, Literal, Value};

/// Before asking for more windows than this, it pays to ask where the points are.
const FEW_WINDOWS: i128 = 10_000;

/// The aggregates that the backend is asked for, of each window.
struct Partials<'a> {
    table: &'a TableRead,
    next_id: ColumnId,
    items: Vec<(ColumnId, SqlType, iotdb::Expr)>,
    known: BTreeMap<(&'static str, ColumnId), TypedExpr>,
}

/// Gives `None` if the rows have to be read. It may narrow `filter` to the times that have points.
pub async fn push_down(
    select: &mut TableSelect,
    filter: &mut PushedFilter,
    setting: &mut RunSetting,
) -> Result<Option<ScanRequest>> {
    let Some(group) = &select.group else {
        return Ok(None);
    };
    let (table, clock) = (&select.table, setting.clock.clone());
    let tick = i128::from(clock.precision.nanos_per_tick());
    let grid_over = |first: i128, last: i128| {
        let exprs = group.keys.iter().map(|(_, key)| key).chain(&select.filter);
        GridFinder::find(exprs, table.time, (first * tick, last * tick), &clock)
    };
    let Some(some_grid) = grid_over(0, 0) else {
        return Ok(None);
    };
    let first_id = setting.column_count;
    let (Some((group, has_rows, items)), _memory) =
        budget::compute(|| combined(group, table, first_id)).await?
    else {
        return Ok(None);
    };
    let mut windows = None;
    if some_grid.is_some() {
        let within = |filter: &PushedFilter, most| {
            windows_of(grid_over(filter.first, filter.last)??, filter, tick, most)
        };
        windows = within(filter, FEW_WINDOWS);
        if windows.is_none() {
            let points = narrow_to_points(table, filter, setting).await?;
            windows = within(filter, points.max(FEW_WINDOWS / 100));
        }
        if windows.is_none() {
            return Ok(None);
        }
    }
    let mut request = ScanRequest::new(table, items, filter);
    if let Some((first, later)) = windows {
        // The windows have the range. As a condition too, it would be tested on every point.
        request.select.filter = joined(filter.values.clone(), iotdb::Expr::And);
        (request.select.group_by.rows, request.later) = (Some(Grouping::Time(first)), later);
    }
    select.filter.insert(0, has_rows);
    select.group = Some(group);
    Ok(Some(request))
}

/// The windows of `grid` that cover the range, if IoTDB can give them and they are not too many.
/// IoTDB's windows start with their range, so one that the range cuts short is asked for by itself.
fn windows_of(
    grid: Grid,
    filter: &PushedFilter,
    tick: i128,
    most: i128,
) -> Option<(Windows, Option<Windows>)> {
    let is_whole = grid.width > 0 && grid.width % tick == 0 && grid.origin % tick == 0;
    let width = Some(grid.width / tick).filter(|_| is_whole && !filter.is_never())?;
    let (start, end) = (filter.first, filter.last + 1);
    // IoTDB reads no time before 1970 here, and adds a width to the end.
    i64::try_from(end + 2 * width)
        .ok()
        .filter(|_| start >= 0 && (end - start) / width < most)?;
    let between = |start: i128, end: i128| Windows {
        range: Some(TimeRange {
            start: Literal::Integer(start as i64),
            end: Literal::Integer(end as i64),
            left_open: false,
        }),
        interval: Duration {
            nanos: grid.width,
            ..Duration::default()
        },
        step: None,
    };
    let edge = start + (grid.origin / tick - start).rem_euclid(width);
    Some(match start < edge && edge < end {
        true => (between(start, edge), Some(between(edge, end))),
        false => (between(start, end), None),
    })
}

/// Narrows the range to the first and the last point in it, and counts the points. The backend
/// knows these without reading the points.
async fn narrow_to_points(
    table: &TableRead,
    filter: &mut PushedFilter,
    setting: &mut RunSetting,
) -> Result<i128> {
    let of_each = |column: &DeviceColumn| {
        ["count", "min_time", "max_time"].map(|name| {
            (
                0,
                SqlType::Int8,
                iotdb_call(name, vec![column.source.clone()]),
            )
        })
    };
    let range = PushedFilter {
        values: Vec::new(),
        ..*filter
    };
    let request = ScanRequest::new(
        table,
        table.columns.iter().flat_map(of_each).collect(),
        &range,
    );
    let mut scan = setting.reader.scan(&request.select, false).await?;
    let (mut points, mut first, mut last) = (0, i128::MAX / 2, i128::MIN / 2);
    while let Some(block) = scan.next().await? {
        let numbers = (0..block.rows)
            .flat_map(|row| block.row(row))
            .map(|value| match value {
                Value::Int32(number) => Some(i128::from(number)),
                Value::Int64(number) => Some(i128::from(number)),
                _ => None,
            });
        for own in numbers.collect::<Vec<_>>().chunks(3) {
            if let [Some(count @ 1..), Some(earliest), Some(latest)] = *own {
                (points, first, last) = (points + count, first.min(earliest), last.max(latest));
            }
        }
    }
    (filter.first, filter.last) = if points > 0 { (first, last) } else { (1, 0) };
    Ok(points)
}

type Combination = (GroupStep, TypedExpr, Vec<(ColumnId, SqlType, iotdb::Expr)>);

/// `group` as it applies to windows, the condition that a window has rows, and what they read.
fn combined(
    group: &GroupStep,
    table: &TableRead,
    next_id: ColumnId,
) -> Result<Option<Combination>> {
    let mut partials = Partials {
        table,
        next_id,
        items: Vec::new(),
        known: BTreeMap::new(),
    };
    let mut aggregates = Vec::new();
    for (id, call) in &group.aggregates {
        let Some((kind, inputs)) = partials.combination(call)? else {
            return Ok(None);
        };
        let spec = AggregateSpec::plain(kind, call.spec.result);
        aggregates.push((*id, AggregateCall { spec, inputs }));
    }
    let most = partials.over_all("count", CompareOp::Greater, SqlType::Int8)?;
    let operands = vec![most, TypedExpr::constant(0_i64, SqlType::Int8)];
    let has_rows = TypedExpr::new(
        ExprKind::Compare(CompareOp::Greater),
        operands,
        SqlType::Bool,
    )?;
    Ok(Some((
        GroupStep {
            aggregates,
            ..group.clone()
        },
        has_rows,
        partials.items,
    )))
}

impl Partials<'_> {
    /// The aggregate of the windows that equals `call` of the rows, with its inputs.
    fn combination(
        &mut self,
        call: &AggregateCall,
    ) -> Result<Option<(AggregateKind, Vec<TypedExpr>)>> {
        use AggregateKind::*;
        let (table, spec) = (self.table, &call.spec);
        let column = |expr: &TypedExpr| table.column(expr.as_column()?);
        let is_time = |expr: &TypedExpr| expr.as_column() == Some(table.time);
        let is_never_null = |expr: &TypedExpr| {
            is_time(expr) || expr.as_constant().is_some_and(|own| !own.is_null())
        };
        let (edge, value, time, op) = match spec.kind {
            Min | First => ("min_value", "first_value", "min_time", CompareOp::Less),
            _ => ("max_value", "last_value", "max_time", CompareOp::Greater),
        };
        let inputs = match (spec.kind, call.inputs.as_slice()) {
            _ if spec.is_distinct => return Ok(None),
            // The backend cannot count the times at which any of several series has a point.
            (Count, [input])
                if let (true, [only]) = (is_never_null(input), table.columns.as_slice()) =>
            {
                vec![self.of("count", only, SqlType::Int8)?]
            }
            (Count, [input]) if let Some(own) = column(input.unwidened()) => {
                vec![self.of("count", own, SqlType::Int8)?]
            }
            (Sum, [input])
                if let Some(own) = column(input.unwidened()).filter(|own| own.of.is_number()) =>
            {
                let of = if own.of.is_exact() {
                    SqlType::Numeric
                } else {
                    SqlType::Float8
                };
                let sum = self.of("sum", own, of)?;
                vec![if of == spec.result {
                    sum
                } else {
                    TypedExpr::new(ExprKind::Cast, vec![sum], spec.result)?
                }]
            }
            (Min | Max, [input]) if is_time(input) => {
                vec![self.over_all(time, op, SqlType::Timestamptz)?]
            }
            (Min | Max, [input])
                if let Some(own) = column(input).filter(|own| own.of.is_number()) =>
            {
                vec![self.of(edge, own, own.of)?]
            }
            (First | Last, [input, key, filter @ ..])
                if let Some(own) = column(input).filter(|_| is_time(key)) =>
            {
                let (value, at) = (
                    self.of(value, own, own.of)?,
                    self.of(time, own, SqlType::Timestamptz)?,
                );
                match filter {
                    [filter] if is_not_null(filter, input) => vec![value, at],
                    // The value is null if another series has an earlier point.
                    [] => {
                        let edge = self.over_all(time, op, SqlType::Timestamptz)?;
                        let is_edge = TypedExpr::new(
                            ExprKind::Compare(CompareOp::Equal),
                            vec![at, edge.copy()?],
                            SqlType::Bool,
                        )?;
                        vec![
                            TypedExpr::new(
                                ExprKind::Case,
                                vec![is_edge, value, TypedExpr::null(own.of)],
                                own.of,
                            )?,
                            edge,
                        ]
                    }
                    _ => return Ok(None),
                }
            }
            _ => return Ok(None),
        };
        Ok(Some((
            if spec.kind == Count { Total } else { spec.kind },
            inputs,
        )))
    }

    /// The column that holds IoTDB's aggregate `name` of one series.
    fn of(&mut self, name: &'static str, column: &DeviceColumn, of: SqlType) -> Result<TypedExpr> {
        budget::charge(512)?;
        let known = self.known.entry((name, column.id)).or_insert_with(|| {
            let id = self.next_id + self.items.len();
            self.items
                .push((id, of, iotdb_call(name, vec![column.source.clone()])));
            TypedExpr::column(id, of)
        });
        Ok(known.clone())
    }

    /// The least or the greatest of an aggregate over all the table's series.
    fn over_all(&mut self, name: &'static str, op: CompareOp, of: SqlType) -> Result<TypedExpr> {
        let each = self
            .table
            .columns
            .iter()
            .map(|column| self.of(name, column, of));
        TypedExpr::new(ExprKind::Extreme(op), each.collect::<Result<_>>()?, of)
    }
}

fn is_not_null(condition: &TypedExpr, operand: &TypedExpr) -> bool {
    let is_null =
        |own: &TypedExpr| own.kind == ExprKind::IsNull && own.operands.first() == Some(operand);
    condition.kind == ExprKind::Not && condition.operands.first().is_some_and(is_null)
}
