//! Opens the store that the settings name, and checks that the gateway may start with it.

use std::sync::Arc;

use super::shared::SharedStore;
use super::{Contents, FileStore, Member, Store, shared};
use crate::authority::{Credential, Delta, LoginMethod, Password, Policy, User, UserName};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::random;

/// Opens the store for serving. `root_password` counts only if there is no store yet.
pub async fn open(config: &Config, root_password: Option<&str>) -> Result<Arc<dyn Store>> {
    if !exists(config).await? {
        create(config, first_contents(config, root_password)?).await?;
    }
    let scram_only = config.login.method == LoginMethod::Scram;
    let check = |store: &dyn Store| {
        store
            .live()
            .read(|policy| check_root(config, policy.user("root")?))
    };
    if config.store.is_none() {
        let store = open_file(config)?;
        check(&store)?;
        if scram_only && forget_md5(&store).await? {
            store.rewrite()?;
        }
        return Ok(Arc::new(store));
    }
    let store = SharedStore::open(config, Some(Member::new(config))).await?;
    check(&store)?;
    // One gateway that hangs must not keep the others from starting.
    if scram_only && let Err(error) = forget_shared_md5(&store).await {
        tracing::warn!(
            cause = error.message,
            "the stored MD5 forms stay until a gateway starts again"
        );
    }
    Ok(Arc::new(store))
}

/// Opens the store for a command, without becoming a gateway. `None` if there is no store.
pub async fn attach(config: &Config) -> Result<Option<Arc<dyn Store>>> {
    Ok(match (exists(config).await?, &config.store) {
        (false, _) => None,
        (true, Some(_)) => Some(Arc::new(SharedStore::open(config, None).await?)),
        (true, None) => Some(Arc::new(open_file(config)?)),
    })
}

/// Reads the store and changes nothing. `None` if there is no store.
pub async fn peek(config: &Config) -> Result<Option<Contents>> {
    Ok(match (exists(config).await?, &config.store) {
        (false, _) => None,
        (true, Some(_)) => Some(shared::peek(config).await?),
        (true, None) => Some(FileStore::peek(&config.data_dir)?),
    })
}

/// Creates the store atomically. Returns false, and changes nothing, if another process created it
/// first.
pub async fn create(config: &Config, contents: Contents) -> Result<bool> {
    if config.store.is_some() {
        return shared::create(config, &contents).await;
    }
    let mut contents = Some(contents);
    FileStore::open(&config.data_dir, || {
        contents.take().ok_or_else(|| vanished(config))
    })?;
    Ok(contents.is_none())
}

/// Where the store is, in words.
pub fn place(config: &Config) -> String {
    let file = || FileStore::path(&config.data_dir).display().to_string();
    config.store.as_ref().map_or_else(file, ToString::to_string)
}

/// What a new store starts with. It fails where the lack of a store looks like a mistake.
pub fn first_contents(config: &Config, root_password: Option<&str>) -> Result<Contents> {
    let policy_file = FileStore::path(&config.data_dir);
    let place = place(config);
    let afresh = "or set PATHGATE_ROOT_PASSWORD to start again with root as the only user.";
    if root_password.is_none() && config.store.is_some() && policy_file.exists() {
        let message = format!(
            "{place} holds no policy, although {} does",
            policy_file.display()
        );
        let hint = format!(
            "Move it with `pathgate policy dump --hashes` and `pathgate policy apply`, {afresh}"
        );
        return Err(Error::new(SqlState::WrongState, message).with_hint(hint));
    }
    if root_password.is_none()
        && config.data_dir.join("series.redb").exists()
        && !policy_file.exists()
    {
        let message = match config.store {
            Some(_) => format!(
                "{place} holds no policy, although {} holds data",
                config.data_dir.display()
            ),
            None => format!("{place} is missing, although its folder holds data"),
        };
        return Err(Error::new(SqlState::Damaged, message)
            .with_hint(format!("Restore the policy, {afresh}")));
    }
    let mut everything = Delta::default();
    everything.put_user(first_root(config, root_password)?);
    Ok(Contents {
        everything,
        secret: random::bytes::<32>()?.into(),
    })
}

async fn exists(config: &Config) -> Result<bool> {
    if config.store.is_some() {
        return shared::exists(config).await;
    }
    // Any other failure is left to opening the file, which explains it.
    let found = std::fs::symlink_metadata(FileStore::path(&config.data_dir));
    Ok(!found.is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound))
}

fn open_file(config: &Config) -> Result<FileStore> {
    FileStore::open(&config.data_dir, || Err(vanished(config)))
}

fn vanished(config: &Config) -> Error {
    Error::new(
        SqlState::Damaged,
        format!("{} was removed while it was being opened", place(config)),
    )
}

fn first_root(config: &Config, password: Option<&str>) -> Result<User> {
    let name = UserName::root();
    let credential = Password::new(password.unwrap_or("root"))
        .and_then(|password| password.credential(&name, config.login.method, random::bytes()?))
        .map_err(|error| Error::invalid(format!("PATHGATE_ROOT_PASSWORD: {}", error.message)))?;
    // Refused before the store is made, so that the remedy still works at the next start.
    if config.is_exposed() && credential.is_of("root", &name) {
        return Err(exposed(config)
            .with_hint("Set PATHGATE_ROOT_PASSWORD to another password and start again."));
    }
    Ok(User::new(
        u64::from_le_bytes(random::bytes()?),
        name,
        credential,
    ))
}

/// Fails if a gateway with these settings may not start with this root.
pub fn check_root(config: &Config, root: &User) -> Result<()> {
    if !root.credential.serves(config.login.method) {
        let message = format!(
            "root's password is not kept in the form that login.method = \"{}\" needs",
            config.login.method.name()
        );
        let hint = "Set login.method back, or run `pathgate reset-root-password` and then set each user's password again.";
        return Err(Error::invalid(message).with_hint(hint));
    }
    if config.is_exposed() && root.credential.is_of("root", &root.name) {
        return Err(exposed(config).with_hint(
            "Start on 127.0.0.1 and run ALTER USER root SET PASSWORD '…', or run `pathgate reset-root-password`. \
             PATHGATE_ROOT_PASSWORD counts only at the first start.",
        ));
    }
    Ok(())
}

fn exposed(config: &Config) -> Error {
    Error::invalid(format!(
        "refusing to listen on {}, beyond loopback, while root's password is \"root\"",
        config.listen.0
    ))
}

/// Drops the MD5 hashes, unless a live gateway still takes MD5 logins, as during a rolling move to
/// SCRAM.
async fn forget_shared_md5(store: &SharedStore) -> Result<bool> {
    let gateways = store.gateways().await?.unwrap_or_default();
    match gateways
        .iter()
        .find(|other| other.live && other.login_method == LoginMethod::Md5.name())
    {
        Some(other) => Err(Error::new(
            SqlState::Busy,
            format!("{other} takes MD5 logins"),
        )),
        None => forget_md5(store).await,
    }
}

/// Drops the MD5 hashes, each of which is enough to log in with. Returns whether there were any.
async fn forget_md5(store: &dyn Store) -> Result<bool> {
    let plan = |policy: &Policy| {
        let mut delta = Delta::default();
        for user in policy.users().filter(|user| user.credential.md5.is_some()) {
            if user.credential.scram.is_none() {
                tracing::warn!(
                    user = user.name.as_str(),
                    "this user has no SCRAM verifier and needs a new password"
                );
            }
            delta.put_user(User {
                credential: Credential {
                    md5: None,
                    ..user.credential.clone()
                },
                ..User::clone(user)
            });
        }
        Ok(delta)
    };
    let found = store
        .live()
        .read(|policy| policy.users().any(|user| user.credential.md5.is_some()));
    if found {
        store.change(Box::new(plan)).await?;
    }
    Ok(found)
}
