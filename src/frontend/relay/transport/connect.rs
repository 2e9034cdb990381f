//! A session's connection to the server: making it, losing it, and the end of the session.

use std::sync::Arc;

use tokio::time::timeout;

use super::Transport;
use crate::authority::{BackendRole, Need};
use crate::backend::postgres::{LEXICAL_SETTINGS, ServerConnection, unreachable};
use crate::dialect::relational::{Flavor, SearchPath, TextRow, changes_role};
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::protocol_state::is_about_account;
use crate::protocol::{TransactionStatus, reply};

/// What drivers need to hear at login, for when the server cannot say. Its own values follow once
/// it can.
const FALLBACK_PARAMETERS: [(&str, &str); 5] = [
    ("server_version", "15.0"),
    ("server_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("TimeZone", "UTC"),
    ("integer_datetimes", "on"),
];

#[expect(
    clippy::large_enum_variant,
    reason = "a session is nearly always connected"
)]
pub(super) enum ServerState {
    /// With what counts it among the relay's connections.
    Connected(
        ServerConnection,
        #[expect(dead_code, reason = "only its drop matters")] Arc<()>,
    ),
    /// With what went with the last connection, which the client has yet to be told.
    Disconnected(Option<Loss>),
}

/// What a client had built up on a connection that is gone.
#[derive(Clone, Copy)]
pub(super) enum Loss {
    /// Prepared statements or cursors. Using one of them fails by itself.
    Statements,
    /// Settings, without which a statement could silently mean something else.
    Settings,
}

/// What was true of the server when the session logged in to it.
#[derive(Default)]
pub struct LoginState {
    pub search_path: SearchPath,
    pub is_superuser: bool,
    /// When the server had last loaded its configuration, as far as was known before the search
    /// path was read.
    pub configured_at: String,
}

impl ServerState {
    #[inline]
    pub fn connection(&self) -> Option<&ServerConnection> {
        match self {
            Self::Connected(connection, _) => Some(connection),
            Self::Disconnected(_) => None,
        }
    }

    #[inline]
    pub fn connection_mut(&mut self) -> Option<&mut ServerConnection> {
        match self {
            Self::Connected(connection, _) => Some(connection),
            Self::Disconnected(_) => None,
        }
    }
}

impl Transport {
    #[inline]
    pub fn is_connected(&self) -> bool {
        self.server.connection().is_some()
    }

    pub fn login_state(&self) -> &LoginState {
        &self.login
    }

    /// Finishes the client's login, whether or not the server is up.
    pub async fn greet(&mut self) -> Result<()> {
        let asked = self
            .startup_settings
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()));
        self.startup_settings = self
            .access()
            .gateway()
            .config
            .allow
            .startup(asked, self.is_root())?;
        if let Some(role) = self.backend_role() {
            if (self.startup_settings.iter()).any(|(name, _)| changes_role(name)) {
                let user = self.access().principal();
                user.check(&Need::NoBackendRole.into())?;
            }
            // As a start-up parameter, it is also what RESET and DISCARD go back to.
            (self.startup_settings).push(("role".into(), role.as_str().into()));
        }
        match self.connect().await {
            Err(error) if error.state == SqlState::Unreachable => {
                tracing::warn!(
                    error = error.message,
                    "a client logged in without the backend"
                );
                for (name, value) in FALLBACK_PARAMETERS.into_iter().chain(LEXICAL_SETTINGS) {
                    reply::parameter_status(self.client_output(), name, value);
                }
            }
            connected => connected?,
        }
        // Tools such as pg_dump go by this, and root can do no more than the service account.
        let is_superuser = if self.is_root() && self.login.is_superuser {
            "on"
        } else {
            "off"
        };
        let out = &mut self.client.wire.output;
        reply::parameter_status(
            out,
            "session_authorization",
            self.client.access.user().as_str(),
        );
        reply::parameter_status(out, "is_superuser", is_superuser);
        self.client.greet();
        Ok(())
    }

    /// Connects for a statement, and tells the client what it has lost since its last one.
    pub async fn reconnect(&mut self) -> Result<()> {
        let ServerState::Disconnected(loss) = self.server else {
            return Ok(());
        };
        self.connect().await?;
        let lost = |state, what| {
            Error::new(
                state,
                format!("the connection to the backend was lost, and with it {what}"),
            )
        };
        match loss {
            Some(Loss::Settings) => Err(lost(
                SqlState::Unreachable,
                "this session's settings, locks, temporary tables and prepared statements",
            )
            .with_hint(
                "This statement has not run. There is a new connection: repeat any SET, and go on.",
            )),
            Some(Loss::Statements) => {
                let warning = lost(
                    SqlState::Warning,
                    "this session's prepared statements and cursors",
                );
                reply::warning(self.client_output(), &warning);
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Closes both sockets. With an error, the client is told it and a running statement is
    /// cancelled.
    pub async fn close(&mut self, outcome: Result<()>) {
        let connection = match std::mem::replace(&mut self.server, ServerState::Disconnected(None))
        {
            ServerState::Connected(connection, _) => Some(connection),
            ServerState::Disconnected(_) => None,
        };
        match (outcome, connection) {
            (Ok(()), Some(connection)) => connection.close().await,
            (Ok(()), None) => {}
            (Err(error), connection) => {
                let running = connection
                    .map(|connection| connection.key)
                    .filter(|_| self.protocol.pending_count() > 0);
                let backend = &self.relay.backend;
                let cancel = async {
                    if let Some(key) = running {
                        backend.cancel(key).await;
                    }
                };
                let report = async {
                    // In the middle of a message, the error would be read as part of it.
                    if !self.protocol.is_mid_message() {
                        self.client.close(&error).await;
                    }
                };
                tokio::join!(cancel, report);
            }
        }
        if self.protocol.may_have_run_ddl() {
            self.relay.catalogs.invalidate();
        }
    }

    /// Goes on without the server if no statement or transaction was under way. Otherwise fails
    /// with `error`.
    pub(super) fn lose_server(&mut self, error: Error) -> Result<()> {
        if self.batch.is_open
            || self.status() != TransactionStatus::Idle
            || !self.protocol.is_drained()
        {
            return Err(error.with_hint(
                "An open transaction is rolled back. A statement under way may have taken effect.",
            ));
        }
        tracing::debug!(error = error.message, "an idle connection lost the backend");
        let statements = self
            .protocol
            .prepared
            .forget_servers()
            .then_some(Loss::Statements);
        let settings = std::mem::take(&mut self.protocol.events)
            .settings_changed
            .then_some(Loss::Settings);
        self.server = ServerState::Disconnected(settings.or(statements));
        Ok(())
    }

    /// It stays the same for as long as the session lasts.
    fn backend_role(&self) -> Option<BackendRole> {
        let user = self.access().principal().user();
        user.attributes.backend_role.clone()
    }

    async fn connect(&mut self) -> Result<()> {
        let backend = &self.relay.backend;
        let known = self.relay.catalogs.cached();
        self.login.configured_at = known
            .map(|known| known.version.catalog.configured_at().into())
            .unwrap_or_default();
        let role = self.backend_role();
        let connecting = backend.connect(&self.startup_settings).await;
        let mut connection = connecting.map_err(|error| match &role {
            Some(role) => error.with_detail(format!(
                "The user's backend role is {}. It must exist, and the service account must be a \
                 member of it.",
                role.as_str()
            )),
            None => error,
        })?;
        if backend.flavor == Flavor::Postgres {
            let path = timeout(backend.timeout, prepare(&mut connection, role.as_ref())).await;
            self.login.search_path = path.map_err(unreachable)??.under(role);
        }
        for (name, value) in std::mem::take(&mut connection.parameters) {
            self.protocol.note_parameter(&name, &value);
            if name == "is_superuser" {
                self.login.is_superuser = value == "on";
            }
            if !is_about_account(&name) {
                reply::parameter_status(self.client_output(), &name, &value);
            }
        }
        self.server = ServerState::Connected(connection, self.relay.connections.clone());
        Ok(())
    }
}

/// Gives the search path of a new connection to PostgreSQL, after making sure that it has `role`
/// for good.
async fn prepare(
    connection: &mut ServerConnection,
    role: Option<&BackendRole>,
) -> Result<SearchPath> {
    if let Some(role) = role {
        // This is the part of DISCARD ALL that leaves the role on an older server.
        let rows = (connection.rows("RESET SESSION AUTHORIZATION; SELECT CURRENT_USER")).await?;
        if shown_value(&rows)? != role.as_str() {
            return Err(Error::new(
                SqlState::LoginRefused,
                "the backend does not keep a session in its backend role",
            )
            .with_hint("Update PostgreSQL to 13.18, 14.15, 15.10, 16.6, 17.2 or later."));
        }
    }
    SearchPath::parse(shown_value(&connection.rows("SHOW search_path").await?)?)
}

/// The one value that a `SHOW` returned.
pub fn shown_value(rows: &[TextRow]) -> Result<&str> {
    let value = rows.first().and_then(|row| row.first()?.as_deref());
    value.ok_or_else(|| Error::internal("the backend did not show a setting"))
}
