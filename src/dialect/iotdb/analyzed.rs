//! A statement paired with its needs. All constructors are in this file, and none takes the needs
//! from its caller.

use std::ops::Deref;

use super::{Insert, Measurement, ParameterUse, Statement};
use crate::authority::{HasNeeds, Need, Needs, Privilege};
use crate::error::Result;
use crate::limits::Limits;
use crate::path::{Name, Pattern};
use crate::value::{DataType, Literal};

/// Something for a backend to do, with the needs that were worked out from it. It cannot be
/// changed.
#[derive(Clone, Debug)]
pub struct Analyzed<S = Statement> {
    statement: S,
    needs: Needs,
}

/// The series whose types a backend is asked for.
pub type TypeLookup = Analyzed<Vec<Pattern>>;

impl Analyzed {
    pub fn new(statement: Statement, limits: &Limits) -> Result<Self> {
        Ok(Self {
            needs: statement.needs(limits)?,
            statement,
        })
    }

    /// Creates a series that an import would have created anyway, but with a chosen type. It
    /// therefore needs the same privileges as the import.
    pub fn imported_series(
        device: Pattern,
        aligned: bool,
        name: Name,
        data_type: DataType,
    ) -> Result<Self> {
        let needs = import_needs([device.child(name.clone())?]);
        let measurements = vec![Measurement::plain(name, data_type)];
        Ok(Self {
            statement: Statement::CreateSeries {
                device,
                aligned,
                measurements,
            },
            needs,
        })
    }

    /// Binds the parameters. No value changes the needs, so all executions share the needs and the
    /// result of checking them.
    pub fn bind(&self, values: &[Literal]) -> Result<Self> {
        Ok(Self {
            statement: self.statement.bind(values)?,
            needs: self.needs.clone(),
        })
    }

    /// The statement as an `INSERT`, or `Err(self)` if it is of another kind.
    #[expect(
        clippy::result_large_err,
        reason = "it is no error, and a box would cost every query an allocation"
    )]
    pub fn into_insert(self) -> Result<Analyzed<Insert>, Self> {
        match self.statement {
            Statement::Insert(statement) => Ok(Analyzed {
                statement,
                needs: self.needs,
            }),
            _ => Err(self),
        }
    }

    /// Limits a `DROP TRIGGER` to a trigger on `pattern`, and narrows its need to that pattern. The
    /// backend will not drop a trigger on another pattern.
    pub fn for_trigger_on(self, pattern: Pattern) -> Self {
        match self.statement {
            Statement::DropTrigger { .. } => Self {
                needs: Need::Grant(Privilege::DropTrigger, pattern).into(),
                ..self
            },
            _ => self,
        }
    }

    /// The series that the `wanted` parameters are compared with or inserted into, in the order of
    /// the parameters. `$1` has the index 0.
    pub fn parameter_series(&self, wanted: impl Fn(usize) -> bool) -> TypeLookup {
        let series =
            self.parameters()
                .into_iter()
                .enumerate()
                .flat_map(|(index, used)| match used {
                    ParameterUse::Series(patterns) if wanted(index) => patterns,
                    _ => Vec::new(),
                });
        Analyzed {
            statement: series.collect(),
            needs: self.needs.clone(),
        }
    }
}

impl Analyzed<Insert> {
    /// Rows of an import.
    pub fn imported_rows(insert: Insert) -> Result<Self> {
        let series = insert
            .measurements
            .iter()
            .map(|name| insert.device.child(name.clone()));
        Ok(Self {
            needs: import_needs(series.collect::<Result<Vec<_>, _>>()?),
            statement: insert,
        })
    }
}

impl TypeLookup {
    /// The series that an import is about to write.
    pub fn imported_types(series: Vec<Pattern>) -> Self {
        Self {
            needs: import_needs(series.iter().cloned()),
            statement: series,
        }
    }
}

impl<S> Analyzed<S> {
    /// The statement alone, without its needs.
    pub fn into_inner(self) -> S {
        self.statement
    }
}

impl<S> HasNeeds for Analyzed<S> {
    fn needs(&self) -> Needs {
        self.needs.clone()
    }
}

impl<S> Deref for Analyzed<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.statement
    }
}

/// What an import into `series` needs.
pub fn import_needs(series: impl IntoIterator<Item = Pattern>) -> Needs {
    let both = |series: Pattern| {
        [
            Need::Grant(Privilege::ReadTimeseries, series.clone()),
            Need::Grant(Privilege::InsertTimeseries, series),
        ]
    };
    series.into_iter().flat_map(both).collect()
}
