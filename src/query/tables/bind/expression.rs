//! Expressions other than calls and subqueries.

use std::collections::BTreeSet;

use sqlparser::ast::{
    BinaryOperator, CastKind, DataType, Expr, InTarget, Interval, TrimWhereField, UnaryOperator,
    Value,
};

use super::coerce::sql_type;
use super::{Binder, with_stack};
use crate::budget::charge;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{self, Bool, Text, Unknown};
use crate::query::scalar::{
    ExprKind, SqlValue, TypedExpr, common_type, like_pattern, numeric_of, regex_pattern,
    unsupported,
};

/// How a text is matched.
enum PatternSyntax {
    Like(Option<char>),
    Regex,
}

impl<'a> Binder<'a> {
    pub(super) fn expr(&mut self, expr: &'a Expr) -> Result<TypedExpr> {
        self.around_gaps(|this| this.any_expr(expr))
    }

    fn around_gaps(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<TypedExpr>,
    ) -> Result<TypedExpr> {
        let gaps = self.gaps;
        charge(size_of::<TypedExpr>())?;
        match with_stack(|| bind(self)) {
            // A gap has no type, so whatever stands around it may seem wrong.
            Err(error) if self.gaps > gaps && error.state != SqlState::LimitExceeded => {
                Ok(self.gap())
            }
            bound => bound,
        }
    }

    pub(super) fn exprs(
        &mut self,
        exprs: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<Vec<TypedExpr>> {
        exprs.into_iter().map(|own| self.expr(own)).collect()
    }

    /// The conditions of a `WHERE`, `HAVING` or `ON`.
    pub(super) fn condition(
        &mut self,
        expr: Option<&'a Expr>,
        what: &str,
    ) -> Result<Vec<TypedExpr>> {
        let mut conjuncts = Vec::new();
        for part in expr
            .into_iter()
            .flat_map(|own| chain(own, &BinaryOperator::And))
        {
            let bound = match part {
                // This drops the very rows that a test for null would add.
                Expr::IsNotNull(name)
                    if matches!(**name, Expr::Identifier(_)) && what == "WHERE" =>
                {
                    self.tests_not_null = true;
                    let is_null = self.expr(name).and_then(|own| self.is_null(own))?;
                    self.not(is_null, true)?
                }
                // Here a null counts as false.
                Expr::In {
                    expr,
                    target: InTarget::Subquery(query),
                    negated: false,
                    global: false,
                } => self.around_gaps(|this| {
                    let operands = this.row(expr)?;
                    this.has_matching_row(operands, CompareOp::Equal, query)
                })?,
                _ => self.expr(part)?,
            };
            conjuncts.extend(self.coerce(bound, Bool, what)?.conjuncts());
        }
        Ok(conjuncts)
    }

    /// The value of an expression that may read no column. It is null for a parameter without one.
    pub(super) fn value_of(
        &mut self,
        expr: TypedExpr,
        of: SqlType,
        what: &str,
    ) -> Result<SqlValue> {
        let expr = self.coerce(expr, of, what)?;
        if expr.varies() {
            return Err(unsupported(format!("anything but a constant in {what}")));
        }
        Ok(expr.as_constant().cloned().unwrap_or_default())
    }

    fn any_expr(&mut self, expr: &'a Expr) -> Result<TypedExpr> {
        match expr {
            Expr::Nested(inner) => self.expr(inner),
            Expr::Identifier(name) => self.column(std::slice::from_ref(name)),
            Expr::CompoundIdentifier(parts) => self.column(parts),
            Expr::Value(value) => self.literal(&value.value),
            Expr::TypedString(typed) => {
                let text = self.literal(&typed.value.value)?;
                self.written_cast(text, &typed.data_type)
            }
            Expr::Interval(interval) => self.interval(interval),
            Expr::Cast {
                kind: CastKind::Cast | CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => self
                .expr(expr)
                .and_then(|own| self.written_cast(own, data_type)),
            Expr::Collate { expr, collation } if collation.to_string() == "\"C\"" => {
                self.expr(expr)
            }
            Expr::UnaryOp { op, expr } => self.unary(op, expr),
            Expr::BinaryOp { left, op, right } => self.binary(expr, left, op, right),
            Expr::IsNull(operand) | Expr::IsUnknown(operand) => self.null_test(operand, false),
            Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => self.null_test(operand, true),
            Expr::IsTrue(operand) => self.truth_test(operand, true, false),
            Expr::IsNotTrue(operand) => self.truth_test(operand, true, true),
            Expr::IsFalse(operand) => self.truth_test(operand, false, false),
            Expr::IsNotFalse(operand) => self.truth_test(operand, false, true),
            Expr::IsDistinctFrom(left, right) => self.sameness(left, right, true),
            Expr::IsNotDistinctFrom(left, right) => self.sameness(left, right, false),
            Expr::Between {
                expr,
                negated,
                low,
                high,
            } => {
                let (operand, low, high) = (self.expr(expr)?, self.expr(low)?, self.expr(high)?);
                let above = self.compare(operand.copy()?, CompareOp::GreaterOrEqual, low)?;
                let below = self.compare(operand, CompareOp::LessOrEqual, high)?;
                let between = self.logic(ExprKind::And, vec![above, below])?;
                self.not(between, *negated)
            }
            Expr::In {
                expr,
                target,
                negated,
                global: false,
            } => {
                let operands = self.row(expr)?;
                let found = match (target, operands.as_slice()) {
                    (InTarget::List(list), [operand]) => self
                        .exprs(list)
                        .and_then(|own| self.in_list(operand.copy()?, own)),
                    (InTarget::List(list), _) => self.row_in_list(&operands, list),
                    (InTarget::Subquery(query), _) => {
                        self.any_row(operands, CompareOp::Equal, query)
                    }
                    _ => Err(unsupported("this form of IN")),
                };
                self.not(found?, *negated)
            }
            Expr::AnyOp {
                left,
                compare_op,
                right,
                ..
            } => self.quantified(left, compare_op, right, false),
            Expr::AllOp {
                left,
                compare_op,
                right,
            } => self.quantified(left, compare_op, right, true),
            Expr::Like {
                negated,
                any: false,
                expr: text,
                pattern,
                escape_char,
            }
            | Expr::ILike {
                negated,
                any: false,
                expr: text,
                pattern,
                escape_char,
            } => {
                let escape = self.exprs(escape_char.as_deref())?.pop();
                let escape = escape
                    .map(|own| self.value_of(own, Text, "ESCAPE"))
                    .transpose()?;
                let syntax =
                    PatternSyntax::Like(escape.map_or(Some('\\'), |own| own.str().chars().next()));
                self.matches(
                    text,
                    pattern,
                    syntax,
                    matches!(expr, Expr::ILike { .. }),
                    *negated,
                )
            }
            Expr::RLike {
                negated,
                expr,
                pattern,
                ..
            } => self.matches(expr, pattern, PatternSyntax::Regex, false, *negated),
            Expr::Case {
                operand,
                conditions,
                else_result,
                ..
            } => {
                let operand = self.exprs(operand.as_deref())?.pop();
                let mut branches = Vec::new();
                for branch in conditions {
                    branches.push([self.expr(&branch.condition)?, self.expr(&branch.result)?]);
                }
                let otherwise = self.exprs(else_result.as_deref())?.pop();
                for ([when, _], operand) in branches.iter_mut().zip(operand.iter().cycle()) {
                    *when = self.compare(operand.copy()?, CompareOp::Equal, when.copy()?)?;
                }
                self.case(branches, otherwise.unwrap_or(TypedExpr::null(Unknown)))
            }
            Expr::Extract { field, expr, .. } => {
                let field =
                    SqlValue::text(field.to_string().to_lowercase().trim_matches(['\'', '"']));
                let arguments = vec![TypedExpr::constant(field, Text), self.expr(expr)?];
                self.call("extract", arguments)
            }
            Expr::AtTimeZone {
                timestamp,
                time_zone,
            } => self.call_of("timezone", [time_zone, timestamp]),
            Expr::Position { expr, r#in } => self.call_of("strpos", [r#in, expr]),
            Expr::Substring {
                expr,
                substring_from,
                substring_for,
                ..
            } => {
                let mut arguments = self.exprs(
                    [expr]
                        .into_iter()
                        .chain(substring_from)
                        .chain(substring_for)
                        .map(|own| &**own),
                )?;
                if substring_from.is_none() {
                    arguments.insert(1, TypedExpr::constant(1_i64, SqlType::Int4));
                }
                // With text, the second argument is a regular expression.
                if arguments
                    .get(1)
                    .is_some_and(|own| own.of == Unknown && own.as_constant().is_some())
                {
                    return Err(unsupported("substring with a pattern"));
                }
                self.call("substr", arguments)
            }
            Expr::Trim {
                trim_where,
                trim_what,
                expr,
                trim_characters,
            } => {
                let characters = trim_what
                    .as_deref()
                    .into_iter()
                    .chain(trim_characters.iter().flatten());
                let arguments = self.exprs([&**expr].into_iter().chain(characters))?;
                match trim_where {
                    Some(TrimWhereField::Leading) => self.call("ltrim", arguments),
                    Some(TrimWhereField::Trailing) => self.call("rtrim", arguments),
                    Some(TrimWhereField::Both) | None => self.call("btrim", arguments),
                }
            }
            Expr::Function(function) => self.function(function),
            Expr::CompoundFieldAccess { root, access_chain } => self.element(root, access_chain),
            Expr::Subquery(query) => self.scalar_subquery(query),
            Expr::Exists { subquery, negated } => self
                .exists(subquery)
                .and_then(|own| self.not(own, *negated)),
            Expr::Array(_) => Err(unsupported("an array, other than after ANY, ALL or unnest")),
            Expr::Tuple(_) => Err(unsupported("a row, other than in a comparison")),
            Expr::SimilarTo { .. } => Err(unsupported("SIMILAR TO")),
            Expr::Collate { .. } => Err(unsupported("a collation other than \"C\"")),
            _ => Err(unsupported("this kind of expression")),
        }
    }

    #[expect(clippy::borrowed_box, reason = "that is how the tree holds them")]
    fn call_of(&mut self, name: &str, arguments: [&'a Box<Expr>; 2]) -> Result<TypedExpr> {
        let arguments = self.exprs(arguments.map(|own| &**own))?;
        self.call(name, arguments)
    }

    fn literal(&mut self, value: &Value) -> Result<TypedExpr> {
        let text = |text: &str| {
            charge(text.len()).map(|()| TypedExpr::constant(SqlValue::text(text), Unknown))
        };
        match value {
            Value::Null => Ok(TypedExpr::null(Unknown)),
            Value::Boolean(value) => Ok(TypedExpr::constant(*value, Bool)),
            Value::SingleQuotedString(own) => text(own),
            Value::HexStringLiteral(digits) => {
                self.cast(text(&format!("\\x{digits}"))?, SqlType::Bytea)
            }
            Value::Number(digits, _) => {
                let of = match digits.parse::<i64>() {
                    Ok(value) if i32::try_from(value).is_ok() => SqlType::Int4,
                    Ok(_) => SqlType::Int8,
                    Err(_) if numeric_of(digits).is_some() => SqlType::Numeric,
                    Err(_) => SqlType::Float8,
                };
                self.cast(text(digits)?, of)
            }
            Value::Placeholder(name)
                if let Some(Ok(number @ 1..)) = name.get(1..).map(str::parse::<usize>) =>
            {
                self.parameter(number - 1)
            }
            _ => Err(unsupported("this kind of constant")),
        }
    }

    /// `INTERVAL '1 day'`, or `INTERVAL '1' DAY`.
    fn interval(&mut self, interval: &'a Interval) -> Result<TypedExpr> {
        let mut text = self.expr(&interval.value)?;
        let is_plain = interval.last_field.is_none() && interval.leading_precision.is_none();
        match (
            &interval.leading_field,
            text.as_constant().map(|own| own.str().parse::<i64>()),
        ) {
            (None, _) if is_plain => {}
            (Some(unit), Some(Ok(count))) if is_plain => {
                text = TypedExpr::constant(format!("{count} {unit}"), Unknown);
            }
            _ => return Err(unsupported("this form of INTERVAL")),
        }
        self.cast(text, SqlType::Interval)
    }

    fn unary(&mut self, op: &UnaryOperator, operand: &'a Expr) -> Result<TypedExpr> {
        let bound = match operand {
            // To PostgreSQL, -2 ^ 2 is 4.
            Expr::BinaryOp {
                op: BinaryOperator::PGExp,
                ..
            } if *op == UnaryOperator::Minus => {
                return Err(unsupported("a sign before a power without parentheses"));
            }
            _ => self.expr(operand)?,
        };
        match op {
            UnaryOperator::Not => self.not(bound, true),
            UnaryOperator::Minus => self.operator("-", vec![bound]),
            UnaryOperator::Plus if bound.of.is_number() => Ok(bound),
            _ => Err(unsupported(format!("the operator {op}"))),
        }
    }

    fn binary(
        &mut self,
        whole: &'a Expr,
        left: &'a Expr,
        op: &BinaryOperator,
        right: &'a Expr,
    ) -> Result<TypedExpr> {
        use BinaryOperator::*;
        use PatternSyntax::{Like, Regex};
        let (syntax, ignores_case, is_negated) = match op {
            And | Or => {
                let operands = self.exprs(chain(whole, op))?;
                return self.logic(
                    if *op == Or {
                        ExprKind::Or
                    } else {
                        ExprKind::And
                    },
                    operands,
                );
            }
            PGLikeMatch | PGNotLikeMatch => (Like(Some('\\')), false, *op == PGNotLikeMatch),
            PGILikeMatch | PGNotILikeMatch => (Like(Some('\\')), true, *op == PGNotILikeMatch),
            PGRegexMatch | PGRegexNotMatch => (Regex, false, *op == PGRegexNotMatch),
            PGRegexIMatch | PGRegexNotIMatch => (Regex, true, *op == PGRegexNotIMatch),
            _ if let Some(op) = comparison(op) => {
                let (left, right) = (self.row(left)?, self.row(right)?);
                return self.compare_rows(left, op, right);
            }
            _ => {
                let operands = self.exprs([left, right])?;
                return self.operator(&op.to_string(), operands);
            }
        };
        self.matches(left, right, syntax, ignores_case, is_negated)
    }

    fn null_test(&mut self, operand: &'a Expr, is_negated: bool) -> Result<TypedExpr> {
        self.sees_all_rows = true;
        let is_null = self.expr(operand).and_then(|own| self.is_null(own))?;
        self.not(is_null, is_negated)
    }

    /// `operand IS [NOT] TRUE`, or `FALSE`.
    fn truth_test(
        &mut self,
        operand: &'a Expr,
        truth: bool,
        is_negated: bool,
    ) -> Result<TypedExpr> {
        self.sees_all_rows = true;
        let holds = self.expr(operand).and_then(|own| self.not(own, !truth))?;
        let holds = self.coalesce(vec![holds, TypedExpr::constant(false, Bool)])?;
        self.not(holds, is_negated)
    }

    /// `left IS NOT DISTINCT FROM right`, or its negation.
    fn sameness(&mut self, left: &'a Expr, right: &'a Expr, is_negated: bool) -> Result<TypedExpr> {
        self.sees_all_rows = true;
        let (left, right) = (self.expr(left)?, self.expr(right)?);
        let nulls = vec![self.is_null(left.copy()?)?, self.is_null(right.copy()?)?];
        let operands = vec![
            self.compare(left, CompareOp::Equal, right)?,
            self.logic(ExprKind::And, nulls)?,
        ];
        let is_same = self.coalesce(operands)?;
        self.not(is_same, is_negated)
    }

    fn in_list(&mut self, operand: TypedExpr, mut items: Vec<TypedExpr>) -> Result<TypedExpr> {
        let varies = |own: &TypedExpr| own.as_constant().is_none();
        let common = items
            .iter()
            .try_fold(operand.of, |common, own| common_type(common, own.of));
        // Several items are brought to one type with the operand, as in an array.
        if let Some(common) = common.filter(|own| items.len() > 1 && *own != Unknown) {
            items = (items.into_iter().map(|own| self.cast(own, common))).collect::<Result<_>>()?;
            if !items.iter().any(varies) {
                let values: BTreeSet<_> = items
                    .iter()
                    .filter_map(TypedExpr::as_constant)
                    .cloned()
                    .collect();
                let operand = self.cast(operand, common)?;
                return self.node(ExprKind::In(values.into()), vec![operand], Bool);
            }
        }
        self.any_of(&operand, CompareOp::Equal, items)
    }

    fn any_of(
        &mut self,
        operand: &TypedExpr,
        op: CompareOp,
        items: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        let each = items
            .into_iter()
            .map(|own| self.compare(operand.copy()?, op, own));
        let each = each.collect::<Result<_>>()?;
        self.logic(ExprKind::Or, each)
    }

    /// `left op ANY (right)`, or `ALL`, which holds if the opposite holds of none.
    fn quantified(
        &mut self,
        left: &'a Expr,
        op: &BinaryOperator,
        right: &'a Expr,
        is_all: bool,
    ) -> Result<TypedExpr> {
        let operand = self.expr(left)?;
        let op = comparison(op).ok_or_else(|| unsupported(format!("{op} with ANY or ALL")))?;
        let op = if is_all { op.opposite() } else { op };
        let any = match right {
            Expr::Subquery(query) => self.any_row(vec![operand], op, query)?,
            _ => match self.array(right, operand.of)? {
                None => TypedExpr::null(Bool),
                Some(items) if op == CompareOp::Equal && operand.of != SqlType::Float4 => {
                    self.in_list(operand, items)?
                }
                Some(items) => self.any_of(&operand, op, items)?,
            },
        };
        self.not(any, is_all)
    }

    /// The elements of `ARRAY[…]` or `'{…}'`, or `None` for null. `of` is their type unless they
    /// have their own.
    pub(super) fn array(&mut self, expr: &'a Expr, of: SqlType) -> Result<Option<Vec<TypedExpr>>> {
        use sqlparser::ast::ArrayElemTypeDef::SquareBracket;
        let (items, of) = match expr {
            Expr::Nested(inner) => return self.array(inner, of),
            Expr::Cast {
                expr,
                data_type: DataType::Array(SquareBracket(element, _)),
                ..
            } => {
                let of = sql_type(element)?;
                (with_stack(|| self.array(expr, of))?, of)
            }
            Expr::Array(array) => return self.exprs(&array.elem).map(Some),
            _ => {
                let text = self
                    .expr(expr)
                    .and_then(|own| self.value_of(own, Text, "an array"))?;
                (
                    (!text.is_null())
                        .then(|| elements(&text.str()))
                        .transpose()?,
                    of,
                )
            }
        };
        let typed = |items: Vec<_>| items.into_iter().map(|own| self.cast(own, of)).collect();
        items.map(typed).transpose()
    }

    fn matches(
        &mut self,
        text: &'a Expr,
        pattern: &'a Expr,
        syntax: PatternSyntax,
        ignores_case: bool,
        is_negated: bool,
    ) -> Result<TypedExpr> {
        let (text, pattern) = (self.expr(text)?, self.expr(pattern)?);
        let text = self.coerce(text, Text, "a pattern's match")?;
        let pattern = match (self.value_of(pattern, Text, "a pattern")?, syntax) {
            (SqlValue::Null, _) => return Ok(TypedExpr::null(Bool)),
            (pattern, PatternSyntax::Like(escape)) => {
                like_pattern(&pattern.str(), escape, ignores_case)?
            }
            (pattern, PatternSyntax::Regex) => regex_pattern(&pattern.str(), ignores_case)?,
        };
        let matches = self.node(ExprKind::Matches(pattern), vec![text], Bool)?;
        self.not(matches, is_negated)
    }
}

/// The operands of a chain of `op`, from the left.
fn chain<'a>(expr: &'a Expr, op: &BinaryOperator) -> Vec<&'a Expr> {
    let (mut operands, mut pending) = (Vec::new(), vec![expr]);
    while let Some(next) = pending.pop() {
        match next {
            Expr::BinaryOp {
                left,
                op: own,
                right,
            } if own == op => pending.extend([&**right, left]),
            Expr::Nested(inner) => pending.push(inner),
            operand => operands.push(operand),
        }
    }
    operands
}

pub fn comparison(op: &BinaryOperator) -> Option<CompareOp> {
    Some(match op {
        BinaryOperator::Eq => CompareOp::Equal,
        BinaryOperator::NotEq => CompareOp::NotEqual,
        BinaryOperator::Lt => CompareOp::Less,
        BinaryOperator::LtEq => CompareOp::LessOrEqual,
        BinaryOperator::Gt => CompareOp::Greater,
        BinaryOperator::GtEq => CompareOp::GreaterOrEqual,
        _ => return None,
    })
}

/// Reads the text of an array of one dimension: `{1, "a b", NULL}`.
fn elements(text: &str) -> Result<Vec<TypedExpr>> {
    let malformed = || {
        Error::new(
            SqlState::InvalidValue,
            format!("malformed array literal: \"{text:.200}\""),
        )
    };
    let inside = text
        .trim()
        .strip_prefix('{')
        .and_then(|own| own.strip_suffix('}'));
    let mut rest = inside.ok_or_else(malformed)?.trim();
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let (value, after) = if let Some(quoted) = rest.strip_prefix('"') {
            let (mut characters, mut element) = (quoted.chars(), String::new());
            loop {
                match characters.next().ok_or_else(malformed)? {
                    '"' => break (element.into(), characters.as_str()),
                    '\\' => element.extend(characters.next()),
                    other => element.push(other),
                }
            }
        } else {
            let (bare, after) =
                rest.split_at(rest.find([',', '"', '{', '}', '\\']).unwrap_or(rest.len()));
            match bare.trim() {
                "" => return Err(malformed()),
                bare if bare.eq_ignore_ascii_case("null") => (SqlValue::Null, after),
                bare => (SqlValue::text(bare), after),
            }
        };
        charge(2 * size_of::<TypedExpr>() + value.size())?;
        elements.push(TypedExpr::constant(value, Unknown));
        rest = match after.trim_start() {
            "" => "",
            after => after.strip_prefix(',').ok_or_else(malformed)?.trim_start(),
        };
    }
    Ok(elements)
}
