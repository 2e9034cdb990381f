//! Moves into the backend's query what IoTDB's SQL can say with PostgreSQL's meaning.

mod filter;
mod grid;
mod translate;
mod windows;

use std::collections::BTreeSet;

use self::filter::PushedFilter;
pub use self::translate::iotdb_expr;
use super::plan::{TableRead, TableSelect, select_of};
use super::steps::RunSetting;
use crate::dialect::iotdb::{self, OrderKey, SortKey};
use crate::error::Result;
use crate::query::scalar::{ColumnId, SqlType, TypedExpr};
use crate::value::Literal;

/// A query for the backend, and the columns that its result fills.
pub struct ScanRequest {
    pub select: iotdb::Select,
    /// One for each item.
    pub columns: Vec<(ColumnId, SqlType)>,
    /// Windows to ask for next, with the same items.
    pub later: Option<iotdb::Windows>,
}

impl ScanRequest {
    fn new(
        table: &TableRead,
        items: Vec<(ColumnId, SqlType, iotdb::Expr)>,
        filter: &PushedFilter,
    ) -> Self {
        let columns = items.iter().map(|(id, of, _)| (*id, *of)).collect();
        let mut select = select_of(&table.device, items.into_iter().map(|(.., item)| item));
        // IoTDB gives two items of one name the same values.
        for (place, item) in select.items.iter_mut().enumerate() {
            item.alias = Some(format!("c{place}"));
        }
        select.filter = filter.condition();
        Self {
            select,
            columns,
            later: None,
        }
    }
}

/// Leaves in `select` what the gateway has to do. Gives `None` if it is to read no row. `clauses`
/// has any of IoTDB's own.
pub async fn push_down(
    select: &mut TableSelect,
    clauses: Option<iotdb::Select>,
    setting: &mut RunSetting,
) -> Result<Option<ScanRequest>> {
    if select.limit == Some(0) {
        return Ok(None);
    }
    let mut filter = PushedFilter::take(&mut select.filter, &select.table, setting.clock.precision);
    // IoTDB applies its functions and clauses to the rows that its own `WHERE` leaves.
    let is_iotdb = clauses.is_some() || select.table.calls_iotdb();
    if is_iotdb {
        for condition in std::mem::take(&mut select.filter) {
            filter.values.push(translate::iotdb_condition(
                &condition,
                &select.table,
                &setting.clock,
            )?);
        }
    } else if filter.is_never() || select.filter.iter().any(|own| own.as_constant().is_some()) {
        return Ok(None);
    } else if let Some(request) = Box::pin(windows::push_down(select, &mut filter, setting)).await?
    {
        return Ok(Some(request).filter(|_| !filter.is_never()));
    } else if filter.is_never() {
        return Ok(None);
    }
    let table = &select.table;
    // The series inside a call are no columns of its result, which may be one row.
    let used: BTreeSet<_> = select.expressions().flat_map(TypedExpr::columns).collect();
    let only_used = table.calls_iotdb() && table.columns.iter().any(|own| used.contains(&own.id));
    let read = table
        .columns
        .iter()
        .filter(|own| !only_used || used.contains(&own.id));
    let items = read
        .map(|own| (own.id, own.of, own.source.clone()))
        .collect();
    let mut request = ScanRequest::new(table, items, &filter);
    if let Some(clauses) = clauses {
        (request.select.group_by, request.select.fill) = (clauses.group_by, clauses.fill);
    }
    if select.group.is_none() {
        push_order(select, &mut request.select);
    }
    Ok(Some(request))
}

/// Rows come in the order of their times, and no two have the same.
fn push_order(select: &mut TableSelect, query: &mut iotdb::Select) {
    if let Some((place, order)) = select.order.first() {
        let key = select.outputs.get(*place).and_then(TypedExpr::as_column);
        if key != Some(select.table.time) {
            return;
        }
        if order.descending {
            query.order_by = vec![OrderKey {
                key: SortKey::Time,
                descending: true,
                nulls_first: None,
            }];
        }
        select.order.clear();
    }
    let count = |count: usize| {
        i32::try_from(count)
            .ok()
            .map(|own| Literal::Integer(own.into()))
    };
    if select.filter.is_empty() && select.having.is_empty() && count(select.offset).is_some() {
        query.rows.limit = select.limit.and_then(count);
        query.rows.offset =
            count(std::mem::take(&mut select.offset)).filter(|own| *own != Literal::Integer(0));
    }
}
