//! What every connection of one gateway shares.

mod access;
pub mod audit;
mod authorizer;
mod certificates;
mod change;
mod change_pace;
mod metrics;
mod registry;
mod session;
mod throttle;

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::time::timeout_at;

pub use self::access::Access;
use self::audit::{AuditEvent, AuditLog, AuditRecord};
pub use self::authorizer::authorizer;
pub use self::certificates::Certificates;
use self::change_pace::ChangePace;
use self::metrics::Metrics;
pub use self::registry::{ConnectionGuard, Registry};
pub use self::session::{Deadline, SHOWN_STATEMENT_BYTES, SessionHandle, Signal};
pub use self::throttle::Throttle;
use crate::authority::Expired;
use crate::budget::Budget;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::store::{LivePolicy, PolicyEvent, Store};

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
    change_pace: ChangePace,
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
            change_pace: ChangePace::default(),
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

    /// Lets grants, memberships and accounts end on time, and ends the connections that the policy
    /// no longer allows. It never returns.
    pub fn follow_policy(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let gateway = self.clone();
        let mut events = self.live.events();
        async move {
            loop {
                let deadline = tokio::time::Instant::now() + gateway.live.tick();
                while let Ok(Some(event)) = timeout_at(deadline, events.recv()).await {
                    gateway.handle(event);
                }
            }
        }
    }

    fn handle(&self, event: PolicyEvent) {
        match event {
            PolicyEvent::Lockout(user, lockout, version) => {
                self.registry.end_user(user, lockout.into(), version);
            }
            PolicyEvent::Expired(Expired { holder, what }) => {
                let record = || {
                    AuditRecord::without_client(AuditEvent::Expiry, "(pathgate)")
                        .statement(&format!("- {holder}: {what}"))
                };
                // It has ended either way.
                let _ = self.audit.write(record);
            }
        }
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
