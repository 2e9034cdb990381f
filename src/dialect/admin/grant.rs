//! Parses `GRANT` and `REVOKE`, in the forms of IoTDB 1.2 and in the newer ones.

use super::parse::AuthorityParser;
use super::postgres_grant;
use super::values::after_value;
use crate::authority::{Change, End, GrantForm, GrantScope, Privileges, Terms};
use crate::dialect::lexer::TokenKind;
use crate::error::Result;

const FORMS: &str = "The forms are GRANT privilege, … ON pattern, … TO USER|ROLE name; \
    GRANT USER|ROLE name PRIVILEGES privilege, … [ON pattern, …]; and GRANT [ROLE] role TO user. \
    REVOKE has FROM for TO.";

impl AuthorityParser<'_> {
    /// Parses what follows `GRANT`, or `REVOKE` if `is_grant` is false.
    pub(super) fn grant(&mut self, is_grant: bool) -> Result<Change> {
        let preposition = if is_grant { "TO" } else { "FROM" };
        let second = after_value(self.cursor);
        // A role may be called `user`, and a user `from`: `REVOKE user FROM x`, `REVOKE USER from
        // PRIVILEGES ALL`.
        let rest = after_value(second.ahead());
        let is_membership =
            second.is(preposition) && (rest.is_finished() || rest.sees("VALID UNTIL"));
        if !is_membership && self.cursor.sees("USER|ROLE") {
            if self.cursor.is("ROLE") && after_value(second).is(preposition) {
                self.cursor.take();
                return self.membership(GrantForm::Newer, is_grant);
            }
            let grantee = self.grantee()?;
            self.cursor.expect("PRIVILEGES")?;
            let scope = GrantScope {
                form: GrantForm::Classic,
                grantee,
                privileges: self.privileges()?,
                patterns: self.on()?,
            };
            return self.finish_grant(scope, is_grant);
        }
        if second.is(preposition) && self.cursor.eat("WATERMARK_EMBEDDING") {
            self.cursor.take();
            let users = self.list_of(Self::user)?;
            return Ok(match is_grant {
                true => Change::GrantWatermark(users),
                false => Change::RevokeWatermark(users),
            });
        }
        if second.is(preposition) && (is_membership || !second.ahead().sees("USER|ROLE")) {
            return self.membership(GrantForm::Classic, is_grant);
        }
        if let Some(error) = postgres_grant::refusal(self.cursor, is_grant, self.limits) {
            return Err(error);
        }
        if !second.sees(",|ON") {
            let wanted = if second.is(preposition) {
                "ON"
            } else {
                "ON or TO"
            };
            return Err(second
                .expected(&wanted.replace("TO", preposition))
                .with_hint(FORMS));
        }
        let privileges = self.privileges()?;
        (self.cursor.expect("ON")).map_err(|error| error.with_hint(FORMS))?;
        let patterns = self.list_of(Self::pattern)?;
        self.cursor.expect(preposition)?;
        let scope = GrantScope {
            form: GrantForm::Newer,
            grantee: self.grantee()?,
            privileges,
            patterns,
        };
        self.finish_grant(scope, is_grant)
    }

    /// Parses `role TO user` or `role FROM user`.
    fn membership(&mut self, form: GrantForm, is_grant: bool) -> Result<Change> {
        let role = self.role()?;
        self.cursor.take();
        let user = self.user()?;
        Ok(match is_grant {
            true => Change::GrantRole(form, role, user, self.valid_until()?.unwrap_or(End::NEVER)),
            false => Change::RevokeRole(form, role, user),
        })
    }

    /// Parses the terms of a grant, in either order.
    fn finish_grant(&mut self, scope: GrantScope, is_grant: bool) -> Result<Change> {
        if !is_grant {
            return Ok(Change::Revoke(scope));
        }
        let end = self.valid_until()?;
        let grant_option = self.cursor.eat("WITH");
        if grant_option {
            self.cursor.expect_phrase("GRANT OPTION")?;
        }
        let end = match end {
            Some(end) => end,
            None => self.valid_until()?.unwrap_or(End::NEVER),
        };
        Ok(Change::Grant(scope, Terms { grant_option, end }))
    }

    fn privileges(&mut self) -> Result<Privileges> {
        let mut privileges = Privileges::default();
        self.list_of(|parser| {
            let add = |name: &str| privileges.add(name);
            parser.value(&[TokenKind::Word], "a privilege", "READ_TIMESERIES", add)
        })?;
        Ok(privileges)
    }
}
