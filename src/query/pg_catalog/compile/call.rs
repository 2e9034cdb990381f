//! Calls of functions, operators and aggregates, and the conversions that their arguments need.

use sqlparser::ast;

use super::{Compiler, TypedExpr, direction, dotted};
use crate::error::Result;
use crate::query::pg_catalog::datum::DatumType;
use crate::query::pg_catalog::functions::{BuiltinFunction, NEVER_CALLED};
use crate::query::pg_catalog::plan::{PlanExpr, Summary, SummaryKind};
use crate::query::pg_catalog::relations::ColumnSource;
use crate::query::pg_catalog::{privileges, unrecognised};

impl Compiler<'_> {
    pub(super) fn function(&mut self, function: &ast::Function) -> Result<TypedExpr> {
        let name = dotted(&function.name);
        let name = name.strip_prefix("information_schema.").unwrap_or(&name);
        let refusal = || unrecognised(format!("this call of {name}"));
        if function.filter.is_some()
            || function.null_treatment.is_some()
            || !function.within_group.is_empty()
            || !matches!(function.parameters, ast::FunctionArguments::None)
            || name.contains(char::is_uppercase)
        {
            return Err(refusal());
        }
        let (given, order) = match &function.args {
            ast::FunctionArguments::None => (&[][..], &[][..]),
            ast::FunctionArguments::Subquery(query) if name == "array" => {
                return array_of(self.subquery(query, false)?);
            }
            ast::FunctionArguments::List(list) if list.duplicate_treatment.is_none() => {
                match &*list.clauses {
                    [] => (&*list.args, &[][..]),
                    [ast::FunctionArgumentClause::OrderBy(order)] => (&*list.args, &**order),
                    _ => return Err(refusal()),
                }
            }
            _ => return Err(refusal()),
        };
        let (kind, given, order) = match (name, given, &function.over) {
            ("row_number", [], Some(ast::WindowType::WindowSpec(window)))
                if window.window_name.is_none() =>
            {
                (
                    SummaryKind::RowNumber,
                    window.partition_by.iter().collect(),
                    &*window.order_by,
                )
            }
            (.., Some(_)) => return Err(refusal()),
            ("count", [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)], _) => {
                (SummaryKind::Count, Vec::new(), order)
            }
            ("count", [_], _) => (SummaryKind::Count, arguments(given)?, order),
            ("min" | "bool_and", [_], _) => (SummaryKind::Least, arguments(given)?, order),
            ("max" | "bool_or", [_], _) => (SummaryKind::Greatest, arguments(given)?, order),
            ("array_agg", [_], _) => (SummaryKind::Array, arguments(given)?, order),
            ("string_agg", [_, _], _) => (SummaryKind::Joined, arguments(given)?, order),
            _ if order.is_empty() => return self.plain_call(name, arguments(given)?),
            _ => return Err(refusal()),
        };
        self.summary(kind, given, order)
    }

    pub(super) fn apply<'e>(
        &mut self,
        name: &str,
        given: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<TypedExpr> {
        let given = self.expressions(given)?;
        self.call(name, given)
    }

    pub(super) fn call(&mut self, name: &str, given: Vec<TypedExpr>) -> Result<TypedExpr> {
        let fits = |function: &&BuiltinFunction| {
            (function.required..=function.takes.len()).contains(&given.len())
        };
        let function = BuiltinFunction::named(name).filter(fits);
        let function = function
            .ok_or_else(|| unrecognised(format!("{name} with {} arguments", given.len())))?;
        let first = given.first().map_or(DatumType::Open, |first| first.of);
        let given = given
            .into_iter()
            .zip(function.takes)
            .map(|(argument, wanted)| self.coerce(argument, *wanted));
        let expr = PlanExpr::Call(function, given.collect::<Result<_>>()?);
        Ok(TypedExpr {
            expr,
            of: if function.gives == DatumType::Open {
                first
            } else {
                function.gives
            },
        })
    }

    /// A call whose operands are first brought to one type.
    pub(super) fn operator(&mut self, name: &str, operands: Vec<TypedExpr>) -> Result<TypedExpr> {
        let (operands, of) = self.unify(operands)?;
        self.call(
            name,
            operands
                .into_iter()
                .map(|expr| TypedExpr { expr, of })
                .collect(),
        )
    }

    pub(super) fn unify(&mut self, all: Vec<TypedExpr>) -> Result<(Vec<PlanExpr>, DatumType)> {
        let of = all
            .iter()
            .try_fold(DatumType::Open, |of, one| of.common(one.of));
        let of = match of.ok_or_else(|| unrecognised("a mix of these types"))? {
            DatumType::Open => DatumType::Text,
            known => known,
        };
        Ok((
            all.into_iter()
                .map(|one| self.coerce(one, of))
                .collect::<Result<_>>()?,
            of,
        ))
    }

    pub(super) fn coerce(
        &mut self,
        TypedExpr { expr, of }: TypedExpr,
        to: DatumType,
    ) -> Result<PlanExpr> {
        let named = |kind| {
            matches!(
                kind,
                DatumType::RegClass | DatumType::RegNamespace | DatumType::RegType
            )
        };
        if let PlanExpr::Parameter(index) = expr
            && let Some(open @ DatumType::Open) = self.parameters.get_mut(index)
        {
            *open = to;
        }
        match expr {
            _ if to == DatumType::Open || of == to || of.is_integer() && to.is_integer() => {
                Ok(expr)
            }
            _ if of == DatumType::Time => Err(unrecognised("a conversion of a time")),
            _ if named(of) && to == DatumType::Text => call(&format!("{of:?}::"), vec![expr]),
            _ if of == DatumType::RegProc && to == DatumType::Text => Ok(expr),
            _ if of == DatumType::RegTypes && to.element() != Some(DatumType::Int8) => {
                let expr = call("RegTypes::", vec![expr])?;
                self.coerce(
                    TypedExpr {
                        expr,
                        of: DatumType::Texts,
                    },
                    to,
                )
            }
            _ if to == DatumType::RegTypes => call(
                "::RegTypes",
                vec![PlanExpr::Cast(Box::new(expr), DatumType::Texts)],
            ),
            _ if named(to) => call(
                &format!("::{to:?}"),
                vec![PlanExpr::Cast(Box::new(expr), DatumType::Text)],
            ),
            _ if to == DatumType::Time => Err(unrecognised("a conversion to a time")),
            PlanExpr::Constant(value) => value.cast(to).map(PlanExpr::Constant),
            _ => Ok(PlanExpr::Cast(Box::new(expr), to)),
        }
    }

    fn plain_call(&mut self, name: &str, given: Vec<&ast::Expr>) -> Result<TypedExpr> {
        if ["unnest", "generate_series"].contains(&name)
            && let Some(slot) = self
                .scopes
                .last_mut()
                .and_then(|scope| scope.set_slot.take())
        {
            return self.set(name, given, slot);
        }
        let given = self.expressions(given)?;
        self.typed_call(name, given)
    }

    /// Compiles a function that gives several rows, in a select list. Its value is read like a
    /// column of the row in `slot`.
    fn set(&mut self, name: &str, given: Vec<&ast::Expr>, slot: usize) -> Result<TypedExpr> {
        let mut given = self.expressions(given)?;
        let set = match name {
            "unnest" => given.pop().filter(|_| given.is_empty()).and_then(elements),
            _ => Some(self.series(given)?),
        };
        let scope = self.scope()?;
        scope.set_slot = Some(slot);
        let Some(TypedExpr { expr, of }) = set else {
            return self.call("absent()", Vec::new());
        };
        let place = ColumnSource::Stored(scope.sets.len());
        scope.sets.push(expr);
        self.reads.push((slot, place.clone()));
        Ok(TypedExpr {
            expr: PlanExpr::Column(slot, place),
            of,
        })
    }

    /// The array behind `generate_series`. The type returned is that of its elements.
    pub(super) fn series(&mut self, given: Vec<TypedExpr>) -> Result<TypedExpr> {
        Ok(TypedExpr {
            of: DatumType::Int4,
            ..self.call("series()", given)?
        })
    }

    /// One array of arguments that may be of different types. What `shown` gives for an argument's
    /// type is the type that it is converted to.
    fn packed(
        &mut self,
        given: Vec<TypedExpr>,
        shown: fn(DatumType) -> DatumType,
    ) -> Result<TypedExpr> {
        let values = given.into_iter().map(|one| {
            let wanted = shown(one.of);
            self.coerce(one, wanted)
        });
        Ok(TypedExpr {
            expr: PlanExpr::Array(values.collect::<Result<_>>()?),
            of: DatumType::Open,
        })
    }

    /// Compiles `has_…_privilege([user,] objects…, privileges)`.
    fn inquiry(
        &mut self,
        name: &str,
        objects: usize,
        mut given: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        if given.len() == objects + 1 {
            given.insert(0, self.call("current_user", Vec::new())?);
        }
        if given.len() != objects + 2 {
            return Err(unrecognised(format!("this call of {name}")));
        }
        let objects = given.drain(1..=objects).collect();
        given.insert(1, self.packed(objects, |own| own)?);
        self.call(name, given)
    }

    pub(super) fn typed_call(
        &mut self,
        name: &str,
        mut given: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        match name {
            _ if let Some(objects) = privileges::object_count(name) => {
                self.inquiry(name, objects, given)
            }
            "format" | "concat" | "concat_ws" if !given.is_empty() => {
                let values = given.split_off(usize::from(name != "concat"));
                given.push(self.packed(values, |own| match own {
                    DatumType::Bool => own,
                    _ => DatumType::Text,
                })?);
                self.call(name, given)
            }
            _ if NEVER_CALLED.split(' ').any(|known| known == name) => {
                self.call("absent()", Vec::new())
            }
            "nullif" => self.operator(name, given),
            "coalesce" if given.len() <= self.limits.nesting => {
                let (operands, of) = self.unify(given)?;
                let mut operands = operands.into_iter();
                let first = operands
                    .next()
                    .ok_or_else(|| unrecognised("coalesce with 0 arguments"))?;
                Ok(TypedExpr {
                    expr: operands.try_fold(first, |left, right| call(name, vec![left, right]))?,
                    of,
                })
            }
            _ if name.starts_with(|c: char| c.is_ascii_lowercase())
                && !name.contains(['(', '/']) =>
            {
                self.call(name, given)
            }
            _ => Err(unrecognised(format!("the function {name}"))),
        }
    }

    /// Compiles an aggregate or `row_number`. Its value is read like a column of the select's
    /// summary row.
    fn summary(
        &mut self,
        kind: SummaryKind,
        given: Vec<&ast::Expr>,
        order: &[ast::OrderByExpr],
    ) -> Result<TypedExpr> {
        let slot = self
            .scope()?
            .summary_slot
            .take()
            .ok_or_else(|| unrecognised("an aggregate in this place"))?;
        let set_slot = self.scope()?.set_slot.take();
        let first_read = self.reads.len();
        let given = self.expressions(given)?;
        let first = given.first().map_or(DatumType::Open, |first| first.of);
        let wanted = if kind == SummaryKind::Joined {
            DatumType::Text
        } else {
            DatumType::Open
        };
        let arguments = given
            .into_iter()
            .map(|argument| self.coerce(argument, wanted))
            .collect::<Result<_>>()?;
        let order = order
            .iter()
            .map(|key| Ok((self.expression(&key.expr)?.expr, direction(key)?)));
        let order = order.collect::<Result<_>>()?;
        // Columns of its own select that an aggregate reads need not be in `GROUP BY`.
        let outer: Vec<_> = self
            .reads
            .drain(first_read..)
            .filter(|(read, _)| *read < slot)
            .collect();
        self.reads.extend(outer);

        let scope = self.scope()?;
        let place = ColumnSource::Stored(scope.summaries.len());
        scope.summaries.push(Summary {
            kind,
            arguments,
            order,
        });
        scope.summary_slot = Some(slot);
        scope.set_slot = set_slot;
        self.reads.push((slot, place.clone()));
        let of = match kind {
            SummaryKind::Count | SummaryKind::RowNumber => DatumType::Int8,
            SummaryKind::Least | SummaryKind::Greatest => first,
            SummaryKind::Array => first.array().unwrap_or(DatumType::Texts),
            SummaryKind::Joined => DatumType::Text,
        };
        Ok(TypedExpr {
            expr: PlanExpr::Column(slot, place),
            of,
        })
    }
}

/// A call whose arguments already have the types that it takes.
pub(super) fn call(name: &str, arguments: Vec<PlanExpr>) -> Result<PlanExpr> {
    Ok(PlanExpr::Call(
        BuiltinFunction::named(name).ok_or_else(|| unrecognised(name))?,
        arguments,
    ))
}

pub(super) fn arguments(given: &[ast::FunctionArg]) -> Result<Vec<&ast::Expr>> {
    let plain = given.iter().map(|argument| match argument {
        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Ok(expr),
        _ => Err(unrecognised("this kind of argument")),
    });
    plain.collect()
}

/// Changes the type of an array expression to that of its elements.
pub(super) fn elements(array: TypedExpr) -> Option<TypedExpr> {
    Some(TypedExpr {
        of: array.of.element()?,
        ..array
    })
}

/// Changes the type of an array expression from its elements' type to the array type.
pub(super) fn array_of(elements: TypedExpr) -> Result<TypedExpr> {
    Ok(TypedExpr {
        of: elements
            .of
            .array()
            .ok_or_else(|| unrecognised("an array of this type"))?,
        ..elements
    })
}
