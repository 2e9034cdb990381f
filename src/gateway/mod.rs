//! What every connection of one gateway shares.

mod access;
pub mod audit;
mod authorizer;
mod certificates;
mod metrics;
mod registry;
mod throttle;

use std::net::SocketAddr;
use std::sync::Arc;

pub use self::access::Access;
use self::audit::{AuditEvent, AuditLog, AuditRecord};
pub use self::authorizer::authorizer;
pub use self::certificates::Certificates;
use self::metrics::Metrics;
pub use self::registry::{ConnectionGuard, Registry, Signal};
pub use self::throttle::Throttle;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::store::{LivePolicy, Store};

pub struct Gateway {
    pub config: Config,
    pub store: Arc<dyn Store>,
    pub live: Arc<LivePolicy>,
    pub registry: Arc<Registry>,
    pub certificates: Certificates,
    pub throttle: Throttle,
    pub audit: AuditLog,
    pub metrics: Metrics,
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
            config,
        })
    }

    /// Counts and audits a login. It fails only if the audit log is required and cannot be written.
    pub fn record_login(
        &self,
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
        self.audit
            .write(|| AuditRecord::new(AuditEvent::Login, user, address).outcome(failure))
    }

    /// Reopens the audit log and reads the certificate again.
    pub fn reload(&self) {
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
        tracing::info!("reloaded");
    }
}
