//! Calls of functions. A name that is not known here may be one of IoTDB's functions.

use sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentClause, FunctionArguments, OrderByExpr, Value,
};

use super::Binder;
use super::aggregate::is_aggregate;
use super::scope::{ClausePlace, ScopeItem};
use crate::budget::charge;
use crate::dialect::iotdb::{self, CompareOp};
use crate::error::{Result, SqlState};
use crate::query::scalar::{ExprKind, SqlType, SqlValue, TypedExpr, overloads, unsupported};
use crate::query::tables::pushdown::iotdb_expr;
use crate::value::Interval;

/// Other names of functions in [`overloads`].
const SYNONYMS: &[(&str, &str)] = &[
    ("ceiling", "ceil"),
    ("char_length", "length"),
    ("character_length", "length"),
    ("clock_timestamp", "now"),
    ("current_timestamp", "now"),
    ("log10", "log"),
    ("mod", "%"),
    ("pow", "^"),
    ("power", "^"),
    ("statement_timestamp", "now"),
    ("substring", "substr"),
    ("transaction_timestamp", "now"),
];

const INTERVAL_PARTS: [&str; 7] = ["years", "months", "weeks", "days", "hours", "mins", "secs"];

/// The parts of a call.
pub struct WrittenCall<'a> {
    /// In lower case.
    pub name: String,
    pub arguments: Vec<&'a Expr>,
    /// The names of the last arguments, as in `days => 7`.
    pub names: Vec<String>,
    pub has_star: bool,
    pub is_distinct: bool,
    /// Among its arguments, or after `WITHIN GROUP`.
    pub order: &'a [OrderByExpr],
    pub function: &'a Function,
}

impl<'a> WrittenCall<'a> {
    pub fn of(function: &'a Function) -> Result<Self> {
        let parts = function.name.0.iter().filter_map(|part| part.as_ident());
        let parts: Vec<_> = parts.map(|part| part.value.to_ascii_lowercase()).collect();
        let name = match parts.as_slice() {
            [name] => name,
            [schema, name] if schema == "pg_catalog" || schema == "public" => name,
            _ => return Err(unsupported(format!("the function {}", parts.join(".")))),
        };
        let refusal = || unsupported(format!("this form of a call of {name}"));
        let mut call = Self {
            name: name.clone(),
            arguments: Vec::new(),
            names: Vec::new(),
            has_star: false,
            is_distinct: false,
            order: &function.within_group,
            function,
        };
        let list = match (
            &function.args,
            &function.parameters,
            function.null_treatment,
        ) {
            (FunctionArguments::None, FunctionArguments::None, None) => return Ok(call),
            (FunctionArguments::List(list), FunctionArguments::None, None) => list,
            _ => return Err(refusal()),
        };
        call.is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        match (list.clauses.as_slice(), call.order) {
            ([], _) => {}
            ([FunctionArgumentClause::OrderBy(order)], []) => call.order = order,
            _ => return Err(refusal()),
        }
        for argument in &list.args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" => {
                    call.has_star = true
                }
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) if call.names.is_empty() => {
                    call.arguments.push(expr);
                }
                FunctionArg::ExprNamed {
                    name: Expr::Identifier(own),
                    arg: FunctionArgExpr::Expr(expr),
                    ..
                } if name == "make_interval" => {
                    call.names.push(own.value.to_ascii_lowercase());
                    call.arguments.push(expr);
                }
                _ => return Err(refusal()),
            }
        }
        Ok(call)
    }

    /// Whether it has none of the options that only aggregates and windows take.
    pub fn is_plain(&self) -> bool {
        let Function { filter, over, .. } = self.function;
        !self.has_star
            && !self.is_distinct
            && self.order.is_empty()
            && filter.is_none()
            && over.is_none()
    }
}

impl<'a> Binder<'a> {
    pub(super) fn function(&mut self, function: &'a Function) -> Result<TypedExpr> {
        let call = WrittenCall::of(function)?;
        let name = call.name.as_str();
        if function.over.is_some() {
            return self.window(&call);
        }
        if is_aggregate(&call) {
            return match (self.aggregates_in_iotdb && call.is_plain(), name) {
                (true, "min" | "max") => self.iotdb_call(&format!("{name}_value"), &call.arguments),
                (true, _) => self.iotdb_call(name, &call.arguments),
                (false, _) => self.aggregate(&call),
            };
        }
        if !call.is_plain() {
            return Err(unsupported(format!("the aggregate {name}")));
        }
        let name = (SYNONYMS.iter().find(|(own, _)| *own == name)).map_or(name, |(_, other)| other);
        let (function, to) = match name {
            "current_date" => ("now", Some(SqlType::Date)),
            "localtimestamp" => ("now", Some(SqlType::Timestamp)),
            "date_part" => ("extract", Some(SqlType::Float8)),
            _ => (name, None),
        };
        let is_special = matches!(
            name,
            "date"
                | "coalesce"
                | "nullif"
                | "greatest"
                | "least"
                | "concat"
                | "concat_ws"
                | "make_interval"
        );
        let is_iotdbs = overloads(function).all(|own| own.arguments.len() != call.arguments.len())
            || call
                .arguments
                .iter()
                .skip(1)
                .any(|own| attribute(own).is_some());
        if !is_special && is_iotdbs {
            return self.iotdb_call(name, &call.arguments);
        }
        self.sees_all_rows |= name == "coalesce";
        let mut arguments = self.exprs(call.arguments.iter().copied())?;
        match (name, arguments.as_slice()) {
            ("date", [time]) => self.cast(time.copy()?, SqlType::Date),
            ("coalesce", [_, ..]) => self.coalesce(arguments),
            ("nullif", [value, other]) => {
                let is_equal = self.compare(value.copy()?, CompareOp::Equal, other.copy()?)?;
                self.case(
                    vec![[is_equal, TypedExpr::null(SqlType::Unknown)]],
                    value.copy()?,
                )
            }
            ("greatest" | "least", [_, ..]) => {
                let of = self.unify(&mut Vec::from_iter(&mut arguments), name)?;
                let op = if name == "least" {
                    CompareOp::Less
                } else {
                    CompareOp::Greater
                };
                self.node(ExprKind::Extreme(op), arguments, of)
            }
            ("concat", _) => self.concat(
                arguments,
                TypedExpr::constant(SqlValue::text(""), SqlType::Text),
            ),
            ("concat_ws", [_, _, ..]) => {
                let separator = self.coerce(arguments.remove(0), SqlType::Text, name)?;
                let joined = self.concat(arguments, separator.copy()?)?;
                let length = self.call("length", vec![separator])?;
                let start =
                    self.operator("+", vec![length, TypedExpr::constant(1_i64, SqlType::Int4)])?;
                self.call("substr", vec![joined, start])
            }
            ("make_interval", _) => self.make_interval(arguments, &call.names),
            _ => {
                let called = self.call(function, arguments)?;
                let to = to.unwrap_or(called.of);
                self.cast(called, to)
            }
        }
    }

    /// Puts `before` before each argument. Nulls are left out, and a boolean is `t` or `f`.
    fn concat(&mut self, arguments: Vec<TypedExpr>, before: TypedExpr) -> Result<TypedExpr> {
        let empty = TypedExpr::constant(SqlValue::text(""), SqlType::Text);
        arguments
            .into_iter()
            .try_fold(empty.clone(), |text, argument| {
                let is_bool = argument.of == SqlType::Bool;
                let mut part = self.cast(argument, SqlType::Text)?;
                if is_bool {
                    part = self.call(
                        "left",
                        vec![part, TypedExpr::constant(1_i64, SqlType::Int8)],
                    )?;
                }
                let part = self.call("||", vec![before.copy()?, part])?;
                let part = self.coalesce(vec![part, empty.clone()])?;
                self.call("||", vec![text, part])
            })
    }

    fn make_interval(&mut self, arguments: Vec<TypedExpr>, names: &[String]) -> Result<TypedExpr> {
        let unnamed =
            (0..arguments.len() - names.len()).map(|place| INTERVAL_PARTS.get(place).copied());
        let parts = unnamed.chain(names.iter().map(|own| Some(own.as_str())));
        let of = |interval| TypedExpr::constant(interval, SqlType::Interval);
        (arguments.into_iter().zip(parts)).try_fold(
            of(Interval::default()),
            |sum, (count, part)| {
                let unit = part
                    .filter(|own| INTERVAL_PARTS.contains(own))
                    .and_then(Interval::unit);
                let unit = unit.ok_or_else(|| unsupported("this argument of make_interval"))?;
                let to = if part == Some("secs") {
                    SqlType::Float8
                } else {
                    SqlType::Int8
                };
                let count = self.coerce(count, to, "make_interval")?;
                let product = self.call("*", vec![of(unit), count])?;
                self.call("+", vec![sum, product])
            },
        )
    }

    /// The only table of the current `FROM`, if it is a device.
    pub(super) fn only_device(&mut self) -> Result<Option<usize>> {
        Ok(match *self.scope()?.items {
            [ScopeItem::Device(_, table)] => Some(table),
            _ => None,
        })
    }

    /// A call that the database works out, as a column of the table.
    fn iotdb_call(&mut self, name: &str, written: &[&'a Expr]) -> Result<TypedExpr> {
        let gaps = self.gaps;
        let mut attributes = Vec::new();
        let mut arguments = Vec::new();
        for argument in written {
            match attribute(argument).filter(|_| !arguments.is_empty()) {
                Some(pair) => attributes.push(pair),
                None => arguments.push(argument),
            }
        }
        let mut bound = Vec::new();
        for argument in arguments {
            bound.push(match run_length(argument).filter(|_| name == "count_if") {
                Some(keep) => Err(keep),
                None => match self.at(ClausePlace::Row, |this| this.expr(argument)) {
                    Err(error) if error.state == SqlState::Grouping => {
                        return Err(unsupported(format!("the function {name} of an aggregate")));
                    }
                    bound => Ok(bound?),
                },
            });
        }
        let table = self
            .only_device()?
            .filter(|_| self.scopes.len() == 1 && !bound.is_empty());
        let table = table.ok_or_else(|| unsupported(format!("the function {name} here")))?;
        if self.gaps > gaps {
            return Ok(self.gap());
        }
        let mut arguments = Vec::new();
        for argument in bound {
            arguments.push(match argument {
                Ok(expr) => iotdb_expr(&self.settled(expr)?, self.table(table)?, self.clock)?,
                Err(keep) => keep,
            });
        }
        let call = iotdb::Expr::Call(Box::new(iotdb::Call {
            name: name.into(),
            arguments,
            attributes,
        }));
        charge(256 * call.walk().count())?;
        let scope = self.scope()?;
        scope.may_aggregate_in_iotdb |= scope.place > ClausePlace::Row;
        let read = self.table(table)?;
        if let Some(column) = read.columns.iter().find(|own| own.source == call) {
            return Ok(TypedExpr::column(column.id, column.of));
        }
        let device = read.device.clone();
        let mut known = self
            .schemas
            .device(&device)
            .into_iter()
            .flat_map(|own| &own.calls);
        let Some((_, data_type)) = known.find(|(own, _)| *own == call) else {
            self.ask(&device).calls.push(call);
            return Ok(self.gap());
        };
        let of = SqlType::of(*data_type);
        Ok(TypedExpr::column(self.device_column(table, call, of)?, of))
    }
}

/// IoTDB's `'key'='value'`.
fn attribute(expr: &Expr) -> Option<(String, String)> {
    let Expr::BinaryOp {
        left,
        op: BinaryOperator::Eq,
        right,
    } = expr
    else {
        return None;
    };
    let text = |own: &Expr| match own {
        Expr::Value(value) => value.value.clone().into_string(),
        _ => None,
    };
    text(left).zip(text(right))
}

/// The `KEEP >= 2` of IoTDB's `count_if`.
fn run_length(expr: &Expr) -> Option<iotdb::Expr> {
    let Expr::BinaryOp { left, op, right } = expr else {
        return None;
    };
    let (Expr::Identifier(keep), Expr::Value(count)) = (&**left, &**right) else {
        return None;
    };
    let (Value::Number(count, _), true) = (&count.value, keep.value.eq_ignore_ascii_case("keep"))
    else {
        return None;
    };
    Some(iotdb::Expr::Compare(
        crate::query::tables::plan::series(crate::path::Name::bare("KEEP").ok()?).into(),
        super::expression::comparison(op)?,
        iotdb::Expr::Literal(crate::value::Literal::Integer(count.parse().ok()?)).into(),
    ))
}
