//! Helpers that inspect sqlparser's syntax tree and need no scope.

use sqlparser::ast::{AccessExpr, Expr, Ident, ObjectName, OrderByExpr};

use super::grammar::is_reserved;
use super::scope::unsupported;
use super::tokens::STAR_FIELD;
use crate::error::Result;

/// The parts of the column name that `expr` is. Empty for any other expression.
pub(super) fn column_name(expr: &Expr) -> Vec<&Ident> {
    match expr {
        Expr::Identifier(name) => vec![name],
        Expr::CompoundIdentifier(name) => name.iter().collect(),
        _ => Vec::new(),
    }
}

pub(super) fn idents(name: &ObjectName) -> Vec<&Ident> {
    name.0.iter().filter_map(|part| part.as_ident()).collect()
}

/// The identifier, if `expr` is only an identifier. Parentheses are ignored, since they leave no
/// trace in PostgreSQL's own tree.
pub(super) fn bare(expr: &Expr) -> Option<&Ident> {
    match strip_parentheses(expr) {
        Expr::Identifier(name) if name.quote_style.is_some() || !is_reserved(&name.value) => {
            Some(name)
        }
        _ => None,
    }
}

/// Whether `expr` is `t.*` or `(row).*`, which expands to several columns of a list.
pub(super) fn is_star(expr: &Expr) -> bool {
    match strip_parentheses(expr) {
        Expr::QualifiedWildcard(..) => true,
        Expr::CompoundFieldAccess { access_chain, .. } => {
            matches!(access_chain.last(), Some(AccessExpr::Dot(Expr::Identifier(field))) if field.quote_style == Some(STAR_FIELD))
        }
        _ => false,
    }
}

/// The expression inside any brackets.
pub(super) fn strip_parentheses(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// The expressions of an `ORDER BY`. An operator after `USING` was checked as a token.
pub(super) fn sort_keys(keys: &[OrderByExpr]) -> Result<Vec<&Expr>> {
    let keys = keys.iter().map(
        |OrderByExpr {
             expr,
             options: _,
             with_fill,
         }| with_fill.is_none().then_some(expr),
    );
    keys.collect::<Option<_>>()
        .ok_or_else(|| unsupported("WITH FILL"))
}
