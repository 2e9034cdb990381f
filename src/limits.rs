//! The bounds on what one client may ask for: the `[limits]` table of the configuration.

use serde::Deserialize;

use crate::error::{Error, Result, SqlState};

/// Each field is a setting; `config.toml` says what each one costs.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The memory that all users' messages, statements and results may take together.
    pub memory_bytes: usize,
    /// The largest message before login.
    pub login_message_bytes: usize,
    /// From accepting a socket to the end of its login.
    pub login_timeout_ms: u64,
    /// The largest message after login. It is held whole, and its syntax tree takes several times
    /// as much.
    pub statement_bytes: usize,
    /// How deep expressions and subqueries nest. Every level costs stack.
    pub nesting: usize,
    /// Nodes in a path, `root` included.
    pub path_nodes: usize,
    /// Path patterns that one statement may touch: its prefixes times its suffixes.
    pub statement_paths: usize,
    /// Patterns that one holder of the grant option may give one user or role.
    pub delegated_patterns: usize,
    /// Logged-in connections.
    pub connections: usize,
    /// Logged-in connections of one user; 0 is no limit of its own.
    pub connections_per_user: usize,
    /// How many connections root may have even when `connections` has been reached.
    pub root_connections: usize,
    /// Sockets that have not logged in yet. One more displaces the one that has waited longest.
    pub pending_logins: usize,
    /// Named prepared statements on one connection.
    pub prepared_statements: usize,
    /// The text and parameters of one connection's named prepared statements and portals, together.
    pub prepared_bytes: usize,
    /// Open portals and cursors on one connection.
    pub portals: usize,
    /// How long a connection may wait between statements; 0 is for ever.
    pub idle_timeout_ms: u64,
    /// How long a statement may run; 0 is for ever.
    pub statement_timeout_ms: u64,
    /// How long a query of the embedded backend may keep others' old data from being reused.
    pub snapshot_timeout_ms: u64,
    /// How long running statements get to finish after SIGTERM.
    pub shutdown_timeout_ms: u64,
}

impl Limits {
    /// The error for a statement that passes `nesting`.
    pub(crate) fn too_deep(&self) -> Error {
        Error::limit(
            "the statement is nested too deeply",
            "limits.nesting",
            self.nesting,
        )
    }

    /// Fails if a connection that has `count` named statements may not prepare another.
    pub fn room_for_statement(&self, count: usize) -> Result<()> {
        let limit = self.prepared_statements;
        if count < limit {
            Ok(())
        } else {
            Err(Error::limit(
                "too many prepared statements",
                "limits.prepared_statements",
                limit,
            ))
        }
    }

    pub fn room_for_portal(&self, count: usize) -> Result<()> {
        let limit = self.portals;
        if count < limit {
            Ok(())
        } else {
            Err(Error::limit(
                "too many open portals and cursors",
                "limits.portals",
                limit,
            ))
        }
    }

    /// Fails if a connection's statements and portals may not take this much together.
    pub fn room_for_prepared(&self, bytes: usize) -> Result<()> {
        let what = "the prepared statements and portals take too many bytes";
        let limit = self.prepared_bytes;
        if bytes <= limit {
            Ok(())
        } else {
            Err(Error::limit(what, "limits.prepared_bytes", limit))
        }
    }

    /// The error that ends a connection after the idle timeout.
    pub fn idle_error(&self) -> Error {
        let millis = self.idle_timeout_ms;
        let message = format!(
            "terminating connection after {millis} ms idle (setting limits.idle_timeout_ms)"
        );
        Error::new(SqlState::IdleTimeout, message).with_limit("limits.idle_timeout_ms")
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory_bytes: 1 << 30,
            login_message_bytes: 10_000,
            login_timeout_ms: 10_000,
            statement_bytes: 16 << 20,
            nesting: 128,
            path_nodes: 64,
            statement_paths: 100_000,
            delegated_patterns: 10_000,
            connections: 1_000,
            connections_per_user: 0,
            root_connections: 5,
            pending_logins: 1_000,
            prepared_statements: 1_000,
            prepared_bytes: 64 << 20,
            portals: 100,
            idle_timeout_ms: 0,
            statement_timeout_ms: 0,
            snapshot_timeout_ms: 5_000,
            shutdown_timeout_ms: 30_000,
        }
    }
}

/// The error of a statement that has run out of time. `setting` is the timeout that says so.
pub fn statement_timeout(setting: &'static str) -> Error {
    let message = format!("canceling statement due to statement timeout (setting {setting})");
    Error::new(SqlState::Cancelled, message).with_limit(setting)
}
