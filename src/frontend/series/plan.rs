//! Reads a statement with the parser for its kind, and binds its parameters.

use std::sync::Arc;

use super::action::Action;
use super::settings::SessionSettings;
use super::tables::parameters;
use crate::dialect::cursor::missing_parameter;
use crate::dialect::iotdb::{Analyzed, ParameterUse};
use crate::dialect::session::{Declaration, SessionCommand, SetValue};
use crate::dialect::{SessionFacts, StatementKind, charge_tree, classify, copy, iotdb, session};
use crate::error::{Error, Result, SqlState};
use crate::frontend::authority::PreparedAuthority;
use crate::limits::Limits;
use crate::query::tables::{TableCommand, TableQuery, TableStatement};
use crate::query::{pg_catalog, tables};
use crate::value::{DataType, Literal};

/// A statement that has been read, and may still have parameters. Binding them makes it an
/// [`Action`].
pub enum Plan {
    Empty,
    Authority(PreparedAuthority),
    Copy(Box<copy::CopyStatement>),
    Session(SessionCommand),
    Iotdb(Analyzed),
    TableQuery(Arc<TableQuery>),
    TableCommand(Arc<TableCommand>),
    Catalog(Arc<pg_catalog::CatalogQuery>),
    /// With the offset of its query in the text, and that query.
    Declare(Declaration, usize, Box<Plan>),
}

impl Plan {
    /// Reads one statement. With `forwards_unparsed`, which is for root, text that may be a
    /// statement of a newer IoTDB is no syntax error, and goes to the backend as it is.
    ///
    /// It charges for the memory that the plan takes.
    pub fn read(
        text: &str,
        search_path: &[String],
        forwards_unparsed: bool,
        limits: &Limits,
    ) -> Result<Self> {
        charge_tree(text)?;
        let facts = SessionFacts {
            is_setting: SessionSettings::exists,
            has_default_database: tables::default_database(search_path).is_some(),
        };
        let kind = classify(text, facts);
        let may_forward =
            forwards_unparsed && !matches!(kind, StatementKind::Authority | StatementKind::Copy);
        match Self::read_as(kind, text, search_path, limits) {
            Err(error) if may_forward && error.state == SqlState::Syntax => {
                Self::iotdb(iotdb::Statement::Unparsed(text.into()), limits)
            }
            plan => plan,
        }
    }

    /// How each parameter is used, from `$1` on.
    pub fn parameters(&self) -> Vec<ParameterUse> {
        match self {
            Self::Empty | Self::Copy(_) | Self::Session(_) | Self::TableCommand(_) => Vec::new(),
            Self::TableQuery(query) => vec![ParameterUse::Unknown; query.parameter_count],
            Self::Authority(prepared) => {
                vec![ParameterUse::Typed(DataType::Text); prepared.parameter_count()]
            }
            Self::Iotdb(statement) => statement.parameters(),
            Self::Catalog(query) => query
                .parameters
                .iter()
                .copied()
                .map(ParameterUse::Typed)
                .collect(),
            Self::Declare(.., query) => query.parameters(),
        }
    }

    /// The backend's part of this, if it has one.
    pub fn analyzed(&self) -> Option<&Analyzed> {
        match self {
            Self::Iotdb(statement) => Some(statement),
            Self::Declare(.., query) => query.analyzed(),
            _ => None,
        }
    }

    /// Whether this selects series by their paths.
    pub fn is_select(&self) -> bool {
        self.analyzed()
            .is_some_and(|statement| statement.tag() == "SELECT")
    }

    /// Whether a parameter's value shows in the name of a result column.
    pub fn names_columns_by_parameter(&self) -> bool {
        let Self::Iotdb(statement) = self else {
            return false;
        };
        let statement = match &**statement {
            iotdb::Statement::WithCasts { statement, .. } => statement,
            statement => statement,
        };
        let iotdb::Statement::Select(select) = statement else {
            return false;
        };
        let mut parts = select.items.iter().flat_map(|item| item.expr.walk());
        parts.any(|part| matches!(part, iotdb::Expr::Literal(Literal::Parameter(_))))
    }

    /// `oids` has the type that each value came in, or 0.
    pub fn bind(&self, values: &[Literal], oids: &[u32], limits: &Limits) -> Result<Action> {
        Ok(match self {
            Self::Empty => Action::Empty,
            Self::Authority(prepared) => Action::Authority(prepared.bind(values, limits)?),
            Self::Copy(statement) => Action::Copy(statement.clone()),
            Self::Session(command) => Action::Session(command.clone()),
            Self::Iotdb(statement) => Action::Iotdb(statement.bind(values)?),
            Self::TableQuery(query) if query.parameter_count > values.len() => {
                return Err(missing_parameter(query.parameter_count as u16));
            }
            Self::TableQuery(query) => Action::TableQuery(query.clone(), parameters(oids, values)),
            Self::TableCommand(command) => Action::TableCommand(command.clone()),
            Self::Catalog(query) => Action::Catalog(query.bind(values)?),
            Self::Declare(declaration, _, query) => Action::Declare(
                declaration.clone(),
                query.bind(values, oids, limits)?.into(),
            ),
        })
    }

    /// As [`Plan::bind`] with no values, without copying the tree.
    pub fn into_action(self, limits: &Limits) -> Result<Action> {
        match self {
            Self::Iotdb(statement) if statement.parameters().is_empty() => {
                Ok(Action::Iotdb(statement))
            }
            plan => plan.bind(&[], &[], limits),
        }
    }

    fn read_as(
        kind: StatementKind,
        text: &str,
        search_path: &[String],
        limits: &Limits,
    ) -> Result<Self> {
        Ok(match kind {
            StatementKind::Empty => Self::Empty,
            StatementKind::Authority => Self::Authority(PreparedAuthority::parse(text)?),
            StatementKind::Copy => Self::Copy(copy::parse(text, limits)?.into()),
            StatementKind::Session => Self::Session(supported(session::parse(text, limits)?)?),
            StatementKind::Declare => {
                let (declaration, offset) = session::parse_declaration(text, limits)?;
                if declaration.scroll {
                    return Err(forward_only());
                }
                let query = text.get(offset..).filter(|query| !query.is_empty());
                let query = query
                    .ok_or_else(|| Error::new(SqlState::Syntax, "expected a query after FOR"))?;
                let query = Self::read(query, search_path, false, limits)
                    .map_err(|error| error.shifted(text, offset))?;
                Self::Declare(declaration, offset, query.into())
            }
            StatementKind::DeviceTable => match tables::parse(text, search_path, limits)? {
                TableStatement::Query(query) => Self::TableQuery(query.into()),
                TableStatement::Insert(insert) => Self::iotdb(insert, limits)?,
                TableStatement::Command(command) => Self::TableCommand(command.into()),
            },
            StatementKind::Catalog => Self::Catalog(pg_catalog::read(text, limits)?.into()),
            StatementKind::Subquery => {
                return Err(Error::new(
                    SqlState::Syntax,
                    "a subquery in FROM cannot read a path",
                )
                .with_hint(
                    "IoTDB's SQL has no subqueries. Select from a path or from a device's table.",
                ));
            }
            StatementKind::Iotdb => Self::iotdb(iotdb::parse(text, limits)?, limits)?,
        })
    }

    fn iotdb(statement: iotdb::Statement, limits: &Limits) -> Result<Self> {
        Analyzed::new(statement, limits).map(Self::Iotdb)
    }
}

/// Refuses the forms of a command that only a real PostgreSQL can carry out.
fn supported(command: SessionCommand) -> Result<SessionCommand> {
    match &command {
        SessionCommand::Fetch(fetch) if fetch.scrolls => Err(forward_only()),
        SessionCommand::SetConstraints => Err(Error::new(
            SqlState::Syntax,
            "this backend has no constraints to set",
        )),
        SessionCommand::Set {
            value: Some(values),
            ..
        } if let Some(SetValue::Unreadable(error)) = values.last() => Err(error.clone()),
        _ => Ok(command),
    }
}

fn forward_only() -> Error {
    Error::unsupported("a cursor can only go forward").with_hint(
        "Write FETCH or MOVE, then NEXT, ALL or a number above 0, then FROM and the cursor's name.",
    )
}
