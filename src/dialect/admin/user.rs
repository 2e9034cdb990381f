//! Parses `CREATE USER` and `ALTER USER`.

use std::mem::discriminant;

use super::parse::AuthorityParser;
use crate::authority::{Attribute, BackendRole, Change, Password};
use crate::dialect::lexer::TokenKind;
use crate::error::{Error, Result};

impl AuthorityParser<'_> {
    /// Parses what follows `CREATE USER`.
    pub(super) fn create_user(&mut self) -> Result<Change> {
        let user = self.user()?;
        let bare = self.cursor.token.kind != TokenKind::Word;
        let password = bare.then(|| self.password()).transpose()?;
        match self.options(password)? {
            (Some(password), attributes) => Ok(Change::CreateUser(user, password, attributes)),
            (None, _) => Err(self.expected_password()),
        }
    }

    /// Parses what follows `ALTER USER`.
    pub(super) fn alter_user(&mut self) -> Result<Change> {
        let user = self.user()?;
        let is_set = self.cursor.eat_phrase("SET PASSWORD");
        let password = is_set.then(|| self.password()).transpose()?;
        match self.options(password)? {
            (None, attributes) if attributes.is_empty() => Err(self.expected_password().with_hint(
                "ALTER USER takes PASSWORD 'password', LOGIN, NOLOGIN, VALID UNTIL 'time', \
                 CONNECTION LIMIT n and BACKEND ROLE 'name'.",
            )),
            (password, attributes) => Ok(Change::AlterUser(user, password, attributes)),
        }
    }

    /// Parses a password, unless there is one already, and attributes, in any order.
    fn options(
        &mut self,
        mut password: Option<Password>,
    ) -> Result<(Option<Password>, Vec<Attribute>)> {
        let mut attributes: Vec<Attribute> = Vec::new();
        self.cursor.eat("WITH");
        loop {
            let start = self.cursor;
            let is_repeated = if self.cursor.sees("PASSWORD|ENCRYPTED") {
                self.cursor.eat("ENCRYPTED");
                self.cursor.expect("PASSWORD")?;
                password.replace(self.password()?).is_some()
            } else if let Some(new) = self.attribute()? {
                let is_repeated =
                    (attributes.iter()).any(|old| discriminant(old) == discriminant(&new));
                attributes.push(new);
                is_repeated
            } else {
                return Ok((password, attributes));
            };
            if is_repeated {
                return Err(start.syntax("conflicting or redundant options"));
            }
        }
    }

    fn attribute(&mut self) -> Result<Option<Attribute>> {
        Ok(Some(if self.cursor.eat("LOGIN") {
            Attribute::Login(true)
        } else if self.cursor.eat("NOLOGIN") {
            Attribute::Login(false)
        } else if let Some(end) = self.valid_until()? {
            Attribute::End(end)
        } else if self.cursor.eat_phrase("CONNECTION LIMIT") {
            Attribute::ConnectionLimit(self.integer("a number of connections", |limit| {
                let invalid = "a connection limit is a number from 0 up, or -1 for none";
                match limit {
                    Some(-1) => Ok(None),
                    _ => (limit.and_then(|limit| i32::try_from(limit).ok()?.try_into().ok()))
                        .map(Some)
                        .ok_or_else(|| Error::invalid(invalid)),
                }
            })?)
        } else if self.cursor.eat_phrase("BACKEND ROLE DEFAULT") {
            Attribute::BackendRole(None)
        } else if self.cursor.eat_phrase("BACKEND ROLE") {
            let role = self.value(
                &[],
                "a role's name in quotes, or DEFAULT",
                "name",
                BackendRole::new,
            )?;
            Attribute::BackendRole(Some(role))
        } else {
            return Ok(None);
        }))
    }

    fn password(&mut self) -> Result<Password> {
        self.value(&[], "a password in quotes", "password", Password::new)
    }

    fn expected_password(&self) -> Error {
        (self.cursor.expected("PASSWORD")).with_hint("A password stands in single quotes.")
    }
}
