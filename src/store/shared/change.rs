//! One change to a shared policy: lock, plan, recall the gateways' cached copies, commit.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::types::Type;

use super::connection::{StoreConnectOptions, StoreConnection, cell};
use super::{Position, Replica, interrupted, tables, token};
use crate::authority::{Policy, UserName};
use crate::config::GatewaysSettings;
use crate::error::{Error, Result, SqlState};
use crate::store::{ChangePlanner, Member, StoreEdit, member};

const LONGEST_POLL: Duration = Duration::from_millis(16);
const RETRY: Duration = Duration::from_millis(100);

const LOCK: &str = "
    UPDATE pathgate.store
    SET holder = $1, holder_name = $2, held_until = clock_timestamp() + $3 * interval '1 ms', recalling = false
    WHERE holder IS NULL OR holder = $1 OR held_until < clock_timestamp()
    RETURNING revision, token";

const RECALL: &str = "
    UPDATE pathgate.store
    SET recalling = true, held_until = greatest(clock_timestamp(), settled_at) + $2 * interval '1 ms'
    WHERE holder = $1
    RETURNING pg_notify('pathgate', ''),
        greatest(0, ceil(1000 * extract(epoch FROM settled_at - clock_timestamp())))::bigint AS unsettled_ms";

/// Makes this process's changes to the shared store, one at a time.
pub struct Changer {
    target: StoreConnectOptions,
    settings: GatewaysSettings,
    replica: Arc<Replica>,
    /// Names this process in the error that others get while it holds the lock.
    name: String,
    /// Held for the whole of a change, so that this process's changes queue here and not at the
    /// store.
    connection: Mutex<Option<StoreConnection>>,
}

impl Changer {
    pub fn new(
        target: StoreConnectOptions,
        settings: &GatewaysSettings,
        replica: Arc<Replica>,
        member: Option<&Member>,
    ) -> Self {
        let command = || {
            format!(
                "a command on {} (process {})",
                member::host(),
                std::process::id()
            )
        };
        let name = member.map_or_else(command, ToString::to_string);
        Self {
            target,
            settings: settings.clone(),
            replica,
            name,
            connection: Mutex::default(),
        }
    }

    pub async fn run(&self, plan: ChangePlanner<StoreEdit>) -> Result<()> {
        let token = token()?;
        let mut kept = self.connection.lock().await;
        let connection = match kept.take() {
            // A connection that has sat idle may be dead without having noticed.
            Some(connection) if connection.script("").await.is_ok() => connection,
            _ => self.connect().await?,
        };
        let outcome = match self.prepare(&connection, token, plan).await {
            Ok(edit) if !edit.is_empty() => self.commit(&connection, token, &edit).await,
            nothing => {
                // If the release fails, the lock expires by itself.
                let _ = if connection.is_sound() {
                    tables::release(&connection, token).await
                } else {
                    Ok(())
                };
                nothing.map(drop)
            }
        };
        *kept = Some(connection).filter(StoreConnection::is_sound);
        drop(kept);
        if outcome.is_ok() {
            // Only so that this gateway lists what was just created. The change stands either way.
            let _ = timeout(self.settings.change_timeout(), self.replica.lease.round()).await;
        }
        outcome
    }

    async fn connect(&self) -> Result<StoreConnection> {
        let connection = self.target.connect().await?;
        tables::head(&connection).await?;
        tables::notice_restart(&connection, self.settings.lease_ms).await?;
        Ok(connection)
    }

    /// Everything before the commit: takes the lock, plans the edit, and recalls the copies if
    /// needed.
    async fn prepare(
        &self,
        connection: &StoreConnection,
        token: i64,
        plan: ChangePlanner<StoreEdit>,
    ) -> Result<StoreEdit> {
        let newest = self.lock(connection, token).await?;
        if newest != *self.replica.position.lock() {
            self.replica.lease.round().await?;
        }
        if newest != *self.replica.position.lock() {
            return Err(overtaken());
        }
        let live = self.replica.live.clone();
        let planning = tokio::task::spawn_blocking(move || {
            live.read(|policy| plan(policy).map(|edit| (only_creates(&edit, policy), edit)))
        });
        let (harmless, edit) = planning.await.map_err(|_| interrupted())??;
        if !harmless {
            self.recall(connection, token).await?;
            guard_root(connection, &edit).await?;
        }
        Ok(edit)
    }

    /// Takes the lock. Returns the store's position, which cannot change while the lock is held.
    async fn lock(&self, connection: &StoreConnection, token: i64) -> Result<Position> {
        let held_ms = self.held_ms();
        // Long enough to outlast one holder that has died.
        let timeout =
            Duration::from_millis(held_ms.unsigned_abs()) + self.settings.change_timeout();
        let mut backoff = Backoff::new(timeout);
        loop {
            let taken = connection
                .query(
                    LOCK,
                    &[
                        (&token, Type::INT8),
                        (&self.name, Type::TEXT),
                        (&held_ms, Type::INT8),
                    ],
                )
                .await?;
            if let Some(row) = taken.first() {
                return tables::position(row);
            }
            if !backoff.again().await {
                let row = connection
                    .row("SELECT holder_name FROM pathgate.store", &[])
                    .await?;
                return Err(busy(format!(
                    "{} is making another change",
                    cell::<&str>(&row, "holder_name")?
                ))
                .with_hint("Try again."));
            }
        }
    }

    /// Asks every gateway to give up its cached policy, and returns once none still uses it.
    async fn recall(&self, connection: &StoreConnection, token: i64) -> Result<()> {
        let marked = connection
            .query(
                RECALL,
                &[(&token, Type::INT8), (&self.held_ms(), Type::INT8)],
            )
            .await?;
        let unsettled: i64 = cell(marked.first().ok_or_else(overtaken)?, "unsettled_ms")?;
        if unsettled > 0 {
            sleep(Duration::from_millis(unsettled.unsigned_abs())).await;
        }
        let mut backoff = Backoff::new(self.settings.change_timeout());
        loop {
            let late = tables::members(connection, Some(token)).await?;
            if late.is_empty() {
                return Ok(());
            }
            if !backoff.again().await {
                let names = late
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join(" and ");
                let waited = self.settings.change_timeout_ms;
                return Err(busy(format!("{names} did not give up the cached policy in {waited} ms"))
                    .with_hint(
                        "Try again: a gateway that has died holds up changes only until its lease runs out. \
                     SHOW GATEWAYS lists the gateways.",
                    ));
            }
        }
    }

    async fn commit(
        &self,
        connection: &StoreConnection,
        token: i64,
        edit: &StoreEdit,
    ) -> Result<()> {
        let mut failure =
            match tables::commit(connection, token, &edit.delta, edit.secret.as_deref()).await {
                Ok(true) => return Ok(()),
                Ok(false) => return Err(overtaken()),
                Err(failure) => failure,
            };
        let asking = async {
            loop {
                match self.was_stored(token).await {
                    Ok(stored) => return stored,
                    Err(_) => sleep(RETRY).await,
                }
            }
        };
        match timeout(self.settings.lease(), asking).await {
            Ok(true) => return Ok(()),
            Ok(false) => failure.message.push_str("; nothing was changed"),
            Err(_) => {
                failure.state = SqlState::OutcomeUnknown;
                failure
                    .message
                    .push_str("; the change may or may not have been stored");
                failure.hint = Some("Look at the policy once the store is back.".into());
            }
        }
        Err(failure)
    }

    /// Finds out whether a commit that got no answer was stored. Releasing the lock first makes
    /// that final.
    async fn was_stored(&self, token: i64) -> Result<bool> {
        let connection = self.connect().await?;
        tables::release(&connection, token).await?;
        let found = connection
            .query(
                "SELECT FROM pathgate.history WHERE token = $1",
                &[(&token, Type::INT8)],
            )
            .await?;
        Ok(!found.is_empty())
    }

    /// How long the lock lasts before others may break it: one lease, and in any case longer than a
    /// recall waits.
    fn held_ms(&self) -> i64 {
        self.settings
            .lease_ms
            .max(2 * self.settings.change_timeout_ms)
            .into()
    }
}

/// Polling with exponential backoff, until a deadline.
struct Backoff {
    deadline: Instant,
    pause: Duration,
}

impl Backoff {
    fn new(timeout: Duration) -> Self {
        Self {
            deadline: Instant::now() + timeout,
            pause: Duration::from_millis(1),
        }
    }

    async fn again(&mut self) -> bool {
        if Instant::now() >= self.deadline {
            return false;
        }
        sleep(self.pause).await;
        self.pause = LONGEST_POLL.min(self.pause * 2);
        true
    }
}

/// Whether `edit` only adds users and roles, so that no verdict under `policy` changes.
fn only_creates(edit: &StoreEdit, policy: &Policy) -> bool {
    edit.secret.is_none()
        && edit
            .delta
            .users
            .keys()
            .all(|name| policy.user(name.as_str()).is_err())
        && edit
            .delta
            .roles
            .keys()
            .all(|name| policy.role(name.as_str()).is_err())
}

/// Refuses to give root the default password while any live gateway listens beyond loopback.
async fn guard_root(connection: &StoreConnection, edit: &StoreEdit) -> Result<()> {
    let Some(Some(root)) = edit.delta.users.get("root") else {
        return Ok(());
    };
    match tables::members(connection, None)
        .await?
        .iter()
        .find(|member| member.live && member.exposed)
    {
        Some(member) if root.credential.is_of("root", &UserName::root()) => Err(Error::invalid(
            format!("root's password cannot be the default while {member} listens beyond loopback"),
        )),
        _ => Ok(()),
    }
}

fn busy(cause: String) -> Error {
    Error::new(SqlState::Busy, format!("{cause}; nothing was changed"))
}

/// The error for a change that lost the lock before it could commit.
fn overtaken() -> Error {
    busy("the change took too long and lost its turn".into()).with_hint("Try again.")
}
