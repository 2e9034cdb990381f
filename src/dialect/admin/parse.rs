//! Parses authority statements. No syntax error quotes the text, since a password may stand
//! anywhere in it.

use super::{AuthorityStatement, Current};
use crate::authority::{Change, Grantee};
use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::TokenKind;
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::Pattern;
use crate::value::{Literal, TimeLiteral};

const TREE_DIALECT: &str = "SET SQL_DIALECT =|TO TREE";

/// The statements that consist of keywords alone.
const FIXED: [(&str, AuthorityStatement); 6] = [
    ("SHOW GATEWAYS", AuthorityStatement::ShowGateways),
    ("SHOW SESSIONS", AuthorityStatement::ShowSessions),
    (
        "SHOW CURRENT_USER",
        AuthorityStatement::ShowCurrent(Current::User),
    ),
    (
        "SHOW CURRENT_TIMESTAMP",
        AuthorityStatement::ShowCurrent(Current::Timestamp),
    ),
    (
        "SHOW CURRENT_SQL_DIALECT",
        AuthorityStatement::ShowCurrent(Current::SqlDialect),
    ),
    (TREE_DIALECT, AuthorityStatement::SetTreeDialect),
];

/// Whether `text` is an authority statement, going by its first words alone.
pub fn is_authority(text: &str) -> bool {
    let cursor = Cursor::new(text);
    [
        "CREATE|DROP|ALTER USER|ROLE",
        "GRANT|REVOKE|LIST",
        "EXPLAIN ACCESS",
        "SHOW GATEWAYS|SESSIONS|CURRENT_USER|CURRENT_TIMESTAMP|CURRENT_SQL_DIALECT",
        TREE_DIALECT,
        "KILL SESSION",
    ]
    .iter()
    .any(|phrase| cursor.sees(phrase))
}

/// Parses one statement; `None` if it is not an authority statement.
pub fn parse(text: &str, limits: &Limits) -> Result<Option<AuthorityStatement>> {
    parse_with(text, limits, &[])
}

/// As [`parse`], with `$n` standing for one name, password, privilege or pattern.
pub fn parse_with(
    text: &str,
    limits: &Limits,
    parameters: &[Literal],
) -> Result<Option<AuthorityStatement>> {
    read(text, limits, Some(parameters))
}

/// Checks the syntax of a statement whose parameters are not bound yet, and counts the parameters.
pub fn parameter_count(text: &str) -> Result<Option<usize>> {
    // The configured limits are applied later, when the statement is run.
    let limits = Limits {
        path_nodes: usize::MAX,
        statement_paths: usize::MAX,
        ..Limits::default()
    };
    if read(text, &limits, None)?.is_none() {
        return Ok(None);
    }
    let mut cursor = Cursor::new(text);
    let mut count = 0;
    loop {
        match cursor.token.kind {
            TokenKind::End => return Ok(Some(count)),
            TokenKind::Parameter => count = count.max(cursor.parameter()?.into()),
            _ => _ = cursor.take(),
        }
    }
}

fn read(
    text: &str,
    limits: &Limits,
    parameters: Option<&[Literal]>,
) -> Result<Option<AuthorityStatement>> {
    if !is_authority(text) {
        return Ok(None);
    }
    AuthorityParser {
        cursor: Cursor::new(text).secret(),
        limits,
        parameters,
        until: None,
    }
    .statement()
    .map(Some)
}

pub(super) struct AuthorityParser<'a> {
    pub cursor: Cursor<'a>,
    pub limits: &'a Limits,
    /// `None` while only the syntax is checked.
    pub parameters: Option<&'a [Literal]>,
    /// The time after `VALID UNTIL`.
    pub until: Option<TimeLiteral>,
}

impl AuthorityParser<'_> {
    fn statement(&mut self) -> Result<AuthorityStatement> {
        if self.cursor.eat_phrase("EXPLAIN ACCESS") {
            let user = self.cursor.eat("FOR").then(|| self.user()).transpose()?;
            if self.cursor.is_finished() {
                return Err(self.cursor.expected("a statement to explain"));
            }
            return Ok(AuthorityStatement::ExplainAccess {
                user,
                inner: self.cursor.token.start,
            });
        }
        let fixed = (FIXED.into_iter()).find(|(phrase, _)| self.cursor.eat_phrase(phrase));
        let statement = if let Some((_, statement)) = fixed {
            statement
        } else if self.cursor.eat_phrase("KILL SESSION") {
            AuthorityStatement::KillSession(self.integer("a session's id", |id| {
                id.and_then(|id| id.try_into().ok()).ok_or_else(|| {
                    Error::invalid("a session's id is a number that SHOW SESSIONS lists")
                })
            })?)
        } else if self.cursor.eat("LIST") {
            self.list()?
        } else {
            AuthorityStatement::Change(self.change()?, self.until.take())
        };
        self.cursor.finish().map(|()| statement)
    }

    fn change(&mut self) -> Result<Change> {
        Ok(if self.cursor.eat_phrase("CREATE USER") {
            self.create_user()?
        } else if self.cursor.eat_phrase("ALTER USER") {
            self.alter_user()?
        } else if self.cursor.eat_phrase("DROP USER") {
            Change::DropUser(self.user()?)
        } else if self.cursor.eat_phrase("CREATE ROLE") {
            Change::CreateRole(self.role()?)
        } else if self.cursor.eat_phrase("DROP ROLE") {
            Change::DropRole(self.role()?)
        } else if self.cursor.eat("GRANT") {
            self.grant(true)?
        } else if self.cursor.eat("REVOKE") {
            self.grant(false)?
        } else {
            return Err(self
                .cursor
                .ahead()
                .expected("USER")
                .with_hint("A role changes by GRANT and REVOKE."));
        })
    }

    fn list(&mut self) -> Result<AuthorityStatement> {
        Ok(if self.cursor.eat("USER") {
            AuthorityStatement::ListUsers {
                of_role: self
                    .cursor
                    .eat_phrase("OF ROLE")
                    .then(|| self.role())
                    .transpose()?,
            }
        } else if self.cursor.eat("ROLE") {
            AuthorityStatement::ListRoles {
                of_user: self
                    .cursor
                    .eat_phrase("OF USER")
                    .then(|| self.user())
                    .transpose()?,
            }
        } else if self.cursor.eat_phrase("PRIVILEGES OF") {
            AuthorityStatement::ListGrants(Some(self.grantee()?))
        } else if self.cursor.eat("PRIVILEGES") {
            if self.cursor.is_finished() {
                return Ok(AuthorityStatement::ListGrants(None));
            }
            AuthorityStatement::ListPrivileges {
                grantee: self.grantee()?,
                on: self.on()?,
            }
        } else if self.cursor.eat("ACCESS") {
            self.cursor.expect("ON")?;
            AuthorityStatement::ListAccess(self.pattern()?)
        } else {
            return Err(self.cursor.expected("USER, ROLE, PRIVILEGES or ACCESS"));
        })
    }

    pub(super) fn grantee(&mut self) -> Result<Grantee> {
        let user = self.cursor.is("USER");
        self.cursor.expect_phrase("USER|ROLE")?;
        if user {
            self.user().map(Grantee::User)
        } else {
            self.role().map(Grantee::Role)
        }
    }

    pub(super) fn on(&mut self) -> Result<Vec<Pattern>> {
        if self.cursor.eat("ON") {
            self.list_of(Self::pattern)
        } else {
            Ok(Vec::new())
        }
    }
}
