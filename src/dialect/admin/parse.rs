//! Parses authority statements. No syntax error quotes the text, since a password may stand
//! anywhere in it.

use crate::budget::charge;
use std::borrow::Cow;

use super::AuthorityStatement;
use crate::authority::{
    Change, Grantee, Password, Privilege, PrivilegeSet, Privileges, RoleName, UserName,
};
use crate::dialect::cursor::{Cursor, missing_parameter};
use crate::dialect::lexer::TokenKind;
use crate::dialect::pattern::check_paths;
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Node, Pattern};
use crate::value::Literal;

/// Whether `text` is an authority statement, going by its first words alone.
pub fn is_authority(text: &str) -> bool {
    let cursor = Cursor::new(text);
    [
        "CREATE|DROP|ALTER USER|ROLE",
        "GRANT|REVOKE|LIST",
        "EXPLAIN ACCESS",
        "SHOW GATEWAYS|SESSIONS",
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
    }
    .statement()
    .map(Some)
}

struct AuthorityParser<'a> {
    cursor: Cursor<'a>,
    limits: &'a Limits,
    /// `None` while only the syntax is checked.
    parameters: Option<&'a [Literal]>,
}

impl<'a> AuthorityParser<'a> {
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
        let statement = if self.cursor.eat_phrase("SHOW GATEWAYS") {
            AuthorityStatement::ShowGateways
        } else if self.cursor.eat_phrase("SHOW SESSIONS") {
            AuthorityStatement::ShowSessions
        } else if self.cursor.eat_phrase("KILL SESSION") {
            AuthorityStatement::KillSession(self.session_id()?)
        } else if self.cursor.eat("LIST") {
            self.list()?
        } else {
            AuthorityStatement::Change(self.change()?)
        };
        self.cursor.finish().map(|()| statement)
    }

    fn change(&mut self) -> Result<Change> {
        Ok(if self.cursor.eat_phrase("CREATE USER") {
            let user = self.user()?;
            if self.cursor.token.kind == TokenKind::Word {
                self.password_keywords()?;
            }
            Change::CreateUser(user, self.password()?)
        } else if self.cursor.eat_phrase("ALTER USER") {
            let user = self.user()?;
            if !self.cursor.eat_phrase("SET PASSWORD") {
                self.password_keywords()?;
            }
            Change::SetPassword(user, self.password()?)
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

    /// Parses what follows `GRANT`, or `REVOKE` if `grant` is false.
    fn grant(&mut self, grant: bool) -> Result<Change> {
        let preposition = if grant { "TO" } else { "FROM" };
        // A role may be called `user`, and a user `from`: `REVOKE user FROM x`, `REVOKE USER from
        // PRIVILEGES ALL`.
        let second = self.cursor.ahead();
        let membership = second.is(preposition) && second.ahead().ahead().is_finished();
        if !membership && self.cursor.sees("USER|ROLE") {
            let grantee = self.grantee()?;
            self.cursor.expect("PRIVILEGES")?;
            let privileges = self.privileges()?;
            let on = self.on()?;
            return Ok(if grant { Change::Grant } else { Change::Revoke }(
                grantee, privileges, on,
            ));
        }
        if !second.is(preposition) {
            let hint = "The forms are GRANT role TO user, and GRANT USER|ROLE name PRIVILEGES … [ON pattern]; \
                        REVOKE has FROM for TO.";
            return Err(second.expected(preposition).with_hint(hint));
        }
        if self.cursor.eat("WATERMARK_EMBEDDING") {
            self.cursor.take();
            let users = self.list_of(Self::user)?;
            return Ok(if grant {
                Change::GrantWatermark
            } else {
                Change::RevokeWatermark
            }(users));
        }
        let role = self.role()?;
        self.cursor.take();
        Ok(if grant {
            Change::GrantRole
        } else {
            Change::RevokeRole
        }(role, self.user()?))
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
        } else if self.cursor.eat("PRIVILEGES") {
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

    fn grantee(&mut self) -> Result<Grantee> {
        let user = self.cursor.is("USER");
        self.cursor.expect_phrase("USER|ROLE")?;
        if user {
            self.user().map(Grantee::User)
        } else {
            self.role().map(Grantee::Role)
        }
    }

    fn privileges(&mut self) -> Result<Privileges> {
        let listed = self.list_of(|parser| {
            parser.value(
                &[TokenKind::Word],
                "a privilege",
                "READ_TIMESERIES",
                |text| {
                    if text.eq_ignore_ascii_case("ALL") {
                        Ok(None)
                    } else {
                        text.parse::<Privilege>().map(Some)
                    }
                },
            )
        })?;
        Ok(listed
            .into_iter()
            .collect::<Option<PrivilegeSet>>()
            .map_or(Privileges::All, Privileges::Listed))
    }

    fn on(&mut self) -> Result<Vec<Pattern>> {
        if self.cursor.eat("ON") {
            self.list_of(Self::pattern)
        } else {
            Ok(Vec::new())
        }
    }

    /// Reads a pattern, bare or as a string. Drivers write a parameter into the text as a string.
    fn pattern(&mut self) -> Result<Pattern> {
        let limits = self.limits;
        if self.cursor.is_root() {
            return self.cursor.pattern(limits);
        }
        self.value(&[], "a path that starts with root", "root.**", |text| {
            let mut inner = Cursor::new(text).secret();
            inner
                .pattern(limits)
                .and_then(|pattern| inner.finish().map(|()| pattern))
        })
    }

    fn user(&mut self) -> Result<UserName> {
        self.value(
            &[TokenKind::Word, TokenKind::BackQuoted],
            "a user's name",
            "name",
            UserName::new,
        )
    }

    fn role(&mut self) -> Result<RoleName> {
        self.value(
            &[TokenKind::Word, TokenKind::BackQuoted],
            "a role's name",
            "name",
            RoleName::new,
        )
    }

    fn session_id(&mut self) -> Result<u32> {
        let invalid = || Error::invalid("a session's id is a number that SHOW SESSIONS lists");
        // Unlike a name, it may be bound as a number.
        if self.cursor.token.kind == TokenKind::Parameter {
            let mut after = self.cursor;
            let index = usize::from(after.parameter()?) - 1;
            let value = self.parameters.and_then(|values| values.get(index));
            if let Some(id) = value.and_then(Literal::integer) {
                self.cursor = after;
                return id.try_into().map_err(|_| invalid());
            }
        }
        self.value(&[TokenKind::Word], "a session's id", "0", |text| {
            text.parse().map_err(|_| invalid())
        })
    }

    fn password_keywords(&mut self) -> Result<()> {
        self.cursor.eat("WITH");
        self.cursor.eat("ENCRYPTED");
        self.cursor
            .expect("PASSWORD")
            .map_err(|error| error.with_hint("A password stands in single quotes."))
    }

    fn password(&mut self) -> Result<Password> {
        self.value(&[], "a password in quotes", "password", Password::new)
    }

    /// Reads a string, a parameter or a token of the `bare` kinds, and converts it with `make`.
    /// `stand_in` is used in place of a parameter whose value is not known yet.
    fn value<T>(
        &mut self,
        bare: &[TokenKind],
        what: &str,
        stand_in: &'static str,
        make: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        let start = self.cursor;
        let wrapped = self.cursor.eat("(");
        let token = self.cursor.token;
        let text = if token.kind == TokenKind::Parameter {
            self.parameter(stand_in)
                .map_err(|error| start.locate(error))?
        } else if token.is_string() || !wrapped && bare.contains(&token.kind) {
            self.cursor.content()?
        } else {
            return Err(start.expected(what));
        };
        self.cursor.eat_phrase(":: text|varchar|name");
        if wrapped {
            self.cursor.expect(")")?;
        }
        make(&text).map_err(|error| start.locate(error))
    }

    fn parameter(&mut self, stand_in: &'static str) -> Result<Cow<'a, str>> {
        let number = self.cursor.parameter()?;
        let Some(parameters) = self.parameters else {
            return Ok(stand_in.into());
        };
        match parameters.get(usize::from(number) - 1) {
            // It may be read as a pattern, and be repeated any number of times.
            Some(Literal::Text(text) | Literal::Untyped(text)) => {
                charge(size_of::<Node>() * text.len()).map(|()| text.as_str().into())
            }
            Some(_) => Err(Error::invalid(format!(
                "parameter ${number} must be text, and not null"
            ))),
            None => Err(missing_parameter(number)),
        }
    }

    fn list_of<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.cursor.eat(",") {
            check_paths(items.len() + 1, self.limits)?;
            items.push(item(self)?);
        }
        Ok(items)
    }
}
