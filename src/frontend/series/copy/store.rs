//! Checks and stores an import's batches. One is written while the next is read; they are stored in
//! order.

use crate::budget;
use crate::budget::Reservation;
use tokio::task::JoinHandle;

use crate::authority::Permit;
use crate::copy::{DeviceRows, Loader, Records};
use crate::dialect::iotdb::{Analyzed, Insert, TypeLookup};
use crate::error::{Error, Result};
use crate::frontend::series::executor::Executor;
use crate::gateway::authorizer;
use crate::path::{Name, Pattern};
use crate::value::DataType;

/// How much of an import is stored.
#[derive(Default)]
pub struct ImportProgress {
    rows: u64,
    /// The line of the last row that is stored.
    line: u64,
    in_flight: Option<BatchInFlight>,
}

struct BatchInFlight {
    /// A task of its own, so that it goes on while the client is read, and even if the connection
    /// ends.
    write: JoinHandle<Result<()>>,
    rows: u64,
    lines: (u64, u64),
}

impl ImportProgress {
    /// Waits for the last write, and gives the number of rows or else says in the error how many
    /// were stored.
    pub async fn finish(mut self, read: Result<()>) -> Result<u64> {
        let mut error = match (self.await_write().await, read) {
            (Ok(()), Ok(())) => return Ok(self.rows),
            (_, Err(error)) if error.is_fatal() => error,
            (Err(error), _) | (_, Err(error)) => error,
        };
        let written = match self.rows {
            0 => "0 rows were written.".into(),
            1 => format!("1 row was written, that of line {}.", self.line),
            rows => format!(
                "{rows} rows were written, up to and including line {}.",
                self.line
            ),
        };
        let lines: Vec<String> = [written].into_iter().chain(error.detail.take()).collect();
        Err(error.with_detail(lines.join("\n")))
    }

    async fn await_write(&mut self) -> Result<()> {
        let Some(BatchInFlight {
            write,
            rows,
            lines: (first, last),
        }) = self.in_flight.take()
        else {
            return Ok(());
        };
        let written = write
            .await
            .unwrap_or_else(|cause| Err(Error::internal(format!("a write ended early: {cause}"))));
        written.map_err(|mut error| {
            let own = error
                .detail
                .take()
                .unwrap_or_else(|| "Some of them may be stored.".into());
            error.with_detail(format!(
                "The backend failed on lines {first} to {last}. {own}"
            ))
        })?;
        self.rows += rows;
        self.line = last;
        Ok(())
    }
}

/// Starts to write `records`, once the batch before them is stored. A bad cell means that none of
/// them is.
pub async fn store(
    executor: &mut Executor,
    loader: &mut Loader,
    records: &Records,
    progress: &mut ImportProgress,
    text: &str,
) -> Result<()> {
    if loader.remembers_too_much() {
        progress.await_write().await?;
        loader.forget();
    }
    let parts = loader.layout.parts(records)?;
    let paths: usize = parts.iter().map(DeviceRows::series_bytes).sum();
    // The cells are copied into inserts, and those into the backend's own form.
    let memory = Reservation::new(paths + 3 * records.bytes())?;
    look_up(executor, loader, &parts, text).await?;
    let load = loader.load(records, &parts)?;
    progress.await_write().await?;
    // The wait may have been long: the client can have cancelled, and the policy can have changed.
    executor.io.check_interrupted().await?;
    let inserts = load
        .inserts
        .into_iter()
        .map(Analyzed::imported_rows)
        .collect::<Result<_>>()?;
    let mut permits = authorize_all(executor, inserts, text).await?;
    executor.state.transaction.note_write();
    if !load.created.is_empty() {
        for (device, name, data_type) in load.created {
            executor.io.check_interrupted().await?;
            create_series(executor, device, name, data_type, text).await?;
        }
        permits = authorize_all(
            executor,
            permits.into_iter().map(Permit::into_statement).collect(),
            text,
        )
        .await?;
    }
    let backend = executor.backend();
    let context = executor.context();
    let user = authorizer(executor.io.access(), vec![text.into()]);
    let write = budget::spawn(async move {
        let _memory = memory;
        backend.write(permits, &context, user).await
    });
    let lines = (
        records.line(0),
        records.line(records.len().saturating_sub(1)),
    );
    progress.in_flight = Some(BatchInFlight {
        write,
        rows: records.len() as u64,
        lines,
    });
    Ok(())
}

/// Checks each device that is new to this import, and only then asks for its series' types.
async fn look_up(
    executor: &mut Executor,
    loader: &mut Loader,
    parts: &[DeviceRows],
    text: &str,
) -> Result<()> {
    let new: Vec<&DeviceRows> = parts.iter().filter(|part| !loader.knows(part)).collect();
    if new.is_empty() {
        return Ok(());
    }
    let series = new
        .iter()
        .map(|part| part.series())
        .collect::<Result<Vec<_>>>()?
        .concat();
    let permit = executor
        .io
        .access_mut()
        .authorize(TypeLookup::imported_types(series).into(), text)
        .await?;
    let backend = executor.backend();
    let mut types = executor
        .io
        .interruptible(backend.series_types(permit))
        .await?
        .into_iter();
    new.into_iter()
        .try_for_each(|part| loader.learn(part, &mut types))
}

async fn authorize_all(
    executor: &mut Executor,
    inserts: Vec<Analyzed<Insert>>,
    text: &str,
) -> Result<Vec<Permit<Analyzed<Insert>>>> {
    let mut permits = Vec::with_capacity(inserts.len());
    for insert in inserts {
        permits.push(
            executor
                .io
                .access_mut()
                .authorize_quietly(insert.into(), text)
                .await?,
        );
    }
    Ok(permits)
}

/// Creates a series whose type is not the one that its values would give it.
async fn create_series(
    executor: &mut Executor,
    device: Pattern,
    name: Name,
    data_type: DataType,
    text: &str,
) -> Result<()> {
    let mut aligned = false;
    let error = loop {
        let create = Analyzed::imported_series(device.clone(), aligned, name.clone(), data_type)?;
        let permit = executor
            .io
            .access_mut()
            .authorize_quietly(create.into(), text)
            .await?;
        let user = authorizer(executor.io.access(), vec![text.into()]);
        match executor
            .backend()
            .execute(permit, &executor.context(), user)
            .await
        {
            Ok(_) => return Ok(()),
            // Only a refusal tells that a device is aligned.
            Err(error) if !aligned && error.message.contains(" aligned") => aligned = true,
            Err(error) => break error,
        }
    };
    // Another import may have been first.
    let lookup = TypeLookup::imported_types(vec![device.child(name)?]);
    let permit = executor
        .io
        .access_mut()
        .authorize_quietly(lookup.into(), text)
        .await?;
    if executor.backend().series_types(permit).await == Ok(vec![Some(data_type)]) {
        Ok(())
    } else {
        Err(error)
    }
}
