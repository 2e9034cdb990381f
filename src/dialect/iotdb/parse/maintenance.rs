//! The statements that only root may run. They are recognised so that other users can be told that,
//! rather than get a syntax error.

use super::Parser;
use crate::dialect::iotdb::{Maintenance, Statement};
use crate::dialect::lexer::TokenKind;
use crate::error::Result;

/// The first words of each statement. None of them begins a statement that another user could be
/// allowed to run.
#[rustfmt::skip]
const KINDS: &[&str] = &[
    // Files and storage
    "LOAD", "REMOVE", "UNLOAD", "SETTLE", "FLUSH", "MERGE", "FULL MERGE", "CLEAR", "DELETE PARTITION",
    "DROP PARTITION", "START REPAIR", "STOP REPAIR", "REPAIR", "SHOW REPAIR", "SHOW FLUSH INFO", "SHOW LOCK INFO",
    "SHOW DISK_USAGE",
    // The server and its sessions
    "SET SYSTEM", "SET CONFIGURATION", "KILL QUERY", "KILL ALL QUERIES", "SHOW QUERIES", "SHOW QUERY",
    "SHOW VARIABLES",
    "SET SPACE QUOTA", "SHOW SPACE QUOTA", "SET THROTTLE QUOTA", "SHOW THROTTLE QUOTA", "START TRIGGER",
    "STOP TRIGGER", "CREATE SERVICE", "START SERVICE", "STOP SERVICE", "DROP SERVICE", "SHOW SERVICES",
    // The cluster
    "SHOW CLUSTER", "SHOW CLUSTERID", "SHOW DATANODES", "SHOW CONFIGNODES", "SHOW AINODES", "SHOW AVAILABLE URLS",
    "SHOW REGIONS", "SHOW DATA", "SHOW SCHEMA REGIONS", "SHOW SCHEMA REGIONID", "SHOW SCHEMA SERIESSLOTID",
    "SHOW TIMESLOTID", "SHOW TIMEPARTITION", "COUNT TIMESLOTID", "COUNT TIMEPARTITION", "MIGRATE REGION",
    "RECONSTRUCT REGION", "EXTEND REGION", "VERIFY CONNECTION",
    // Views
    "CREATE VIEW", "ALTER VIEW", "DELETE VIEW", "DROP VIEW", "SHOW VIEW", "CREATE TABLE VIEW", "CREATE OR REPLACE",
    // Pipes and subscriptions
    "CREATE PIPE", "ALTER PIPE", "DROP PIPE", "START PIPE", "STOP PIPE", "SHOW PIPE", "SHOW PIPES",
    "CREATE PIPEPLUGIN", "DROP PIPEPLUGIN", "SHOW PIPEPLUGINS", "CREATE PIPESINK", "DROP PIPESINK", "SHOW PIPESINK",
    "SHOW PIPESINKS", "SHOW PIPESINKTYPE", "CREATE TOPIC", "ALTER TOPIC", "DROP TOPIC", "SHOW TOPIC", "SHOW TOPICS",
    "SHOW SUBSCRIPTIONS", "DROP SUBSCRIPTION",
    // Models
    "CREATE MODEL", "CREATE AUTO MODEL", "DROP MODEL", "SHOW MODELS", "SHOW LOADED MODELS", "SHOW TRAILS",
    "CALL INFERENCE",
];

impl Parser<'_> {
    /// `None` for a statement of another kind.
    pub(super) fn maintenance(&mut self) -> Result<Option<Statement>> {
        let Some(&kind) = KINDS.iter().find(|kind| self.sees(kind)) else {
            return Ok(None);
        };
        let mut text = String::new();
        while !self.is_finished() {
            if !text.is_empty() && !self.is_attached() {
                text.push(' ');
            }
            if matches!(
                self.token.kind,
                TokenKind::Unterminated | TokenKind::Parameter
            ) || self.is(";")
            {
                return Err(self.expected("the end of the statement"));
            }
            // The manual writes `KILL QUERY 1` and `WRITABLE`, which the server does not take.
            if self.token.kind == TokenKind::Escaped
                || kind == "KILL QUERY" && self.rest().starts_with(char::is_numeric)
            {
                text.extend(["'", &self.content()?.replace('\'', "''"), "'"]);
            } else if kind == "SET SYSTEM" && self.eat("WRITABLE") {
                text.push_str("RUNNING");
            } else {
                text.push_str(self.take().text);
            }
        }
        Ok(Some(Statement::Maintenance(Maintenance { kind, text })))
    }
}
