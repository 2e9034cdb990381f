//! Calls of aggregates. Most are made of a few simple ones: an average is a sum over a count.

use sqlparser::ast::{AccessExpr, Expr, Function, Subscript};

use super::Binder;
use super::call::WrittenCall;
use super::scope::ClausePlace;
use super::subquery::columns_read;
use crate::budget::charge;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{
    self, Bool, Float4, Float8, Int8, Interval, Numeric, Text, Unknown,
};
use crate::query::scalar::{
    AggregateKind, AggregateSpec, SortOrder, SqlValue, Statistic, TypedExpr, unsupported,
};
use crate::query::tables::plan::AggregateCall;

const AGGREGATES: &str = "count sum avg min max first last bool_and bool_or every string_agg \
    min_value max_value first_value last_value variance var_samp var_pop stddev stddev_samp stddev_pop \
    corr covar_samp covar_pop regr_slope regr_intercept regr_r2 regr_count grouping";
const ORDERED_SET: &str = "percentile_cont percentile_disc mode";

/// Gives an aggregate's value a column: of a group, or of a window.
pub type Registrar<'r, 'a> = &'r mut dyn FnMut(&mut Binder<'a>, AggregateCall) -> Result<TypedExpr>;

/// The parts of a call, once they are bound.
pub struct AggregateInput {
    arguments: Vec<TypedExpr>,
    order: Vec<(TypedExpr, SortOrder)>,
    filter: Option<TypedExpr>,
}

pub fn is_aggregate(call: &WrittenCall<'_>) -> bool {
    let names = if call.function.within_group.is_empty() {
        AGGREGATES
    } else {
        ORDERED_SET
    };
    names.split_whitespace().any(|name| name == call.name)
}

impl<'a> Binder<'a> {
    pub(super) fn aggregate(&mut self, call: &WrittenCall<'a>) -> Result<TypedExpr> {
        if self.scope()?.place == ClausePlace::Row {
            let message = format!("the aggregate {} is not allowed here", call.name);
            return Err(Error::new(SqlState::Grouping, message));
        }
        let bind = |this: &mut Self| this.at(ClausePlace::Row, |this| this.aggregate_input(call));
        let (input, outer) = self.with_outer_columns(bind)?;
        let own = &self.scope()?.correlated;
        let is_outer = |column: &TypedExpr| outer.contains(column) && !own.contains(column);
        let order = input.order.iter().map(|(key, _)| key);
        let parts = input.arguments.iter().chain(&input.filter).chain(order);
        let read: Vec<_> = parts.flat_map(columns_read).collect();
        // It would be an aggregate of the outer query.
        if !read.is_empty() && read.iter().all(is_outer) {
            return Err(unsupported("an aggregate of an outer query's column"));
        }
        self.aggregate_of(call, input, &mut |this, aggregate| {
            let of = aggregate.spec.result;
            charge(this.scope()?.aggregates.len())?;
            let known = this
                .scope()?
                .aggregates
                .iter()
                .find(|(_, own)| *own == aggregate);
            if let Some((id, _)) = known {
                return Ok(TypedExpr::column(*id, of));
            }
            let id = this.new_column()?;
            this.scope()?.aggregates.push((id, aggregate));
            Ok(TypedExpr::column(id, of))
        })
    }

    /// `(array_agg(value ORDER BY …))[place]`, which is how PostgreSQL says `first` and `last`.
    pub(super) fn element(
        &mut self,
        array: &'a Expr,
        access: &'a [AccessExpr],
    ) -> Result<TypedExpr> {
        if let (Expr::Nested(inner), [AccessExpr::Subscript(Subscript::Index { index })]) =
            (array, access)
            && let Expr::Function(function @ Function { over: None, .. }) = &**inner
            && let mut call = WrittenCall::of(function)?
            && call.name == "array_agg"
            && call.arguments.len() == 1
            && matches!(index, Expr::Value(_))
        {
            call.arguments.push(index);
            return self.aggregate(&call);
        }
        Err(unsupported("a subscript, other than of array_agg"))
    }

    pub(super) fn aggregate_input(&mut self, call: &WrittenCall<'a>) -> Result<AggregateInput> {
        let mut arguments = self.exprs(call.arguments.iter().copied())?;
        arguments.extend(call.has_star.then(|| TypedExpr::constant(true, Bool)));
        let order = self.sort_keys(call.order)?;
        let filter = self.exprs(call.function.filter.as_deref())?.pop();
        // `count(1)` and `sum(1)` count rows too.
        self.sees_all_rows |= call.order.is_empty()
            && arguments
                .iter()
                .all(|own| own.columns().next().is_none() && own.of != Unknown);
        Ok(AggregateInput {
            arguments,
            order,
            filter: filter
                .map(|own| self.coerce(own, Bool, "FILTER"))
                .transpose()?,
        })
    }

    pub(super) fn aggregate_of(
        &mut self,
        call: &WrittenCall<'a>,
        AggregateInput {
            arguments,
            order,
            mut filter,
        }: AggregateInput,
        register: Registrar<'_, 'a>,
    ) -> Result<TypedExpr> {
        use AggregateKind::*;
        let name = call.name.as_str();
        let mut arguments = arguments;
        // IoTDB's `first_value` and `last_value` pass over nulls.
        if let ("first_value" | "last_value", [value], None) = (name, &*arguments, &filter) {
            let table = self
                .only_device()?
                .ok_or_else(|| unsupported(format!("{name} here")))?;
            let is_null = self.is_null(value.copy()?)?;
            filter = Some(self.not(is_null, true)?);
            arguments.push(TypedExpr::column(
                self.table(table)?.time,
                SqlType::Timestamptz,
            ));
        }
        let mut simple = |this: &mut Self, kind, typed: &[(&TypedExpr, SqlType)], result| {
            let inputs = typed
                .iter()
                .map(|(own, to)| this.coerce(own.copy()?, *to, name));
            let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
            let mut spec = AggregateSpec::plain(kind, result);
            spec.is_distinct = call.is_distinct;
            spec.is_filtered = filter.is_some();
            // The order matters to no other.
            for (key, direction) in order.iter().filter(|_| {
                matches!(
                    kind,
                    Element | Joined | PercentileCont | PercentileDisc | Mode
                )
            }) {
                spec.order.push((inputs.len(), *direction));
                inputs.push(key.copy()?);
            }
            inputs.extend(filter.as_ref().map(TypedExpr::copy).transpose()?);
            register(this, AggregateCall { spec, inputs })
        };
        let own_type = |expr: &TypedExpr| if expr.of == Unknown { Text } else { expr.of };
        match (name, arguments.as_slice(), order.as_slice()) {
            ("count", [value], _) => simple(self, Count, &[(value, own_type(value))], Int8),
            ("sum" | "avg", [value], _) => {
                let of = match value.of {
                    Float4 | Float8 => Float8,
                    Interval => Interval,
                    _ => Numeric,
                };
                let sum = simple(self, Sum, &[(value, of)], of)?;
                if name == "sum" {
                    return Ok(sum);
                }
                let count = simple(self, Count, &[(value, own_type(value))], Int8)?;
                self.call("/", vec![sum, count])
            }
            ("min" | "min_value", [value], _) => {
                simple(self, Min, &[(value, own_type(value))], own_type(value))
            }
            ("max" | "max_value", [value], _) => {
                simple(self, Max, &[(value, own_type(value))], own_type(value))
            }
            ("bool_and" | "every", [value], _) => simple(self, Min, &[(value, Bool)], Bool),
            ("bool_or", [value], _) => simple(self, Max, &[(value, Bool)], Bool),
            ("string_agg", [text, separator], _) => {
                simple(self, Joined, &[(text, Text), (separator, Text)], Text)
            }
            (
                "variance" | "var_samp" | "var_pop" | "stddev" | "stddev_samp" | "stddev_pop",
                [value],
                _,
            ) => {
                let statistic = match name.ends_with("pop") {
                    true => self::Statistic::PopulationCovariance,
                    false => self::Statistic::SampleCovariance,
                };
                let variance = simple(self, Statistic(statistic), &[(value, Float8); 2], Float8)?;
                let result = if name.starts_with("var") {
                    variance
                } else {
                    self.call("sqrt", vec![variance])?
                };
                self.cast(result, if value.of.is_exact() { Numeric } else { Float8 })
            }
            _ if call.is_distinct => Err(unsupported(format!("DISTINCT in {name}"))),
            ("first" | "last" | "first_value" | "last_value", [value, key], _) => {
                let kind = if name.starts_with("first") {
                    First
                } else {
                    Last
                };
                simple(
                    self,
                    kind,
                    &[(value, own_type(value)), (key, own_type(key))],
                    own_type(value),
                )
            }
            ("percentile_cont" | "percentile_disc", [fraction], [(value, _)]) => {
                let fraction = self.value_of(fraction.copy()?, Float8, name)?;
                let fraction = TypedExpr::constant(fraction, Float8);
                let (kind, of) = if name == "percentile_cont" {
                    (PercentileCont, Float8)
                } else {
                    (PercentileDisc, value.of)
                };
                if kind == PercentileCont && !value.of.is_number() {
                    return Err(unsupported(format!("percentile_cont of {}", value.of)));
                }
                simple(self, kind, &[(value, of), (&fraction, Float8)], of)
            }
            ("grouping", keys @ [_, ..], _) if keys.len() < 32 && call.is_plain() => {
                let keys: Vec<_> = keys.iter().map(|key| (key, own_type(key))).collect();
                simple(self, Grouping, &keys, SqlType::Int4)
            }
            // Only `element` gives it two arguments.
            ("array_agg", [value, place], _) => {
                let (value, of) = ((value, own_type(value)), own_type(value));
                let time = self
                    .only_device()?
                    .map(|own| self.table(own).map(|own| own.time))
                    .transpose()?;
                match (place.as_constant().map(SqlValue::int), order.as_slice()) {
                    (Some(1), [(key, direction)]) if time.is_some() && key.as_column() == time => {
                        let kind = if direction.descending { Last } else { First };
                        simple(self, kind, &[value, (key, key.of)], of)
                    }
                    _ => simple(self, Element, &[value, (place, Int8)], of),
                }
            }
            ("regr_count", [y, x], _) => {
                let both = self.operator("+", vec![y.copy()?, x.copy()?])?;
                simple(self, Count, &[(&both, own_type(&both))], Int8)
            }
            ("mode", [], [(value, _)]) => simple(self, Mode, &[(value, own_type(value))], value.of),
            (_, [y, x], _) if let Some(statistic) = statistic(name) => simple(
                self,
                Statistic(statistic),
                &[(y, Float8), (x, Float8)],
                Float8,
            ),
            _ => Err(unsupported(format!("{name} with these arguments"))),
        }
    }
}

fn statistic(name: &str) -> Option<Statistic> {
    Some(match name {
        "corr" => Statistic::Correlation,
        "covar_samp" => Statistic::SampleCovariance,
        "covar_pop" => Statistic::PopulationCovariance,
        "regr_slope" => Statistic::Slope,
        "regr_intercept" => Statistic::Intercept,
        "regr_r2" => Statistic::Determination,
        _ => return None,
    })
}
