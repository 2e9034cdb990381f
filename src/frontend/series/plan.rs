//! Decides whose business a statement is, and binds its parameters.

use std::sync::Arc;

use super::declared::Declaration;
use super::execute::is_query;
use super::{Session, local};
use crate::dialect::iotdb::Analyzed;
use crate::dialect::{admin, copy, iotdb};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::query::tables::Layout;
use crate::query::{pg_catalog, tables};
use crate::value::Literal;

/// A statement that has been read, and may still have parameters.
pub enum Plan {
    Empty,
    /// An authority statement with this many parameters. It is parsed again when they are known.
    Authority(usize),
    Copy(Box<copy::Statement>),
    Local(local::Statement),
    Tree(Analyzed),
    /// A query of a table: a tree, and how its result is arranged.
    Table(Analyzed, Arc<Layout>),
    Catalog(Arc<pg_catalog::Query>),
    Declare(Declaration, Box<Plan>),
}

/// A statement that is ready to be checked and run.
pub enum Action {
    Empty,
    Authority(admin::Statement),
    Copy(Box<copy::Statement>),
    Local(local::Statement),
    Tree(Analyzed),
    Table(Analyzed, Arc<Layout>),
    Catalog(pg_catalog::BoundQuery),
    Declare(Declaration, Box<Action>),
}

impl Session {
    /// Reads one statement. Root's text that does not parse goes to a remote backend as it is.
    pub(super) fn plan(&self, text: &str) -> Result<Plan> {
        let access = &self.client.access;
        let forwarded = access.principal().is_root()
            && access.gateway().config.backend.scheme() != "embedded"
            && !copy::is_copy(text);
        match self.read(text) {
            Err(error) if forwarded && error.state == SqlState::Syntax && !admin::is_authority(text) => {
                Plan::tree(iotdb::Statement::Unparsed(text.into()), self.limits())
            }
            plan => plan,
        }
    }

    /// Reads one statement that the gateway itself understands.
    pub(super) fn read(&self, text: &str) -> Result<Plan> {
        let limits = self.limits();
        if let Some(parameters) = admin::parameter_count(text)? {
            return Ok(Plan::Authority(parameters));
        }
        if copy::is_copy(text) {
            return copy::parse(text, limits).map(|statement| Plan::Copy(statement.into()));
        }
        // IoTDB's reading comes first: `SET TTL` and `SHOW DEVICES` are not settings.
        match iotdb::parse(text, limits) {
            Ok(statement) => Plan::tree(statement, limits),
            Err(error) if error.state == SqlState::NotSupported => Err(error),
            Err(error) => self.read_postgres(text)?.ok_or(error),
        }
    }

    /// Reads what PostgreSQL's clients send of their own accord.
    fn read_postgres(&self, text: &str) -> Result<Option<Plan>> {
        let limits = self.limits();
        if let Some(statement) = local::parse(text)? {
            return Ok(Some(Plan::Local(statement)));
        }
        if let Some(declaration) = local::declaration(text)? {
            let query = self.read(text.get(declaration.query..).unwrap_or_default());
            let query = query.map_err(|error| error.shifted(text, declaration.query))?;
            return Ok(Some(Plan::Declare(declaration, query.into())));
        }
        Ok(match tables::parse(text, self.settings.search_path(), limits)? {
            Some((insert, None)) => Some(Plan::tree(insert, limits)?),
            Some((query, Some(layout))) => Some(Plan::Table(Analyzed::new(query, limits)?, layout.into())),
            None => pg_catalog::read(text, limits)?.map(|query| Plan::Catalog(query.into())),
        })
    }
}

impl Action {
    /// Whether this changes nothing and gives rows that a cursor or an export may hold.
    pub fn only_reads(&self) -> bool {
        match self {
            Self::Tree(statement) => is_query(statement),
            Self::Table(..) | Self::Catalog(_) => true,
            Self::Authority(statement) => {
                !matches!(statement, admin::Statement::Change(_) | admin::Statement::ExplainAccess { .. })
            }
            Self::Empty | Self::Copy(_) | Self::Local(_) | Self::Declare(..) => false,
        }
    }
}

impl Plan {
    fn tree(statement: iotdb::Statement, limits: &Limits) -> Result<Self> {
        Analyzed::new(statement, limits).map(Self::Tree)
    }

    /// How each parameter is used, from `$1` on.
    pub fn parameters(&self) -> Vec<iotdb::ParameterUse> {
        match self {
            Self::Empty | Self::Copy(_) | Self::Local(_) => Vec::new(),
            Self::Authority(count) => vec![iotdb::ParameterUse::Typed(crate::value::DataType::Text); *count],
            Self::Tree(statement) | Self::Table(statement, _) => statement.parameters(),
            Self::Catalog(query) => {
                query.parameters.iter().copied().map(iotdb::ParameterUse::Typed).collect()
            }
            Self::Declare(_, query) => query.parameters(),
        }
    }

    /// The backend's part of this, if it has one.
    pub fn analyzed(&self) -> Option<&Analyzed> {
        match self {
            Self::Tree(statement) | Self::Table(statement, _) => Some(statement),
            Self::Declare(_, query) => query.analyzed(),
            _ => None,
        }
    }

    /// Whether this selects series, by path or as a table.
    pub fn is_select(&self) -> bool {
        self.analyzed().is_some_and(|statement| statement.tag() == "SELECT")
    }

    /// Whether a parameter's value shows in the name of a result column.
    pub fn names_columns_by_parameter(&self) -> bool {
        let Self::Tree(statement) = self else { return false };
        let statement = match &**statement {
            iotdb::Statement::WithCasts { statement, .. } => statement,
            statement => statement,
        };
        let iotdb::Statement::Select(select) = statement else { return false };
        let mut parts = select.items.iter().flat_map(|item| item.expr.walk());
        parts.any(|part| matches!(part, iotdb::Expr::Literal(Literal::Parameter(_))))
    }

    /// `text` is what this plan was read from.
    pub fn bind(&self, text: &str, values: &[Literal], limits: &Limits) -> Result<Action> {
        Ok(match self {
            Self::Empty => Action::Empty,
            Self::Authority(_) => {
                let statement = admin::parse_with(text, limits, values)?;
                Action::Authority(
                    statement
                        .ok_or_else(|| Error::internal("an authority statement read differently twice"))?,
                )
            }
            Self::Copy(statement) => Action::Copy(statement.clone()),
            Self::Local(statement) => Action::Local(statement.clone()),
            Self::Tree(statement) => Action::Tree(statement.bind(values)?),
            Self::Table(statement, layout) => Action::Table(statement.bind(values)?, layout.clone()),
            Self::Catalog(query) => Action::Catalog(query.bind(values)?),
            Self::Declare(declaration, query) => {
                let query = query.bind(text.get(declaration.query..).unwrap_or_default(), values, limits)?;
                Action::Declare(declaration.clone(), query.into())
            }
        })
    }

    /// As [`Plan::bind`] with no values, without copying the tree.
    pub fn into_action(self, text: &str, limits: &Limits) -> Result<Action> {
        match self {
            Self::Tree(statement) if statement.parameters().is_empty() => Ok(Action::Tree(statement)),
            plan => plan.bind(text, &[], limits),
        }
    }
}
