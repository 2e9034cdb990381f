//! The select list, and the names that PostgreSQL gives its columns.
//!
//! The names matter to the check: a name that an inner query lacks resolves to an outer table's
//! column, and `NATURAL JOIN` reads the columns whose names agree.

use sqlparser::ast::{
    AccessExpr, BinaryOperator, DataType, Expr, SelectItem, SelectItemQualifiedWildcardKind,
    TrimWhereField, Value, WildcardAdditionalOptions,
};

use super::ast::{idents, is_star, strip_parentheses};
use super::grammar::EITHER_FLOAT;
use super::names::parts;
use super::scope::{QueryWalker, ScopeColumn, unsupported};
use super::tokens::STAR_FIELD;
use crate::error::Result;

const NAMELESS: &str = "?column?";

impl<'q> QueryWalker<'_, '_, 'q> {
    /// Walks a select list or a `RETURNING`, and gives its columns.
    pub fn projection(&mut self, items: &'q [SelectItem]) -> Result<Vec<ScopeColumn>> {
        let mut columns = Vec::new();
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, alias: _ }
                    if is_star(expr) =>
                {
                    columns.extend(self.star(expr)?);
                }
                SelectItem::UnnamedExpr(expr) => {
                    self.scalars.clear();
                    self.expr(expr)?;
                    columns.push(ScopeColumn {
                        is_spread: false,
                        owner: None,
                        ..self.label(expr)
                    });
                }
                SelectItem::ExprWithAlias { expr, alias } => {
                    self.expr(expr)?;
                    columns.push(ScopeColumn::named(&alias.value));
                }
                SelectItem::Wildcard(options) if is_plain(options) => {
                    let level = self.levels.last().map_or(&[][..], |level| &level.items);
                    self.collector.spend(level.len())?;
                    let visible: Vec<_> =
                        level.iter().filter(|item| !item.joined).cloned().collect();
                    columns.extend(self.expand(&visible)?);
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(table),
                    options,
                ) if is_plain(options) => {
                    columns.extend(self.whole(&idents(table))?);
                }
                _ => return Err(unsupported("this item of a select list")),
            }
        }
        Ok(columns)
    }

    /// The columns of `(t.*)` or `(value).*`.
    fn star(&mut self, expr: &'q Expr) -> Result<Vec<ScopeColumn>> {
        if let Expr::QualifiedWildcard(table, _) = strip_parentheses(expr) {
            return self.whole(&idents(table));
        }
        self.expr(expr)?;
        let mut likely = match strip_parentheses(expr) {
            Expr::CompoundFieldAccess { root, access_chain } if access_chain.len() == 1 => {
                match strip_parentheses(root) {
                    Expr::Function(function) => self.results(&parts(&function.name)?, "")?,
                    Expr::Identifier(table) => {
                        let items = self.items(&[table]).unwrap_or_default();
                        items
                            .iter()
                            .flat_map(|item| &item.columns)
                            .cloned()
                            .collect()
                    }
                    _ => Vec::new(),
                }
            }
            _ => Vec::new(),
        };
        likely.push(ScopeColumn::likely(""));
        self.collector.spend_columns(likely.len())?;
        Ok(likely
            .iter()
            .map(|column| ScopeColumn {
                is_spread: true,
                ..ScopeColumn::likely(&column.name)
            })
            .collect())
    }

    /// The output column for an expression without an alias. A cast or a `CASE` names the column
    /// only if the expression inside has no better name.
    fn label(&self, mut expr: &Expr) -> ScopeColumn {
        let mut weak = None;
        let name = loop {
            expr = match expr {
                Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => inner,
                Expr::Cast {
                    expr: inner,
                    data_type,
                    ..
                } => {
                    weak.get_or_insert_with(|| type_label(data_type));
                    inner
                }
                Expr::Case { else_result, .. } => {
                    weak.get_or_insert_with(|| ScopeColumn::named("case"));
                    let Some(inner) = else_result else { break None };
                    inner
                }
                Expr::CompoundFieldAccess { root, access_chain } => {
                    match access_chain
                        .iter()
                        .rfind(|step| matches!(step, AccessExpr::Dot(_)))
                    {
                        Some(AccessExpr::Dot(Expr::Identifier(field)))
                            if field.quote_style == Some(STAR_FIELD) =>
                        {
                            return ScopeColumn::likely("");
                        }
                        Some(AccessExpr::Dot(field)) => field,
                        _ => root,
                    }
                }
                Expr::Subquery(query) => {
                    let walked = self
                        .scalars
                        .iter()
                        .find(|(walked, _)| std::ptr::eq(*walked, &**query));
                    return walked
                        .and_then(|(_, first)| first.clone())
                        .unwrap_or_else(|| ScopeColumn::likely(""));
                }
                // Before PostgreSQL 15, the column of a boolean constant is called `bool`.
                Expr::Value(value)
                    if matches!(value.value, Value::Boolean(_)) && weak.is_none() =>
                {
                    return ScopeColumn::likely("bool");
                }
                _ => break own_label(expr),
            };
        };
        name.map(ScopeColumn::named)
            .or(weak)
            .unwrap_or_else(|| ScopeColumn::named(NAMELESS))
    }
}

fn own_label(expr: &Expr) -> Option<&str> {
    Some(match expr {
        Expr::Identifier(name) => &name.value,
        Expr::CompoundIdentifier(name) => &name.last()?.value,
        Expr::QualifiedWildcard(name, _) => &name.0.last()?.as_ident()?.value,
        Expr::Function(function) => &function.name.0.last()?.as_ident()?.value,
        Expr::Array(_) => "array",
        Expr::Tuple(_) => "row",
        Expr::Exists { negated: false, .. } => "exists",
        Expr::AtTimeZone { .. } => "timezone",
        Expr::BinaryOp {
            op: BinaryOperator::Overlaps,
            ..
        } => "overlaps",
        Expr::IsNormalized { negated: false, .. } => "is_normalized",
        Expr::Extract { .. } => "extract",
        Expr::Overlay { .. } => "overlay",
        Expr::Position { .. } => "position",
        Expr::Substring { .. } => "substring",
        Expr::Trim {
            trim_where: Some(TrimWhereField::Leading),
            ..
        } => "ltrim",
        Expr::Trim {
            trim_where: Some(TrimWhereField::Trailing),
            ..
        } => "rtrim",
        Expr::Trim { .. } => "btrim",
        _ => return None,
    })
}

fn type_label(data_type: &DataType) -> ScopeColumn {
    let DataType::Custom(name, _) = data_type else {
        return ScopeColumn::likely("");
    };
    let name = idents(name).last().map_or("", |name| name.value.as_str());
    ScopeColumn {
        certain: name != EITHER_FLOAT,
        ..ScopeColumn::named(name)
    }
}

fn is_plain(options: &WildcardAdditionalOptions) -> bool {
    matches!(
        options,
        WildcardAdditionalOptions {
            wildcard_token: _,
            opt_ilike: None,
            opt_exclude: None,
            opt_except: None,
            opt_replace: None,
            opt_rename: None,
            opt_alias: None,
        }
    )
}
