//! The `FROM` clause: tables, subqueries, functions and joins.

use std::rc::Rc;

use sqlparser::ast::{
    DataType, Expr, FunctionArg, FunctionArgExpr, Join, JoinConstraint, JoinOperator, ObjectName,
    TableAlias, TableFactor, TableFunctionArgs, TableSample, TableSampleKind, TableSampleModifier,
    TableSampleQuantity, TableWithJoins, Value,
};

use super::fence::{TableRole, TableUse, Tokens};
use super::grammar::is_reserved;
use super::json;
use super::names::{NameResolver, parts};
use super::qualify::{Written, quote};
use super::scope::{FromItem, QueryWalker, ScopeColumn, unsupported};
use crate::dialect::relational::allow::listed;
use crate::dialect::relational::refusal::unknown_column;
use crate::error::Result;

const ALL_SETTINGS: &str = "pg_show_all_settings";

const SCALARS: &[&str] = &[
    "bool",
    "int2",
    "int4",
    "int8",
    "float4",
    "float8",
    "numeric",
    "text",
    "varchar",
    "date",
    "timestamp",
    "timestamptz",
    "interval",
    "uuid",
    "json",
    "jsonb",
    "bytea",
];

/// What one entry of `FROM` brings into scope. The last item has the entry's own columns.
type Items = Vec<Rc<FromItem>>;

impl<'q> QueryWalker<'_, '_, 'q> {
    /// Adds the entries of a `FROM` to `items`. Each may see the earlier ones if it is lateral.
    pub fn from(&mut self, entries: &'q [TableWithJoins], mut items: Items) -> Result<Items> {
        for entry in entries {
            let added = self.joins(entry, &items)?;
            items.extend(added);
        }
        Ok(items)
    }

    pub fn factor(&mut self, factor: &'q TableFactor, lateral: &[Rc<FromItem>]) -> Result<Items> {
        let (item, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality,
                partitions,
                json_path: None,
                sample,
                index_directives,
                inheritance: _,
            } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
                let item = match args {
                    None => self.table(name, alias.as_ref(), sample.as_ref())?,
                    Some(TableFunctionArgs {
                        args,
                        settings: None,
                    }) if sample.is_none() => {
                        self.function_rows(name, args, *with_ordinality, alias.as_ref(), lateral)?
                    }
                    Some(_) => return Err(unsupported("these arguments")),
                };
                (item, alias)
            }
            TableFactor::Function {
                lateral: _,
                name,
                args,
                with_ordinality,
                alias,
            } => (
                self.function_rows(name, args, *with_ordinality, alias.as_ref(), lateral)?,
                alias,
            ),
            TableFactor::Derived {
                lateral: sees,
                subquery,
                alias,
                sample: None,
            } => {
                let visible = if *sees { lateral.to_vec() } else { Vec::new() };
                let columns = self.within(visible, |walk| walk.query(subquery))?;
                let name = alias
                    .as_ref()
                    .map_or("unnamed_subquery", |alias| &alias.name.value);
                let inner = std::mem::take(&mut self.last_lockable);
                self.collector.spend(inner.len())?;
                self.lockable
                    .extend(inner.into_iter().map(|(_, table)| (name.into(), table)));
                (FromItem::of_columns(None, columns), alias)
            }
            TableFactor::NestedJoin {
                table_with_joins,
                alias,
            } => {
                let items = self.joins(table_with_joins, lateral)?;
                // An alias hides the names inside.
                match items.last().filter(|_| alias.is_some()) {
                    Some(join) => {
                        join.places
                            .iter()
                            .for_each(|place| self.fence.enclose(*place));
                        (FromItem::clone(join), alias)
                    }
                    None => return Ok(items),
                }
            }
            _ => return Err(unsupported("this entry of FROM")),
        };
        Ok(vec![self.alias(item, alias.as_ref())?.into()])
    }

    fn table(
        &mut self,
        name: &ObjectName,
        alias: Option<&TableAlias>,
        sample: Option<&'q TableSampleKind>,
    ) -> Result<FromItem> {
        let first = name.0.first().and_then(|part| part.as_ident());
        if first.is_some_and(|first| first.quote_style.is_none() && is_reserved(&first.value)) {
            return Err(self.placed(unsupported("a keyword in FROM"), first));
        }
        let name = Written::of(name)?;
        sample
            .into_iter()
            .try_for_each(|sample| self.sample(sample, name.offset))?;
        if let [name] = name.parts.as_slice()
            && let Some(columns) = self.cte(name)?
        {
            return Ok(FromItem::of_columns(Some(name), columns));
        }
        let relation = self
            .names
            .relation(&name.parts)
            .map_err(|error| self.placed(error, first))?;
        name.qualify(&relation.schema, &mut self.collector.edits);
        let own_name = alias.map_or(&relation.name, |alias| &alias.name.value);
        self.lockable.push((own_name.clone(), relation.clone()));
        let has_closed = self.names.has_closed_columns(relation);
        let is_sequence = self.names.is_users_sequence(relation);
        self.collector
            .sequences
            .extend(is_sequence.then(|| relation.clone()));
        let is_free = is_sequence || (self.names.is_catalog(relation) && !has_closed);
        let table = (!is_free).then(|| self.collector.table(relation));
        table
            .into_iter()
            .for_each(|table| self.collector.read_rows(table));
        let key = &relation.primary_key;
        self.collector
            .spend(key.len().saturating_mul(self.grouped.len()))?;
        let is_grouped = table.is_some()
            && !has_closed
            && !key.is_empty()
            && key
                .iter()
                .all(|column| self.grouped.contains(&column.as_str()));
        let role = if is_grouped {
            TableRole::Grouped
        } else {
            TableRole::Read
        };
        let mut entry = TableUse::new(
            relation,
            table,
            role,
            alias.map(|alias| alias.name.value.as_str()),
        );
        entry.tokens = Some(Tokens::new(
            self.names,
            self.words,
            name.offset,
            alias.is_some(),
        )?);
        entry.outer = self.outer_tables()?;
        Ok(FromItem::of_table(
            relation,
            table,
            Some(self.fence.enter(entry)),
        ))
    }

    /// Walks a `TABLESAMPLE`. Its argument is not lateral: it sees only the outer queries. `table`
    /// is the offset of the table's name.
    fn sample(&mut self, sample: &'q TableSampleKind, table: usize) -> Result<()> {
        let TableSampleKind::AfterTableAlias(sample) = sample else {
            return Err(unsupported("this TABLESAMPLE"));
        };
        let TableSample {
            modifier: TableSampleModifier::TableSample,
            name: Some(method),
            quantity:
                Some(TableSampleQuantity {
                    parenthesized: true,
                    value,
                    unit: None,
                }),
            // The seed is a number or a parameter.
            seed: _,
            bucket: None,
            offset: None,
        } = &**sample
        else {
            return Err(unsupported("this TABLESAMPLE"));
        };
        let method = method.to_string().to_lowercase();
        let mut rest = self.words.from(table);
        let phrase = format!("tablesample {method} (");
        while !rest.at(&phrase) && rest.next().is_some() {}
        let token = rest
            .tokens
            .get(1)
            .ok_or_else(|| unsupported("this TABLESAMPLE"))?;
        let method = Written {
            parts: vec![method],
            offset: token.offset,
        };
        self.names.function(&method.parts)?;
        quote(token, &mut self.collector.edits);
        self.names.pin_function(self.collector, &method)?;
        self.expr(value)
    }

    /// A function in `FROM` is always lateral.
    fn function_rows(
        &mut self,
        name: &ObjectName,
        arguments: &'q [FunctionArg],
        ordinality: bool,
        alias: Option<&TableAlias>,
        lateral: &[Rc<FromItem>],
    ) -> Result<FromItem> {
        self.within(lateral.to_vec(), |walk| {
            let mut pending = Vec::new();
            walk.call(name, arguments, true, &mut pending)?;
            pending
                .into_iter()
                .try_for_each(|argument| walk.expr(argument))
        })?;
        let call = Written::of(name)?;
        if name.to_string() == "json_table"
            && let Some(columns) = json::table_columns(arguments)
        {
            let columns = columns.iter().map(|name| ScopeColumn::named(&name.value));
            return Ok(FromItem::of_columns(Some("json_table"), columns.collect()));
        }
        let name = call.parts.clone();
        let own = name.last().map(String::as_str);
        let mut columns = self.results(
            &name,
            alias
                .map(|alias| alias.name.value.as_str())
                .or(own)
                .unwrap_or_default(),
        )?;
        if own == Some(ALL_SETTINGS)
            && !listed(&self.names.settings.functions, "pg_catalog", ALL_SETTINGS)
        {
            let names: Vec<_> = columns.iter().map(|column| column.name.clone()).collect();
            self.filter_settings(&call, &names, alias.is_some())?;
        }
        // `unnest` gives several columns for an array of rows, and one column for any other array.
        if own == Some("unnest")
            && arguments
                .iter()
                .all(|array| is_array_of_scalars(array, self.names))
            && self
                .names
                .functions(&name)?
                .iter()
                .all(|(schema, _)| *schema == "pg_catalog")
        {
            let single = columns.first().filter(|_| arguments.len() == 1);
            columns = vec![
                ScopeColumn::named(single.map_or("unnest", |column| &column.name));
                arguments.len()
            ];
        }
        // `c(t)` may be the column `c` of `t`, which may itself be a row with any columns.
        if let ([own], [FunctionArg::Unnamed(FunctionArgExpr::Expr(_))]) =
            (name.as_slice(), arguments)
        {
            let items = self
                .levels
                .iter()
                .flat_map(|level| &level.items)
                .chain(lateral);
            if items
                .flat_map(|item| &item.columns)
                .any(|column| column.name == *own)
            {
                columns.iter_mut().for_each(|column| column.certain = false);
            }
        }
        columns.extend(ordinality.then(|| ScopeColumn::named("ordinality")));
        Ok(FromItem {
            is_function: true,
            ..FromItem::of_columns(own, columns)
        })
    }

    /// Puts a call of [`ALL_SETTINGS`] into a subquery that shows what `pg_settings` would.
    fn filter_settings(
        &mut self,
        call: &Written,
        columns: &[String],
        has_alias: bool,
    ) -> Result<()> {
        let (columns, filter) = self.names.settings_filter(columns);
        let end = self.arguments(call)?.2.offset();
        let close = self
            .words
            .token_before(end)
            .map_or(end, |token| token.offset);
        let alias = if has_alias {
            String::new()
        } else {
            format!(" AS {ALL_SETTINGS}")
        };
        self.collector.spend(filter.len())?;
        self.collector
            .edits
            .before(call.offset, &format!("(SELECT {columns} FROM "));
        self.collector
            .edits
            .after(close, &format!("{filter}){alias}"));
        Ok(())
    }

    /// The columns that a function returns. A single unnamed column gets the name in `scalar`.
    pub fn results(&mut self, name: &[String], scalar: &str) -> Result<Vec<ScopeColumn>> {
        let functions = self.names.functions(name)?;
        let mut shapes: Vec<_> = functions
            .iter()
            .flat_map(|(_, function)| &function.results)
            .collect();
        shapes.dedup();
        Ok(match shapes.as_slice() {
            [Some(names)] if names.is_empty() => vec![ScopeColumn::named(scalar)],
            [Some(names)] if !names.contains(&String::new()) => {
                names.iter().map(|name| ScopeColumn::named(name)).collect()
            }
            _ => {
                let names = shapes.into_iter().flatten().flatten().map(String::as_str);
                [scalar]
                    .into_iter()
                    .chain(names)
                    .map(ScopeColumn::likely)
                    .collect()
            }
        })
    }

    fn joins(
        &mut self,
        TableWithJoins { relation, joins }: &'q TableWithJoins,
        lateral: &[Rc<FromItem>],
    ) -> Result<Items> {
        let mut items = self.factor(relation, lateral)?;
        for Join {
            relation,
            global,
            join_operator,
        } in joins
        {
            let constraint = match join_operator {
                _ if *global => return Err(unsupported("this join")),
                JoinOperator::CrossJoin(constraint @ JoinConstraint::None) => constraint,
                JoinOperator::Join(constraint)
                | JoinOperator::Inner(constraint)
                | JoinOperator::Left(constraint)
                | JoinOperator::LeftOuter(constraint)
                | JoinOperator::Right(constraint)
                | JoinOperator::RightOuter(constraint)
                | JoinOperator::FullOuter(constraint)
                    if !matches!(constraint, JoinConstraint::None) =>
                {
                    constraint
                }
                _ => return Err(unsupported("this join")),
            };
            self.collector.spend(lateral.len() + items.len())?;
            let added = self.factor(relation, &[lateral, &items].concat())?;
            let (Some(left), Some(right)) = (items.last().cloned(), added.last().cloned()) else {
                return Err(unsupported("this join"));
            };
            items.extend(added);
            let shared = self.shared(constraint, &left, &right, &items)?;
            let join = self.join(&left, &right, &shared)?;
            drop((left, right));
            items.retain(|item| item.name.is_some());
            items
                .iter_mut()
                .filter(|item| !item.joined)
                .for_each(|item| Rc::make_mut(item).joined = true);
            if let JoinConstraint::UsingAlias(_, alias) = constraint {
                let columns = shared.iter().map(|name| ScopeColumn::named(name)).collect();
                items.push(Rc::new(FromItem {
                    joined: true,
                    ..FromItem::of_columns(Some(&alias.value), columns)
                }));
            }
            items.push(join.into());
        }
        Ok(items)
    }

    /// Walks a join's condition, and gives the names on which it joins by equality.
    fn shared(
        &mut self,
        constraint: &'q JoinConstraint,
        left: &FromItem,
        right: &FromItem,
        both: &Items,
    ) -> Result<Vec<String>> {
        match constraint {
            JoinConstraint::None => Ok(Vec::new()),
            JoinConstraint::On(condition) => self
                .within(both.clone(), |walk| walk.expr(condition))
                .map(|()| Vec::new()),
            JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => Ok(names
                .iter()
                .map(parts)
                .collect::<Result<Vec<_>>>()?
                .concat()),
            JoinConstraint::Natural => {
                self.collector
                    .spend(left.columns.len().saturating_mul(right.columns.len()))?;
                for (one, other) in [(left, right), (right, left)] {
                    if one.columns.iter().any(|column| !column.certain) {
                        other.columns.iter().for_each(|column| self.read(column));
                    }
                    one.places
                        .iter()
                        .for_each(|place| self.fence.enclose(*place));
                }
                let named = |name: &str| {
                    right
                        .columns
                        .iter()
                        .any(|column| column.certain && column.name == name)
                };
                let shared = left
                    .columns
                    .iter()
                    .filter(|column| column.certain && named(&column.name));
                Ok(shared.map(|column| column.name.clone()).collect())
            }
        }
    }

    /// The item that a join produces. The `shared` columns are read on both sides, and come first.
    fn join(&mut self, left: &FromItem, right: &FromItem, shared: &[String]) -> Result<FromItem> {
        let width =
            left.columns.len() + right.columns.len() + left.places.len() + right.places.len();
        self.collector.spend_columns(width)?;
        self.collector.spend(width.saturating_mul(shared.len()))?;
        let origin = |name: &String| {
            left.columns
                .iter()
                .find(|column| column.name == *name)?
                .origin
        };
        let mut columns: Vec<_> = shared
            .iter()
            .map(|name| ScopeColumn {
                origin: origin(name),
                ..ScopeColumn::named(name)
            })
            .collect();
        for side in [left, right] {
            let has = |name: &&String| side.columns.iter().any(|column| column.name == **name);
            if let Some(missing) = shared.iter().find(|name| !has(name)) {
                return Err(unknown_column(missing));
            }
            for column in &side.columns {
                let merged = shared.contains(&column.name);
                if merged {
                    self.read(column);
                }
                if !merged || !column.certain {
                    columns.push(column.clone());
                }
            }
        }
        let tables = [&left.tables[..], &right.tables].concat();
        let places = [&left.places[..], &right.places].concat();
        Ok(FromItem {
            columns,
            tables,
            places,
            ..FromItem::default()
        })
    }
}

/// Whether the text alone shows that `argument` is an array of scalars: by a cast to a common type,
/// or by elements that are all constants.
fn is_array_of_scalars(argument: &FunctionArg, names: &NameResolver) -> bool {
    let FunctionArg::Unnamed(FunctionArgExpr::Expr(array)) = argument else {
        return false;
    };
    let constant = |item: &Expr| matches!(item, Expr::Value(value) if !matches!(value.value, Value::Placeholder(_)));
    match array {
        Expr::Array(array) => array.elem.iter().all(constant),
        Expr::Cast {
            data_type: DataType::Custom(name, _),
            ..
        } => {
            parts(name).is_ok_and(|name| match name.as_slice() {
                [schema, name] => schema == "pg_catalog" && SCALARS.contains(&name.as_str()),
                // A row type of that name would pass the allow-list only if the configuration named
                // it.
                [name] => names.settings.types.is_empty() && SCALARS.contains(&name.as_str()),
                _ => false,
            })
        }
        _ => false,
    }
}
