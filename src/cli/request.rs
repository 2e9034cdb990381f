//! What a command asks of the policy, and how that is done, in a gateway or in the command's own
//! process.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::authority::{Password, Policy, User};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::gateway::audit::{AuditEvent, AuditLog, AuditRecord};
use crate::policy_file::{ApplyOptions, Difference, PolicyFile};
use crate::store::{Contents, Store};
use crate::{policy_file, random, store};

/// Who the audit log says made the change. No user can have this name.
const ACTOR: &str = "(command line)";

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum ControlRequest {
    /// A dump with hashes.
    Backup,
    Apply {
        name: String,
        text: String,
        prune: bool,
        dry_run: bool,
    },
    ResetRoot {
        password: String,
    },
}

/// Works out a request's change from a policy and its secret key.
type RequestPlanner = Box<dyn FnOnce(&Policy, &[u8]) -> Result<Difference> + Send>;

/// Writes a change's steps to the audit log, with the error if it failed.
type Auditor = Arc<dyn Fn(&[String], Option<&Error>) -> Result<()> + Send + Sync>;

impl ControlRequest {
    /// Carries out the request inside a running gateway.
    pub async fn perform_in(self, gateway: Arc<Gateway>) -> Result<String> {
        let request = self.clone();
        let reader = gateway.clone();
        // Reading or printing a large policy must not hold up the connections on this thread.
        let blocking = tokio::task::spawn_blocking(move || match request {
            Self::Backup | Self::Apply { dry_run: true, .. } => request
                .look(&reader.config, Some(reader.live.contents()))
                .map(Err),
            _ => request.planner(&reader.config).map(Ok),
        });
        let planner = match blocking
            .await
            .map_err(|_| Error::internal("the command was interrupted"))??
        {
            Ok(planner) => planner,
            Err(text) => return Ok(text),
        };
        let command = self.command();
        let writer = gateway.clone();
        let auditor = Arc::new(move |steps: &[String], failure: Option<&Error>| {
            audit(&writer.audit, command, steps, failure)
        });
        let difference = change(&*gateway.store, planner, auditor).await?;
        gateway
            .metrics
            .policy_changes
            .inc_by((!difference.steps.is_empty()).into());
        Ok(self.report(&difference))
    }

    /// Carries out the request in the command's own process.
    pub async fn perform_alone(&self, config: &Config) -> Result<String> {
        if matches!(self, Self::Backup | Self::Apply { dry_run: true, .. }) {
            return self.look(config, store::peek(config).await?);
        }
        let planner = self.planner(config)?;
        let store = store::attach(config).await?;
        let command = self.command();
        let log = AuditLog::open(&config.audit)?;
        let auditor: Auditor = Arc::new(move |steps, failure| audit(&log, command, steps, failure));
        let difference = match store {
            Some(store) => change(&*store, planner, auditor).await?,
            None => restore(config, planner, auditor).await?,
        };
        Ok(self.report(&difference))
    }

    /// Answers a request that changes nothing.
    fn look(&self, config: &Config, contents: Option<Contents>) -> Result<String> {
        let (policy, secret) = contents
            .map(|all| (all.policy(), all.secret))
            .unwrap_or_default();
        match self {
            Self::Backup => Ok(policy_file::dump(&policy, Some(&secret))),
            _ => Ok(self.report(&self.planner(config)?(&policy, &secret)?)),
        }
    }

    /// The planner for this request. It must be given an empty key if there is no store yet.
    fn planner(&self, config: &Config) -> Result<RequestPlanner> {
        let config = config.clone();
        let login_method = config.login.method;
        let (plan, may_create): (RequestPlanner, _) = match self {
            Self::Backup => return Err(Error::internal("a backup is not a change")),
            Self::Apply {
                name, text, prune, ..
            } => {
                let file = PolicyFile::parse(name, text)?;
                let options = ApplyOptions {
                    prune: *prune,
                    login_method,
                    now: jiff::Timestamp::now().into(),
                };
                let may_create = file.is_backup();
                (
                    Box::new(move |policy, secret| {
                        Difference::between(policy, secret, &file, options)
                    }),
                    may_create,
                )
            }
            Self::ResetRoot { password } => {
                let password = Password::new(password)?;
                let plan = move |policy: &Policy, _: &[u8]| {
                    let root = User::clone(policy.user("root")?);
                    let credential =
                        password.credential(&root.name, login_method, random::bytes()?)?;
                    let mut difference = Difference::default();
                    difference.edit.delta.put_user(User { credential, ..root });
                    difference.steps.push("~ user root: password".into());
                    Ok(difference)
                };
                (Box::new(plan), false)
            }
        };
        Ok(Box::new(move |policy, secret| {
            if secret.is_empty() && !may_create {
                return Err(no_store(&config));
            }
            let mut difference = plan(policy, secret)?;
            if let Some(Some(root)) = difference.edit.delta.users.get("root") {
                store::check_root(&config, root).map_err(|error| {
                    Error::invalid(format!(
                        "the gateway could not start after this change: {}",
                        error.message
                    ))
                    .with_hint("Give root another password.")
                })?;
            }
            if secret.is_empty() {
                difference
                    .steps
                    .insert(0, format!("+ a new store at {}", store::place(&config)));
            }
            Ok(difference)
        }))
    }

    fn command(&self) -> &'static str {
        if matches!(self, Self::ResetRoot { .. }) {
            "reset-root-password"
        } else {
            "policy apply"
        }
    }

    fn report(&self, difference: &Difference) -> String {
        let count = difference.steps.len();
        let changes = format!("{count} change{}", if count == 1 { "" } else { "s" });
        let summary = match self {
            Self::ResetRoot { .. } => return "root has the new password.\n".into(),
            _ if count == 0 => "Nothing to change.".into(),
            Self::Apply { dry_run: true, .. } => {
                format!("Would apply {changes}. Nothing was changed.")
            }
            _ => format!("Applied {changes}."),
        };
        let notes = difference.notes.iter().map(|note| format!("note: {note}"));
        difference
            .steps
            .iter()
            .cloned()
            .chain(notes)
            .chain([summary])
            .map(|line| line + "\n")
            .collect()
    }
}

pub fn no_store(config: &Config) -> Error {
    Error::new(
        SqlState::NotFound,
        format!("there is no policy at {}", store::place(config)),
    )
    .with_hint(
        "Give the gateway's own --config, --data-dir or --store. \
         A store is made by `pathgate serve`, or by applying a dump with hashes.",
    )
}

/// Applies the planned change. The returned [`Difference`] describes it, and its `edit` is empty.
async fn change(
    store: &dyn Store,
    planner: RequestPlanner,
    auditor: Auditor,
) -> Result<Difference> {
    let (tell, mut told) = oneshot::channel();
    let live = store.live().clone();
    let before = auditor.clone();
    let plan = move |policy: &Policy| {
        let mut difference = planner(policy, &live.secret())?;
        before(&difference.steps, None)?;
        let edit = std::mem::take(&mut difference.edit);
        let _ = tell.send(difference);
        Ok(edit)
    };
    let outcome = store.edit(Box::new(plan)).await;
    let difference = told.try_recv().unwrap_or_default();
    outcome
        .inspect_err(|error| _ = auditor(&difference.steps, Some(error)))
        .map(|()| difference)
}

/// Makes a store from a backup.
async fn restore(config: &Config, planner: RequestPlanner, auditor: Auditor) -> Result<Difference> {
    let mut difference = planner(&Policy::default(), &[])?;
    auditor(&difference.steps, None)?;
    let edit = std::mem::take(&mut difference.edit);
    let contents = Contents {
        everything: edit.delta,
        secret: edit.secret.unwrap_or_default(),
    };
    let failure = match store::create(config, contents).await {
        Ok(true) => return Ok(difference),
        Ok(false) => Error::new(
            SqlState::Busy,
            "another process has just made the store; nothing was changed",
        )
        .with_hint("Try again."),
        Err(error) => error,
    };
    let _ = auditor(&difference.steps, Some(&failure));
    Err(failure)
}

fn audit(log: &AuditLog, command: &str, steps: &[String], failure: Option<&Error>) -> Result<()> {
    steps.iter().try_for_each(|step| {
        log.write(|| {
            let record = AuditRecord::without_client(AuditEvent::Change, ACTOR);
            let record = record.statement(&format!("{command}: {step}"));
            match failure {
                Some(error) => record.failed(error),
                None => record,
            }
        })
    })
}
