//! A whole query: `WITH`, set operations, `VALUES` and `LIMIT`.

use sqlparser::ast::{
    Expr, Fetch, LimitClause, OrderBy, OrderByExpr, OrderByKind, Query, SetExpr, SetOperator,
    SetQuantifier, Values,
};

use super::select::NamedBlock;
use super::{Binder, NamedExpr, lost, with_stack};
use crate::budget::charge;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{
    AggregateKind, AggregateSpec, SqlType, SqlValue, TypedExpr, unsupported,
};
use crate::query::tables::plan::{AggregateCall, GroupStep, PlanSource, QueryBlock, WindowCall};

/// A `WITH` query counts each time that it is read, so a short text can stand for very many.
const MAX_BLOCKS: usize = 500;

impl<'a> Binder<'a> {
    /// A query whose columns are text unless they have another type.
    pub(super) fn settled_query(&mut self, query: &'a Query) -> Result<NamedBlock> {
        let (mut block, names) = self.query(query)?;
        for (_, output) in &mut block.outputs {
            *output = self.settled(std::mem::replace(output, TypedExpr::null(SqlType::Text)))?;
        }
        Ok((block, names))
    }

    fn query(&mut self, query: &'a Query) -> Result<NamedBlock> {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(unsupported("this form of a query"));
        };
        if !locks.is_empty() || !pipe_operators.is_empty() {
            return Err(unsupported("FOR UPDATE or FOR SHARE"));
        }
        if with.as_ref().is_some_and(|own| own.recursive) {
            return Err(unsupported("WITH RECURSIVE"));
        }
        let order = match order_by {
            None => &[][..],
            Some(OrderBy {
                kind: OrderByKind::Expressions(keys),
                interpolate: None,
            }) => keys,
            Some(_) => return Err(unsupported("this form of ORDER BY")),
        };
        let outer_ctes = self.ctes.len();
        let level = self.scopes.len();
        self.ctes.extend(
            with.iter()
                .flat_map(|own| &own.cte_tables)
                .map(|cte| (cte, level)),
        );
        let has_more = !order.is_empty() || limit_clause.is_some() || fetch.is_some();
        let bound = with_stack(|| match &**body {
            SetExpr::Query(inner) if !has_more => self.query(inner),
            body => self.body(body, order),
        });
        let page = self.in_scope(Vec::new(), |this| {
            this.page(limit_clause.as_ref(), fetch.as_ref())
        });
        self.ctes.truncate(outer_ctes);
        let (mut block, names) = bound?;
        if has_more {
            (block.limit, block.offset) = page?;
        }
        Ok((block, names))
    }

    fn body(&mut self, body: &'a SetExpr, order: &'a [OrderByExpr]) -> Result<NamedBlock> {
        self.block_count += 1;
        if self.block_count > MAX_BLOCKS {
            let message = format!("the query has too many parts: the limit is {MAX_BLOCKS}");
            return Err(Error::new(SqlState::LimitExceeded, message));
        }
        let (from, columns) = match body {
            SetExpr::Select(select) => return self.select(select, order),
            SetExpr::Query(query) => as_source(self.settled_query(query)?),
            SetExpr::Table(table) => {
                let parts = [&table.schema_name, &table.table_name]
                    .into_iter()
                    .flatten();
                let (from, item) = self.table_named(parts.cloned().collect(), None)?;
                (from, self.columns_of(&item, &[])?)
            }
            SetExpr::Values(values) => self.in_scope(Vec::new(), |this| this.values(values))?,
            SetExpr::SetOperation {
                left,
                op,
                set_quantifier,
                right,
            } => {
                let is_all = match set_quantifier {
                    SetQuantifier::All => true,
                    SetQuantifier::None | SetQuantifier::Distinct => false,
                    _ => return Err(unsupported("BY NAME")),
                };
                let (from, columns) = self.set_operation(left, *op, is_all, right)?;
                let (mut block, names) = self.select_all(from, columns, order)?;
                block.distinct =
                    (*op == SetOperator::Union && !is_all).then(|| (0..block.width).collect());
                return Ok((block, names));
            }
            _ => return Err(unsupported("this form of a query")),
        };
        self.select_all(from, columns, order)
    }

    fn page(
        &mut self,
        clause: Option<&'a LimitClause>,
        fetch: Option<&'a Fetch>,
    ) -> Result<(Option<usize>, usize)> {
        let mut count = |expr: Option<&'a Expr>, what: &str| {
            let Some(expr) = self.exprs(expr)?.pop() else {
                return Ok(None);
            };
            match self.value_of(expr, SqlType::Int8, what)? {
                SqlValue::Null => Ok(None),
                count => (count.int().try_into().map(Some))
                    .map_err(|_| Error::invalid(format!("{what} must not be negative"))),
            }
        };
        let (limit, offset) = match clause {
            None => (None, None),
            Some(LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => (
                count(limit.as_ref(), "LIMIT")?,
                count(offset.as_ref().map(|own| &own.value), "OFFSET")?,
            ),
            Some(_) => return Err(unsupported("this form of LIMIT")),
        };
        let limit = match fetch {
            None => limit,
            Some(Fetch {
                with_ties: false,
                percent: false,
                quantity: None,
            }) => Some(1),
            Some(Fetch {
                with_ties: false,
                percent: false,
                quantity,
            }) => count(quantity.as_ref(), "FETCH")?,
            Some(_) => return Err(unsupported("WITH TIES")),
        };
        Ok((limit, offset.unwrap_or(0)))
    }

    fn values(&mut self, values: &'a Values) -> Result<(PlanSource, Vec<NamedExpr>)> {
        let rows = values.rows.iter().map(|row| self.exprs(&row.content));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        let types = self.unify_columns(rows.iter_mut().map(Vec::from_iter).collect(), "VALUES")?;
        let names = (1..).map(|number| format!("column{number}"));
        self.constant_rows(names.zip(types).collect(), rows)
    }

    pub(super) fn constant_rows(
        &mut self,
        columns: Vec<(String, SqlType)>,
        rows: Vec<Vec<TypedExpr>>,
    ) -> Result<(PlanSource, Vec<NamedExpr>)> {
        let (mut ids, mut named) = (Vec::new(), Vec::new());
        for (name, of) in columns {
            let id = self.new_column()?;
            ids.push((id, of));
            named.push(NamedExpr {
                name,
                expr: TypedExpr::column(id, of),
            });
        }
        Ok((PlanSource::Rows(ids, rows), named))
    }

    /// Gives each column of `rows` one type.
    fn unify_columns(
        &mut self,
        rows: Vec<Vec<&mut TypedExpr>>,
        what: &str,
    ) -> Result<Vec<SqlType>> {
        let width = rows.first().map_or(0, Vec::len);
        if rows.iter().any(|row| row.len() != width) {
            let message = format!("each part of {what} must have the same number of columns");
            return Err(Error::new(SqlState::Syntax, message));
        }
        let mut rows: Vec<_> = rows.into_iter().map(Vec::into_iter).collect();
        let column = |_| {
            self.unify(
                &mut Vec::from_iter(rows.iter_mut().filter_map(Iterator::next)),
                what,
            )
        };
        (0..width).map(column).collect()
    }

    fn set_operation(
        &mut self,
        mut left: &'a SetExpr,
        op: SetOperator,
        is_all: bool,
        right: &'a SetExpr,
    ) -> Result<(PlanSource, Vec<NamedExpr>)> {
        let mut operands = vec![right];
        while let SetExpr::SetOperation {
            left: inner,
            op: SetOperator::Union,
            set_quantifier,
            right,
        } = left
            && op == SetOperator::Union
            && (!is_all || *set_quantifier == SetQuantifier::All)
        {
            operands.push(right);
            left = inner;
        }
        operands.push(left);
        let (mut blocks, mut names) = (Vec::new(), None);
        for operand in operands.into_iter().rev() {
            let (block, own) = with_stack(|| self.body(operand, &[]))?;
            names.get_or_insert(own);
            // A conversion must not change what `DISTINCT` compares.
            blocks.push(match block.distinct {
                Some(_) => self.wrapped(block)?,
                None => block,
            });
        }
        let outputs = blocks.iter_mut().map(|own| {
            own.outputs
                .iter_mut()
                .take(own.width)
                .map(|(_, expr)| expr)
                .collect()
        });
        let types = self.unify_columns(outputs.collect(), &op.to_string())?;
        let (from, columns) = match op {
            SetOperator::Union => self.append(blocks, &types)?,
            SetOperator::Intersect => self.compare_sets(blocks, types, is_all, true)?,
            SetOperator::Except | SetOperator::Minus => {
                self.compare_sets(blocks, types, is_all, false)?
            }
        };
        let named = names.into_iter().flatten().zip(columns);
        Ok((
            from,
            named.map(|(name, expr)| NamedExpr { name, expr }).collect(),
        ))
    }

    /// A block that reads the columns of `inner`.
    pub(super) fn wrapped(&mut self, mut inner: QueryBlock) -> Result<QueryBlock> {
        for (_, output) in &mut inner.outputs {
            *output = self.settled(output.copy()?)?;
        }
        let outputs = self.numbered(inner.columns())?;
        Ok(QueryBlock::projection(
            PlanSource::Query(inner.into()),
            outputs,
        ))
    }

    fn append(
        &mut self,
        blocks: Vec<QueryBlock>,
        types: &[SqlType],
    ) -> Result<(PlanSource, Vec<TypedExpr>)> {
        let ids: Vec<_> = types
            .iter()
            .map(|_| self.new_column())
            .collect::<Result<_>>()?;
        let columns = ids
            .iter()
            .zip(types)
            .map(|(id, of)| TypedExpr::column(*id, *of))
            .collect();
        Ok((PlanSource::Append(ids, blocks), columns))
    }

    /// `INTERSECT` or `EXCEPT`: the rows of both sides are grouped, and each group is kept or not
    /// by the sides that it came from. With `ALL`, each repeat of a row on one side has a number.
    fn compare_sets(
        &mut self,
        blocks: Vec<QueryBlock>,
        mut types: Vec<SqlType>,
        is_all: bool,
        keeps_common: bool,
    ) -> Result<(PlanSource, Vec<TypedExpr>)> {
        let width = types.len();
        let mut sides = Vec::new();
        for (block, is_right) in blocks.into_iter().zip([false, true]) {
            let mut side = self.wrapped(block)?;
            let id = self.new_column()?;
            let mut repeat = TypedExpr::constant(1_i64, SqlType::Int8);
            if is_all {
                repeat = TypedExpr::column(id, SqlType::Int8);
                let partition = side.outputs.iter().map(|(_, expr)| expr.clone()).collect();
                side.windows
                    .push(WindowCall::row_number(id, partition, Vec::new()));
            }
            side.outputs
                .extend(self.numbered([repeat, TypedExpr::constant(is_right, SqlType::Bool)])?);
            side.width += 2;
            sides.push(side);
        }
        types.extend([SqlType::Int8, SqlType::Bool]);
        charge(4 * size_of::<TypedExpr>() * width)?;
        let (from, mut columns) = self.append(sides, &types)?;
        let is_right = columns.pop().ok_or_else(lost)?;
        let mut block =
            QueryBlock::projection(from, self.numbered(columns.iter().take(width).cloned())?);
        let mut group = GroupStep::default();
        group.keys.extend(
            columns
                .into_iter()
                .filter_map(|own| Some((own.as_column()?, own))),
        );
        for (kind, wanted) in [
            (AggregateKind::Min, false),
            (AggregateKind::Max, keeps_common),
        ] {
            let id = self.new_column()?;
            let spec = AggregateSpec::plain(kind, SqlType::Bool);
            group.aggregates.push((
                id,
                AggregateCall {
                    spec,
                    inputs: vec![is_right.clone()],
                },
            ));
            let wanted = TypedExpr::constant(wanted, SqlType::Bool);
            block.having.push(self.compare(
                TypedExpr::column(id, SqlType::Bool),
                CompareOp::Equal,
                wanted,
            )?);
        }
        block.group = Some(group);
        let columns = block.columns().collect();
        Ok((PlanSource::Query(block.into()), columns))
    }
}

/// A query as a thing in `FROM`.
pub fn as_source((block, names): NamedBlock) -> (PlanSource, Vec<NamedExpr>) {
    let columns = names.into_iter().zip(block.columns());
    let columns = columns
        .map(|(name, expr)| NamedExpr { name, expr })
        .collect();
    (PlanSource::Query(block.into()), columns)
}
