//! Parameters such as `$1`: inferring their types, and binding values to them.

use crate::budget::charge;
use std::cell::Cell;
use std::slice;

use super::budget::weight;
use super::{
    Expr, Fill, Grouping, Insert, Page, Select, SeriesPath, Show, SortKey, Statement, Windows, cast,
};
use crate::dialect::cursor::missing_parameter;
use crate::error::{Error, Result, SqlState};
use crate::path::{Node, Pattern};
use crate::value::{DataType, Literal};

/// The most bytes of paths listed for one parameter. It is small because there may be 65,535
/// parameters.
const MAX_SERIES_BYTES: usize = 1 << 10;
/// The extra bytes that copies of values may take, when parameters are used more than once.
const MAX_REPEATED_BYTES: usize = 64 << 20;

/// What a statement says about the type of a parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ParameterUse {
    Time,
    /// The parameter is compared with, or inserted into, these series.
    Series(Vec<Pattern>),
    Typed(DataType),
    Unknown,
}

impl ParameterUse {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Series(patterns) => patterns.iter().map(Pattern::bytes).sum(),
                _ => 0,
            }
    }
}

impl Statement {
    /// The use of each parameter, `$1` first. A cast decides; without one, the first use that
    /// implies a type does.
    pub fn parameters(&self) -> Vec<ParameterUse> {
        let mut uses = Uses(Vec::new());
        uses.statement(self);
        uses.0
    }

    /// This statement with `values` for its parameters. A value is only ever a constant.
    pub fn bind(&self, values: &[Literal]) -> Result<Self> {
        let binder = ParameterBinder {
            values,
            bytes_left: Cell::new(values.iter().map(size).sum::<usize>() + MAX_REPEATED_BYTES),
        };
        let mut bound = match self {
            Self::Insert(insert) => return binder.insert(insert).map(Self::Insert),
            Self::WithCasts { casts, statement } => {
                let values = values.iter().zip(1..=u16::MAX).map(|(value, number)| {
                    match casts.get(&number) {
                        Some(data_type) => cast::convert(value.clone(), *data_type),
                        None => Ok(value.clone()),
                    }
                });
                return statement.bind(&values.collect::<Result<Vec<_>>>()?);
            }
            other => other.clone(),
        };
        match &mut bound {
            Self::Select(select) | Self::Explain { select, .. } => binder.select(select)?,
            Self::CreateContinuousQuery(query) => {
                query
                    .boundary
                    .iter_mut()
                    .try_for_each(|boundary| binder.time(boundary))?;
                binder.select(&mut query.select)?;
            }
            Self::Show(Show::Devices { time, rows, .. } | Show::Series { time, rows, .. }) => {
                binder.expressions(time)?;
                binder.page(rows)?;
            }
            Self::Show(Show::CountDevices { time, .. } | Show::CountSeries { time, .. })
            | Self::Delete {
                condition: time, ..
            } => binder.expressions(time)?,
            _ => {}
        }
        Ok(bound)
    }
}

struct ParameterBinder<'a> {
    values: &'a [Literal],
    bytes_left: Cell<usize>,
}

impl ParameterBinder<'_> {
    fn insert(&self, insert: &Insert) -> Result<Insert> {
        let mut insert = insert.clone();
        insert
            .times
            .iter_mut()
            .try_for_each(|time| self.time(time))?;
        insert
            .cells
            .iter_mut()
            .try_for_each(|cell| self.literal(cell))?;
        Ok(insert)
    }

    fn select(&self, select: &mut Select) -> Result<()> {
        let Select {
            items,
            filter,
            group_by,
            having,
            order_by,
            fill,
            rows,
            series,
            ..
        } = select;
        self.expressions(
            items
                .iter_mut()
                .map(|item| &mut item.expr)
                .chain(filter)
                .chain(having),
        )?;
        for order in order_by {
            if let SortKey::Expr(expr) = &mut order.key {
                self.expressions([expr])?;
            }
        }
        match &mut group_by.rows {
            Some(Grouping::Time(Windows {
                range: Some(range), ..
            })) => {
                self.time(&mut range.start)?;
                self.time(&mut range.end)?;
            }
            Some(Grouping::Variation { control, delta, .. }) => {
                delta.iter_mut().try_for_each(|delta| self.literal(delta))?;
                self.expressions([control])?;
            }
            Some(
                Grouping::Condition {
                    predicate: control, ..
                }
                | Grouping::Count { control, .. },
            ) => {
                self.expressions([control])?;
            }
            Some(Grouping::Time(_) | Grouping::Session(_)) | None => {}
        }
        if let Some(Fill::Constant(constant)) = fill {
            self.literal(constant)?;
        }
        self.page(rows)?;
        self.page(series)
    }

    fn expressions<'a>(&self, expressions: impl IntoIterator<Item = &'a mut Expr>) -> Result<()> {
        expressions.into_iter().try_for_each(|expr| {
            expr.literals_mut()
                .into_iter()
                .try_for_each(|literal| self.literal(literal))?;
            cast::read_as_times(expr)
        })
    }

    fn page(&self, page: &mut Page) -> Result<()> {
        page.limit
            .iter_mut()
            .chain(&mut page.offset)
            .try_for_each(|count| self.literal(count))
    }

    fn time(&self, literal: &mut Literal) -> Result<()> {
        self.literal(literal)?;
        cast::read_as_time(literal)
    }

    #[inline]
    fn literal(&self, literal: &mut Literal) -> Result<()> {
        if let Literal::Parameter(number) = *literal {
            let value = usize::from(number)
                .checked_sub(1)
                .and_then(|index| self.values.get(index));
            let value = value.ok_or_else(|| missing_parameter(number))?;
            self.bytes_left.set(self.bytes_left.get().checked_sub(size(value)).ok_or_else(|| {
                let message =
                    format!("parameters are repeated too often: the limit is {MAX_REPEATED_BYTES} bytes");
                Error::new(SqlState::LimitExceeded, message)
            })?);
            charge(size(value))?;
            *literal = value.clone();
        }
        Ok(())
    }
}

fn size(value: &Literal) -> usize {
    match value {
        Literal::Number(text) | Literal::Text(text) | Literal::Untyped(text) => text.len(),
        Literal::Bytes(bytes) => bytes.len(),
        _ => 0,
    }
}

/// Collects the use of each parameter, `$1` first.
struct Uses(Vec<ParameterUse>);

impl Uses {
    fn statement(&mut self, statement: &Statement) {
        match statement {
            Statement::WithCasts { casts, statement } => {
                for (number, data_type) in casts {
                    self.typed([&Literal::Parameter(*number)], *data_type);
                }
                self.statement(statement);
            }
            Statement::Insert(insert) => {
                self.note(&insert.times, || ParameterUse::Time);
                for (cell, name) in insert.cells.iter().zip(insert.measurements.iter().cycle()) {
                    self.note([cell], || {
                        series(slice::from_ref(&insert.device), &[name.clone().into()])
                    });
                }
            }
            Statement::Select(select) | Statement::Explain { select, .. } => self.select(select),
            Statement::CreateContinuousQuery(query) => {
                self.note(&query.boundary, || ParameterUse::Time);
                self.select(&query.select);
            }
            Statement::Show(Show::Devices { time, rows, .. } | Show::Series { time, rows, .. }) => {
                self.expressions(time, &[]);
                self.page(rows);
            }
            Statement::Show(Show::CountDevices { time, .. } | Show::CountSeries { time, .. })
            | Statement::Delete {
                condition: time, ..
            } => self.expressions(time, &[]),
            _ => {}
        }
    }

    fn select(&mut self, select: &Select) {
        self.expressions(select.expressions(), &select.from);
        match &select.group_by.rows {
            Some(Grouping::Time(Windows {
                range: Some(range), ..
            })) => {
                self.note([&range.start, &range.end], || ParameterUse::Time);
            }
            Some(Grouping::Variation { delta, .. }) => self.typed(delta, DataType::Double),
            _ => {}
        }
        if let Some(Fill::Constant(constant)) = &select.fill {
            let first = select.items.first();
            self.note([constant], || {
                first.map_or(ParameterUse::Unknown, |item| like(&item.expr, &select.from))
            });
        }
        self.page(&select.rows);
        self.page(&select.series);
    }

    fn expressions<'a>(
        &mut self,
        expressions: impl IntoIterator<Item = &'a Expr>,
        from: &[Pattern],
    ) {
        // An expression is visited before its operands, so the type that it implies for a parameter
        // is noted first.
        for expr in expressions.into_iter().flat_map(Expr::walk) {
            match expr {
                Expr::Literal(literal) => self.note([literal], || ParameterUse::Unknown),
                Expr::Compare(left, _, right) => {
                    self.note(constants([&**right]), || like(left, from));
                    self.note(constants([&**left]), || like(right, from));
                }
                Expr::Between {
                    operand, low, high, ..
                } => {
                    self.note(constants([&**low, high]), || like(operand, from));
                    self.note(constants([&**operand]), || like(low, from));
                }
                Expr::In {
                    operand, values, ..
                } => self.note(values, || like(operand, from)),
                Expr::Like { pattern, .. } | Expr::Regexp { pattern, .. } => {
                    self.typed([pattern], DataType::Text)
                }
                Expr::Arithmetic(..) | Expr::Negate(_) => {
                    self.typed(constants(expr.operands()), DataType::Double)
                }
                Expr::And(_) | Expr::Or(_) | Expr::Not(_) => {
                    self.typed(constants(expr.operands()), DataType::Boolean)
                }
                _ => {}
            }
        }
    }

    fn page(&mut self, page: &Page) {
        self.typed(page.limit.iter().chain(&page.offset), DataType::Int64);
    }

    fn typed<'a>(&mut self, literals: impl IntoIterator<Item = &'a Literal>, data_type: DataType) {
        self.note(literals, || ParameterUse::Typed(data_type));
    }

    fn note<'a>(
        &mut self,
        literals: impl IntoIterator<Item = &'a Literal>,
        found: impl Fn() -> ParameterUse,
    ) {
        for literal in literals {
            let Literal::Parameter(number) = *literal else {
                continue;
            };
            self.0
                .resize(self.0.len().max(number.into()), ParameterUse::Unknown);
            if let Some(open @ ParameterUse::Unknown) =
                self.0.get_mut(usize::from(number).wrapping_sub(1))
            {
                *open = found();
            }
        }
    }
}

fn constants<'a>(
    operands: impl IntoIterator<Item = &'a Expr>,
) -> impl Iterator<Item = &'a Literal> {
    operands.into_iter().filter_map(|expr| {
        if let Expr::Literal(literal) = expr {
            Some(literal)
        } else {
            None
        }
    })
}

/// The use of a parameter that is compared with `expr`.
fn like(expr: &Expr, from: &[Pattern]) -> ParameterUse {
    match expr {
        Expr::Time => ParameterUse::Time,
        Expr::Path(SeriesPath::Suffix(suffix)) => series(from, suffix),
        Expr::Path(SeriesPath::Full(pattern)) => series(slice::from_ref(pattern), &[]),
        Expr::Arithmetic(..) | Expr::Negate(_) => ParameterUse::Typed(DataType::Double),
        Expr::Cast(_, data_type) => ParameterUse::Typed(*data_type),
        Expr::Substring { .. } => ParameterUse::Typed(DataType::Text),
        Expr::Call(call) => match (
            call.name.to_ascii_lowercase().as_str(),
            call.arguments.first(),
        ) {
            ("count" | "count_if" | "min_time" | "max_time", _) => {
                ParameterUse::Typed(DataType::Int64)
            }
            ("sum" | "avg", _) => ParameterUse::Typed(DataType::Double),
            (
                "min_value" | "max_value" | "first_value" | "last_value" | "extreme" | "abs",
                Some(argument),
            ) => like(argument, from),
            _ => ParameterUse::Unknown,
        },
        _ => ParameterUse::Unknown,
    }
}

fn series(prefixes: &[Pattern], suffix: &[Node]) -> ParameterUse {
    let mut bytes = 0;
    let joined = prefixes.iter().map(|prefix| {
        bytes += weight(prefix.nodes()) + weight(suffix);
        if bytes <= MAX_SERIES_BYTES {
            prefix.join(suffix).ok()
        } else {
            None
        }
    });
    joined
        .collect::<Option<_>>()
        .map_or(ParameterUse::Unknown, ParameterUse::Series)
}
