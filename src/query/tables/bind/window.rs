//! Calls with `OVER`.

use sqlparser::ast::{
    Expr, Ident, NamedWindowExpr, OrderByExpr, WindowFrame, WindowFrameBound, WindowFrameUnits,
    WindowSpec, WindowType,
};

use super::Binder;
use super::aggregate::is_aggregate;
use super::call::WrittenCall;
use super::scope::{ClausePlace, is_named};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{self, Float8, Int4, Int8};
use crate::query::scalar::{SqlValue, TypedExpr, unsupported};
use crate::query::tables::plan::{FrameEdge, RowFrame, WindowCall, WindowFunction};

const WINDOW_FUNCTIONS: &str = "row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value nth_value";

/// A window, with what it takes from the windows that it names.
#[derive(Clone, Copy, Default)]
struct WrittenWindow<'a> {
    partition: &'a [Expr],
    order: &'a [OrderByExpr],
    frame: Option<&'a WindowFrame>,
}

impl<'a> Binder<'a> {
    pub(super) fn window(&mut self, call: &WrittenCall<'a>) -> Result<TypedExpr> {
        if self.scope()?.place != ClausePlace::Output {
            let message = format!("the window function {} is not allowed here", call.name);
            return Err(Error::new(SqlState::Grouping, message));
        }
        let window = match &call.function.over {
            Some(WindowType::WindowSpec(spec)) => self.written_window(spec, usize::MAX)?,
            Some(WindowType::NamedWindow(name)) => self.named_window(name, usize::MAX)?,
            None => WrittenWindow::default(),
        };
        self.at(ClausePlace::Group, |this| {
            if let Some(name) = WINDOW_FUNCTIONS.split(' ').find(|own| *own == call.name) {
                return this.window_function(name, call, window);
            }
            if !is_aggregate(call) {
                return Err(unsupported(format!("the window function {}", call.name)));
            }
            let input = this.aggregate_input(call)?;
            this.aggregate_of(call, input, &mut |this, aggregate| {
                let of = aggregate.spec.result;
                this.over(
                    WindowFunction::Aggregate(aggregate.spec),
                    aggregate.inputs,
                    of,
                    window,
                )
            })
        })
    }

    /// A definition may name only the windows `before` it.
    fn written_window(&mut self, spec: &'a WindowSpec, before: usize) -> Result<WrittenWindow<'a>> {
        let base = spec
            .window_name
            .as_ref()
            .map(|name| self.named_window(name, before));
        let base = base.transpose()?.unwrap_or_default();
        Ok(WrittenWindow {
            partition: if spec.partition_by.is_empty() {
                base.partition
            } else {
                &spec.partition_by
            },
            order: if spec.order_by.is_empty() {
                base.order
            } else {
                &spec.order_by
            },
            frame: spec.window_frame.as_ref().or(base.frame),
        })
    }

    fn named_window(&mut self, name: &Ident, before: usize) -> Result<WrittenWindow<'a>> {
        let definitions = self
            .scope()?
            .named_windows
            .iter()
            .take(before.min(100))
            .enumerate();
        match definitions
            .rev()
            .find(|(_, own)| is_named(name, &own.0.value, true))
        {
            Some((place, own)) if let NamedWindowExpr::WindowSpec(spec) = &own.1 => {
                self.written_window(spec, place)
            }
            _ => Err(Error::new(
                SqlState::NotFound,
                format!("window \"{}\" does not exist", name.value),
            )),
        }
    }

    fn window_function(
        &mut self,
        name: &'static str,
        call: &WrittenCall<'a>,
        window: WrittenWindow<'a>,
    ) -> Result<TypedExpr> {
        let mut inputs = self.exprs(call.arguments.iter().copied())?;
        let has_options =
            call.is_distinct || !call.order.is_empty() || call.function.filter.is_some();
        let mut constant = |expr: &mut TypedExpr, least: i64| {
            let count = self.value_of(expr.copy()?, Int8, name)?;
            if count.int() < least && !count.is_null() || count.int().abs() > i32::MAX.into() {
                return Err(Error::invalid(format!(
                    "the count in {name} is out of range"
                )));
            }
            *expr = TypedExpr::constant(count, Int8);
            Ok(())
        };
        let of = match (name, inputs.as_mut_slice()) {
            _ if has_options => return Err(unsupported(format!("this form of a call of {name}"))),
            ("row_number" | "rank" | "dense_rank", []) => Int8,
            ("percent_rank" | "cume_dist", []) => Float8,
            ("ntile", [count]) => constant(count, 1).map(|()| Int4)?,
            ("lag" | "lead" | "first_value" | "last_value", [value]) => {
                self.unify(&mut [value], name)?
            }
            ("nth_value", [value, count]) => {
                constant(count, 1).and_then(|()| self.unify(&mut [value], name))?
            }
            ("lag" | "lead", [value, count, default @ ..]) if default.len() <= 1 => {
                constant(count, -i64::from(i32::MAX))?;
                self.unify(
                    &mut Vec::from_iter([value].into_iter().chain(default)),
                    name,
                )?
            }
            _ => return Err(unsupported(format!("{name} with these arguments"))),
        };
        if inputs.len() < 3 {
            return self.over(WindowFunction::Named(name), inputs, of, window);
        }
        // The default stands in where there is no such row, and may be any expression.
        let default = inputs.pop().unwrap_or(TypedExpr::null(of));
        let probe = [TypedExpr::constant(true, SqlType::Bool)]
            .into_iter()
            .chain(inputs.get(1).cloned());
        let has_row = self.over(
            WindowFunction::Named(name),
            probe.collect(),
            SqlType::Bool,
            window,
        )?;
        let value = self.over(WindowFunction::Named(name), inputs, of, window)?;
        self.case(vec![[has_row, value]], default)
    }

    fn over(
        &mut self,
        function: WindowFunction,
        inputs: Vec<TypedExpr>,
        of: SqlType,
        window: WrittenWindow<'a>,
    ) -> Result<TypedExpr> {
        let partition = self
            .exprs(window.partition)?
            .into_iter()
            .map(|own| self.settled(own));
        let partition = partition.collect::<Result<_>>()?;
        let mut order = self.sort_keys(window.order)?;
        let mut frame = RowFrame {
            units: WindowFrameUnits::Range,
            start: FrameEdge::Preceding(SqlValue::Null),
            end: FrameEdge::CurrentRow,
        };
        if let Some(written) = window.frame {
            let mut keys: Vec<_> = order.iter_mut().map(|(key, _)| key).collect();
            frame.units = written.units;
            frame.start = self.frame_edge(&written.start_bound, written.units, &mut keys)?;
            if let Some(end) = &written.end_bound {
                frame.end = self.frame_edge(end, written.units, &mut keys)?;
            }
        }
        let id = self.new_column()?;
        let call = WindowCall {
            id,
            function,
            inputs,
            partition,
            order,
            frame,
        };
        self.scope()?.windows.push(call);
        Ok(TypedExpr::column(id, of))
    }

    fn frame_edge(
        &mut self,
        bound: &'a WindowFrameBound,
        units: WindowFrameUnits,
        keys: &mut [&mut TypedExpr],
    ) -> Result<FrameEdge> {
        let (edge, offset): (fn(_) -> _, _) = match bound {
            WindowFrameBound::CurrentRow => return Ok(FrameEdge::CurrentRow),
            WindowFrameBound::Preceding(offset) => (FrameEdge::Preceding, offset),
            WindowFrameBound::Following(offset) => (FrameEdge::Following, offset),
        };
        let Some(mut offset) = self.exprs(offset.as_deref())?.pop() else {
            return Ok(edge(SqlValue::Null));
        };
        let what = "a window's frame";
        let offset = match keys {
            _ if units != WindowFrameUnits::Range => self.value_of(offset, Int8, what)?,
            [key] if key.of.is_number() => {
                let of = self.unify(&mut [key, &mut offset], what)?;
                self.value_of(offset, of, what)?
            }
            [key]
                if matches!(
                    key.of,
                    SqlType::Date | SqlType::Timestamp | SqlType::Timestamptz
                ) =>
            {
                let interval = self.value_of(offset, SqlType::Interval, what)?.interval();
                let has_fixed_days = key.of != SqlType::Timestamptz
                    || self
                        .clock
                        .zone
                        .following(jiff::Timestamp::UNIX_EPOCH)
                        .next()
                        .is_none();
                if interval.months != 0 || interval.days != 0 && !has_fixed_days {
                    return Err(unsupported(
                        "a frame of months, or of days in a zone whose clocks change",
                    )
                    .with_hint("Give the frame's length in hours."));
                }
                (interval.span() * 1000).into()
            }
            _ => return Err(unsupported("RANGE with an offset on this order")),
        };
        let is_negative = offset.int() < 0
            || offset.time() < 0
            || offset.float().is_sign_negative()
            || offset.numeric().is_sign_negative();
        if is_negative || offset.is_null() && self.parameters.iter().all(|own| own.value.is_some())
        {
            return Err(Error::invalid(
                "a frame's offset must not be null or negative",
            ));
        }
        Ok(edge(offset))
    }
}
