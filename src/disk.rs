//! The gateway's redb files: private to their owner, marked with a format, and whole or absent.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use redb::{Builder, Database, ReadableDatabase, TableDefinition, TableError, WriteTransaction};

use crate::error::{Error, Result, SqlState};

/// One row: the name that the file was made under, which tells its kind, and the version of its format.
const FORMAT: TableDefinition<&str, u32> = TableDefinition::new("pathgate.format");

/// What redb may keep in memory for one file, read and unwritten pages together.
const CACHE_BYTES: usize = 24 << 20;

/// Opens the file at `path`, which must be of version `format` and pass a check of every page.
///
/// If there is no such file, one is made and filled by `initialize`. It gets its name only when it is
/// complete and on disk. A file that exists is never replaced, whatever is wrong with it.
pub fn open(
    path: &Path,
    format: u32,
    initialize: impl FnOnce(&WriteTransaction) -> Result<()>,
) -> Result<Database> {
    match fs::symlink_metadata(path) {
        Ok(_) => {}
        Err(error) if error.kind() == ErrorKind::NotFound => create(path, format, initialize)?,
        Err(error) => return Err(unusable(path, &error)),
    }
    let opened = catch_unwind(AssertUnwindSafe(|| open_existing(path, format)));
    opened.unwrap_or_else(|_| Err(damaged(path, "It cannot be read as a database.")))
}

impl From<redb::Error> for Error {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(_) | redb::Error::Backend(_) | redb::Error::PreviousIo => {
                Self::new(SqlState::Io, format!("the data folder cannot be read or written: {error}"))
                    .with_hint("Check the disk and its free space, then restart the gateway.")
            }
            redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_) => {
                Self::new(SqlState::Damaged, format!("a file in the data folder is damaged: {error}"))
                    .with_hint(RESTORE)
            }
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

from_redb!(CommitError, DatabaseError, StorageError, TableError, TransactionError);

const RESTORE: &str = "Restore the file from a backup. To start afresh and lose what it holds, move it away.";

fn create(path: &Path, format: u32, initialize: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
    let folder = folder_of(path);
    let draft = path.with_added_extension("new");
    let failed = |error: io::Error| unusable(path, &error);
    create_folder(folder).map_err(failed)?;

    // The lock makes the draft ours: one that is already there was left by a crash.
    let lock = File::open(folder).map_err(failed)?;
    lock.lock().map_err(failed)?;
    if path.try_exists().map_err(failed)? {
        return Ok(());
    }
    match fs::remove_file(&draft) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(failed(error)),
        _ => {}
    }
    private::file(OpenOptions::new().write(true).create_new(true)).open(&draft).map_err(failed)?;

    let database = builder().create(&draft)?;
    let transaction = database.begin_write()?;
    transaction.open_table(FORMAT)?.insert(kind_of(path).as_str(), format)?;
    initialize(&transaction)?;
    transaction.commit()?;
    database.close()?;

    fs::rename(&draft, path).map_err(failed)?;
    lock.sync_all().map_err(failed)
}

/// Makes `folder` and its missing parents, each one durably.
fn create_folder(folder: &Path) -> io::Result<()> {
    let missing: Vec<&Path> =
        folder.ancestors().take_while(|above| !above.as_os_str().is_empty() && !above.exists()).collect();
    private::folder(DirBuilder::new().recursive(true)).create(folder)?;
    missing.into_iter().try_for_each(|made| File::open(folder_of(made))?.sync_all())
}

fn open_existing(path: &Path, format: u32) -> Result<Database> {
    let metadata = fs::metadata(path).map_err(|error| unusable(path, &error))?;
    if !metadata.is_file() {
        return Err(foreign(path));
    }
    if metadata.len() == 0 {
        return Err(damaged(path, "It is empty."));
    }
    private::tighten(path, &metadata).map_err(|error| unusable(path, &error))?;
    let database = builder()
        .set_check_integrity_on_open(true)
        .open(path)
        .map_err(|error| refusal(path, error.into()))?;

    let found = match database.begin_read()?.open_table(FORMAT) {
        Ok(table) => table.get_owned(kind_of(path).as_str())?.map(|version| version.value()),
        Err(TableError::Storage(error)) => return Err(refusal(path, error.into())),
        Err(_) => None,
    };
    match found {
        Some(found) if found == format => Ok(database),
        Some(found) if found > format => Err(Error::new(
            SqlState::WrongState,
            format!("{} has format {found}, and this version reads format {format}", path.display()),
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
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn kind_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn refusal(path: &Path, error: redb::Error) -> Error {
    match error {
        redb::Error::DatabaseAlreadyOpen | redb::Error::LockProtocolMismatch => {
            Error::new(SqlState::WrongState, format!("{} is in use by another process", path.display()))
                .with_hint("Stop the other gateway, or give this one its own folder with --data-dir.")
        }
        redb::Error::Io(error)
            if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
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
    Error::new(SqlState::Damaged, format!("{} is not pathgate's {}", path.display(), kind_of(path)))
        .with_hint("Put the right file in its place, or choose another folder with --data-dir.")
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::new(SqlState::Io, format!("cannot use {}: {error}", path.display()))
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::path::PathBuf;

    use tempfile::TempDir;

    use super::*;

    const NOTES: TableDefinition<u32, &str> = TableDefinition::new("notes");
    const NOTE: &str = "a note that is easy to find";

    fn fill(transaction: &WriteTransaction) -> Result<()> {
        transaction.open_table(NOTES)?.insert(1, NOTE)?;
        Ok(())
    }

    fn made() -> (TempDir, PathBuf) {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("a/b/notes.redb");
        open(&path, 1, fill).unwrap();
        (folder, path)
    }

    fn reopen(path: &Path) -> Result<Database> {
        open(path, 1, |_| panic!("started afresh"))
    }

    fn mode(path: &Path) -> u32 {
        fs::metadata(path).unwrap().permissions().mode() & 0o777
    }

    #[test]
    fn a_file_is_initialized_once() {
        let (_folder, path) = made();
        let notes = reopen(&path).unwrap().begin_read().unwrap().open_table(NOTES).map(drop);
        assert!(notes.is_ok());
    }

    #[test]
    fn only_the_owner_can_read() {
        let (_folder, path) = made();
        assert_eq!((mode(folder_of(&path)), mode(&path)), (0o700, 0o600));
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        reopen(&path).unwrap();
        assert_eq!(mode(&path), 0o600);
    }

    #[test]
    fn an_interrupted_first_start_leaves_no_file() {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("notes.redb");
        assert!(open(&path, 1, |_| Err(Error::invalid("interrupted"))).is_err());
        assert!(!path.exists());
        open(&path, 1, fill).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_newer_format_is_refused() {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("notes.redb");
        open(&path, 2, fill).unwrap();
        let message = reopen(&path).unwrap_err().message.clone();
        assert!(message.ends_with("notes.redb has format 2, and this version reads format 1"), "{message}");
    }

    #[test]
    fn a_second_opener_is_refused() {
        let (_folder, path) = made();
        let _first = reopen(&path).unwrap();
        assert!(reopen(&path).unwrap_err().message.ends_with("notes.redb is in use by another process"));
    }

    #[test]
    fn a_file_of_another_kind_is_refused() {
        let (_folder, path) = made();
        let (renamed, plain) = (path.with_file_name("other.redb"), path.with_file_name("plain.redb"));
        fs::rename(&path, &renamed).unwrap();
        drop(Database::create(&plain).unwrap());
        for path in [renamed, plain] {
            assert!(reopen(&path).unwrap_err().message.contains("is not pathgate's"));
        }
    }

    #[test]
    fn damage_is_an_error() {
        let (_folder, path) = made();
        let whole = fs::read(&path).unwrap();
        let mut altered = whole.clone();
        altered[memchr::memmem::find(&whole, NOTE.as_bytes()).unwrap()] ^= 1;
        let cut = |length: usize| whole[..length].to_vec();
        for bytes in [altered, cut(0), cut(100), cut(4096), cut(whole.len() / 2), vec![b'x'; 10_000]] {
            fs::write(&path, &bytes).unwrap();
            let error = reopen(&path).unwrap_err();
            assert!(error.message.ends_with("notes.redb is damaged"), "{} bytes: {error}", bytes.len());
        }
    }
}
