//! Keeps a process's copy of the policy and its lease up to date.
//!
//! The renewer has its own thread, so that busy connections cannot make a gateway miss a renewal or
//! hold up a change.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_postgres::types::Type;

use super::connection::{StoreConnectOptions, StoreConnection};
use super::tables::StoreUpdates;
use super::{Replica, tables, token};
use crate::config::GatewaysSettings;
use crate::error::{Error, Result, SqlState};
use crate::store::{Contents, Member, StoreEdit};

/// The least time between two rounds (reads of the store), which bounds the load that logins can
/// cause.
const PACE: Duration = Duration::from_millis(2);
const RETRY: Duration = Duration::from_millis(200);
/// How long a stopping gateway tries to release its lease.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(4);

const RENEW: &str = "
    INSERT INTO pathgate.gateways
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8 * interval '1 ms', clock_timestamp() + $8 * interval '1 ms', $9)
    ON CONFLICT (id) DO UPDATE SET lease_until = excluded.lease_until, yielded = excluded.yielded";

/// A gateway stays listed for an hour after its lease has expired.
const TIDY: &str = "DELETE FROM pathgate.gateways WHERE lease_until < now() - interval '1 hour'";

/// The handle of the renewer's thread. Dropping it ends the lease, here and then in the store.
pub struct Running {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

struct LeaseRenewer {
    target: StoreConnectOptions,
    settings: GatewaysSettings,
    replica: Arc<Replica>,
    /// `None` for a command, which takes no lease.
    member: Option<Member>,
    id: i64,
    connection: Option<StoreConnection>,
    renew_at: Instant,
    /// The token of the last change for which the copy was given up.
    yielded: Option<i64>,
    /// Whether the store was last seen to lack a change that the copy holds.
    diverged: bool,
    has_leased: bool,
}

pub fn start(
    target: StoreConnectOptions,
    settings: &GatewaysSettings,
    replica: Arc<Replica>,
    member: Option<Member>,
) -> Result<Running> {
    let settings = settings.clone();
    let id = token()?;
    let renew_at = Instant::now();
    let mut renewer = LeaseRenewer {
        target,
        settings,
        replica,
        member,
        id,
        connection: None,
        renew_at,
        yielded: None,
        diverged: false,
        has_leased: false,
    };
    let (stop, stopped) = oneshot::channel();
    let failed = |error| Error::new(SqlState::Io, format!("cannot start a thread: {error}"));
    let work = move || match tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
    {
        Err(error) => _ = renewer.replica.lease.report(Err(failed(error))),
        Ok(runtime) => {
            runtime.block_on(async {
                tokio::select! { _ = stopped => {}, () = renewer.run() => {} }
                let _ = timeout(RELEASE_TIMEOUT, renewer.leave()).await;
            });
            // A name lookup may still hang.
            runtime.shutdown_background();
        }
    };
    let thread = std::thread::Builder::new()
        .name("pathgate-store".into())
        .spawn(work)
        .map_err(failed)?;
    Ok(Running {
        stop: Some(stop),
        thread: Some(thread),
    })
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.stop.take());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl LeaseRenewer {
    async fn run(&mut self) {
        let lease = self.replica.lease.clone();
        let mut logged = None;
        loop {
            let was_connected = self.connection.is_some();
            match self.round().await {
                Ok(answered) => {
                    lease.report(Ok(answered));
                    if logged.take().is_some() {
                        tracing::info!("the store is back, and the policy is up to date");
                    }
                    sleep(PACE).await;
                    let _ = timeout_at(self.renew_at, lease.wake().notified()).await;
                }
                // Only the connection may have failed, so a new one is tried before reporting an
                // error.
                Err(error) if was_connected => {
                    tracing::debug!(error = error.message, "lost the store")
                }
                Err(error) => {
                    let state = (error.message.clone(), lease.is_running());
                    if self.member.is_some() && logged.as_ref() != Some(&state) {
                        let effect = if state.1 {
                            "the lease is running out"
                        } else {
                            "statements are refused"
                        };
                        tracing::error!(error = error.message, hint = error.hint, "{effect}");
                        logged = Some(state);
                    }
                    lease.report(Err(error));
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Renews the lease if that is due, and catches up with the store. Returns the `Lease::asked`
    /// count that this round answers.
    async fn round(&mut self) -> Result<u64> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let lease = self.replica.lease.clone();
        let mut renewed = None;
        if self.renew_at <= Instant::now() || !lease.is_running() {
            // Often enough to answer a change in time even if its notification is lost.
            self.renew_at = Instant::now()
                + (self.settings.lease() / 5).min(self.settings.change_timeout() / 2);
            let from = lease.now();
            renewed = self.renew(&connection).await?.then_some(from);
        }
        let asked = lease.asked();
        let head = tables::head(&connection).await?;
        if let Some(token) = head.recall {
            lease.give_up();
            if self.yielded.replace(token) != Some(token) {
                self.renew(&connection).await?;
            }
            if head.overdue {
                tables::release(&connection, token).await?;
            }
        }
        if head.position != *self.replica.position.lock() {
            self.catch_up(&connection).await?;
        }
        self.diverged = false;
        if head.recall.is_none() {
            lease.resume();
        }
        if let Some(from) = renewed {
            // A stall, or an outage that ended just too late, lets the lease expire without a
            // failed round, so nothing has logged it yet.
            if std::mem::replace(&mut self.has_leased, true) && !lease.is_running() {
                tracing::warn!("the lease ran out before it was renewed");
            }
            lease.extend(from, self.settings.lease());
        }
        self.connection = Some(connection);
        Ok(asked)
    }

    async fn connect(&mut self) -> Result<StoreConnection> {
        let lease = self.replica.lease.clone();
        let connection = self
            .target
            .connect_with(Arc::new(move || lease.wake().notify_one()))
            .await?;
        tables::head(&connection).await?;
        connection.script("LISTEN pathgate").await?;
        tables::notice_restart(&connection, self.settings.lease_ms).await?;
        connection.script(TIDY).await?;
        self.renew_at = Instant::now();
        Ok(connection)
    }

    /// Writes this gateway's row, if it is to have one. Says whether it did.
    async fn renew(&self, connection: &StoreConnection) -> Result<bool> {
        let Some(member) = self.member.as_ref().filter(|_| !self.diverged) else {
            return Ok(false);
        };
        connection
            .query(
                RENEW,
                &[
                    (&self.id, Type::INT8),
                    (&member.name, Type::TEXT),
                    (&member.address, Type::TEXT),
                    (&member.process, Type::TEXT),
                    (&member.version, Type::TEXT),
                    (&member.login_method, Type::TEXT),
                    (&member.exposed, Type::BOOL),
                    (&i64::from(self.settings.lease_ms), Type::INT8),
                    (&self.yielded, Type::INT8),
                ],
            )
            .await?;
        Ok(true)
    }

    async fn catch_up(&mut self, connection: &StoreConnection) -> Result<()> {
        let known = *self.replica.position.lock();
        let (news, position) = tables::news(connection, known).await?;
        let edit = match news {
            StoreUpdates::Changes(edit) => edit,
            StoreUpdates::Everything(Contents {
                mut everything,
                secret,
            }) => {
                self.replica.live.read(|policy| {
                    policy.users().for_each(|user| {
                        _ = everything.users.entry(user.name.clone()).or_default()
                    });
                    policy.roles().for_each(|role| {
                        _ = everything.roles.entry(role.name.clone()).or_default()
                    });
                });
                StoreEdit {
                    delta: everything,
                    secret: Some(secret),
                }
            }
            // Following the store would undo a revoke that was acknowledged. An operator must
            // decide that.
            StoreUpdates::Diverged => {
                self.replica.lease.end();
                self.diverged = true;
                let message = format!(
                    "the store has lost change {}, which this gateway has seen",
                    known.revision
                );
                return Err(Error::new(SqlState::Damaged, message).with_hint(
                    "Bring back the newer store. Or apply the lost changes again, and restart the gateway.",
                ));
            }
        };
        self.replica.live.apply(&edit);
        *self.replica.position.lock() = position;
        Ok(())
    }

    async fn leave(&mut self) -> Result<()> {
        self.replica.lease.end();
        self.replica.lease.report(Err(Error::new(
            SqlState::Unavailable,
            "the gateway is stopping",
        )));
        if self.member.is_none() {
            return Ok(());
        }
        let connection = match self.connection.take().filter(StoreConnection::is_sound) {
            Some(connection) => connection,
            None => self.target.connect().await?,
        };
        connection
            .query(
                "DELETE FROM pathgate.gateways WHERE id = $1",
                &[(&self.id, Type::INT8)],
            )
            .await
            .map(drop)
    }
}
