//! What a name stands for.

use sqlparser::ast::{Ident, NamedWindowDefinition};

use super::subquery::columns_read;
use super::{Binder, NamedExpr, lost};
use crate::budget::charge;
use crate::error::{Error, Result, SqlState};
use crate::path::Name;
use crate::query::scalar::{ColumnId, SqlType, TypedExpr};
use crate::query::tables::names::{measurement, table_columns};
use crate::query::tables::plan::{AggregateCall, WindowCall};

/// One `SELECT` that is being bound.
#[derive(Default)]
pub struct BlockScope<'a> {
    pub items: Vec<ScopeItem>,
    pub place: ClausePlace,
    pub aggregates: Vec<(ColumnId, AggregateCall)>,
    pub windows: Vec<WindowCall>,
    pub named_windows: &'a [NamedWindowDefinition],
    /// Whether it calls one of IoTDB's functions where an aggregate may stand.
    pub may_aggregate_in_iotdb: bool,
    /// The columns of this scope that the subquery now being bound reads.
    pub correlated: Vec<TypedExpr>,
}

/// Where in its `SELECT` an expression stands.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum ClausePlace {
    /// Before the grouping.
    #[default]
    Row,
    /// After the grouping, and before the windows.
    Group,
    Output,
}

/// A thing in `FROM`.
#[derive(Clone)]
pub enum ScopeItem {
    /// With the parts of its name as they were written, or else its alias.
    Device(Vec<String>, usize),
    Derived(Vec<String>, Vec<NamedExpr>),
    /// With the columns that `USING` has merged.
    Join(Vec<NamedExpr>, Box<[ScopeItem; 2]>),
}

/// What looking for a name has met.
#[derive(Default)]
struct NameSearch {
    found: Vec<TypedExpr>,
    /// The tables that lack it, as far as the user may know.
    passed: Vec<usize>,
    has_table: bool,
}

/// Whether `written` stands for `name`. A name keeps its case without quotes, but where that fits
/// nothing, it is folded as in PostgreSQL.
pub fn is_named(written: &Ident, name: &str, folds: bool) -> bool {
    match folds && written.quote_style.is_none() {
        true => written.value.eq_ignore_ascii_case(name),
        false => written.value == name,
    }
}

/// The places of the `names` that `written` stands for.
pub fn places_of<'n>(
    written: &Ident,
    names: impl Iterator<Item = &'n String> + Clone,
) -> Vec<usize> {
    let places = |folds| {
        let named = (names.clone().enumerate()).filter(|(_, own)| is_named(written, own, folds));
        named.map(|(place, _)| place).collect::<Vec<_>>()
    };
    Some(places(false))
        .filter(|own| !own.is_empty())
        .unwrap_or_else(|| places(true))
}

fn is_called(called: &[String], qualifier: &[Ident]) -> bool {
    let mut parts = qualifier.iter().rev().zip(called.iter().rev());
    qualifier.len() <= called.len() && parts.all(|(written, name)| is_named(written, name, true))
}

impl<'a> Binder<'a> {
    pub(super) fn scope(&mut self) -> Result<&mut BlockScope<'a>> {
        self.scopes.last_mut().ok_or_else(lost)
    }

    /// Binds something that stands in another `place` of the current `SELECT`.
    pub(super) fn at<T>(
        &mut self,
        place: ClausePlace,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = std::mem::replace(&mut self.scope()?.place, place);
        let bound = bind(self);
        self.scope()?.place = outer;
        bound
    }

    /// Runs `work` with the items of the scope at `level`.
    fn with_items<T>(
        &mut self,
        level: usize,
        work: impl FnOnce(&mut Self, &[ScopeItem]) -> T,
    ) -> T {
        let taken = self
            .scopes
            .get_mut(level)
            .map(|own| std::mem::take(&mut own.items));
        let items = taken.unwrap_or_default();
        let outcome = work(self, &items);
        if let Some(scope) = self.scopes.get_mut(level) {
            scope.items = items;
        }
        outcome
    }

    /// The column `[table.]name`, in the innermost scope that has one.
    pub(super) fn column(&mut self, parts: &[Ident]) -> Result<TypedExpr> {
        let (name, qualifier) = parts.split_last().ok_or_else(lost)?;
        let mut passed = Vec::new();
        let mut has_table = false;
        for level in (0..self.scopes.len()).rev() {
            let search =
                self.with_items(level, |this, items| this.search(items, qualifier, name))?;
            if let Some(found) = only(search.found, name)? {
                // An inner table might have a column of this name that the user may not read.
                self.note_named(&passed, name)?;
                if level + 1 < self.scopes.len() {
                    let read = columns_read(&found);
                    self.scopes
                        .get_mut(level)
                        .ok_or_else(lost)?
                        .correlated
                        .extend(read);
                }
                return Ok(found);
            }
            passed.extend(search.passed);
            has_table = search.has_table;
            if has_table && !qualifier.is_empty() {
                break;
            }
        }
        if !has_table && !qualifier.is_empty() {
            return Err(no_entry(qualifier));
        }
        self.unknown_column(&passed, name)
    }

    /// The column `name` of one side of a join.
    pub(super) fn column_of(&mut self, item: &ScopeItem, name: &Ident) -> Result<TypedExpr> {
        let search = self.search(std::slice::from_ref(item), &[], name)?;
        only(search.found, name)?.map_or_else(|| self.unknown_column(&search.passed, name), Ok)
    }

    /// The column `name` of the current `FROM`, if the user can see one.
    pub(super) fn input_column(&mut self, name: &Ident) -> Result<Option<TypedExpr>> {
        let level = self.scopes.len().saturating_sub(1);
        let search = self.with_items(level, |this, items| this.search(items, &[], name))?;
        only(search.found, name)
    }

    fn unknown_column(&mut self, passed: &[usize], name: &Ident) -> Result<TypedExpr> {
        let message = format!("column \"{}\" does not exist", name.value);
        let error = Error::new(SqlState::UnknownColumn, message);
        if passed.is_empty() {
            return Err(error);
        }
        self.note_named(passed, name)?;
        self.first_unknown.get_or_insert(error);
        Ok(self.gap())
    }

    fn note_named(&mut self, tables: &[usize], name: &Ident) -> Result<()> {
        for table in tables {
            let device = self.table(*table)?.device.clone();
            (self.uses.entry(device).or_default().named).extend(measurement(&name.value)?);
        }
        Ok(())
    }

    fn search(
        &mut self,
        items: &[ScopeItem],
        qualifier: &[Ident],
        name: &Ident,
    ) -> Result<NameSearch> {
        let mut search = NameSearch::default();
        let mut pending: Vec<_> = items.iter().collect();
        let among = |columns: &[NamedExpr]| -> Result<Vec<_>> {
            charge(0)?;
            let places = places_of(name, columns.iter().map(|own| &own.name)).into_iter();
            places
                .filter_map(|place| columns.get(place))
                .map(|own| own.expr.copy())
                .collect()
        };
        while let Some(item) = pending.pop() {
            match item {
                ScopeItem::Join(merged, sides) => match among(merged)? {
                    found if qualifier.is_empty() && !found.is_empty() => {
                        search.found.extend(found)
                    }
                    _ => pending.extend(sides.iter()),
                },
                ScopeItem::Derived(called, columns) if is_called(called, qualifier) => {
                    search.has_table = true;
                    search.found.extend(among(columns)?);
                }
                ScopeItem::Device(called, table) if is_called(called, qualifier) => {
                    search.has_table = true;
                    match self.device_column_named(*table, name)? {
                        Some(found) => search.found.push(found),
                        None => search.passed.push(*table),
                    }
                }
                _ => {}
            }
        }
        Ok(search)
    }

    fn device_column_named(&mut self, table: usize, written: &Ident) -> Result<Option<TypedExpr>> {
        let (device, time) = self
            .table(table)
            .map(|own| (own.device.clone(), own.time))?;
        let Some(name) = measurement(&written.value)? else {
            return Ok(Some(TypedExpr::column(time, SqlType::Timestamptz)));
        };
        let folded = (written.quote_style.is_none()).then(|| written.value.to_ascii_lowercase());
        let folded = folded.and_then(|own| Name::parse(&own).ok());
        for name in [name].into_iter().chain(folded) {
            charge(size_of::<Name>() + name.as_str().len())?;
            let schema = self.schemas.device(&device);
            match schema.and_then(|own| own.named.get(&name)) {
                Some(Some(data_type)) => {
                    let column = self.series_column(table, &name, SqlType::of(*data_type));
                    self.uses.entry(device).or_default().named.insert(name);
                    return column.map(Some);
                }
                Some(None) => {}
                None => _ = self.ask(&device).names.insert(name),
            }
        }
        // IoTDB's other name for the time.
        let is_time =
            written.quote_style.is_none() && written.value.eq_ignore_ascii_case("timestamp");
        Ok(is_time.then(|| TypedExpr::column(time, SqlType::Timestamptz)))
    }

    /// The columns of `[table.]*`.
    pub(super) fn star(&mut self, qualifier: &[Ident]) -> Result<Vec<NamedExpr>> {
        let level = self.scopes.len().saturating_sub(1);
        let columns = self.with_items(level, |this, items| {
            let each = items.iter().map(|item| this.columns_of(item, qualifier));
            each.collect::<Result<Vec<_>>>()
        });
        let columns: Vec<_> = columns?.into_iter().flatten().collect();
        match columns.is_empty() {
            true => Err(no_entry(qualifier)),
            false => Ok(columns),
        }
    }

    pub(super) fn columns_of(
        &mut self,
        item: &ScopeItem,
        qualifier: &[Ident],
    ) -> Result<Vec<NamedExpr>> {
        let columns = match item {
            ScopeItem::Join(merged, sides) => {
                let merged = if qualifier.is_empty() { &**merged } else { &[] };
                let mut columns = merged.to_vec();
                for side in sides.iter() {
                    let own = self.columns_of(side, qualifier)?.into_iter();
                    columns.extend(
                        own.filter(|own| merged.iter().all(|other| other.name != own.name)),
                    );
                }
                columns
            }
            ScopeItem::Derived(called, columns) if is_called(called, qualifier) => columns.clone(),
            ScopeItem::Device(called, table) if is_called(called, qualifier) => {
                self.device_star(*table)?
            }
            _ => Vec::new(),
        };
        charge(
            columns
                .iter()
                .map(|own| 2 * size_of::<NamedExpr>() + own.name.len())
                .sum(),
        )?;
        Ok(columns)
    }

    fn device_star(&mut self, table: usize) -> Result<Vec<NamedExpr>> {
        let (device, time) = self
            .table(table)
            .map(|own| (own.device.clone(), own.time))?;
        let listed = self
            .schemas
            .device(&device)
            .and_then(|own| own.listed.as_ref());
        if listed.is_none() {
            self.ask(&device).listing = true;
            self.gap();
        }
        self.uses.entry(device).or_default().has_star = true;
        let mut series = Vec::new();
        for (name, data_type) in listed.into_iter().flatten() {
            series.push((
                name,
                self.series_column(table, name, SqlType::of(*data_type))?,
            ));
        }
        let columns = table_columns(Some(TypedExpr::column(time, SqlType::Timestamptz)), series);
        Ok(columns
            .into_iter()
            .map(|(name, expr)| NamedExpr { name, expr })
            .collect())
    }
}

fn only(mut found: Vec<TypedExpr>, name: &Ident) -> Result<Option<TypedExpr>> {
    if found.len() > 1 {
        let message = format!("column reference \"{}\" is ambiguous", name.value);
        return Err(Error::new(SqlState::AmbiguousColumn, message));
    }
    Ok(found.pop())
}

fn no_entry(qualifier: &[Ident]) -> Error {
    let parts: Vec<_> = qualifier.iter().map(|part| part.value.as_str()).collect();
    let message = format!(
        "missing FROM-clause entry for table \"{}\"",
        parts.join(".")
    );
    Error::new(SqlState::UnknownTable, message)
}
