//! Expressions.

use sqlparser::ast;
use sqlparser::ast::BinaryOperator;

use super::call::{array_of, call};
use super::{Compiler, TypedExpr, folded};
use crate::error::{Error, Result, SqlState};
use crate::query::pg_catalog::datum::{Datum, DatumType, Float};
use crate::query::pg_catalog::functions::BuiltinFunction;
use crate::query::pg_catalog::plan::PlanExpr;
use crate::query::pg_catalog::unrecognised;

impl Compiler<'_> {
    pub(super) fn expression(&mut self, expr: &ast::Expr) -> Result<TypedExpr> {
        self.nested(|this| this.any_expression(expr))
    }

    pub(super) fn expression_as(
        &mut self,
        expr: &ast::Expr,
        wanted: DatumType,
    ) -> Result<PlanExpr> {
        let typed = self.expression(expr)?;
        self.coerce(typed, wanted)
    }

    pub(super) fn expressions<'e>(
        &mut self,
        all: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<TypedExpr>> {
        all.into_iter().map(|expr| self.expression(expr)).collect()
    }

    /// Compiles a subquery to an array of its first column. The type returned is that column's.
    pub(super) fn subquery(&mut self, query: &ast::Query, any_width: bool) -> Result<TypedExpr> {
        let ((query, columns), closed) = self.closed(|this| this.query(query))?;
        let first = columns.first().filter(|_| any_width || columns.len() == 1);
        let of = first
            .ok_or_else(|| unrecognised("a subquery with several columns"))?
            .of;
        Ok(TypedExpr {
            expr: self.once_if(closed, PlanExpr::Subquery(Box::new(query))),
            of,
        })
    }

    fn any_expression(&mut self, expr: &ast::Expr) -> Result<TypedExpr> {
        use ast::Expr as Ast;
        match expr {
            Ast::Nested(inner) => self.expression(inner),
            Ast::Value(value) => self.constant(&value.value),
            Ast::Identifier(name) => self.name(None, &folded(name)),
            Ast::CompoundIdentifier(names) if let [table, name] = names.as_slice() => {
                self.name(Some(&folded(table)), &folded(name))
            }
            Ast::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain),
            Ast::Function(function) => self.function(function),
            Ast::Cast {
                kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => self.cast(expr, data_type),
            Ast::UnaryOp {
                op: ast::UnaryOperator::Not,
                expr,
            } => self.apply("NOT", [&**expr]),
            Ast::UnaryOp {
                op: ast::UnaryOperator::Minus,
                expr,
            } => match self.expression(expr)? {
                TypedExpr {
                    expr: PlanExpr::Constant(Datum::Float(Float(value))),
                    of,
                } => Ok(constant(Datum::Float(Float(-value)), of)),
                operand => self.operator("-", vec![constant(0_i64, DatumType::Int4), operand]),
            },
            Ast::BinaryOp {
                op: op @ (BinaryOperator::And | BinaryOperator::Or),
                ..
            } => {
                let operands = chain(expr, op)
                    .into_iter()
                    .map(|operand| self.expression_as(operand, DatumType::Bool));
                Ok(boolean(PlanExpr::Logic(
                    *op == BinaryOperator::Or,
                    operands.collect::<Result<_>>()?,
                )))
            }
            Ast::BinaryOp { left, op, right } => self.binary(left, &op.to_string(), right),
            Ast::IsNull(operand) => self.is(operand, Datum::Null, false),
            Ast::IsNotNull(operand) => self.is(operand, Datum::Null, true),
            Ast::IsTrue(operand) => self.is(operand, true.into(), false),
            Ast::IsNotTrue(operand) => self.is(operand, true.into(), true),
            Ast::IsFalse(operand) => self.is(operand, false.into(), false),
            Ast::IsNotFalse(operand) => self.is(operand, false.into(), true),
            Ast::Like {
                negated,
                any: false,
                expr,
                pattern,
                escape_char,
            } => negate(
                *negated,
                self.like("LIKE", expr, pattern, escape_char.as_deref())?,
            ),
            Ast::ILike {
                negated,
                any: false,
                expr,
                pattern,
                escape_char,
            } => negate(
                *negated,
                self.like("ILIKE", expr, pattern, escape_char.as_deref())?,
            ),
            Ast::In {
                expr,
                target,
                negated,
                global: false,
            } => negate(*negated, self.among(expr, target)?),
            Ast::AnyOp {
                left,
                compare_op,
                right,
                ..
            } => self.quantified(true, left, compare_op, right),
            Ast::AllOp {
                left,
                compare_op,
                right,
            } => self.quantified(false, left, compare_op, right),
            Ast::Case {
                operand,
                conditions,
                else_result,
                ..
            } => self.case(operand.as_deref(), conditions, else_result.as_deref()),
            Ast::Array(array) => array_of(self.list(&array.elem)?),
            Ast::Subquery(query) => {
                let rows = self.subquery(query, false)?;
                Ok(TypedExpr {
                    expr: call("SINGLE", vec![rows.expr])?,
                    of: rows.of,
                })
            }
            Ast::Exists { subquery, negated } => negate(
                *negated,
                boolean(call("EXISTS", vec![self.subquery(subquery, true)?.expr])?),
            ),
            Ast::Substring {
                expr,
                substring_from,
                substring_for,
                ..
            } => {
                let mut given =
                    self.expressions([expr].into_iter().chain(substring_from).map(|one| &**one))?;
                given.extend(
                    substring_from
                        .is_none()
                        .then(|| constant(1_i64, DatumType::Int4)),
                );
                given.extend(self.expressions(substring_for.as_deref())?);
                self.call("substring", given)
            }
            Ast::IsDistinctFrom(left, right) | Ast::IsNotDistinctFrom(left, right) => {
                let operands = self.expressions([&**left, right])?;
                negate(
                    matches!(expr, Ast::IsDistinctFrom(..)),
                    self.operator("IS", operands)?,
                )
            }
            Ast::Trim {
                trim_where: None | Some(ast::TrimWhereField::Both),
                trim_what,
                expr,
                trim_characters: None,
            } => self.apply("btrim", [&**expr].into_iter().chain(trim_what.as_deref())),
            _ => Err(unrecognised("this kind of expression")),
        }
    }

    fn constant(&mut self, value: &ast::Value) -> Result<TypedExpr> {
        Ok(match value {
            ast::Value::Null => constant(Datum::Null, DatumType::Open),
            ast::Value::Boolean(value) => constant(*value, DatumType::Bool),
            ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => {
                constant(text.as_str(), DatumType::Open)
            }
            ast::Value::Number(digits, _) if let Ok(value) = digits.parse::<i64>() => constant(
                value,
                if i32::try_from(value).is_ok() {
                    DatumType::Int4
                } else {
                    DatumType::Int8
                },
            ),
            ast::Value::Number(digits, _) if let Ok(value) = digits.parse() => {
                constant(Datum::Float(Float(value)), DatumType::Float)
            }
            ast::Value::Placeholder(name)
                if let Ok(number @ 1..) = name.trim_start_matches('$').parse::<u16>() =>
            {
                let number = usize::from(number);
                self.parameters
                    .resize(self.parameters.len().max(number), DatumType::Open);
                TypedExpr {
                    expr: PlanExpr::Parameter(number - 1),
                    of: DatumType::Open,
                }
            }
            _ => return Err(unrecognised("this kind of constant")),
        })
    }

    fn name(&mut self, table: Option<&str>, name: &str) -> Result<TypedExpr> {
        match self.column(table, name)? {
            Some(column) => Ok(column),
            None if table.is_none() && ["current_schema", "current_role"].contains(&name) => {
                self.call(name, Vec::new())
            }
            None if self.has_sources => Err(unrecognised(format!("the column {name}"))),
            None => Err(Error::new(
                SqlState::Syntax,
                format!("{name} is no column, and there is no FROM"),
            )),
        }
    }

    /// `table.column[1]`, or a field of a record.
    fn access(&mut self, root: &ast::Expr, chain: &[ast::AccessExpr]) -> Result<TypedExpr> {
        let (array, rest) = match (root, chain) {
            (
                ast::Expr::Identifier(table),
                [ast::AccessExpr::Dot(ast::Expr::Identifier(name)), rest @ ..],
            ) => (self.name(Some(&folded(table)), &folded(name))?, rest),
            _ => (self.expression(root)?, chain),
        };
        match (rest, array.of.element()) {
            ([ast::AccessExpr::Subscript(ast::Subscript::Index { index })], Some(of)) => {
                Ok(TypedExpr {
                    expr: call(
                        "ARRAY[]",
                        vec![array.expr, self.expression_as(index, DatumType::Int8)?],
                    )?,
                    of,
                })
            }
            // Only functions that are never called give records.
            ([ast::AccessExpr::Dot(_)], _) if array.of == DatumType::Open => {
                self.call("absent()", Vec::new())
            }
            _ => Err(unrecognised("this subscript")),
        }
    }

    fn cast(&mut self, operand: &ast::Expr, data_type: &ast::DataType) -> Result<TypedExpr> {
        let name = data_type.to_string().to_ascii_lowercase();
        // Without a length, the type holds one character.
        if name == "char" || name == "character" {
            let one = || constant(1_i64, DatumType::Int4);
            let text = self.expression(operand)?;
            return self.call("substring", vec![text, one(), one()]);
        }
        let of = DatumType::named(&name);
        let of = of.ok_or_else(|| unrecognised(format!("the type {name}")))?;
        Ok(TypedExpr {
            expr: self.expression_as(operand, of)?,
            of,
        })
    }

    fn binary(&mut self, left: &ast::Expr, symbol: &str, right: &ast::Expr) -> Result<TypedExpr> {
        let (negated, symbol) = symbol
            .strip_prefix('!')
            .map_or((false, symbol), |plain| (true, plain));
        let applied = match symbol {
            "~~" => self.like("LIKE", left, right, None),
            "~~*" => self.like("ILIKE", left, right, None),
            "~" | "~*" => self.apply(symbol, [left, right]),
            _ => match (symbol, self.expressions([left, right])?) {
                ("||", arrays) if arrays.iter().any(|array| array.of.element().is_some()) => {
                    self.operator("ARRAY||", arrays)
                }
                ("||", texts) => self.call(symbol, texts),
                (_, operands) => self.operator(symbol, operands),
            },
        };
        negate(negated, applied?)
    }

    fn is(&mut self, operand: &ast::Expr, value: Datum, negated: bool) -> Result<TypedExpr> {
        let operand = self.expression_as(
            operand,
            if value == Datum::Null {
                DatumType::Open
            } else {
                DatumType::Bool
            },
        )?;
        negate(
            negated,
            boolean(call("IS", vec![operand, PlanExpr::Constant(value)])?),
        )
    }

    fn like(
        &mut self,
        name: &str,
        text: &ast::Expr,
        pattern: &ast::Expr,
        escape: Option<&ast::Expr>,
    ) -> Result<TypedExpr> {
        let mut operands = self.expressions([text, pattern].into_iter().chain(escape))?;
        operands.extend(escape.is_none().then(|| constant("\\", DatumType::Text)));
        self.call(name, operands)
    }

    /// Compiles expressions to an array. The type returned is that of the elements.
    fn list(&mut self, elements: &[ast::Expr]) -> Result<TypedExpr> {
        let (elements, closed) = self.closed(|this| this.expressions(elements))?;
        let (elements, of) = self.unify(elements)?;
        Ok(TypedExpr {
            expr: self.once_if(closed, PlanExpr::Array(elements)),
            of,
        })
    }

    /// Compiles `left IN (…)`.
    fn among(&mut self, left: &ast::Expr, target: &ast::InTarget) -> Result<TypedExpr> {
        let left = self.expression(left)?;
        let elements = match target {
            ast::InTarget::List(elements) => {
                let (elements, closed) = self.closed(|this| this.expressions(elements))?;
                let (mut operands, _) = self.unify(elements.into_iter().chain([left]).collect())?;
                let left = operands.pop().ok_or_else(|| unrecognised("this IN"))?;
                return quantifier(
                    true,
                    "=",
                    left,
                    self.once_if(closed, PlanExpr::Array(operands)),
                );
            }
            ast::InTarget::Subquery(query) => self.candidates(query)?,
            _ => return Err(unrecognised("this IN")),
        };
        self.against(true, left, "=", elements)
    }

    /// The array of a subquery's values, to compare something with. An OID is just a number there.
    fn candidates(&mut self, query: &ast::Query) -> Result<TypedExpr> {
        let rows = self.subquery(query, false)?;
        let of = if rows.of.is_integer() {
            DatumType::Int8
        } else {
            rows.of
        };
        array_of(TypedExpr { of, ..rows })
    }

    fn quantified(
        &mut self,
        any: bool,
        left: &ast::Expr,
        op: &BinaryOperator,
        right: &ast::Expr,
    ) -> Result<TypedExpr> {
        let left = self.expression(left)?;
        let array = match right {
            ast::Expr::Subquery(query) => self.candidates(query)?,
            array => self.expression(array)?,
        };
        self.against(any, left, &op.to_string(), array)
    }

    /// Compiles `left symbol ANY (array)`, or `ALL` if `any` is false.
    fn against(
        &mut self,
        any: bool,
        left: TypedExpr,
        symbol: &str,
        array: TypedExpr,
    ) -> Result<TypedExpr> {
        let element = array.of.element().unwrap_or(left.of);
        let types = element
            .common(left.of)
            .and_then(|element| Some((element, element.array()?)));
        let (element, of) = types.ok_or_else(|| unrecognised("a comparison of these types"))?;
        quantifier(
            any,
            symbol,
            self.coerce(left, element)?,
            self.coerce(array, of)?,
        )
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
    ) -> Result<TypedExpr> {
        let mut tests = self.expressions(
            branches
                .iter()
                .map(|branch| &branch.condition)
                .chain(operand),
        )?;
        tests.extend(operand.is_none().then(|| constant(true, DatumType::Bool)));
        let mut results = self.expressions(
            branches
                .iter()
                .map(|branch| &branch.result)
                .chain(otherwise),
        )?;
        results.extend(
            otherwise
                .is_none()
                .then(|| constant(Datum::Null, DatumType::Open)),
        );
        let (mut tests, _) = self.unify(tests)?;
        let (mut results, of) = self.unify(results)?;
        let (operand, otherwise) = tests
            .pop()
            .zip(results.pop())
            .ok_or_else(|| unrecognised("this CASE"))?;
        Ok(TypedExpr {
            expr: PlanExpr::Case(
                Box::new(operand),
                tests.into_iter().zip(results).collect(),
                Box::new(otherwise),
            ),
            of,
        })
    }

    /// Has `expr` evaluated only once if it is `closed`, that is, reads no row from outside itself.
    fn once_if(&mut self, closed: bool, expr: PlanExpr) -> PlanExpr {
        if closed {
            PlanExpr::Once(self.slot(), Box::new(expr))
        } else {
            expr
        }
    }
}

/// The operands of a chain of `op`, from the left. However long it is, this takes no stack.
pub(super) fn chain<'e>(expr: &'e ast::Expr, op: &BinaryOperator) -> Vec<&'e ast::Expr> {
    let mut pending = vec![expr];
    let mut operands = Vec::new();
    while let Some(next) = pending.pop() {
        match next {
            ast::Expr::Nested(inner) => pending.push(inner),
            ast::Expr::BinaryOp {
                left,
                op: own,
                right,
            } if own == op => pending.extend([&**right, left]),
            operand => operands.push(operand),
        }
    }
    operands
}

fn quantifier(any: bool, symbol: &str, left: PlanExpr, array: PlanExpr) -> Result<TypedExpr> {
    let operator =
        BuiltinFunction::named(symbol).filter(|operator| operator.gives == DatumType::Bool);
    let operator = operator.ok_or_else(|| unrecognised(format!("{symbol} with ANY or ALL")))?;
    Ok(boolean(PlanExpr::Quantified(
        any,
        operator,
        Box::new(left),
        Box::new(array),
    )))
}

fn negate(negated: bool, typed: TypedExpr) -> Result<TypedExpr> {
    if negated {
        call("NOT", vec![typed.expr]).map(boolean)
    } else {
        Ok(typed)
    }
}

fn constant(value: impl Into<Datum>, of: DatumType) -> TypedExpr {
    TypedExpr {
        expr: PlanExpr::Constant(value.into()),
        of,
    }
}

fn boolean(expr: PlanExpr) -> TypedExpr {
    TypedExpr {
        expr,
        of: DatumType::Bool,
    }
}
