//! The names of columns that have no alias.

use sqlparser::ast::{CastKind, Expr, SelectItem, TrimWhereField};

use super::coerce::sql_type;
use super::from::idents;

/// Where a `SELECT` of one table gives a column another name than PostgreSQL does: `CAST(…)` is
/// `cast`, `max(a) - min(a)` is `max`, and `CASE` and `(a)` have no name. Clients rely on these.
pub fn own_label(expr: &Expr) -> Option<String> {
    let call = |expr: &Expr| match expr {
        Expr::Cast {
            kind: CastKind::Cast,
            ..
        } => Some("cast".into()),
        Expr::Function(_) | Expr::Substring { .. } => Some(label(expr)),
        _ => None,
    };
    let (mut first, mut last) = (expr, expr);
    while let Expr::BinaryOp { left, .. } = first {
        first = left;
    }
    while let Expr::BinaryOp { right, .. } = last {
        last = right;
    }
    match expr {
        Expr::Case { .. } | Expr::Nested(_) => Some("?column?".into()),
        _ => call(first).filter(|_| call(last).is_some() || matches!(last, Expr::Nested(_))),
    }
}

/// The name that PostgreSQL gives a column without an alias. A cast or a `CASE` names it only if
/// the expression inside has no name.
pub fn label(mut expr: &Expr) -> String {
    let mut weak = None;
    let name = loop {
        expr = match expr {
            Expr::Nested(inner)
            | Expr::Collate { expr: inner, .. }
            | Expr::CompoundFieldAccess { root: inner, .. } => inner,
            Expr::Cast {
                expr: inner,
                data_type,
                ..
            } => {
                weak = weak.or(sql_type(data_type).ok().map(|of| of.name()));
                inner
            }
            Expr::Case { else_result, .. } => {
                weak = weak.or(Some("case"));
                let Some(inner) = else_result else { break None };
                inner
            }
            Expr::Subquery(query) => {
                match query.body.as_select().map(|own| own.projection.as_slice()) {
                    Some([SelectItem::UnnamedExpr(inner)]) => inner,
                    Some([SelectItem::ExprWithAlias { alias, .. }]) => return alias.value.clone(),
                    _ => break None,
                }
            }
            Expr::Identifier(name) => return name.value.clone(),
            Expr::CompoundIdentifier(parts) => break parts.last().map(|own| own.value.as_str()),
            Expr::Function(function) => {
                return idents(&function.name)
                    .pop()
                    .map(|own| own.value.to_ascii_lowercase())
                    .unwrap_or_default();
            }
            Expr::TypedString(typed) => {
                break weak.or(sql_type(&typed.data_type).ok().map(|of| of.name()));
            }
            Expr::Interval(_) => break weak.or(Some("interval")),
            Expr::Extract { .. } => break Some("extract"),
            Expr::AtTimeZone { .. } => break Some("timezone"),
            Expr::Position { .. } => break Some("position"),
            Expr::Substring {
                shorthand: true, ..
            } => break Some("substr"),
            Expr::Substring { .. } => break Some("substring"),
            Expr::Trim {
                trim_where: Some(TrimWhereField::Leading),
                ..
            } => break Some("ltrim"),
            Expr::Trim {
                trim_where: Some(TrimWhereField::Trailing),
                ..
            } => break Some("rtrim"),
            Expr::Trim { .. } => break Some("btrim"),
            Expr::Exists { negated: false, .. } => break Some("exists"),
            _ => break None,
        }
    };
    name.or(weak).unwrap_or("?column?").into()
}
