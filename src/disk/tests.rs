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
    let notes = reopen(&path)
        .unwrap()
        .begin_read()
        .unwrap()
        .open_table(NOTES)
        .map(drop);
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
    open(&path, 2, |transaction| {
        raise_format(transaction, "notes.redb", 2)
    })
    .unwrap();
    let message = reopen(&path).unwrap_err().message.clone();
    assert!(
        message.ends_with("notes.redb has format 2, and this version reads format 1"),
        "{message}"
    );
}

#[test]
fn a_second_opener_is_refused() {
    let (_folder, path) = made();
    let _first = reopen(&path).unwrap();
    assert!(
        reopen(&path)
            .unwrap_err()
            .message
            .ends_with("notes.redb is in use by another process")
    );
}

#[test]
fn a_file_of_another_kind_is_refused() {
    let (_folder, path) = made();
    let renamed = path.with_file_name("other.redb");
    let plain = path.with_file_name("plain.redb");
    fs::rename(&path, &renamed).unwrap();
    drop(Database::create(&plain).unwrap());
    for path in [renamed, plain] {
        assert!(
            reopen(&path)
                .unwrap_err()
                .message
                .contains("is not pathgate's")
        );
    }
}

#[test]
fn damage_is_an_error() {
    let (_folder, path) = made();
    let whole = fs::read(&path).unwrap();
    let mut altered = whole.clone();
    altered[memchr::memmem::find(&whole, NOTE.as_bytes()).unwrap()] ^= 1;
    let cut = |length: usize| whole[..length].to_vec();
    for bytes in [
        altered,
        cut(0),
        cut(100),
        cut(4096),
        cut(whole.len() / 2),
        vec![b'x'; 10_000],
    ] {
        fs::write(&path, &bytes).unwrap();
        for error in [
            read(&path, 1, |_| Ok(())).unwrap_err(),
            reopen(&path).unwrap_err(),
        ] {
            assert!(
                error.message.ends_with("notes.redb is damaged"),
                "{} bytes: {error}",
                bytes.len()
            );
        }
    }
}
