//! The gateway's redb files: private to their owner, marked with a format, and whole or absent.

mod data_file;
mod room;
#[cfg(test)]
mod tests;

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::{fs, io};

use redb::backends::InMemoryBackend;
use redb::{
    Builder, Database, DatabaseError, ReadOnlyDatabase, ReadTransaction, ReadableDatabase,
    ReadableTable, StorageBackend, TableDefinition, TableError, WriteTransaction,
};

pub use self::data_file::DataFile;
pub use self::room::{check_room, check_room_for_series};
use crate::error::{Error, Result, SqlState};

/// One row: the name that the file was made under, which tells its kind, and the version of its
/// format.
const FORMAT: TableDefinition<&str, u32> = TableDefinition::new("pathgate.format");

/// What redb may keep in memory for one file, read and unwritten pages together.
const CACHE_BYTES: usize = 24 << 20;

/// Opens the file at `path`, which must be of version `format` or older, and pass a check of every
/// page.
///
/// If there is no such file, one is made in version 1 and filled by `initialize`. It gets its name
/// only when it is complete and on disk. A file that exists is never replaced, whatever is wrong
/// with it.
pub fn open(
    path: &Path,
    format: u32,
    initialize: impl FnOnce(&WriteTransaction) -> Result<()>,
) -> Result<Database> {
    match fs::symlink_metadata(path) {
        Ok(_) => {}
        Err(error) if error.kind() == ErrorKind::NotFound => create(path, initialize)?,
        Err(error) => return Err(unusable(path, &error)),
    }
    guarded(path, || open_existing(path, format))
}

/// Marks the file called `name` as being of version `format`, unless it is of a later one.
pub fn raise_format(transaction: &WriteTransaction, name: &str, format: u32) -> Result<()> {
    let mut table = transaction.open_table(FORMAT)?;
    if table.get(name)?.is_none_or(|old| old.value() < format) {
        table.insert(name, format)?;
    }
    Ok(())
}

/// Reads a small file without changing it. What a crash left to recover is recovered in memory.
pub fn read<T>(
    path: &Path,
    format: u32,
    read: impl FnOnce(&ReadTransaction) -> Result<T>,
) -> Result<T> {
    guarded(path, || {
        let database: Box<dyn ReadableDatabase> = match open_read_only(path)? {
            Some(database) => Box::new(database),
            None => Box::new(copy_in_memory(path)?),
        };
        let transaction = database.begin_read()?;
        check_format(path, &transaction, format)?;
        read(&transaction)
    })
}

/// Checks the pages of a file of any size without changing it. Returns false if the file first
/// needs recovery from a crash.
pub fn verify(path: &Path) -> Result<bool> {
    guarded(path, || {
        let Some(database) = open_read_only(path)? else {
            return Ok(false);
        };
        format_of(path, &database.begin_read()?).map(|_| true)
    })
}

/// Whether `error` says that another process has the file open.
pub fn is_in_use(error: &Error) -> bool {
    error.state == SqlState::WrongState && error.message.ends_with(IN_USE)
}

impl From<redb::Error> for Error {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(_)
            | redb::Error::Backend(_)
            | redb::Error::PreviousIo
            | redb::Error::DatabaseClosed => Self::new(
                SqlState::Io,
                format!("the data folder cannot be read or written: {error}"),
            )
            .with_hint("Check the disk and its free space, then try again. No restart is needed."),
            redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_) => Self::new(
                SqlState::Damaged,
                format!("a file in the data folder is damaged: {error}"),
            )
            .with_hint(RESTORE),
            _ => Self::internal(format!("the storage engine failed: {error}")),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Error {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

from_redb!(
    CommitError,
    CompactionError,
    DatabaseError,
    StorageError,
    TableError,
    TransactionError
);

const IN_USE: &str = "is in use by another process";
const RESTORE: &str =
    "Restore the file from a backup. To start afresh and lose what it holds, move it away.";

fn create(path: &Path, initialize: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
    let folder = folder_of(path);
    let draft = path.with_added_extension("new");
    let failed = |error: io::Error| unusable(path, &error);
    create_folder(folder).map_err(failed)?;

    // While this lock is held nobody else writes a draft, so an existing one was left by a crash.
    let lock = File::open(folder).map_err(failed)?;
    lock.lock().map_err(failed)?;
    if path.try_exists().map_err(failed)? {
        return Ok(());
    }
    match fs::remove_file(&draft) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(failed(error)),
        _ => {}
    }
    private::file(OpenOptions::new().write(true).create_new(true))
        .open(&draft)
        .map_err(failed)?;

    let database = builder().create(&draft)?;
    let transaction = database.begin_write()?;
    raise_format(&transaction, &kind_of(path), 1)?;
    initialize(&transaction)?;
    transaction.commit()?;
    database.close()?;

    fs::rename(&draft, path).map_err(failed)?;
    lock.sync_all().map_err(failed)
}

/// Makes `folder` and its missing parents, each one durably.
fn create_folder(folder: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = folder
        .ancestors()
        .take_while(|above| !above.as_os_str().is_empty() && !above.exists())
        .collect();
    private::folder(DirBuilder::new().recursive(true)).create(folder)?;
    missing
        .into_iter()
        .try_for_each(|made| File::open(folder_of(made))?.sync_all())
}

/// Turns a panic in `work` into an error: redb may panic on a damaged file.
fn guarded<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work));
    outcome.unwrap_or_else(|_| Err(damaged(path, "It cannot be read as a database.")))
}

fn open_existing(path: &Path, format: u32) -> Result<Database> {
    private::tighten(path, &metadata(path)?).map_err(|error| unusable(path, &error))?;
    let opened = builder().set_check_integrity_on_open(true).open(path);
    let database = opened.map_err(|error| refusal(path, error.into()))?;
    check_format(path, &database.begin_read()?, format)?;
    Ok(database)
}

/// `None` if the file was not closed cleanly, and so needs recovery.
fn open_read_only(path: &Path) -> Result<Option<ReadOnlyDatabase>> {
    metadata(path)?;
    match builder()
        .set_check_integrity_on_open(true)
        .open_read_only(path)
    {
        Err(DatabaseError::RepairAborted) => Ok(None),
        opened => opened
            .map(Some)
            .map_err(|error| refusal(path, error.into())),
    }
}

fn copy_in_memory(path: &Path) -> Result<Database> {
    let bytes = fs::read(path).map_err(|error| unusable(path, &error))?;
    let copy = InMemoryBackend::new();
    let copied = copy
        .set_len(bytes.len() as u64)
        .and_then(|()| copy.write(0, &bytes));
    copied.map_err(|error| Error::internal(format!("cannot copy {}: {error}", path.display())))?;
    let opened = builder()
        .set_check_integrity_on_open(true)
        .create_with_backend(copy);
    opened.map_err(|error| refusal(path, error.into()))
}

/// Fails unless there is a file with something in it.
fn metadata(path: &Path) -> Result<fs::Metadata> {
    match fs::metadata(path).map_err(|error| unusable(path, &error))? {
        metadata if !metadata.is_file() => Err(foreign(path)),
        metadata if metadata.len() == 0 => Err(damaged(path, "It is empty.")),
        metadata => Ok(metadata),
    }
}

fn format_of(path: &Path, transaction: &ReadTransaction) -> Result<u32> {
    let found = match transaction.open_table(FORMAT) {
        Ok(table) => table
            .get_owned(kind_of(path).as_str())?
            .map(|version| version.value()),
        Err(TableError::Storage(error)) => return Err(refusal(path, error.into())),
        Err(_) => None,
    };
    found.ok_or_else(|| foreign(path))
}

fn check_format(path: &Path, transaction: &ReadTransaction, format: u32) -> Result<()> {
    match format_of(path, transaction)? {
        found if (1..=format).contains(&found) => Ok(()),
        found if found > format => Err(Error::new(
            SqlState::WrongState,
            format!(
                "{} has format {found}, and this version reads format {format}",
                path.display()
            ),
        )
        .with_hint("Run the newer version of pathgate that wrote it.")),
        _ => Err(foreign(path)),
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn kind_of(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

fn refusal(path: &Path, error: redb::Error) -> Error {
    match error {
        redb::Error::DatabaseAlreadyOpen | redb::Error::LockProtocolMismatch => {
            Error::new(SqlState::WrongState, format!("{} {IN_USE}", path.display())).with_hint(
                "Stop the other gateway, or give this one its own folder with --data-dir.",
            )
        }
        redb::Error::Io(error)
            if !matches!(
                error.kind(),
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof
            ) =>
        {
            unusable(path, &error)
        }
        error => damaged(path, &error.to_string()),
    }
}

fn damaged(path: &Path, detail: &str) -> Error {
    Error::new(SqlState::Damaged, format!("{} is damaged", path.display()))
        .with_detail(detail)
        .with_hint(RESTORE)
}

fn foreign(path: &Path) -> Error {
    Error::new(
        SqlState::Damaged,
        format!("{} is not pathgate's {}", path.display(), kind_of(path)),
    )
    .with_hint("Put the right file in its place, or choose another folder with --data-dir.")
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::new(
        SqlState::Io,
        format!("cannot use {}: {error}", path.display()),
    )
    .with_hint("Check that this user owns the data folder, or choose another with --data-dir.")
}

/// Modes that keep other users out.
mod private {
    use std::fs::{self, DirBuilder, Metadata, OpenOptions, Permissions};
    use std::io;
    use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
    use std::path::Path;

    pub fn file(options: &mut OpenOptions) -> &mut OpenOptions {
        options.mode(0o600)
    }

    pub fn folder(builder: &mut DirBuilder) -> &mut DirBuilder {
        builder.mode(0o700)
    }

    pub fn tighten(path: &Path, metadata: &Metadata) -> io::Result<()> {
        match metadata.permissions().mode() {
            mode if mode & 0o077 == 0 => Ok(()),
            mode => fs::set_permissions(path, Permissions::from_mode(mode & 0o700)),
        }
    }
}
