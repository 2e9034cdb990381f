//! The policy in a redb file, for one gateway.

use crate::disk::DataFile;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::record::FORMAT;
use super::{ChangePlanner, Contents, LivePolicy, Member, Store, StoreEdit, record};
use crate::authority::Delta;
use crate::disk;
use crate::error::{Error, Result, SqlState};

const FILE_NAME: &str = "policy.redb";
const USERS: TableDefinition<&str, &str> = TableDefinition::new("users");
const ROLES: TableDefinition<&str, &str> = TableDefinition::new("roles");
const SECRET: TableDefinition<(), &[u8]> = TableDefinition::new("secret");

pub struct FileStore {
    file: Arc<DataFile>,
    /// The users and roles of the writes that have failed since the last one that did not. The file
    /// may hold such a write all the same, so the next one puts them back as they are in memory.
    ///
    /// The lock is held from planning a change until it is in force.
    doubtful: Arc<Mutex<Delta>>,
    live: Arc<LivePolicy>,
}

impl FileStore {
    /// The policy's file in a data folder.
    pub fn path(data_dir: &Path) -> PathBuf {
        data_dir.join(FILE_NAME)
    }

    /// Opens the store in `data_dir`. If there is none, creates it with the contents that `first`
    /// returns.
    pub fn open(data_dir: &Path, first: impl FnOnce() -> Result<Contents>) -> Result<Self> {
        let path = Self::path(data_dir);
        let file = DataFile::open(&path, FORMAT, |transaction| {
            initialize(transaction, &first()?)
        })?;
        let contents = read(&file.begin_read()?)?.whole(path.display())?;
        let live = Arc::new(LivePolicy::new(contents.policy(), &contents.secret));
        Ok(Self {
            file: file.into(),
            doubtful: Arc::default(),
            live,
        })
    }

    /// Reads the store in `data_dir` without changing its file.
    pub fn peek(data_dir: &Path) -> Result<Contents> {
        let path = Self::path(data_dir);
        disk::read(&path, FORMAT, read)?.whole(path.display())
    }

    /// Replaces the file by a new one with the same policy, so that nothing removed lingers in free
    /// pages.
    pub fn rewrite(&self) -> Result<()> {
        let path = self.file.path();
        let failed = |error| {
            Error::new(
                SqlState::Io,
                format!("cannot rewrite {}: {error}", path.display()),
            )
        };
        let _changes = self.doubtful.lock();
        let contents = read(&self.file.begin_read()?)?;
        let scratch = path.with_extension("next");
        if scratch.exists() {
            std::fs::remove_dir_all(&scratch).map_err(failed)?;
        }
        let next = Self::path(&scratch);
        let rewritten = disk::open(&next, FORMAT, |transaction| {
            initialize(transaction, &contents)
        })?;
        self.file.exclusively(|database| {
            std::fs::rename(&next, path).map_err(failed)?;
            *database = rewritten;
            Ok(())
        })?;
        std::fs::remove_dir_all(&scratch).map_err(failed)?;
        let folder = path
            .parent()
            .filter(|folder| folder.is_dir())
            .unwrap_or(Path::new("."));
        std::fs::File::open(folder)
            .and_then(|folder| folder.sync_all())
            .map_err(failed)
    }
}

#[async_trait]
impl Store for FileStore {
    fn live(&self) -> &Arc<LivePolicy> {
        &self.live
    }

    async fn edit(&self, plan: ChangePlanner<StoreEdit>) -> Result<()> {
        let file = self.file.clone();
        let doubtful = self.doubtful.clone();
        let live = self.live.clone();
        // One blocking task, which runs to its end even if the caller goes away, so memory never
        // lags the disk.
        let task = tokio::task::spawn_blocking(move || {
            let mut doubtful = doubtful.lock();
            let edit = live.read(plan)?;
            if edit.is_empty() {
                return Ok(());
            }
            let stored = file.write(|mut transaction| {
                // With a one-phase commit, damage to the last commit would look like a crash, and
                // could undo a revoke.
                transaction.set_two_phase_commit(true);
                write(&transaction, &doubtful, None)?;
                write(&transaction, &edit.delta, edit.secret.as_deref())?;
                Ok(transaction.commit()?)
            });
            match stored {
                Ok(()) => {
                    *doubtful = Delta::default();
                    live.apply(&edit);
                }
                Err(_) => live.read(|policy| doubtful.add_undoing(&edit.delta, policy)),
            }
            stored
        });
        task.await
            .map_err(|_| Error::internal("a change to the policy was interrupted"))?
    }

    async fn check_writable(&self) -> Result<()> {
        let file = self.file.clone();
        let check = move || file.check().and_then(|()| disk::check_room(file.path()));
        (tokio::task::spawn_blocking(check).await)
            .map_err(|_| Error::internal("the check of the policy's file was interrupted"))?
    }

    async fn gateways(&self) -> Result<Option<Vec<Member>>> {
        Ok(None)
    }
}

fn initialize(transaction: &WriteTransaction, contents: &Contents) -> Result<()> {
    write(transaction, &contents.everything, Some(&contents.secret))
}

fn write(transaction: &WriteTransaction, delta: &Delta, secret: Option<&[u8]>) -> Result<()> {
    disk::raise_format(transaction, FILE_NAME, record::format_for(delta))?;
    if let Some(secret) = secret {
        transaction.open_table(SECRET)?.insert((), secret)?;
    }
    let mut users = transaction.open_table(USERS)?;
    for (name, user) in &delta.users {
        match user {
            Some(user) => users.insert(name.as_str(), record::encode_user(user)?.as_str())?,
            None => users.remove(name.as_str())?,
        };
    }
    let mut roles = transaction.open_table(ROLES)?;
    for (name, role) in &delta.roles {
        match role {
            Some(role) => roles.insert(name.as_str(), record::encode_role(role)?.as_str())?,
            None => roles.remove(name.as_str())?,
        };
    }
    Ok(())
}

fn read(transaction: &ReadTransaction) -> Result<Contents> {
    let mut everything = Delta::default();
    for entry in transaction.open_table(USERS)?.iter()? {
        let (name, text) = entry?;
        everything.put_user(record::decode_user(name.value(), text.value())?);
    }
    for entry in transaction.open_table(ROLES)?.iter()? {
        let (name, text) = entry?;
        everything.put_role(record::decode_role(name.value(), text.value())?);
    }
    let secret = transaction
        .open_table(SECRET)?
        .get(())?
        .map(|secret| secret.value().to_vec());
    Ok(Contents {
        everything,
        secret: secret.unwrap_or_default(),
    })
}
