//! Checks a statement that is about to run, and notes what it will do to the session.

use crate::budget::Reservation;
use std::sync::Arc;

use super::RelaySession;
use super::reprepare::names_moved;
use crate::dialect::relational::{Effect, Pinning};
use crate::error::Result;
use crate::frontend::relay::check::CachedCheck;
use crate::frontend::relay::fast_path::{fast_path, slow_path};
use crate::frontend::relay::name_table::{NameChange, Room};
use crate::frontend::relay::prepared::{ObjectKind, RelayPortal, RelayStatement, ServerStatement};
use crate::frontend::relay::sent::SentText;

/// What a named statement or portal takes beside its text and its analysis.
const NAMED_OBJECT_BYTES: usize = 1 << 10;

impl RelaySession {
    /// Checks a statement that is about to run as request number `request`, and assumes that it
    /// succeeds. Gives it with the needs of whatever it runs by name.
    #[inline]
    pub(super) fn plan(
        &mut self,
        check: Arc<CachedCheck>,
        text: &str,
        pinning: &Pinning,
        request: u64,
    ) -> impl Future<Output = Result<Arc<CachedCheck>>> {
        let analysis = &check.analysis;
        let leaves_session_alone = matches!(analysis.effect, Effect::None)
            && !analysis.reads_last_value
            && analysis
                .serial_columns
                .iter()
                .all(|need| self.serial_columns.contains(need));
        if leaves_session_alone && check.has_passed(self.transport.access()) {
            fast_path(Ok(check))
        } else {
            slow_path(self.plan_effect(check, text, pinning, request))
        }
    }

    /// Finds room for a statement or portal called `name`, or fails if that would pass a limit.
    /// `bytes` is the size of its message, and `kept` the memory of what it keeps beside that.
    #[inline]
    pub(super) fn room_for(
        &mut self,
        kind: ObjectKind,
        name: &str,
        bytes: usize,
        kept: usize,
    ) -> impl Future<Output = Result<Room>> {
        if name.is_empty() {
            return fast_path(Ok(Room::default()));
        }
        slow_path(async move {
            self.check_room(kind, bytes).await?;
            let memory = Reservation::default().keep(NAMED_OBJECT_BYTES + bytes + kept)?;
            Ok(Room { bytes, memory })
        })
    }

    async fn check_room(&mut self, kind: ObjectKind, bytes: usize) -> Result<()> {
        let transport = &mut self.transport;
        if transport
            .prepared()
            .check_room(kind, bytes, transport.limits())
            .is_err()
        {
            // What is being closed or replaced counts until the server has answered.
            transport.drain_unless_skipping().await?;
        }
        transport
            .prepared()
            .check_room(kind, bytes, transport.limits())
    }

    async fn plan_effect(
        &mut self,
        check: Arc<CachedCheck>,
        text: &str,
        pinning: &Pinning,
        request: u64,
    ) -> Result<Arc<CachedCheck>> {
        check
            .require(self.transport.access_mut(), Some(text))
            .await?;
        let check = match check.analysis.effect {
            Effect::None | Effect::Transaction(_) => check,
            _ => Box::pin(self.plan_named_objects(check, text, pinning, request)).await?,
        };
        self.serial_columns
            .extend(check.analysis.serial_columns.iter().cloned());
        if check.analysis.reads_last_value {
            let needs = self.serial_columns.iter().cloned().collect();
            self.transport.access_mut().require(&needs, text).await?;
        }
        self.resolver.assume(&check.analysis, &mut self.transport);
        Ok(check)
    }

    /// The part of planning that is about SQL which creates, runs or drops a prepared statement or
    /// a cursor.
    async fn plan_named_objects(
        &mut self,
        check: Arc<CachedCheck>,
        text: &str,
        pinning: &Pinning,
        request: u64,
    ) -> Result<Arc<CachedCheck>> {
        let inner = |namespace| ServerStatement {
            is_inner: true,
            ..ServerStatement::new(
                SentText::declared(text, pinning).into(),
                check.inner().into(),
                namespace,
            )
        };
        match &check.analysis.effect {
            Effect::Execute(_) | Effect::Fetch(_) => {
                let (check, is_outdated) = self.add_target_needs(&check, text).await?;
                return if is_outdated {
                    Err(names_moved())
                } else {
                    Ok(check)
                };
            }
            Effect::Prepare(name) => {
                let kept = check.analysis.bytes();
                let room = self
                    .room_for(ObjectKind::Statement, name, text.len(), kept)
                    .await?;
                let statement =
                    RelayStatement::Server(inner(Some(self.resolver.namespace()?.id())));
                self.transport
                    .prepared_mut()
                    .statements
                    .expect(request, NameChange::put(name, statement, room));
            }
            Effect::Declare { name, hold } => {
                let kept = check.analysis.bytes();
                let room = self
                    .room_for(ObjectKind::Portal, name, text.len(), kept)
                    .await?;
                let cursor = RelayPortal::Server {
                    statement: inner(None),
                    outlives_transaction: *hold,
                };
                self.transport
                    .prepared_mut()
                    .portals
                    .expect(request, NameChange::put(name, cursor, room));
            }
            Effect::Deallocate(name) => self
                .transport
                .prepared_mut()
                .statements
                .expect(request, NameChange::remove(name.as_deref())),
            Effect::Close(name) => self
                .transport
                .prepared_mut()
                .portals
                .expect(request, NameChange::remove(name.as_deref())),
            Effect::DiscardAll => {
                let prepared = self.transport.prepared_mut();
                prepared.statements.expect(request, NameChange::RemoveAll);
                prepared.portals.expect(request, NameChange::RemoveAll);
            }
            _ => {}
        }
        Ok(check)
    }
}
