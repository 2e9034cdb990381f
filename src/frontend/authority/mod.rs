//! Parses, binds, describes and executes the authority statements, the same way in both kinds of
//! session.

mod grants;
mod listing;
mod sessions;

use std::sync::Arc;

use jiff::tz::TimeZone;

use crate::authority::{Change, Grantee, HasNeeds, Needs, UserName};
use crate::backend::{Outcome, StoredRows};
use crate::budget;
use crate::dialect::admin;
use crate::dialect::admin::AuthorityStatement;
use crate::error::{Error, Result};
use crate::gateway::Access;
use crate::limits::Limits;
use crate::store::Member;
use crate::value::{Header, Literal, TimeBase};

/// A statement whose syntax is right, and that may still have parameters. It is parsed again once
/// they are known.
#[derive(Clone)]
pub struct PreparedAuthority {
    text: Arc<str>,
    parameter_count: usize,
}

/// A statement that is ready to be checked and run.
#[derive(Clone)]
pub struct BoundAuthority {
    text: Arc<str>,
    statement: AuthorityStatement,
}

/// A statement that changes nothing, with its user: what it needs depends on who asks.
struct Question<'a> {
    statement: &'a AuthorityStatement,
    user: UserName,
}

impl PreparedAuthority {
    /// `text` is one statement, for which [`admin::is_authority`] holds.
    pub fn parse(text: &str) -> Result<Self> {
        let parameter_count = admin::parameter_count(text)?.ok_or_else(not_authority)?;
        Ok(Self {
            text: text.into(),
            parameter_count,
        })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Each parameter is text.
    pub fn parameter_count(&self) -> usize {
        self.parameter_count
    }

    /// The columns of the result, if there is one.
    pub fn header(&self, limits: &Limits) -> Option<Header> {
        // They do not depend on the values. In a statement with a result, `root` serves as any name
        // and any pattern.
        let examples = vec![Literal::Text("root".into()); self.parameter_count];
        self.bind(&examples, limits).ok()?.header()
    }

    pub fn bind(&self, values: &[Literal], limits: &Limits) -> Result<BoundAuthority> {
        let statement = admin::parse_with(&self.text, limits, values)?.ok_or_else(not_authority)?;
        Ok(BoundAuthority {
            text: self.text.clone(),
            statement,
        })
    }
}

impl BoundAuthority {
    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    /// The columns of the result, if there is one.
    pub fn header(&self) -> Option<Header> {
        listing::header(&self.statement)
    }

    /// The command tag. For a statement with a result, the number of rows follows it.
    pub fn tag(&self) -> &'static str {
        match &self.statement {
            AuthorityStatement::Change(change, _) => change.tag(),
            AuthorityStatement::KillSession(_) => "KILL SESSION",
            AuthorityStatement::SetTreeDialect => "SET",
            _ => "SELECT",
        }
    }

    pub fn needs(&self, user: &UserName) -> Needs {
        self.statement.needs(user)
    }

    /// The change that it makes to the policy, if any.
    pub fn change(&self) -> Option<&Change> {
        match &self.statement {
            AuthorityStatement::Change(change, _) => Some(change),
            _ => None,
        }
    }

    /// Whether it has a time without an offset.
    pub fn has_local_time(&self) -> bool {
        matches!(&self.statement, AuthorityStatement::Change(_, Some(time)) if matches!(time.base, TimeBase::Local(_)))
    }

    /// Whether it is a `LIST` or `SHOW`, whose rows a cursor or an export may hold.
    pub fn is_listing(&self) -> bool {
        !matches!(
            self.statement,
            AuthorityStatement::Change(..)
                | AuthorityStatement::SetTreeDialect
                | AuthorityStatement::KillSession(_)
                | AuthorityStatement::ExplainAccess { .. }
        )
    }

    /// The statement that an `EXPLAIN ACCESS` asks about, and its offset in the text, if it is in
    /// the backend's own SQL. The caller works out its needs and passes them to
    /// [`BoundAuthority::execute`].
    pub fn explained(&self) -> Option<(&str, usize)> {
        let AuthorityStatement::ExplainAccess { inner, .. } = self.statement else {
            return None;
        };
        self.text
            .get(inner..)
            .filter(|text| !admin::is_authority(text))
            .map(|text| (text, inner))
    }

    /// Checks the statement and runs it, and gives its outcome and the notices for the client.
    /// `zone` is the connection's, if it is known.
    pub async fn execute(
        &self,
        access: &mut Access,
        explained: Option<Needs>,
        zone: Option<&TimeZone>,
    ) -> Result<(Outcome, Vec<Error>)> {
        let notices = match self.statement.clone().in_zone(zone)? {
            AuthorityStatement::Change(change, _) => access.change(change).await?,
            AuthorityStatement::KillSession(id) => {
                sessions::kill(access, id, &self.text).await?;
                Vec::new()
            }
            AuthorityStatement::SetTreeDialect if access.gateway().config.flavor().is_some() => {
                return Err(Error::unsupported("this backend has only its own SQL"));
            }
            AuthorityStatement::SetTreeDialect => access.allow(&self.text).map(|()| Vec::new())?,
            _ => return self.answer(access, explained, zone).await,
        };
        Ok((Outcome::Done, notices))
    }

    /// Runs a statement that has a result.
    async fn answer(
        &self,
        access: &mut Access,
        explained: Option<Needs>,
        zone: Option<&TimeZone>,
    ) -> Result<(Outcome, Vec<Error>)> {
        let gateway = access.gateway().clone();
        // A shared store tells of users and roles that were created elsewhere only when it is
        // asked.
        let is_local = matches!(
            self.statement,
            AuthorityStatement::ShowSessions | AuthorityStatement::ShowCurrent(_)
        );
        if !is_local {
            gateway.live.ready().await?;
        }
        let subject = match &self.statement {
            AuthorityStatement::ExplainAccess {
                user: Some(user), ..
            } => user.clone(),
            _ => access.user().clone(),
        };
        let explained = match (explained, &self.statement) {
            (None, AuthorityStatement::ExplainAccess { inner, .. }) => {
                admin::parse(self.text.get(*inner..).unwrap_or_default(), access.limits())
                    .map_err(|error| error.shifted(&self.text, *inner))?
                    .ok_or_else(not_authority)?
                    .in_zone(zone)?
                    .needs(&subject)
            }
            (explained, _) => explained.unwrap_or_default(),
        };
        let question = Question {
            statement: &self.statement,
            user: access.user().clone(),
        };
        let permit = access.authorize(question.into(), &self.text).await?;
        let statement = permit.statement().statement;
        let members = match statement {
            AuthorityStatement::ShowGateways => gateway.store.gateways().await?,
            _ => None,
        };
        // The policy may be large, and so may the list of needs.
        budget::offload().await;
        let mut notices = Vec::new();
        let (rows, _memory) = budget::measure(|| match statement {
            AuthorityStatement::ExplainAccess { .. } => {
                let subject = (gateway.live).read(|policy| policy.principal(subject.as_str()))?;
                listing::explain(&subject, &explained, &mut notices)
            }
            AuthorityStatement::ShowGateways => {
                let members = members.unwrap_or_else(|| vec![Member::new(&gateway.config)]);
                Ok(members.iter().map(listing::member_row).collect())
            }
            AuthorityStatement::ShowSessions => Ok(sessions::rows(access)),
            AuthorityStatement::ShowCurrent(what) => Ok(listing::current(*what, access)),
            AuthorityStatement::ListGrants(grantee) => {
                let grantee = grantee.clone().unwrap_or(Grantee::User(subject));
                gateway.live.read(|policy| grants::rows(policy, &grantee))
            }
            _ => gateway.live.read(|policy| listing::list(policy, statement)),
        })?;
        let rows = StoredRows::new(self.header().unwrap_or_default(), rows)?;
        Ok((rows.into(), notices))
    }
}

impl HasNeeds for Question<'_> {
    fn needs(&self) -> Needs {
        self.statement.needs(&self.user)
    }
}

fn not_authority() -> Error {
    Error::internal("a statement of another kind was taken for an authority statement")
}
