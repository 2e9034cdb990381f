//! Resolves a query's names, settles its types, folds its constants, and works out its needs. No
//! I/O.
//!
//! A part of sqlparser's tree that is not known here is refused. A column that is not known leaves
//! a *gap*: binding goes on around it, so that one pass finds all that the query names.

mod aggregate;
mod call;
mod coerce;
mod expression;
mod from;
mod group;
mod label;
mod query;
mod row;
mod scope;
mod select;
mod subquery;
mod window;

use std::collections::{BTreeMap, BTreeSet};

use sqlparser::ast::{Cte, Expr, SelectItem};

use self::scope::BlockScope;
use super::names::no_table;
use super::plan::{
    DeviceColumn, InnerQuery, PlanSource, QueryBlock, QueryPlan, TableRead, select_of, series,
};
use super::read::TableQuery;
use super::schema::{SchemaQuestions, Schemas};
use crate::authority::{Need, Privilege};
use crate::budget::charge;
use crate::dialect::iotdb;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};
use crate::protocol::types::PgType;
use crate::query::scalar::{ColumnId, SqlType, TypedExpr};
use crate::value::{Clock, Literal};

const READ: Privilege = Privilege::ReadTimeseries;

/// A parameter: the type that the client has given it or was told, and its value unless the query
/// is only described.
#[derive(Clone)]
pub struct QueryParameter {
    pub pg_type: Option<PgType>,
    pub value: Option<Literal>,
}

/// What one pass over a query gives.
pub struct Binding {
    /// If there are any, the rest is incomplete.
    pub questions: BTreeMap<Pattern, SchemaQuestions>,
    /// They have to be met before anything else here is shown to the user.
    pub needs: Vec<Need>,
    pub plan: Result<QueryPlan>,
    /// Whether a table or a column is unknown.
    pub has_gaps: bool,
    /// The type that its use gives each parameter.
    pub inferred: Vec<SqlType>,
}

struct Binder<'a> {
    query: &'a TableQuery,
    schemas: &'a Schemas,
    parameters: &'a [QueryParameter],
    clock: &'a Clock,
    /// Whether aggregates are calls of IoTDB's functions, like the rest of the select list.
    aggregates_in_iotdb: bool,
    /// Set on finding that they have to be.
    mixes_aggregates: bool,
    /// The innermost is last.
    scopes: Vec<BlockScope<'a>>,
    /// Each with the number of scopes around it.
    ctes: Vec<(&'a Cte, usize)>,
    tables: Vec<TableRead>,
    /// For each table, the numbers of the series that it reads.
    series: BTreeMap<(usize, Name), ColumnId>,
    subqueries: Vec<InnerQuery>,
    column_count: usize,
    block_count: usize,
    uses: BTreeMap<Pattern, DeviceUse>,
    /// Whether the query counts rows or tests for null, and so sees rows in which all the columns
    /// that it names are null.
    sees_all_rows: bool,
    /// Whether a `WHERE` has the condition `column IS NOT NULL`. Among the rows of one table, that
    /// keeps none in which all named columns are null.
    tests_not_null: bool,
    gaps: usize,
    first_unknown: Option<Error>,
    questions: BTreeMap<Pattern, SchemaQuestions>,
    inferred: Vec<SqlType>,
}

/// What a query reads of one device, wherever it names it.
#[derive(Default)]
struct DeviceUse {
    /// Whether or not they exist.
    named: BTreeSet<Name>,
    has_star: bool,
}

/// A column of a table or of a select list.
#[derive(Clone)]
struct NamedExpr {
    name: String,
    expr: TypedExpr,
}

pub fn bind(
    query: &TableQuery,
    schemas: &Schemas,
    parameters: &[QueryParameter],
    clock: &Clock,
    limits: &Limits,
) -> Result<Binding> {
    let has_iotdb_groups = (query.iotdb_clauses.as_ref().and_then(clauses_of))
        .is_some_and(|select| select.group_by != iotdb::GroupBy::default());
    let pass = |aggregates_in_iotdb| {
        let mut binder = Binder {
            query,
            schemas,
            parameters,
            clock,
            aggregates_in_iotdb,
            mixes_aggregates: false,
            scopes: Vec::new(),
            ctes: Vec::new(),
            tables: Vec::new(),
            series: BTreeMap::new(),
            subqueries: Vec::new(),
            column_count: 0,
            block_count: 0,
            uses: BTreeMap::new(),
            sees_all_rows: false,
            tests_not_null: false,
            gaps: 0,
            first_unknown: None,
            questions: BTreeMap::new(),
            inferred: vec![SqlType::Unknown; query.parameter_count],
        };
        let root = binder.root();
        (binder, root)
    };
    let (binder, root) = match pass(has_iotdb_groups) {
        (binder, _) if binder.mixes_aggregates => pass(true),
        first => first,
    };
    binder.finish(root, limits)
}

/// The query that holds IoTDB's own clauses.
pub fn clauses_of(statement: &iotdb::Statement) -> Option<&iotdb::Select> {
    match statement {
        iotdb::Statement::WithCasts { statement, .. } => clauses_of(statement),
        iotdb::Statement::Select(select) => Some(select),
        _ => None,
    }
}

impl Binder<'_> {
    fn root(&mut self) -> Result<(QueryBlock, Vec<String>)> {
        let tree = self.query.tree.as_ref();
        let tree = tree.ok_or_else(|| Error::internal("a query has no tree"))?;
        let (mut block, mut names) = self.settled_query(tree)?;
        let (Some(select), PlanSource::Table(_)) = (tree.body.as_select(), &block.from) else {
            return Ok((block, names));
        };
        // Each `*` of one table has as many columns as the next.
        let items = select.projection.iter().map(|item| match item {
            SelectItem::UnnamedExpr(expr) => Some((expr, true)),
            SelectItem::ExprWithAlias { expr, .. } => Some((expr, false)),
            _ => None,
        });
        let stars = items.clone().filter(Option::is_none).count();
        let star_width = (names.len() + stars - select.projection.len()) / stars.max(1);
        let items = items.flat_map(|item| vec![item; item.map_or(star_width, |_| 1)]);
        for ((item, name), (_, output)) in items.zip(&mut names).zip(&mut block.outputs) {
            if let Some((expr, true)) = item
                && let Some(own) = label::own_label(expr)
            {
                *name = own;
            }
            // Like arithmetic, it gives a `float8`.
            if matches!(item, Some((Expr::Case { .. }, _))) && output.of.is_number() {
                let to = if output.of.is_exact() {
                    SqlType::Numeric
                } else {
                    SqlType::Float8
                };
                *output = self.cast(output.copy()?, to)?;
            }
        }
        Ok((block, names))
    }

    /// Settles which rows each table has, and so what the query needs.
    fn finish(
        mut self,
        root: Result<(QueryBlock, Vec<String>)>,
        limits: &Limits,
    ) -> Result<Binding> {
        let mut needs = self.iotdb_needs(limits)?;
        self.sees_all_rows |= self.tests_not_null && self.tables.len() > 1;
        let mut no_such_table = None;
        for (device, used) in std::mem::take(&mut self.uses) {
            let schema = self.schemas.device(&device);
            let known = |name: &Name| Some((name.clone(), (*schema?.named.get(name)?)?));
            let mut columns: BTreeMap<_, _> = used.named.iter().filter_map(known).collect();
            let has_all_rows = used.has_star || self.sees_all_rows || columns.is_empty();
            match schema.and_then(|own| own.listed.as_ref()) {
                Some(listed) if listed.is_empty() && schema.is_some_and(|own| own.is_whole) => {
                    no_such_table.get_or_insert(device.to_string());
                }
                Some(listed) if has_all_rows => columns.extend(listed.clone()),
                // The names that are being asked about may yet prove to be columns.
                None if has_all_rows
                    && (self.sees_all_rows || !self.questions.contains_key(&device)) =>
                {
                    self.ask(&device).listing = true;
                }
                _ => {}
            }
            let all = device.child(Node::One)?;
            if used.has_star {
                needs.push(Need::Grant(READ, all));
            } else if used.named.is_empty() {
                let each = columns.keys().map(|name| device.child(name.clone()));
                let patterns = [Ok(all)].into_iter().chain(each);
                let choices = patterns.map(|pattern| Ok((READ, pattern?)));
                needs.push(Need::AnyOf(choices.collect::<Result<_>>()?));
            }
            for name in used.named.iter().filter(|_| !used.has_star) {
                needs.push(Need::Grant(READ, device.child(name.clone())?));
            }
            for table in 0..self.tables.len() {
                if self
                    .tables
                    .get(table)
                    .is_some_and(|own| own.device == device)
                {
                    for (name, data_type) in &columns {
                        self.series_column(table, name, SqlType::of(*data_type))?;
                    }
                }
            }
        }
        let unknown = (no_such_table.map(|name| no_table(&name))).or(self.first_unknown);
        Ok(Binding {
            questions: self.questions,
            needs,
            has_gaps: self.gaps > 0 || unknown.is_some(),
            inferred: self.inferred,
            plan: unknown.map_or(root, Err).map(|(root, names)| QueryPlan {
                root,
                names,
                tables: self.tables,
                subqueries: self.subqueries,
                column_count: self.column_count,
            }),
        })
    }

    /// Those of the parts that are in IoTDB's SQL: calls of its functions, and its own clauses.
    fn iotdb_needs(&self, limits: &Limits) -> Result<Vec<Need>> {
        let clauses = self.query.iotdb_clauses.as_ref().and_then(clauses_of);
        let mut needs = Vec::new();
        for table in &self.tables {
            let known = table.columns.iter().map(|own| &own.source);
            let asked = self
                .questions
                .get(&table.device)
                .into_iter()
                .flat_map(|own| &own.calls);
            let calls = known
                .chain(asked)
                .filter(|own| matches!(own, iotdb::Expr::Call(_)));
            let mut select = select_of(&table.device, calls.cloned());
            select.group_by = clauses.map(|own| own.group_by.clone()).unwrap_or_default();
            if select.expressions().next().is_some() {
                needs.extend(
                    iotdb::Statement::Select(select.into())
                        .needs(limits)?
                        .iter()
                        .cloned(),
                );
            }
        }
        Ok(needs)
    }

    fn new_column(&mut self) -> Result<ColumnId> {
        charge(4 * size_of::<TypedExpr>())?;
        self.column_count += 1;
        Ok(self.column_count - 1)
    }

    /// Gives each expression a column.
    fn numbered(
        &mut self,
        exprs: impl IntoIterator<Item = TypedExpr>,
    ) -> Result<Vec<(ColumnId, TypedExpr)>> {
        let numbered = exprs.into_iter().map(|expr| Ok((self.new_column()?, expr)));
        numbered.collect()
    }

    /// Has a table read one of its series.
    fn series_column(&mut self, table: usize, name: &Name, of: SqlType) -> Result<TypedExpr> {
        let key = (table, name.clone());
        let id = match self.series.get(&key) {
            Some(id) => *id,
            None => self.device_column(table, series(name.clone()), of)?,
        };
        self.series.insert(key, id);
        Ok(TypedExpr::column(id, of))
    }

    fn device_column(
        &mut self,
        table: usize,
        source: iotdb::Expr,
        of: SqlType,
    ) -> Result<ColumnId> {
        let id = self.new_column()?;
        let table = self.tables.get_mut(table).ok_or_else(lost)?;
        table.columns.push(DeviceColumn { id, of, source });
        Ok(id)
    }

    fn table(&self, table: usize) -> Result<&TableRead> {
        self.tables.get(table).ok_or_else(lost)
    }

    fn ask(&mut self, device: &Pattern) -> &mut SchemaQuestions {
        self.questions.entry(device.clone()).or_default()
    }

    /// Stands for what cannot be bound.
    fn gap(&mut self) -> TypedExpr {
        self.gaps += 1;
        TypedExpr::null(SqlType::Unknown)
    }
}

fn lost() -> Error {
    Error::internal("a query's table or scope is missing")
}

fn mismatch(message: String) -> Error {
    Error::new(SqlState::TypeMismatch, message)
}

fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 2 << 20, work)
}
