//! Binds an expression to one combination of series, which gives a type-checked [`Term`].

use std::cmp::Ordering;

use foldhash::HashMap;

use super::aggregate::{Aggregate, AggregateFunction, Partial};
use super::expand::Operand;
use super::label::label;
use super::matcher::Matchers;
use super::term::{Choice, Inputs, Term, compare};
use crate::backend::embedded::limits::outside_subset;
use crate::backend::embedded::storage::PointSource;
use crate::dialect::iotdb::{ArithmeticOp, Call, Case, CompareOp, Expr};
use crate::error::{Error, Result};
use crate::value::{Clock, DataType, Literal, Value};

/// What the [`Term::Input`]s of one scan stand for.
#[derive(Default)]
pub struct Needed {
    pub sources: Vec<PointSource>,
    positions: HashMap<PointSource, usize>,
    pub aggregates: Vec<Aggregate>,
}

pub struct ExprBinder<'a> {
    clock: &'a Clock,
    /// Under `ALIGN BY DEVICE`, even the count of a series that a device lacks is null.
    by_device: bool,
    matchers: Matchers,
    pub needed: Needed,
    /// The series for the expression's remaining paths, as a stack: the next one is at the end.
    operands: Vec<Option<PointSource>>,
}

pub struct TypedTerm {
    pub term: Term,
    /// `None` for a null, which fits every type.
    pub data_type: Option<DataType>,
}

impl<'a> ExprBinder<'a> {
    pub fn new(clock: &'a Clock, by_device: bool) -> Self {
        Self {
            clock,
            by_device,
            matchers: Matchers::default(),
            needed: Needed::default(),
            operands: Vec::new(),
        }
    }

    /// Binds `expr`, using one of `operands` for each of its paths. If `clause` is given, such as
    /// `WHERE`, the expression must be BOOLEAN.
    pub fn bind(
        &mut self,
        expr: &Expr,
        operands: &[Option<&Operand>],
        clause: Option<&str>,
    ) -> Result<TypedTerm> {
        self.operands = operands
            .iter()
            .rev()
            .map(|operand| operand.map(|operand| operand.source))
            .collect();
        let bound = match clause {
            Some(clause) => self.of_type(expr, DataType::Boolean, clause).map(boolean),
            None => self.expr(expr),
        };
        bound.map_err(|error| match error.detail {
            Some(_) => error,
            None => error.with_detail(format!("In {:.200}", label(expr, operands, false))),
        })
    }

    fn expr(&mut self, expr: &Expr) -> Result<TypedTerm> {
        match expr {
            Expr::Literal(literal) => self.constant(literal, None),
            Expr::Time => Ok(TypedTerm {
                term: Term::Time,
                data_type: Some(DataType::Int64),
            }),
            Expr::Path(_) => Ok(self.series()),
            Expr::Negate(operand) => self.negate(operand),
            Expr::Arithmetic(first, rest) => self.arithmetic(first, rest),
            Expr::Case(case) => self.case(case),
            Expr::Call(call) => self.aggregate(call),
            _ => self.condition(expr).map(boolean),
        }
    }

    fn condition(&mut self, expr: &Expr) -> Result<Term> {
        let (term, negated) = match expr {
            Expr::Not(operand) => (self.of_type(operand, DataType::Boolean, "NOT"), true),
            Expr::Compare(left, op, right) => (self.compare(left, *op, right), false),
            Expr::And(operands) => (self.conditions(operands, "AND").map(Term::And), false),
            Expr::Or(operands) => (self.conditions(operands, "OR").map(Term::Or), false),
            Expr::Between {
                operand,
                negated,
                low,
                high,
            } => (self.between(operand, low, high), *negated),
            Expr::IsNull { operand, negated } => (self.is_null(operand), *negated),
            Expr::In {
                operand,
                negated,
                values,
            } => (self.among(operand, values), *negated),
            Expr::Like {
                operand,
                negated,
                pattern,
                escape,
            } => (
                self.matches(operand, pattern, Some(escape.unwrap_or('\\'))),
                *negated,
            ),
            Expr::Regexp {
                operand,
                negated,
                pattern,
            } => (self.matches(operand, pattern, None), *negated),
            _ => (Err(outside_subset("this expression")), false),
        };
        term.map(|term| {
            if negated {
                Term::Not(term.into())
            } else {
                term
            }
        })
    }

    fn series(&mut self) -> TypedTerm {
        let Some(source) = self.operands.pop().flatten() else {
            return constant(Value::Null);
        };
        let Needed {
            sources, positions, ..
        } = &mut self.needed;
        let position = *positions.entry(source).or_insert_with(|| {
            sources.push(source);
            sources.len() - 1
        });
        TypedTerm {
            term: Term::Input(position),
            data_type: Some(source.data_type),
        }
    }

    fn negate(&mut self, operand: &Expr) -> Result<TypedTerm> {
        let TypedTerm { term, data_type } = self.number(operand, "-")?;
        Ok(TypedTerm {
            term: Term::Negate(term.into()),
            data_type,
        })
    }

    fn arithmetic(&mut self, first: &Expr, rest: &[(ArithmeticOp, Expr)]) -> Result<TypedTerm> {
        let first = self.number(first, "arithmetic")?.term;
        let mut terms = Vec::with_capacity(rest.len());
        for (op, operand) in rest {
            terms.push((*op, self.number(operand, "arithmetic")?.term));
        }
        let fixed = terms
            .iter()
            .map(|(_, term)| term)
            .chain([&first])
            .all(|term| matches!(term, Term::Constant(_)));
        let term = Term::Arithmetic(first.into(), terms);
        let term = if fixed {
            Term::Constant(term.value(Inputs::NONE).into_owned())
        } else {
            term
        };
        Ok(TypedTerm {
            term,
            data_type: Some(DataType::Double),
        })
    }

    fn compare(&mut self, left: &Expr, op: CompareOp, right: &Expr) -> Result<Term> {
        // A literal uses none of `operands`, so it can be bound second, once the other side's type
        // is known.
        let swapped = matches!(left, Expr::Literal(_));
        let (first, second) = if swapped {
            (right, left)
        } else {
            (left, right)
        };
        let first = self.expr(first)?;
        let second = self.beside(second, &first)?.into();
        let first = first.term.into();
        Ok(if swapped {
            Term::Compare(second, op, first)
        } else {
            Term::Compare(first, op, second)
        })
    }

    fn between(&mut self, operand: &Expr, low: &Expr, high: &Expr) -> Result<Term> {
        let operand = self.expr(operand)?;
        let low = self.beside(low, &operand)?;
        let high = self.beside(high, &operand)?;
        Ok(Term::Between([operand.term, low, high].into()))
    }

    fn is_null(&mut self, operand: &Expr) -> Result<Term> {
        Ok(Term::IsNull(self.expr(operand)?.term.into()))
    }

    fn conditions(&mut self, operands: &[Expr], user: &str) -> Result<Vec<Term>> {
        let mut terms = Vec::with_capacity(operands.len());
        for operand in operands {
            terms.push(self.of_type(operand, DataType::Boolean, user)?);
        }
        Ok(terms)
    }

    /// Binds `IN`. As in IoTDB, the listed values are converted to the type of the operand.
    fn among(&mut self, operand: &Expr, listed: &[Literal]) -> Result<Term> {
        let operand = self.expr(operand)?;
        let mut values = Vec::with_capacity(listed.len());
        for literal in listed.iter().filter(|_| operand.data_type.is_some()) {
            values.push(
                match operand
                    .data_type
                    .map(|data_type| literal.to_value(data_type, self.clock))
                {
                    Some(Ok(value)) => value.into_owned(),
                    _ => comparable(self.constant(literal, Some(&operand))?, &operand)?
                        .value(Inputs::NONE)
                        .into_owned(),
                },
            );
        }
        let is_null = |value: &Value<'_>| matches!(value, Value::Null);
        values.sort_by(|left, right| {
            is_null(left)
                .cmp(&is_null(right))
                .then(compare(left, right).unwrap_or(Ordering::Equal))
        });
        Ok(Term::In(operand.term.into(), values))
    }

    /// `LIKE` if there is an `escape`, and otherwise `REGEXP`.
    fn matches(&mut self, operand: &Expr, pattern: &Literal, escape: Option<char>) -> Result<Term> {
        let operand = self.of_type(
            operand,
            DataType::Text,
            if escape.is_some() { "LIKE" } else { "REGEXP" },
        )?;
        let regex = match (pattern, escape) {
            (Literal::Null, _) => return Ok(Term::Constant(Value::Null)),
            (Literal::Text(text) | Literal::Untyped(text), Some(escape)) => {
                self.matchers.like(text, escape)?
            }
            (Literal::Text(text) | Literal::Untyped(text), None) => self.matchers.regexp(text)?,
            _ => return Err(Error::invalid("the pattern of LIKE or REGEXP must be text")),
        };
        Ok(Term::Matches(operand.into(), regex))
    }

    fn case(&mut self, case: &Case) -> Result<TypedTerm> {
        let operand = match &case.operand {
            Some(operand) => self.expr(operand)?,
            None => constant(Value::Boolean(true)),
        };
        let mut data_type = None;
        let mut branches = Vec::new();
        for (when, then) in &case.branches {
            branches.push((
                self.beside(when, &operand)?,
                self.outcome(then, &mut data_type)?,
            ));
        }
        let otherwise = match &case.otherwise {
            Some(otherwise) => self.outcome(otherwise, &mut data_type)?,
            None => Term::Constant(Value::Null),
        };
        Ok(TypedTerm {
            term: Term::Case(
                Choice {
                    operand: operand.term,
                    branches,
                    otherwise,
                }
                .into(),
            ),
            data_type,
        })
    }

    /// Binds one result of a `CASE`. All results must have the type `shared`. Numbers become
    /// DOUBLE.
    fn outcome(&mut self, expr: &Expr, shared: &mut Option<DataType>) -> Result<Term> {
        let (term, own) = match self.expr(expr)? {
            TypedTerm {
                term,
                data_type: None,
            } => return Ok(term),
            TypedTerm {
                term,
                data_type: Some(own),
            } if own.is_numeric() => (Term::Arithmetic(term.into(), Vec::new()), DataType::Double),
            TypedTerm {
                term,
                data_type: Some(own),
            } => (term, own),
        };
        match *shared.get_or_insert(own) {
            other if other == own => Ok(term),
            other => Err(Error::invalid(format!(
                "the results of CASE cannot be both {other} and {own}"
            ))),
        }
    }

    fn aggregate(&mut self, call: &Call) -> Result<TypedTerm> {
        let (function, argument) = AggregateFunction::of(call)?;
        let argument = if function.needs_numbers() {
            self.number(argument, &call.name)?
        } else {
            self.expr(argument)?
        };
        let data_type = function.result_type(argument.data_type);
        if argument.data_type.is_none() {
            let value = if self.by_device {
                Value::Null
            } else {
                function.finish(Partial::default())
            };
            return Ok(TypedTerm {
                term: Term::Constant(value),
                data_type,
            });
        }
        self.needed.aggregates.push(Aggregate {
            function,
            argument: argument.term,
        });
        Ok(TypedTerm {
            term: Term::Input(self.needed.aggregates.len() - 1),
            data_type,
        })
    }

    fn number(&mut self, expr: &Expr, user: &str) -> Result<TypedTerm> {
        let typed = self.expr(expr)?;
        match typed.data_type {
            Some(found) if !found.is_numeric() => Err(misused(user, "a number", found)),
            _ => Ok(typed),
        }
    }

    fn of_type(&mut self, expr: &Expr, wanted: DataType, user: &str) -> Result<Term> {
        let typed = self.expr(expr)?;
        match typed.data_type {
            Some(found) if found != wanted => Err(misused(user, wanted.name(), found)),
            _ => Ok(typed.term),
        }
    }

    /// Binds `expr` as the other side of a comparison with `other`.
    fn beside(&mut self, expr: &Expr, other: &TypedTerm) -> Result<Term> {
        let typed = match expr {
            Expr::Literal(literal) => self.constant(literal, Some(other)),
            _ => self.expr(expr),
        };
        comparable(typed?, other)
    }

    /// Binds a literal that may be compared with `beside`. Compared with `time` it is a time, and a
    /// fraction compared with a FLOAT is a FLOAT. An untyped literal takes the type of `beside`.
    fn constant(&self, literal: &Literal, beside: Option<&TypedTerm>) -> Result<TypedTerm> {
        let number = literal
            .integer()
            .map(Value::Int64)
            .or(literal.double().map(Value::Double));
        let beside_time = matches!(
            beside,
            Some(TypedTerm {
                term: Term::Time,
                ..
            })
        );
        Ok(constant(
            match (literal, beside.and_then(|other| other.data_type), number) {
                (Literal::Null, ..) => Value::Null,
                (Literal::Time(_) | Literal::Date(_), ..) => {
                    Value::Int64(literal.to_time(self.clock)?)
                }
                (_, _, None) if beside_time => Value::Int64(literal.to_time(self.clock)?),
                (Literal::Untyped(_), Some(data_type), number) => {
                    match literal.to_value(data_type, self.clock) {
                        Ok(value) => value.into_owned(),
                        Err(error) => number.filter(|_| data_type.is_numeric()).ok_or(error)?,
                    }
                }
                (_, Some(DataType::Float), Some(fraction @ Value::Double(_))) => literal
                    .to_value(DataType::Float, self.clock)
                    .map_or(fraction, Value::into_owned),
                (_, _, Some(number)) => number,
                _ if let Some(truth) = literal.boolean() => Value::Boolean(truth),
                (Literal::Text(text) | Literal::Untyped(text), ..) => text.to_string().into(),
                (Literal::Bytes(_), ..) => return Err(outside_subset("the type BLOB")),
                _ => literal.to_value(DataType::Double, self.clock)?.into_owned(),
            },
        ))
    }
}

fn constant(value: Value<'static>) -> TypedTerm {
    let data_type = match value {
        Value::Null => None,
        Value::Boolean(_) => Some(DataType::Boolean),
        Value::Int32(_) => Some(DataType::Int32),
        Value::Int64(_) => Some(DataType::Int64),
        Value::Float(_) => Some(DataType::Float),
        Value::Double(_) => Some(DataType::Double),
        Value::Bytes(_) => Some(DataType::Text),
    };
    TypedTerm {
        term: Term::Constant(value),
        data_type,
    }
}

fn boolean(term: Term) -> TypedTerm {
    TypedTerm {
        term,
        data_type: Some(DataType::Boolean),
    }
}

fn comparable(typed: TypedTerm, other: &TypedTerm) -> Result<Term> {
    match (typed.data_type, other.data_type) {
        (Some(own), Some(other)) if own != other && !(own.is_numeric() && other.is_numeric()) => {
            Err(Error::invalid(format!(
                "{other} cannot be compared with {own}"
            )))
        }
        _ => Ok(typed.term),
    }
}

fn misused(user: &str, wanted: &str, found: DataType) -> Error {
    Error::invalid(format!("{user} needs {wanted}, not {found}"))
}
