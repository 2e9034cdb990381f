//! Builds expressions whose operands have the right types, and folds those that are constant.

use sqlparser::ast::{DataType, ExactNumberInfo, TimezoneInfo};

use super::{Binder, mismatch};
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::protocol::types::PgType;
use crate::query::scalar::SqlType::{self, *};
use crate::query::scalar::{
    ExprKind, ScalarFunction, SqlValue, TypedExpr, can_cast, coercion_cost, common_type, overloads,
    unsupported,
};

impl Binder<'_> {
    /// An expression, or its value if its operands are constants.
    pub(super) fn node(
        &self,
        kind: ExprKind,
        operands: Vec<TypedExpr>,
        of: SqlType,
    ) -> Result<TypedExpr> {
        let is_constant = operands.iter().all(|own| own.as_constant().is_some());
        let expr = TypedExpr::new(kind, operands, of)?;
        if !is_constant {
            return Ok(expr);
        }
        let value = expr.evaluate(&[], self.clock)?;
        crate::budget::charge(value.size())?;
        Ok(TypedExpr::constant(value, of))
    }

    /// A parameter. Text stays one until its use gives it a type.
    pub(super) fn parameter(&mut self, index: usize) -> Result<TypedExpr> {
        let parameter = self.parameters.get(index);
        let of = match parameter.and_then(|own| own.pg_type) {
            Some(PgType::Bool) => Bool,
            Some(PgType::Int2 | PgType::Int4) => Int4,
            Some(PgType::Int8 | PgType::Oid) => Int8,
            Some(PgType::Float4) => Float4,
            Some(PgType::Float8) => Float8,
            Some(PgType::Numeric) => Numeric,
            Some(PgType::Bytea) => Bytea,
            Some(PgType::Date) => Date,
            Some(PgType::Time) => TimeOfDay,
            Some(PgType::Timestamp) => Timestamp,
            Some(PgType::Timestamptz) => Timestamptz,
            Some(PgType::Interval) => Interval,
            _ => Unknown,
        };
        self.cast(TypedExpr::leaf(ExprKind::Parameter(index), Unknown), of)
    }

    pub(super) fn cast(&mut self, expr: TypedExpr, to: SqlType) -> Result<TypedExpr> {
        match expr.kind {
            _ if expr.of == to => Ok(expr),
            ExprKind::Parameter(index) if expr.of == Unknown => {
                if let Some(inferred @ (Unknown | Text)) = self.inferred.get_mut(index) {
                    *inferred = to;
                }
                let Some(literal) = self
                    .parameters
                    .get(index)
                    .and_then(|own| own.value.as_ref())
                else {
                    return Ok(TypedExpr::leaf(expr.kind, to));
                };
                crate::budget::charge(literal.size())?;
                let (value, of) = match literal.integer().filter(|_| to == Timestamptz) {
                    Some(ticks) => (ticks.into(), Int8),
                    None => SqlValue::of_parameter(literal),
                };
                self.cast(TypedExpr::constant(value, of), to)
            }
            _ if can_cast(expr.of, to) => self.node(ExprKind::Cast, vec![expr], to),
            _ => Err(unsupported(format!("a cast from {} to {to}", expr.of))),
        }
    }

    /// `expr::data_type`. IoTDB's names for types are known too.
    pub(super) fn written_cast(
        &mut self,
        expr: TypedExpr,
        data_type: &DataType,
    ) -> Result<TypedExpr> {
        let to = sql_type(data_type)?;
        let expr = self.cast(expr, to)?;
        let int = |value: i64| TypedExpr::constant(value, Int8);
        let (precision, scale) = match data_type {
            DataType::Numeric(digits) | DataType::Decimal(digits) | DataType::Dec(digits) => {
                match *digits {
                    ExactNumberInfo::None => return Ok(expr),
                    ExactNumberInfo::Precision(precision) => (precision, 0),
                    ExactNumberInfo::PrecisionAndScale(precision, scale) => (precision, scale),
                }
            }
            DataType::Varchar(Some(sqlparser::ast::CharacterLength::IntegerLength {
                length,
                ..
            }))
            | DataType::CharacterVarying(Some(sqlparser::ast::CharacterLength::IntegerLength {
                length,
                ..
            })) => {
                return self.call("left", vec![expr, int(*length as i64)]);
            }
            DataType::Timestamp(Some(places @ ..6), _) => {
                return self.call("timestamp of", vec![expr, int(*places as i64)]);
            }
            _ => return Ok(expr),
        };
        self.call("numeric of", vec![expr, int(scale), int(precision as i64)])
    }

    /// Converts `expr` as PostgreSQL does without being asked. `what` is its place, for an error.
    pub(super) fn coerce(&mut self, expr: TypedExpr, to: SqlType, what: &str) -> Result<TypedExpr> {
        match (expr.of, to) {
            (Numeric, Int8) => self.call("integer of", vec![expr]),
            (from, _) if coercion_cost(from, to).is_some() => self.cast(expr, to),
            (from, _) => Err(mismatch(format!(
                "argument of {what} must be type {to}, not type {from}"
            ))),
        }
    }

    /// `expr`, as text if nothing has given it a type.
    pub(super) fn settled(&mut self, expr: TypedExpr) -> Result<TypedExpr> {
        let to = if expr.of == Unknown { Text } else { expr.of };
        self.cast(expr, to)
    }

    /// Converts the branches of a `CASE`, a `UNION` or the like to one type, and gives that.
    pub(super) fn unify(&mut self, exprs: &mut [&mut TypedExpr], what: &str) -> Result<SqlType> {
        let common = exprs.iter().try_fold(Unknown, |common, expr| {
            common_type(common, expr.of).ok_or_else(|| {
                mismatch(format!(
                    "{what} types {common} and {} cannot be matched",
                    expr.of
                ))
            })
        })?;
        let common = if common == Unknown { Text } else { common };
        for expr in exprs {
            **expr = self.cast(std::mem::replace(*expr, TypedExpr::null(common)), common)?;
        }
        Ok(common)
    }

    /// The type in which two operands are compared.
    pub(super) fn compared_type(&self, left: &TypedExpr, right: &TypedExpr) -> Result<SqlType> {
        let is_fraction = |expr: &TypedExpr| {
            let value = match expr.kind {
                ExprKind::Parameter(index) => self
                    .parameters
                    .get(index)
                    .and_then(|own| own.value.as_ref()),
                _ => None,
            };
            expr.of == Unknown && value.is_some_and(|own| own.integer().is_none())
        };
        Ok(match (left.of, right.of) {
            (Unknown, Unknown) => Text,
            (Int4 | Int8, _) | (_, Int4 | Int8) if is_fraction(left) || is_fraction(right) => {
                Numeric
            }
            (Float4, other) | (other, Float4) if other.is_exact() => Float8,
            (Timestamptz, Int4 | Int8 | Numeric | Float8)
            | (Int4 | Int8 | Numeric | Float8, Timestamptz) => Timestamptz,
            (a, b) => common_type(a, b).ok_or_else(|| no_operator("=", &[a, b]))?,
        })
    }

    pub(super) fn compare(
        &mut self,
        left: TypedExpr,
        op: CompareOp,
        right: TypedExpr,
    ) -> Result<TypedExpr> {
        let of = self.compared_type(&left, &right);
        let of = of.map_err(|_| no_operator(op.symbol(), &[left.of, right.of]))?;
        let operands = vec![self.cast(left, of)?, self.cast(right, of)?];
        self.node(ExprKind::Compare(op), operands, Bool)
    }

    pub(super) fn not(&mut self, operand: TypedExpr, is_negated: bool) -> Result<TypedExpr> {
        let operand = self.coerce(operand, Bool, "NOT")?;
        match is_negated {
            true => self.node(ExprKind::Not, vec![operand], Bool),
            false => Ok(operand),
        }
    }

    pub(super) fn is_null(&mut self, operand: TypedExpr) -> Result<TypedExpr> {
        let operand = self.settled(operand)?;
        self.node(ExprKind::IsNull, vec![operand], Bool)
    }

    /// `AND` or `OR`.
    pub(super) fn logic(&mut self, kind: ExprKind, operands: Vec<TypedExpr>) -> Result<TypedExpr> {
        let what = if kind == ExprKind::Or { "OR" } else { "AND" };
        let operands = operands.into_iter().map(|own| self.coerce(own, Bool, what));
        let operands = operands.collect::<Result<_>>()?;
        self.node(kind, operands, Bool)
    }

    /// `CASE`, from each `WHEN` with its `THEN`, and the `ELSE`.
    pub(super) fn case(
        &mut self,
        branches: Vec<[TypedExpr; 2]>,
        mut otherwise: TypedExpr,
    ) -> Result<TypedExpr> {
        let mut operands = Vec::new();
        for [when, then] in branches {
            operands.extend([self.coerce(when, Bool, "CASE/WHEN")?, then]);
        }
        let thens = operands.iter_mut().skip(1).step_by(2);
        let of = self.unify(&mut Vec::from_iter(thens.chain([&mut otherwise])), "CASE")?;
        operands.push(otherwise);
        self.node(ExprKind::Case, operands, of)
    }

    pub(super) fn coalesce(&mut self, mut operands: Vec<TypedExpr>) -> Result<TypedExpr> {
        let of = self.unify(&mut Vec::from_iter(&mut operands), "COALESCE")?;
        self.node(ExprKind::Coalesce, operands, of)
    }

    /// A call of one of the functions in [`overloads`].
    pub(super) fn call(&mut self, name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        let types: Vec<_> = arguments.iter().map(|own| own.of).collect();
        let function = resolve(name, &types).ok_or_else(|| {
            let types: Vec<_> = types.iter().map(|of| of.name()).collect();
            unsupported(format!("the function {name}({})", types.join(", ")))
        })?;
        self.apply(function, arguments)
    }

    /// An operator of those in [`overloads`].
    pub(super) fn operator(
        &mut self,
        symbol: &str,
        mut operands: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        let written: Vec<_> = operands.iter().map(|own| own.of).collect();
        // `extract(minute FROM time)::int / 15` is how PostgreSQL's users make buckets.
        let is_extracted = |own: &TypedExpr| matches!(own.as_call(), Some(("extract", _)));
        if symbol == "/"
            && operands.iter().all(is_integer)
            && operands.iter().flat_map(TypedExpr::walk).any(is_extracted)
        {
            let quotient = self.call("div", operands)?;
            return self.cast(quotient, Int8);
        }
        let has = |is_one: fn(SqlType) -> bool| written.iter().copied().any(is_one);
        let converted = |of: SqlType| match symbol {
            "||" if has(|own| matches!(own, Text | Unknown)) && of != Bytea => Text,
            // Beside a number, a time is the backend's integer.
            _ if of == Timestamptz && has(SqlType::is_number) => Int8,
            _ => of,
        };
        for operand in &mut operands {
            let to = converted(operand.of);
            *operand = self.cast(std::mem::replace(operand, TypedExpr::null(to)), to)?;
        }
        let types: Vec<_> = operands.iter().map(|own| own.of).collect();
        let alike = match *types {
            [Unknown, known] | [known, Unknown] => resolve(symbol, &[known, known]),
            _ => None,
        };
        let function = alike.or_else(|| resolve(symbol, &types));
        self.apply(
            function.ok_or_else(|| no_operator(symbol, &written))?,
            operands,
        )
    }

    fn apply(
        &mut self,
        function: &'static ScalarFunction,
        arguments: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        let typed = arguments.into_iter().zip(function.arguments);
        let operands = typed.map(|(own, to)| self.coerce(own, *to, function.name));
        let operands = operands.collect::<Result<_>>()?;
        self.node(ExprKind::Call(function), operands, function.result)
    }
}

/// Whether PostgreSQL would give it an integer's type. Here, arithmetic gives a `numeric`.
fn is_integer(expr: &TypedExpr) -> bool {
    let is_widened = |own: &TypedExpr| is_integer(own.unwidened());
    match expr.as_call() {
        Some(("+" | "-" | "*" | "%", operands)) if expr.of == Numeric => {
            operands.iter().all(is_widened)
        }
        _ if let Some(SqlValue::Numeric(number)) = expr.as_constant() => number.scale() == 0,
        _ => matches!(expr.of, Int4 | Int8),
    }
}

/// The function that takes these types with the fewest conversions. Arithmetic on integers gives a
/// `numeric`, so that may stand for an integer too.
fn resolve(name: &str, types: &[SqlType]) -> Option<&'static ScalarFunction> {
    let cost = |(from, to): (&SqlType, &SqlType)| {
        coercion_cost(*from, *to).or(((*from, *to) == (Numeric, Int8)).then_some(10))
    };
    let fitting = overloads(name).filter(|own| own.arguments.len() == types.len());
    let costs = fitting.filter_map(|own| {
        Some((
            types
                .iter()
                .zip(own.arguments)
                .map(cost)
                .sum::<Option<usize>>()?,
            own,
        ))
    });
    costs
        .min_by_key(|(cost, _)| *cost)
        .map(|(_, function)| function)
}

fn no_operator(symbol: &str, types: &[SqlType]) -> Error {
    let operator = match types {
        [left, right] => format!("{left} {symbol} {right}"),
        _ => format!("{symbol} {}", types.first().unwrap_or(&Unknown)),
    };
    Error::new(
        SqlState::UnknownOperator,
        format!("operator does not exist: {operator}"),
    )
    .with_hint("Cast one of the operands.")
}

pub fn sql_type(data_type: &DataType) -> Result<SqlType> {
    Ok(match data_type {
        DataType::Bool | DataType::Boolean => Bool,
        DataType::SmallInt(None) | DataType::Int2(None) => Int4,
        DataType::Int(None) | DataType::Integer(None) | DataType::Int4(None) | DataType::Int32 => {
            Int4
        }
        DataType::BigInt(None) | DataType::Int8(None) | DataType::Int64 => Int8,
        DataType::Numeric(_) | DataType::Decimal(_) | DataType::Dec(_) => Numeric,
        DataType::Real | DataType::Float4 | DataType::Float(ExactNumberInfo::Precision(..=24)) => {
            Float4
        }
        DataType::Float(_) | DataType::Float8 | DataType::DoublePrecision | DataType::Double(_) => {
            Float8
        }
        DataType::Text
        | DataType::Varchar(_)
        | DataType::CharacterVarying(_)
        | DataType::String(None) => Text,
        DataType::Bytea | DataType::Blob(None) => Bytea,
        DataType::Date => Date,
        DataType::Timestamp(_, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => Timestamptz,
        DataType::Timestamp(..) => Timestamp,
        DataType::Time(None, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => TimeOfDay,
        DataType::Interval {
            fields: None,
            precision: None,
        } => Interval,
        _ => {
            return Err(unsupported(format!(
                "the type {:.100}",
                data_type.to_string()
            )));
        }
    })
}
