//! What every connection of one gateway shares.

mod access;
pub mod audit;
mod authorizer;
mod certificates;
mod metrics;
mod password_pace;
mod registry;
mod session;
mod throttle;

use crate::budget::Budget;
use std::net::SocketAddr;
use std::sync::Arc;

pub use self::access::Access;
use self::audit::{AuditEvent, AuditLog, AuditRecord};
pub use self::authorizer::authorizer;
pub use self::certificates::Certificates;
use self::metrics::Metrics;
use self::password_pace::PasswordPace;
pub use self::registry::{ConnectionGuard, Registry};
pub use self::session::{Deadline, SHOWN_STATEMENT_BYTES, SessionHandle, Signal};
pub use self::throttle::Throttle;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::store::{LivePolicy, Store};

pub struct Gateway {
    /// The settings at the start. The limits in force are those of `budget`.
    pub config: Config,
    pub budget: Arc<Budget>,
    pub store: Arc<dyn Store>,
    pub live: Arc<LivePolicy>,
    pub registry: Arc<Registry>,
    pub certificates: Certificates,
    pub throttle: Throttle,
    pub audit: AuditLog,
    pub metrics: Metrics,
    password_pace: PasswordPace,
}

impl Gateway {
    pub fn new(config: Config, store: Arc<dyn Store>) -> Result<Self> {
        Ok(Self {
            live: store.live().clone(),
            store,
            registry: Arc::default(),
            certificates: Certificates::load(&config.tls)?,
            throttle: Throttle::new(config.login.throttle_after),
            audit: AuditLog::open(&config.audit)?,
            metrics: Metrics::default(),
            password_pace: PasswordPace::default(),
            budget: Budget::new(config.limits.clone()),
            config,
        })
    }

    /// Counts and audits a login. It fails only if the audit log is required and cannot be written.
    pub fn record_login(
        &self,
        connection: u32,
        user: &str,
        address: SocketAddr,
        failure: Option<&Error>,
    ) -> Result<()> {
        if failure.is_some() {
            &self.metrics.failed_logins
        } else {
            &self.metrics.logins
        }
        .inc();
        self.audit.write(|| {
            AuditRecord::new(AuditEvent::Login, user, address)
                .connection(connection)
                .outcome(failure)
        })
    }

    /// Reopens the audit log and reads the certificate again.
    pub fn reopen_files(&self) {
        for (what, outcome) in [
            ("audit log", self.audit.reopen()),
            ("certificate", self.certificates.reload(&self.config.tls)),
        ] {
            if let Err(error) = outcome {
                tracing::error!(
                    error = error.message,
                    "cannot reload the {what}; the old one stays in use"
                );
            }
        }
    }
}
