//! Queries: `WITH`, set operations, and the clauses of a `SELECT`.
//!
//! Here and in the files beside it every node is destructured field by field, so a field that a
//! later sqlparser adds is a compile error until it is handled. A field is matched with `_` only if
//! it is a token, a keyword, an operator (operators were checked as tokens), or a name that stands
//! for no column, table, function or type.

use std::rc::Rc;

use sqlparser::ast::{
    Cte, Distinct, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, GroupByExpr, LimitClause, LockClause, NamedWindowDefinition,
    NamedWindowExpr, OrderBy, OrderByKind, Query, Select, SelectFlavor, SelectInto, SelectItem,
    SetExpr, SetQuantifier, Values, With,
};

use super::ast::{bare, column_name, idents, sort_keys, strip_parentheses};
use super::ddl;
use super::names::parts;
use super::qualify::Written;
use super::scope::{
    CteState, FromItem, Lockable, QueryWalker, Resolution, ScopeColumn, ScopeLevel, unsupported,
};
use super::tokens::{GROUPING_SETS, offset};
use crate::authority::Privilege;
use crate::error::{Result, SqlState};

/// The clauses after a query's body. PostgreSQL moves them inside any brackets around that body.
#[derive(Clone, Default)]
struct Tail<'q> {
    order: Vec<&'q Expr>,
    limits: Vec<&'q Expr>,
    locks: Vec<&'q LockClause>,
    /// The scope level and index of the recursive CTE that takes its columns from this query's
    /// first part.
    defines: Option<(usize, usize)>,
}

impl<'q> QueryWalker<'_, '_, 'q> {
    /// Walks a query and gives the columns of its result.
    pub fn query(&mut self, query: &'q Query) -> Result<Vec<ScopeColumn>> {
        self.query_with(query, Tail::default())
    }

    /// The columns of the CTE called `name`, if one is in scope.
    pub fn cte(&mut self, name: &str) -> Result<Option<Vec<ScopeColumn>>> {
        for (level, ScopeLevel { ctes, .. }) in self.levels.iter().enumerate().rev() {
            self.collector.spend(ctes.len() + 1)?;
            match ctes
                .iter()
                .enumerate()
                .find(|(_, (cte, _))| cte.alias.name.value == name)
            {
                Some((_, (_, CteState::Columns(columns)))) => return Ok(Some(columns.clone())),
                Some((_, (_, CteState::Started))) => {
                    return Err(unsupported("a CTE that starts by reading itself"));
                }
                Some((place, (_, CteState::Waiting))) => {
                    return self.recursive_cte(level, place).map(Some);
                }
                None => {}
            }
        }
        Ok(None)
    }

    fn query_with(&mut self, query: &'q Query, mut tail: Tail<'q>) -> Result<Vec<ScopeColumn>> {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            // `FETCH FIRST` was rewritten as `LIMIT` before parsing.
            fetch: None,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(unsupported("this clause of a query"));
        };
        tail.locks.extend(locks);
        if !pipe_operators.is_empty() {
            return Err(unsupported("this clause of a query"));
        }
        match order_by {
            Some(OrderBy {
                kind: OrderByKind::Expressions(keys),
                interpolate: None,
            }) => tail.order.extend(sort_keys(keys)?),
            Some(_) => return Err(unsupported("this ORDER BY")),
            None => {}
        }
        match limit_clause {
            Some(LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => {
                tail.limits.extend(
                    limit
                        .iter()
                        .chain(offset.iter().map(|offset| &offset.value)),
                );
            }
            Some(_) => return Err(unsupported("this LIMIT")),
            None => {}
        }
        // CTEs that each read the next nest without brackets.
        if self.depth > self.collector.limits.nesting {
            return Err(self.collector.limits.too_deep());
        }
        self.depth += 1;
        let columns = self.within(Vec::new(), |walk| {
            with.iter().try_for_each(|with| walk.with(with))?;
            walk.body(body, tail)
        });
        self.depth -= 1;
        columns
    }

    /// Walks a `WITH`. Without `RECURSIVE` a CTE sees only the CTEs before it; with `RECURSIVE`,
    /// all of them.
    fn with(
        &mut self,
        With {
            with_token: _,
            recursive,
            cte_tables,
        }: &'q With,
    ) -> Result<()> {
        let level = self.levels.len() - 1;
        for cte in cte_tables {
            let Cte {
                alias: _,
                query,
                from: None,
                materialized: _,
                closing_paren_token: _,
            } = cte
            else {
                return Err(unsupported("this CTE"));
            };
            let progress = match recursive {
                true => CteState::Waiting,
                false => CteState::Columns(
                    self.query(query)
                        .and_then(|columns| self.cte_columns(cte, columns))?,
                ),
            };
            self.levels
                .last_mut()
                .into_iter()
                .zip([progress])
                .for_each(|(own, progress)| own.ctes.push((cte, progress)));
        }
        for place in 0..cte_tables.len() {
            if matches!(self.progress(level, place), Some((_, CteState::Waiting))) {
                self.recursive_cte(level, place)?;
            }
        }
        Ok(())
    }

    /// Walks a CTE in the scope where it is defined, which may be outside the query that first
    /// reads it.
    fn recursive_cte(&mut self, level: usize, place: usize) -> Result<Vec<ScopeColumn>> {
        let (cte, progress) = self
            .progress(level, place)
            .ok_or_else(|| unsupported("this CTE"))?;
        *progress = CteState::Started;
        let cte: &'q Cte = cte;
        let inner = self.levels.split_off(level + 1);
        let columns = self.query_with(
            &cte.query,
            Tail {
                defines: Some((level, place)),
                ..Tail::default()
            },
        )?;
        self.levels.extend(inner);
        self.publish((level, place), columns)
    }

    /// Records the columns of a recursive CTE, so that references to it can be resolved.
    fn publish(
        &mut self,
        (level, place): (usize, usize),
        columns: Vec<ScopeColumn>,
    ) -> Result<Vec<ScopeColumn>> {
        let Some(&mut (cte, _)) = self.progress(level, place) else {
            return Ok(columns);
        };
        let columns = self.cte_columns(cte, columns)?;
        self.progress(level, place)
            .into_iter()
            .for_each(|(_, known)| *known = CteState::Columns(columns.clone()));
        Ok(columns)
    }

    fn progress(&mut self, level: usize, place: usize) -> Option<&mut (&'q Cte, CteState)> {
        self.levels.get_mut(level)?.ctes.get_mut(place)
    }

    fn cte_columns(&mut self, cte: &Cte, columns: Vec<ScopeColumn>) -> Result<Vec<ScopeColumn>> {
        Ok(self
            .alias(FromItem::of_columns(None, columns), Some(&cte.alias))?
            .columns)
    }

    fn body(&mut self, body: &'q SetExpr, tail: Tail<'q>) -> Result<Vec<ScopeColumn>> {
        let columns = match body {
            SetExpr::Select(select) => return self.select(select, tail),
            SetExpr::Query(query) => return self.query_with(query, tail),
            SetExpr::SetOperation { .. } => self.set_operation(body, tail.defines)?,
            SetExpr::Values(values) => self.values(values)?,
            SetExpr::Insert(write)
            | SetExpr::Update(write)
            | SetExpr::Delete(write)
            | SetExpr::Merge(write) => self.write(write)?,
            SetExpr::Table(_) => return Err(unsupported("TABLE here")),
        };
        if !tail.locks.is_empty() {
            return Err(unsupported("a row lock on this kind of query"));
        }
        let result = Rc::new(FromItem::of_columns(None, columns.clone()));
        self.within(vec![result], |walk| {
            tail.order.iter().try_for_each(|key| walk.expr(key))
        })?;
        tail.limits.iter().try_for_each(|limit| self.expr(limit))?;
        self.last_lockable.clear();
        Ok(columns)
    }

    /// Walks `UNION`, `INTERSECT` or `EXCEPT`. The first operand names the columns.
    fn set_operation(
        &mut self,
        mut first: &'q SetExpr,
        defines: Option<(usize, usize)>,
    ) -> Result<Vec<ScopeColumn>> {
        let mut others = Vec::new();
        while let SetExpr::SetOperation {
            left,
            op: _,
            set_quantifier,
            right,
        } = first
        {
            if !matches!(
                set_quantifier,
                SetQuantifier::None | SetQuantifier::All | SetQuantifier::Distinct
            ) {
                return Err(unsupported("this set operation"));
            }
            others.push(&**right);
            first = left;
        }
        let columns = self.body(first, Tail::default())?;
        if let Some(cte) = defines {
            self.publish(cte, columns.clone())?;
        }
        others
            .into_iter()
            .rev()
            .try_for_each(|other| self.body(other, Tail::default()).map(drop))?;
        Ok(columns)
    }

    pub fn values(&mut self, values: &'q Values) -> Result<Vec<ScopeColumn>> {
        let Values {
            explicit_row: false,
            value_keyword: false,
            rows,
        } = values
        else {
            return Err(unsupported("this VALUES"));
        };
        rows.iter()
            .flat_map(|row| &row.content)
            .try_for_each(|value| self.expr(value))?;
        let first = rows.first().map_or(&[][..], |row| &row.content);
        // A star expands to several columns.
        let certain = !first.iter().any(super::ast::is_star);
        Ok((1..=first.len())
            .map(|number| ScopeColumn {
                certain,
                ..ScopeColumn::named(&format!("column{number}"))
            })
            .collect())
    }

    fn select(&mut self, select: &'q Select, tail: Tail<'q>) -> Result<Vec<ScopeColumn>> {
        let Select {
            select_token: _,
            optimizer_hints,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: GroupByExpr::Expressions(groups, modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
        } = select
        else {
            return Err(unsupported("this SELECT"));
        };
        let foreign = [
            optimizer_hints.len(),
            lateral_views.len(),
            connect_by.len(),
            modifiers.len(),
            cluster_by.len(),
            distribute_by.len(),
            sort_by.len(),
        ];
        if foreign != [0; 7] {
            return Err(unsupported("this SELECT"));
        }
        self.collector
            .spend(groups.len().saturating_mul(projection.len()))?;
        let outer = std::mem::replace(&mut self.grouped, grouped_names(groups, projection));
        let outer_lockable = std::mem::take(&mut self.lockable);
        let items = self.from(from, Vec::new())?;
        let lockable = std::mem::replace(&mut self.lockable, outer_lockable);
        tail.locks
            .iter()
            .try_for_each(|lock| self.lock_rows(lock, &lockable))?;
        self.grouped = outer;
        let columns = self.within(items, |walk| {
            let columns = walk.projection(projection)?;
            selection
                .iter()
                .chain(having)
                .chain(tail.limits)
                .try_for_each(|expr| walk.expr(expr))?;
            for NamedWindowDefinition(_, window) in named_window {
                match window {
                    NamedWindowExpr::WindowSpec(window) => walk.window(window)?,
                    NamedWindowExpr::NamedWindow(_) => {}
                }
            }
            let distinct_on = match distinct {
                Some(Distinct::On(keys)) => keys.as_slice(),
                Some(Distinct::All | Distinct::Distinct) | None => &[],
            };
            distinct_on
                .iter()
                .chain(tail.order)
                .try_for_each(|key| walk.sort_key(key, &columns, false))?;
            walk.group_by(groups, &columns).map(|()| columns)
        })?;
        into.iter()
            .try_for_each(|into| self.select_into(into, &columns))?;
        self.last_lockable = lockable;
        Ok(columns)
    }

    /// A row lock can keep writers out, so it needs what deleting the row would.
    fn lock_rows(
        &mut self,
        LockClause {
            lock_type: _,
            of,
            nonblock: _,
        }: &LockClause,
        tables: &Lockable,
    ) -> Result<()> {
        let of = of.as_ref().map(parts).transpose()?;
        let is_locked = |name: &str| of.as_ref().is_none_or(|of| *of == [name]);
        self.collector.spend(tables.len())?;
        self.collector.session_bound = Some("a row lock");
        for (_, table) in tables.iter().filter(|(name, _)| is_locked(name)) {
            self.names
                .writable(&[table.schema.clone(), table.name.clone()])?;
            self.collector
                .need(Privilege::DeleteTimeseries, table, None)?;
        }
        Ok(())
    }

    /// Walks a sort or grouping key. A bare name is looked for among the output columns first.
    fn sort_key(&mut self, key: &'q Expr, output: &[ScopeColumn], is_group: bool) -> Result<()> {
        let Some(name) = bare(key) else {
            return self.expr(key);
        };
        self.collector.spend(output.len())?;
        match output
            .iter()
            .filter(|column| column.name == name.value)
            .map(|column| column.certain)
            .max()
        {
            Some(true) => self.tie_output(name, output, is_group),
            Some(false) => {
                // The name may be an output column or an input column, so it can be tied to
                // neither.
                let ties = self.fence.tie_count();
                self.expr(key).or_else(|error| {
                    if error.state == SqlState::UnknownColumn {
                        Ok(())
                    } else {
                        Err(error)
                    }
                })?;
                self.fence.untie(ties);
                self.tie_output(name, output, is_group)
            }
            None => self.expr(key),
        }
    }

    /// Walks a `GROUP BY`. A bare name is looked for among this level's input columns first.
    fn group_by(&mut self, groups: &'q [Expr], output: &[ScopeColumn]) -> Result<()> {
        // `ROLLUP` and `CUBE` are keywords only at the top, or directly in `GROUPING SETS`.
        // Elsewhere they are calls.
        let mut keys: Vec<_> = groups.iter().map(|key| (key, true)).collect();
        while let Some((key, is_element)) = keys.pop() {
            match key {
                Expr::Nested(inner) => keys.push((inner, false)),
                Expr::Tuple(list) => keys.extend(list.iter().map(|key| (key, false))),
                Expr::Function(call) if is_element && let Some(sets) = grouping_sets(call) => {
                    idents(&call.name)
                        .into_iter()
                        .for_each(|keyword| self.keep(keyword));
                    let nests = call.name.to_string() == GROUPING_SETS;
                    keys.extend(sets.into_iter().map(|key| (key, nests)));
                }
                _ => {
                    let level = self.levels.len() - 1;
                    let mut columns = Vec::new();
                    match bare(key) {
                        Some(name)
                            if self.column_at(level, &name.value, &mut columns)?
                                == Resolution::Yes =>
                        {
                            self.tie_bare(name, &columns, level, &[])?
                        }
                        _ => self.sort_key(key, output, true)?,
                    }
                }
            }
        }
        Ok(())
    }

    fn select_into(&mut self, into: &SelectInto, columns: &[ScopeColumn]) -> Result<()> {
        let SelectInto {
            temporary,
            unlogged: _,
            table: _,
            targets,
        } = into;
        let name = match targets.as_slice() {
            [Expr::Identifier(name)] => std::slice::from_ref(name),
            [Expr::CompoundIdentifier(parts)] => parts,
            _ => return Err(unsupported("this INTO")),
        };
        let offset = name
            .first()
            .and_then(|first| offset(first.span))
            .unwrap_or_default();
        let name = Written {
            parts: name.iter().map(|part| part.value.clone()).collect(),
            offset,
        };
        ddl::table_from_query(self.names, self.collector, &name, *temporary, columns)
    }
}

/// The names of the columns that `groups` may refer to. The number in `GROUP BY 1` is hidden from
/// the analysis, so it may mean any selected column.
fn grouped_names<'q>(groups: &'q [Expr], projection: &'q [SelectItem]) -> Vec<&'q str> {
    let column = |expr| {
        column_name(strip_parentheses(expr))
            .last()
            .map(|name| name.value.as_str())
    };
    let mut names: Vec<&str> = Vec::new();
    let mut keys: Vec<_> = groups.iter().collect();
    let mut has_position = false;
    while let Some(key) = keys.pop() {
        match strip_parentheses(key) {
            Expr::Tuple(list) => keys.extend(list),
            Expr::Function(call) => keys.extend(grouping_sets(call).unwrap_or_default()),
            Expr::Value(_) => has_position = true,
            _ => names.extend(column(key)),
        }
    }
    let selected = projection.iter().filter_map(|item| match item {
        SelectItem::UnnamedExpr(expr) if has_position => column(expr),
        SelectItem::ExprWithAlias { expr, alias }
            if has_position || names.contains(&alias.value.as_str()) =>
        {
            column(expr)
        }
        _ => None,
    });
    let selected: Vec<_> = selected.collect();
    [names, selected].concat()
}

/// The keys of `ROLLUP`, `CUBE` or `GROUPING SETS`, which sqlparser is given as calls.
fn grouping_sets(call: &Function) -> Option<Vec<&Expr>> {
    let Function {
        name,
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args:
            FunctionArguments::List(FunctionArgumentList {
                duplicate_treatment: None,
                args,
                clauses,
            }),
        within_group,
        filter: None,
        null_treatment: None,
        over: None,
    } = call
    else {
        return None;
    };
    let plain = matches!(&*name.to_string(), "rollup" | "cube" | GROUPING_SETS)
        && clauses.is_empty()
        && within_group.is_empty();
    let keys = args.iter().map(|key| match key {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(key)) if plain => Some(key),
        _ => None,
    });
    keys.collect::<Option<Vec<_>>>()
        .filter(|keys| !keys.is_empty())
}
