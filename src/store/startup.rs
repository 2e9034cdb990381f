//! Opens the store that the settings name, and holds it to the rules for starting.

use std::sync::Arc;

use super::{FileStore, Store};
use crate::authority::{Credential, Delta, LoginMethod, Password, Policy, User, UserName};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::random;

/// Opens the store for serving. `root_password` counts only if there is no store yet.
pub async fn open(config: &Config, root_password: Option<&str>) -> Result<Arc<dyn Store>> {
    if config.store.is_some() {
        return Err(Error::unsupported("the setting store is not supported"));
    }
    let policy_file = FileStore::path(&config.data_dir);
    if !policy_file.exists() && config.data_dir.join("series.redb").exists() && root_password.is_none() {
        let message = format!("{} is missing, although its folder holds data", policy_file.display());
        let hint =
            "Restore the file, or set PATHGATE_ROOT_PASSWORD to start again with root as the only user.";
        return Err(Error::new(SqlState::Damaged, message).with_hint(hint));
    }
    let store = FileStore::open(&config.data_dir, || first_root(config, root_password))?;
    store.live().read(|policy| check_root(config, policy))?;
    if config.login.method == LoginMethod::Scram && forget_md5(&store).await? {
        store.rewrite()?;
    }
    Ok(Arc::new(store))
}

fn first_root(config: &Config, password: Option<&str>) -> Result<User> {
    let name = UserName::root();
    let credential = Password::new(password.unwrap_or("root"))
        .and_then(|password| password.credential(&name, config.login.method, random::bytes()?))
        .map_err(|error| Error::invalid(format!("PATHGATE_ROOT_PASSWORD: {}", error.message)))?;
    // Refused before the store is made, so that the remedy still works at the next start.
    if config.is_exposed() && credential.is_of("root", &name) {
        return Err(
            exposed(config).with_hint("Set PATHGATE_ROOT_PASSWORD to another password and start again.")
        );
    }
    Ok(User::new(u64::from_le_bytes(random::bytes()?), name, credential))
}

fn check_root(config: &Config, policy: &Policy) -> Result<()> {
    let root = policy.user("root")?;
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

/// Drops the MD5 forms, each of which is enough to log in with. Says whether there were any.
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
                credential: Credential { md5: None, ..user.credential.clone() },
                ..User::clone(user)
            });
        }
        Ok(delta)
    };
    let found = store.live().read(|policy| policy.users().any(|user| user.credential.md5.is_some()));
    if found {
        store.change(Box::new(plan)).await?;
    }
    Ok(found)
}
