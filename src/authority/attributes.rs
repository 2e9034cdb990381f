//! What `ALTER USER` sets beside the password.

use std::fmt;
use std::sync::Arc;

use super::End;
use crate::error::{Error, Result};

/// The longest name that PostgreSQL keeps.
const ROLE_NAME_BYTES: usize = 63;

/// The attributes of a user's account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub login: bool,
    /// Unlike a grant, an account stays after its end.
    pub end: End,
    /// For each gateway.
    pub connection_limit: Option<u32>,
    pub backend_role: Option<BackendRole>,
}

/// A new value for one attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attribute {
    Login(bool),
    End(End),
    ConnectionLimit(Option<u32>),
    BackendRole(Option<BackendRole>),
}

/// The name of the PostgreSQL role that a user's statements run under.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BackendRole(Arc<str>);

impl Attributes {
    pub fn set(&mut self, attribute: Attribute) {
        match attribute {
            Attribute::Login(login) => self.login = login,
            Attribute::End(end) => self.end = end,
            Attribute::ConnectionLimit(limit) => self.connection_limit = limit,
            Attribute::BackendRole(role) => self.backend_role = role,
        }
    }

    /// What has to be set to get these from `old`.
    pub fn changes_from(&self, old: &Self) -> Vec<Attribute> {
        let pairs = self.each().into_iter().zip(old.each());
        let changed = pairs.filter(|(new, old)| new != old);
        changed.map(|(new, _)| new).collect()
    }

    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    fn each(&self) -> [Attribute; 4] {
        [
            Attribute::Login(self.login),
            Attribute::End(self.end),
            Attribute::ConnectionLimit(self.connection_limit),
            Attribute::BackendRole(self.backend_role.clone()),
        ]
    }
}

impl Default for Attributes {
    fn default() -> Self {
        Self {
            login: true,
            end: End::NEVER,
            connection_limit: None,
            backend_role: None,
        }
    }
}

impl BackendRole {
    pub fn new(name: &str) -> Result<Self> {
        // PostgreSQL takes `none` to mean the service account.
        if name == "none" {
            return Err(Error::invalid("no role of PostgreSQL can be called none")
                .with_hint("BACKEND ROLE DEFAULT removes the backend role."));
        }
        if !(1..=ROLE_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::invalid(format!(
                "a backend role's name has 1 to {ROLE_NAME_BYTES} bytes, and no control characters"
            )));
        }
        Ok(Self(name.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// As in `ALTER USER`.
impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Login(true) => f.write_str("LOGIN"),
            Self::Login(false) => f.write_str("NOLOGIN"),
            Self::End(end) => write!(f, "VALID UNTIL '{end}'"),
            Self::ConnectionLimit(Some(limit)) => write!(f, "CONNECTION LIMIT {limit}"),
            Self::ConnectionLimit(None) => f.write_str("CONNECTION LIMIT -1"),
            Self::BackendRole(Some(role)) => {
                write!(f, "BACKEND ROLE '{}'", role.0.replace('\'', "''"))
            }
            Self::BackendRole(None) => f.write_str("BACKEND ROLE DEFAULT"),
        }
    }
}
