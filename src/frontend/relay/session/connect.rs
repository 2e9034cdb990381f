//! A session's link to the backend: making it, losing it, and the end of both.

use super::Session;
use crate::backend::postgres::connect::{PINNED, unreachable};
use crate::dialect::relational::{Flavor, Row, SearchPath};
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::replies::is_about_account;
use crate::protocol::reply;

/// What drivers need to hear at login, for when the backend cannot say. Its own values follow once it can.
const STAND_IN_PARAMETERS: [(&str, &str); 5] = [
    ("server_version", "15.0"),
    ("server_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("TimeZone", "UTC"),
    ("integer_datetimes", "on"),
];

/// What a client had built up on a link that is gone.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Loss {
    /// Using one of them fails by itself.
    Statements,
    /// A statement could silently mean something else without them.
    Settings,
}

impl Session {
    /// Finishes the login, whether or not the backend is up.
    pub(super) async fn greet(&mut self) -> Result<()> {
        let asked = self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        self.settings = self.client.access.gateway().config.allow.startup(asked, self.is_root())?;
        match self.connect().await {
            Err(error) if error.state == SqlState::Unreachable => {
                tracing::warn!(error = error.message, "a client logged in without the backend");
                for (name, value) in STAND_IN_PARAMETERS.into_iter().chain(PINNED) {
                    reply::parameter_status(&mut self.client.wire.output, name, value);
                }
            }
            connected => connected?,
        }
        let is_superuser = if self.is_root() { "on" } else { "off" };
        let out = &mut self.client.wire.output;
        reply::parameter_status(out, "session_authorization", self.client.access.user().as_str());
        reply::parameter_status(out, "is_superuser", is_superuser);
        self.client.greet();
        Ok(())
    }

    /// Connects for a statement, and tells the client what it has lost since its last one.
    pub(super) async fn reconnect(&mut self) -> Result<()> {
        self.connect().await?;
        let lost = |state, what| {
            Error::new(state, format!("the connection to the backend was lost, and with it {what}"))
        };
        match self.loss.take() {
            Some(Loss::Settings) => {
                Err(lost(SqlState::Unreachable, "this session's settings and prepared statements").with_hint(
                    "This statement has not run. There is a new connection: repeat any SET, and go on.",
                ))
            }
            Some(Loss::Statements) => {
                let warning = lost(SqlState::Warning, "this session's prepared statements and cursors");
                reply::warning(&mut self.client.wire.output, &warning);
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Goes on without the backend if no statement or transaction was under way. Else fails with `error`.
    pub(super) fn lose_link(&mut self, error: Error) -> Result<()> {
        if self.in_batch || self.replies.status != b'I' || !self.replies.is_settled() {
            return Err(error.with_hint(
                "An open transaction is rolled back. A statement under way may have taken effect.",
            ));
        }
        tracing::debug!(error = error.message, "an idle connection lost the backend");
        let statements = self.replies.held.lose_backend().then_some(Loss::Statements);
        let settings = std::mem::take(&mut self.replies.news).customized.then_some(Loss::Settings);
        (self.link, self.outlook, self.loss) = (None, None, settings.or(statements));
        Ok(())
    }

    pub(super) async fn end(&mut self, ended: Result<()>) {
        let link = self.link.take();
        match (ended, link) {
            (Ok(()), Some(link)) => link.close().await,
            (Ok(()), None) => {}
            (Err(error), link) => {
                let running = link.map(|link| link.key).filter(|_| !self.replies.awaited.is_empty());
                let cancel = async {
                    if let Some(key) = running {
                        self.relay.target.cancel(key).await;
                    }
                };
                // In the middle of a message, the error would be read as part of it.
                let farewell = async {
                    if !self.replies.is_passing() {
                        self.client.wire.close(&error).await;
                    }
                };
                tokio::join!(cancel, farewell);
            }
        }
        if self.replies.may_define() {
            self.relay.catalogs.invalidate();
        }
    }

    async fn connect(&mut self) -> Result<()> {
        let target = &self.relay.target;
        let known = self.relay.catalogs.at_hand();
        self.configured_at =
            known.map(|known| known.numbered.catalog.configured_at().into()).unwrap_or_default();
        let mut link = target.connect(&self.settings).await?;
        if target.flavor == Flavor::Postgres {
            let asked = tokio::time::timeout(target.patience, link.rows("SHOW search_path")).await;
            self.initial_path = search_path(&asked.map_err(unreachable)??)?;
        }
        for (name, value) in std::mem::take(&mut link.parameters) {
            if !is_about_account(&name) {
                reply::parameter_status(&mut self.client.wire.output, &name, &value);
            }
        }
        self.link = Some(link);
        Ok(())
    }
}

/// The one value that a `SHOW` returned.
pub(super) fn shown(rows: &[Row]) -> Result<&str> {
    let value = rows.first().and_then(|row| row.first()?.as_deref());
    value.ok_or_else(|| Error::internal("the backend did not show a setting"))
}

pub(super) fn search_path(rows: &[Row]) -> Result<SearchPath> {
    SearchPath::parse(shown(rows)?)
}
