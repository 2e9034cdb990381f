//! Expressions. A chain of operators is a tree as deep as it is long, so the walker keeps a list of
//! pending nodes and does not recurse.

use sqlparser::ast::{
    AccessExpr, Array, BinaryOperator, CaseWhen, CastKind, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArgOperator, FunctionArgumentClause, FunctionArgumentList,
    FunctionArguments, Ident, InTarget, Interval, ObjectName, Subscript, Value, WindowFrame,
    WindowFrameBound, WindowSpec, WindowType,
};

use super::ast::{column_name, idents, sort_keys};
use super::grammar::is_reserved;
use super::json;
use super::qualify::Written;
use super::scope::{QueryWalker, unsupported};
use super::tokens::{STAR_FIELD, offset};
use crate::error::Result;

/// Written like calls, but part of the grammar: no function can take their place.
const SYNTAX: &[&str] = &[
    "array",
    "coalesce",
    "greatest",
    "grouping",
    "least",
    "nullif",
    "row",
    "current_catalog",
    "current_date",
    "current_time",
    "current_timestamp",
    "current_user",
    "localtime",
    "localtimestamp",
    "session_user",
    "user",
];

/// Calls that are part of the grammar too, in the versions that have them, like [`json::CALLS`]. They
/// have to be on the list of functions.
const SPECIAL_CALLS: &[&str] = &["merge_action", "xmlconcat", "xmlforest"];

type PendingExprs<'q> = Vec<&'q Expr>;

impl<'q> QueryWalker<'_, '_, 'q> {
    pub fn expr(&mut self, expr: &'q Expr) -> Result<()> {
        let mut pending = Vec::new();
        self.node(expr, &mut pending)?;
        self.drain(pending)
    }

    pub fn window(&mut self, window: &'q WindowSpec) -> Result<()> {
        self.drain(window_parts(window)?)
    }

    /// Checks the function that `name` calls, and adds its arguments to `pending`.
    pub fn call(
        &mut self,
        name: &ObjectName,
        arguments: &'q [FunctionArg],
        is_in_from: bool,
        pending: &mut PendingExprs<'q>,
    ) -> Result<()> {
        let values = match arguments {
            [text, form]
                if name.to_string() == "normalize"
                    && let Some(form) = normal_form(form) =>
            {
                self.keep(form);
                std::slice::from_ref(text)
            }
            all => all,
        };
        for argument in values {
            let value = match argument {
                FunctionArg::Unnamed(value)
                | FunctionArg::Named {
                    name: _,
                    arg: value,
                    operator: FunctionArgOperator::RightArrow,
                } => value,
                FunctionArg::Named { .. } | FunctionArg::ExprNamed { .. } => {
                    return Err(unsupported("this argument"));
                }
            };
            match value {
                FunctionArgExpr::Expr(value) => pending.push(value),
                FunctionArgExpr::QualifiedWildcard(table) => drop(self.whole(&idents(table))?),
                FunctionArgExpr::Wildcard => {}
                FunctionArgExpr::WildcardWithOptions(_) => {
                    return Err(unsupported("this argument"));
                }
            }
        }
        let first = match arguments.first() {
            Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(first))) => Some(first),
            _ => None,
        };
        let keyword = idents(name)
            .first()
            .copied()
            .filter(|first| name.0.len() == 1 && first.quote_style.is_none());
        let name = Written::of(name)?;
        match self.names.split(&name.parts)? {
            (None, word) if let Some(keyword) = keyword.filter(|_| SYNTAX.contains(&word)) => {
                self.keep(keyword);
                return Ok(());
            }
            _ if self.special_call(&name, first, is_in_from)? => {}
            (None, column) if arguments.len() == 1 && self.selects_column(column, first)? => {
                return Ok(());
            }
            // Where no function fits its one argument, a call is a cast to the type of that name.
            _ if arguments.len() == 1
                && self.names.functions(&name.parts)?.is_empty()
                && self.names.is_custom_type(&name.parts)? =>
            {
                self.names.type_name(&name.parts)?;
            }
            (_, own) => {
                if own == "lastval" {
                    self.collector.reads_last_value = true;
                    self.collector.session_bound = Some("lastval");
                }
                self.names.function(&name.parts)?;
            }
        }
        let is_special = |keyword: &&Ident| {
            let word = keyword.value.as_str();
            word == "normalize" || SPECIAL_CALLS.contains(&word) || json::CALLS.contains(&word)
        };
        match keyword.filter(is_special) {
            Some(keyword) => self.keep(keyword),
            // In `FROM`, the server turns this into one call of the built-in `unnest` for each
            // argument.
            None if name.parts == ["unnest"] && arguments.len() > 1 && is_in_from => {}
            None => self.names.pin_function(self.collector, &name)?,
        }
        Ok(())
    }

    /// Leaves a keyword unquoted in the pinned text: only sqlparser takes it for an identifier.
    pub fn keep(&mut self, keyword: &Ident) {
        offset(keyword.span)
            .into_iter()
            .for_each(|offset| self.collector.edits.keep(offset));
    }

    fn drain(&mut self, mut pending: PendingExprs<'q>) -> Result<()> {
        while let Some(expr) = pending.pop() {
            self.node(expr, &mut pending)?;
        }
        Ok(())
    }

    fn node(&mut self, expr: &'q Expr, pending: &mut PendingExprs<'q>) -> Result<()> {
        match expr {
            Expr::Value(value) => match &value.value {
                Value::Number(..) | Value::SingleQuotedString(_) | Value::Boolean(_) | Value::Null => {}
                Value::Placeholder(name) if name.starts_with('$') => {}
                // sqlparser takes a name for a value in some places, as after a colon.
                _ => return Err(unsupported("this value")),
            },
            Expr::Identifier(name) => self.identifier(name)?,
            Expr::CompoundIdentifier(name) => self.column(&name.iter().collect::<Vec<_>>())?,
            Expr::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain, pending)?,
            Expr::QualifiedWildcard(table, _) => drop(self.whole(&idents(table))?),
            Expr::Nested(inner)
            | Expr::IsFalse(inner)
            | Expr::IsNotFalse(inner)
            | Expr::IsTrue(inner)
            | Expr::IsNotTrue(inner)
            | Expr::IsNull(inner)
            | Expr::IsNotNull(inner)
            | Expr::IsUnknown(inner)
            | Expr::IsNotUnknown(inner)
            | Expr::IsNormalized { expr: inner, form: _, negated: _ }
            | Expr::UnaryOp { op: _, expr: inner }
            | Expr::Extract { field: _, syntax: _, expr: inner }
            // The offset in a window frame's bound.
            | Expr::Interval(Interval {
                value: inner,
                leading_field: None,
                leading_precision: None,
                last_field: None,
                fractional_seconds_precision: None,
            })
            | Expr::Collate { expr: inner, collation: _ } => pending.push(inner),
            Expr::BinaryOp { op: BinaryOperator::PGCustomBinaryOperator(_), .. } => {
                return Err(unsupported("this operator"));
            }
            Expr::BinaryOp { left, op: _, right }
            | Expr::AnyOp { left, compare_op: _, right, is_some: _ }
            | Expr::AllOp { left, compare_op: _, right }
            | Expr::IsDistinctFrom(left, right)
            | Expr::IsNotDistinctFrom(left, right)
            | Expr::AtTimeZone { timestamp: left, time_zone: right }
            | Expr::Position { expr: left, r#in: right } => pending.extend([&**right, left]),
            Expr::Between { expr, negated: _, low, high } => pending.extend([&**high, low, expr]),
            Expr::Like { negated: _, any: false, expr, pattern, escape_char }
            | Expr::ILike { negated: _, any: false, expr, pattern, escape_char }
            | Expr::SimilarTo { negated: _, expr, pattern, escape_char } => {
                pending.extend([expr, pattern].into_iter().chain(escape_char).map(|part| &**part));
            }
            Expr::In { expr, target, negated: _, global: false } => {
                pending.push(expr);
                match target {
                    InTarget::List(list) => pending.extend(list),
                    InTarget::Subquery(query) => drop(self.query(query)?),
                    InTarget::Unnest(_) | InTarget::Table { .. } => return Err(unsupported("this IN")),
                }
            }
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
                self.names.pin_type(self.collector, data_type)?;
                pending.push(expr);
            }
            Expr::Substring { expr, substring_from, substring_for, special: false, shorthand: false } => {
                pending.extend(
                    [expr].into_iter().chain(substring_from).chain(substring_for).map(|part| &**part),
                );
            }
            Expr::Overlay { expr, overlay_what, overlay_from, overlay_for } => {
                pending.extend(
                    [expr, overlay_what, overlay_from].into_iter().chain(overlay_for).map(|part| &**part),
                );
            }
            Expr::Trim { trim_where: _, trim_what, expr, trim_characters } => {
                pending.extend([expr].into_iter().chain(trim_what).map(|part| &**part));
                pending.extend(trim_characters.iter().flatten());
            }
            Expr::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                pending.extend(operand.iter().chain(else_result).map(|part| &**part));
                pending
                    .extend(conditions.iter().flat_map(|CaseWhen { condition, result }| [condition, result]));
            }
            Expr::Tuple(list) | Expr::Array(Array { elem: list, named: _ }) => pending.extend(list),
            Expr::Function(function) => self.function(function, pending)?,
            Expr::Exists { subquery, negated: _ } => drop(self.query(subquery)?),
            Expr::Subquery(query) => {
                let outer = std::mem::take(&mut self.scalars);
                let first = self.query(query)?.into_iter().next();
                self.scalars = outer;
                self.scalars.push((query, first));
            }
            _ => return Err(unsupported("this expression")),
        }
        Ok(())
    }

    /// A column, a whole row, or a keyword that is a value.
    fn identifier(&mut self, name: &Ident) -> Result<()> {
        if name.quote_style.is_some() || !is_reserved(&name.value) {
            self.column(&[name])
        } else if matches!(
            name.value.as_str(),
            "default" | "current_role" | "current_schema"
        ) {
            self.keep(name);
            Ok(())
        } else {
            Err(self.placed(unsupported(&format!("the keyword {name} here")), Some(name)))
        }
    }

    /// Walks a value followed by subscripts and fields. The leading names, up to the first
    /// subscript, name a column.
    fn access(
        &mut self,
        root: &'q Expr,
        mut chain: &'q [AccessExpr],
        pending: &mut PendingExprs<'q>,
    ) -> Result<()> {
        let mut column = column_name(root);
        while !column.is_empty()
            && let [AccessExpr::Dot(Expr::Identifier(name)), rest @ ..] = chain
        {
            column.push(name);
            chain = rest;
        }
        if column.is_empty() {
            pending.push(root);
        }
        self.column(&column)?;
        let mut is_row = match root {
            Expr::Nested(inner) => self.is_row(&column_name(inner))?,
            _ => self.is_row(&column)?,
        };
        for step in chain {
            match step {
                AccessExpr::Dot(Expr::Identifier(name)) if name.quote_style == Some(STAR_FIELD) => {
                }
                // `(x).f` may be `f(x)`.
                AccessExpr::Dot(Expr::Identifier(name)) => {
                    self.field(&name.value, !std::mem::take(&mut is_row))?;
                }
                AccessExpr::Subscript(Subscript::Index { index }) => pending.push(index),
                AccessExpr::Subscript(Subscript::Slice {
                    lower_bound,
                    upper_bound,
                    stride: None,
                }) => {
                    pending.extend(lower_bound.iter().chain(upper_bound));
                }
                _ => return Err(unsupported("this field or subscript")),
            }
        }
        Ok(())
    }

    fn function(&mut self, function: &'q Function, pending: &mut PendingExprs<'q>) -> Result<()> {
        let Function {
            name,
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args,
            within_group,
            filter,
            null_treatment: None,
            over,
        } = function
        else {
            return Err(unsupported("this call"));
        };
        match args {
            FunctionArguments::None => self.call(name, &[], false, pending)?,
            FunctionArguments::Subquery(query) => self
                .call(name, &[], false, pending)
                .and_then(|()| self.query(query).map(drop))?,
            FunctionArguments::List(FunctionArgumentList {
                duplicate_treatment: _,
                args,
                clauses,
            }) => {
                self.call(name, args, false, pending)?;
                for clause in clauses {
                    let FunctionArgumentClause::OrderBy(keys) = clause else {
                        return Err(unsupported("this call"));
                    };
                    pending.extend(sort_keys(keys)?);
                }
            }
        }
        pending.extend(sort_keys(within_group)?);
        pending.extend(filter.as_deref());
        match over {
            Some(WindowType::WindowSpec(window)) => pending.extend(window_parts(window)?),
            Some(WindowType::NamedWindow(_)) | None => {}
        }
        Ok(())
    }

    /// Whether this is `c(t)`, another way to write `(t).c`.
    fn selects_column(&mut self, column: &str, argument: Option<&Expr>) -> Result<bool> {
        let Some(Expr::Identifier(table)) = argument else {
            return Ok(false);
        };
        if !self.names.functions(&[column.into()])?.is_empty() || !self.is_row(&[table])? {
            return Ok(false);
        }
        let items = self.items(&[table]).unwrap_or_default();
        Ok(items
            .iter()
            .flat_map(|item| &item.columns)
            .any(|own| own.name == column))
    }
}

/// The keyword that `normalize` takes as its second argument, if this is one.
fn normal_form(argument: &FunctionArg) -> Option<&Ident> {
    let FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Identifier(form))) = argument else {
        return None;
    };
    (form.quote_style.is_none() && matches!(&*form.value, "nfc" | "nfd" | "nfkc" | "nfkd"))
        .then_some(form)
}

fn window_parts(
    WindowSpec {
        window_name: _,
        partition_by,
        order_by,
        window_frame,
    }: &WindowSpec,
) -> Result<PendingExprs<'_>> {
    let mut parts = sort_keys(order_by)?;
    parts.extend(partition_by);
    if let Some(WindowFrame {
        units: _,
        start_bound,
        end_bound,
    }) = window_frame
    {
        parts.extend(
            [start_bound]
                .into_iter()
                .chain(end_bound)
                .filter_map(|bound| match bound {
                    WindowFrameBound::Preceding(distance)
                    | WindowFrameBound::Following(distance) => distance.as_deref(),
                    WindowFrameBound::CurrentRow => None,
                }),
        );
    }
    Ok(parts)
}
