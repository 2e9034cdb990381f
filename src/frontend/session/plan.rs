//! Decides whose business a statement is, and binds its parameters.

use super::{Session, local};
use crate::authority::{Needs, Request};
use crate::dialect::{admin, copy, tree};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::value::Literal;

/// A statement that has been read, and may still have parameters.
pub enum Plan {
    Empty,
    /// An authority statement with this many parameters. It is parsed again when they are known.
    Authority(usize),
    Copy(Box<copy::Statement>),
    Local(local::Statement),
    /// No parameter can change the needs.
    Tree(tree::Statement, Needs),
}

/// A statement that is ready to be checked and run.
pub enum Action {
    Empty,
    Authority(admin::Statement),
    Copy(Box<copy::Statement>),
    Local(local::Statement),
    Tree(Request<tree::Statement>),
}

impl Session {
    /// Reads one statement. Root's text that does not parse goes to a remote backend as it is.
    pub(super) fn plan(&self, text: &str) -> Result<Plan> {
        let access = &self.client.access;
        let forwarded = access.principal().is_root()
            && access.gateway().config.backend.scheme() != "embedded"
            && !copy::is_copy(text);
        match Plan::read(text, self.limits()) {
            Err(error) if forwarded && error.state == SqlState::Syntax && !admin::is_authority(text) => {
                Plan::tree(tree::Statement::Unparsed(text.into()), self.limits())
            }
            plan => plan,
        }
    }
}

impl Plan {
    pub fn read(text: &str, limits: &Limits) -> Result<Self> {
        if let Some(parameters) = admin::parameter_count(text)? {
            return Ok(Self::Authority(parameters));
        }
        if copy::is_copy(text) {
            return copy::parse(text, limits).map(|statement| Self::Copy(statement.into()));
        }
        // IoTDB's reading comes first: `SET TTL` and `SHOW DEVICES` are not settings.
        match tree::parse(text, limits) {
            Ok(statement) => Self::tree(statement, limits),
            Err(error) if error.state == SqlState::NotSupported => Err(error),
            Err(error) => local::parse(text)?.map(Self::Local).ok_or(error),
        }
    }

    fn tree(statement: tree::Statement, limits: &Limits) -> Result<Self> {
        statement.needs(limits).map(|needs| Self::Tree(statement, needs))
    }

    /// How each parameter is used, from `$1` on.
    pub fn parameters(&self) -> Vec<tree::ParameterUse> {
        match self {
            Self::Empty | Self::Copy(_) | Self::Local(_) => Vec::new(),
            Self::Authority(count) => vec![tree::ParameterUse::Typed(crate::value::DataType::Text); *count],
            Self::Tree(statement, _) => statement.parameters(),
        }
    }

    /// Whether a parameter's value shows in the name of a result column.
    pub fn names_columns_by_parameter(&self) -> bool {
        let Self::Tree(statement, _) = self else { return false };
        let statement = match statement {
            tree::Statement::WithCasts { statement, .. } => statement,
            statement => statement,
        };
        let tree::Statement::Select(select) = statement else { return false };
        let mut parts = select.items.iter().flat_map(|item| item.expr.walk());
        parts.any(|part| matches!(part, tree::Expr::Literal(Literal::Parameter(_))))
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
            Self::Tree(statement, needs) => {
                Action::Tree(Request::new(statement.bind(values)?, needs.clone()))
            }
        })
    }

    /// As [`Plan::bind`] with no values, without copying the tree.
    pub fn into_action(self, text: &str, limits: &Limits) -> Result<Action> {
        match self {
            Self::Tree(statement, needs) if statement.parameters().is_empty() => {
                Ok(Action::Tree(Request::new(statement, needs)))
            }
            plan => plan.bind(text, &[], limits),
        }
    }
}
