//! Stores inserts as tablets, and says what was stored if that fails.
//!
//! Every tablet is an `insertTablet` call of its own, several in flight at once. The call for many
//! tablets is never used: on IoTDB 1.2 it drops a column of the wrong type and reports success.

use std::collections::VecDeque;
use std::fmt::Write as _;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::connection::Connection;
use super::points::{Inserts, Points};
use super::pool::{Pool, PooledConnection};
use super::schema::{Lookup, SchemaCache};
use super::status::{Failure, Status};
use super::tablet::Tablet;
use super::template_locks::{Intent, TemplateLocks};
use super::{rpc, sql_insert, tablet, templates};
use crate::authority::Permit;
use crate::backend::{Authorizer, Context};
use crate::dialect::iotdb::{Analyzed, Insert};
use crate::error::{Error, Result, SqlState};
use crate::path::Pattern;
use crate::value::{Clock, DataType};

/// How many tablets are sent before a reply is read. Their replies must fit in the socket's buffer,
/// or the two sides would deadlock.
const IN_FLIGHT: usize = 32;

/// Attempts for each device. After a refusal for a stale type or the wrong alignment, that is
/// corrected and the device is sent again. Sending a tablet twice stores the same as sending it
/// once.
const ROUNDS: usize = 3;

/// The most devices named in each line of an error's detail.
const NAMED_DEVICES: usize = 20;

/// How far one device has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteProgress {
    Nothing,
    /// A tablet was sent, but not all are known to be stored.
    Doubtful,
    Stored,
}

struct Write<'a> {
    devices: Vec<Inserts<'a>>,
    /// One for each device. It outlives a connection that fails.
    progress: Mutex<Vec<WriteProgress>>,
    schemas: &'a SchemaCache,
    inserts: &'a [Permit<Analyzed<Insert>>],
    context: &'a Context,
    /// The user, or `None` if they may extend any template.
    tenant: Option<&'a dyn Authorizer>,
    trust: Duration,
}

/// A device that is ready to be sent.
struct DeviceWrite<'a> {
    number: usize,
    inserts: &'a Inserts<'a>,
    points: Vec<Points>,
    aligned: bool,
}

/// A tablet that awaits its reply.
struct SentTablet {
    /// The index of its [`DeviceWrite`] in this round. `number` is the device's index in the whole
    /// write.
    place: usize,
    number: usize,
    is_last: bool,
    /// The device's progress if the server refuses this tablet whole.
    if_refused: WriteProgress,
}

/// Returns once IoTDB has acknowledged every row. All values are typed before the first is sent.
pub async fn write<'a>(
    pool: &Arc<Pool>,
    schemas: &'a SchemaCache,
    locks: &TemplateLocks,
    inserts: &'a [Permit<Analyzed<Insert>>],
    context: &'a Context,
    user: &'a dyn Authorizer,
) -> Result<()> {
    let devices = Inserts::by_device(inserts.iter().map(|permit| &**permit.statement()));
    let progress = Mutex::new(vec![WriteProgress::Nothing; devices.len()]);
    let trust = Duration::from_millis(pool.settings.schema_trust_ms);
    let tenant = Some(user).filter(|user| !templates::may_extend_all(*user));
    let _lock = match tenant {
        Some(_) => Some(
            locks
                .lock(Intent::Write(
                    devices.iter().map(|to| to.device.clone()).collect(),
                ))
                .await,
        ),
        None => None,
    };
    let write = Write {
        devices,
        progress,
        schemas,
        inserts,
        context,
        tenant,
        trust,
    };
    pool.repeatable(|connection| write.run(connection))
        .await
        .map_err(|error| write.account(error))
}

impl Write<'_> {
    async fn run(&self, mut connection: PooledConnection) -> Result<()> {
        let clock = self.context.clock(connection.properties.precision);
        let mut lookup = self.schemas.lookup();
        let mut loads = Vec::new();
        for (number, inserts) in self.devices.iter().enumerate() {
            if self.progress.lock().get(number) != Some(&WriteProgress::Stored) {
                let points = match self.by_cache(inserts, &clock, connection.properties.release()) {
                    Some(points) => points,
                    None => by_server(&mut lookup, &mut connection, inserts, &clock).await?,
                };
                self.check_templates(&mut lookup, &mut connection, inserts.device, &points)
                    .await?;
                loads.push(DeviceWrite {
                    number,
                    inserts,
                    points,
                    aligned: inserts.aligned(),
                });
            }
        }
        for round in 1..=ROUNDS {
            let failures = self.send(&mut connection, &mut loads, &clock).await?;
            let mut lookup = self.schemas.lookup();
            for (mut load, failure) in std::mem::take(&mut loads).into_iter().zip(failures) {
                match failure {
                    None => continue,
                    // An existing device keeps its alignment, whatever the statement says.
                    Some(failure) if round < ROUNDS && failure.is_misaligned() => {
                        load.aligned ^= true
                    }
                    Some(failure) if round < ROUNDS && failure.is_mistyped() => {
                        load.points =
                            by_server(&mut lookup, &mut connection, load.inserts, &clock).await?;
                        self.check_templates(
                            &mut lookup,
                            &mut connection,
                            load.inserts.device,
                            &load.points,
                        )
                        .await?;
                    }
                    Some(failure) => return Err(connection.refusal(failure)),
                }
                loads.push(load);
            }
        }
        Ok(())
    }

    /// The points, if the cache can type them. A value that does not fit is no error yet: the cache
    /// may be stale.
    fn by_cache(
        &self,
        inserts: &Inserts<'_>,
        clock: &Clock,
        release: [u32; 3],
    ) -> Option<Vec<Points>> {
        let schema = self.schemas.cached(inserts.device)?;
        let points = inserts.points(&schema, clock, release).ok()?;
        let is_trusted = || {
            schema.age() < self.trust
                && inserts
                    .names()
                    .iter()
                    .all(|name| schema.get(name).is_some())
        };
        (inserts.is_proof_against_changes(&schema, &points) || is_trusted()).then_some(points)
    }

    /// 42501 if storing `points` would extend a template that the user may not extend.
    async fn check_templates(
        &self,
        lookup: &mut Lookup<'_>,
        connection: &mut Connection,
        device: &Pattern,
        points: &[Points],
    ) -> Result<()> {
        let Some(user) = self.tenant else {
            return Ok(());
        };
        let names = || points.iter().map(|points| Some(&points.name));
        if let Some(cached) = self.schemas.cached_templates()
            && cached
                .first_forbidden_name(device, names(), user)?
                .is_none()
        {
            return Ok(());
        }
        let forbidden =
            lookup
                .templates(connection)
                .await?
                .first_forbidden_name(device, names(), user)?;
        let Some(Points { name, .. }) = forbidden.and_then(|place| points.get(place)) else {
            return Ok(());
        };
        let mut inserts = self.inserts.iter().map(Permit::statement);
        let culprit = inserts
            .position(|insert| insert.device == *device && insert.measurements.contains(name));
        Err(templates::refuse(
            &device.child(name.clone())?,
            user,
            culprit.unwrap_or(0),
        ))
    }

    /// Sends the tablets of `loads`, and returns the first failure of each.
    async fn send(
        &self,
        connection: &mut Connection,
        loads: &mut [DeviceWrite<'_>],
        clock: &Clock,
    ) -> Result<Vec<Option<Failure>>> {
        let mut awaited = VecDeque::new();
        let mut failures = vec![None; loads.len()];
        for (load, failure) in loads.iter_mut().zip(&mut failures) {
            *failure = self.send_by_sql(connection, load, clock).await?.err();
        }
        for (place, load) in loads.iter().enumerate() {
            if failures.get(place).is_some_and(Option::is_some) {
                continue;
            }
            let device = tablet::path_to_sql(load.inserts.device)?;
            let tablets = Tablet::all(&load.points);
            let before = self.advance(
                load.number,
                if tablets.is_empty() {
                    WriteProgress::Stored
                } else {
                    WriteProgress::Doubtful
                },
            );
            let if_refused = if tablets.len() == 1 {
                before
            } else {
                WriteProgress::Doubtful
            };
            for (count, tablet) in (1..).zip(&tablets) {
                connection.queue(|out, session| tablet.write(out, session, &device, load.aligned));
                connection.flush().await?;
                awaited.push_back(SentTablet {
                    place,
                    number: load.number,
                    is_last: count == tablets.len(),
                    if_refused,
                });
                if awaited.len() == IN_FLIGHT
                    && let Some(sent) = awaited.pop_front()
                {
                    self.receive(connection, sent, &mut failures).await?;
                }
            }
        }
        for sent in awaited {
            self.receive(connection, sent, &mut failures).await?;
        }
        Ok(failures)
    }

    /// Stores the series of `load` that no tablet can name, and takes them out of it.
    async fn send_by_sql(
        &self,
        connection: &mut Connection,
        load: &mut DeviceWrite<'_>,
        clock: &Clock,
    ) -> Result<Status> {
        let mut lookup = self.schemas.lookup();
        let device = (load.inserts.device, load.aligned);
        for points in load
            .points
            .iter()
            .filter(|points| sql_insert::is_needed_for(&points.name))
        {
            self.advance(load.number, WriteProgress::Doubtful);
            if let Err(failure) = Box::pin(sql_insert::store(
                connection,
                &mut lookup,
                device,
                points,
                clock,
            ))
            .await?
            {
                return Ok(Err(failure));
            }
        }
        load.points
            .retain(|points| !sql_insert::is_needed_for(&points.name));
        Ok(Ok(()))
    }

    async fn receive(
        &self,
        connection: &mut Connection,
        sent: SentTablet,
        failures: &mut [Option<Failure>],
    ) -> Result<()> {
        let status = connection
            .reply(|frame| rpc::read_status(frame, rpc::INSERT_TABLET))
            .await?;
        let first = failures
            .get_mut(sent.place)
            .ok_or_else(|| Error::internal("a tablet has no device"))?;
        match status {
            Ok(()) if sent.is_last && first.is_none() => {
                _ = self.advance(sent.number, WriteProgress::Stored)
            }
            Ok(()) => {}
            Err(failure) => {
                if !failure.may_be_partial() {
                    self.advance(sent.number, sent.if_refused);
                }
                first.get_or_insert(failure);
            }
        }
        Ok(())
    }

    /// Sets a device's progress, and returns what it was.
    fn advance(&self, number: usize, to: WriteProgress) -> WriteProgress {
        self.progress
            .lock()
            .get_mut(number)
            .map_or(to, |progress| std::mem::replace(progress, to))
    }

    /// Adds to the detail of `error` which devices had their rows written.
    fn account(&self, mut error: Error) -> Error {
        // For an insert, "already exists" means a series where it needs a device, or the reverse.
        if error.state == SqlState::AlreadyExists {
            error.state = SqlState::InvalidArgument;
        }
        let progress = self.progress.lock();
        let mut lines: Vec<String> = error.detail.take().into_iter().collect();
        if progress
            .iter()
            .all(|progress| *progress == WriteProgress::Nothing)
        {
            lines.push("Nothing was written.".into());
            return error.with_detail(lines.join("\n"));
        }
        for (state, heading) in [
            (WriteProgress::Stored, "All rows were written for"),
            (
                WriteProgress::Doubtful,
                "Some values may have been written for",
            ),
            (WriteProgress::Nothing, "Nothing was written for"),
        ] {
            let mut devices = self
                .devices
                .iter()
                .zip(&*progress)
                .filter(|(_, got)| **got == state);
            let named: Vec<_> = devices
                .by_ref()
                .take(NAMED_DEVICES)
                .map(|(inserts, _)| inserts.device.to_string())
                .collect();
            if !named.is_empty() {
                let mut line = format!("{heading} {}", named.join(", "));
                let _ = match devices.count() {
                    0 => write!(line, "."),
                    others => write!(line, " and {others} more devices."),
                };
                lines.push(line);
            }
        }
        error.with_detail(lines.join("\n"))
    }
}

/// Types `inserts` by the series that the server has now.
async fn by_server(
    lookup: &mut Lookup<'_>,
    connection: &mut Connection,
    inserts: &Inserts<'_>,
    clock: &Clock,
) -> Result<Vec<Points>> {
    let schema = lookup
        .device(connection, inserts.device, &inserts.names())
        .await?;
    let all = inserts.points(&schema, clock, connection.properties.release())?;
    let version = &connection.properties.version;
    match all
        .iter()
        .find(|points| matches!(points.data_type, DataType::Date | DataType::Blob))
    {
        Some(Points {
            name, data_type, ..
        }) if connection.properties.release() < [1, 3, 3] => Err(Error::unsupported(format!(
            "{}.{name}: IoTDB {version} does not have the type {data_type}",
            inserts.device
        ))),
        _ => Ok(all),
    }
}
