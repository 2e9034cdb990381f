//! `pathgate check`: would a gateway with these settings work? It changes nothing.

use std::fs;
use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use super::control::{self, FileRequest};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::gateway::Certificates;
use crate::server::Backend;
use crate::{disk, store};

const BACKEND_TIMEOUT: Duration = Duration::from_secs(30);

/// Says what it found, or what is wrong.
type Check = fn(&Config) -> Result<String>;

pub fn run(config: &Config) -> Result<()> {
    let checks: [(&str, Check); 5] = [
        ("settings", |config| {
            Ok(format!("to listen on {}", config.listen.0))
        }),
        ("tls", tls),
        ("audit", audit),
        ("store", store),
        ("backend", backend),
    ];
    let mut failed = Vec::new();
    for (part, check) in checks {
        let (verdict, text) = match check(config) {
            Ok(found) => ("ok", found),
            Err(error) => {
                failed.push(part);
                (
                    "FAILED",
                    error.to_string().replace('\n', &format!("\n{:17}", "")),
                )
            }
        };
        super::print(&format!("{verdict:7}{part:10}{text}\n"))?;
    }
    if failed.is_empty() {
        Ok(())
    } else {
        Err(Error::invalid(format!(
            "the check failed: {}",
            failed.join(", ")
        )))
    }
}

fn tls(config: &Config) -> Result<String> {
    Certificates::load(&config.tls)?;
    let matching = |file: &Path| format!("{} matches its key", file.display());
    Ok(config
        .tls
        .certificate
        .as_deref()
        .map_or("off".into(), matching))
}

fn audit(config: &Config) -> Result<String> {
    let Some(path) = &config.audit.log else {
        return Ok("off".into());
    };
    let opened = match OpenOptions::new().append(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            can_create_in(path.parent().unwrap_or(path))
        }
        opened => opened.map(drop),
    };
    opened.map_err(|error| {
        Error::new(
            SqlState::Io,
            format!("cannot write {}: {error}", path.display()),
        )
    })?;
    check_writable(config, path, disk::check_room, FileRequest::CheckAudit)?;
    Ok(format!("{} can be written", path.display()))
}

fn store(config: &Config) -> Result<String> {
    let place = store::place(config);
    let Some(contents) = control::contents(config)? else {
        store::first_contents(
            config,
            super::variable("PATHGATE_ROOT_PASSWORD")?.as_deref(),
        )?;
        if config.store.is_none() {
            can_fill(&config.data_dir)?;
        }
        return Ok(format!(
            "{place} holds no policy yet; the first start makes one"
        ));
    };
    if config.store.is_none() {
        check_writable(
            config,
            &config.data_dir,
            disk::check_room,
            FileRequest::CheckStore,
        )?;
    }
    let policy = contents.policy();
    store::check_root(config, policy.user("root")?)?;
    Ok(format!(
        "{place} (users: {}, roles: {})",
        policy.users().count(),
        policy.roles().count()
    ))
}

fn backend(config: &Config) -> Result<String> {
    if config.backend.expose() == "embedded" {
        let state = embedded(&config.data_dir)?;
        check_writable(
            config,
            &config.data_dir,
            disk::check_room_for_series,
            FileRequest::CheckBackend,
        )?;
        return Ok(format!("embedded, {state}"));
    }
    super::block_on(async {
        let backend = Backend::open(config)?;
        let late = |_| {
            Error::new(
                SqlState::Unreachable,
                format!("{} does not answer", config.backend),
            )
        };
        tokio::time::timeout(BACKEND_TIMEOUT, backend.ping())
            .await
            .map_err(late)??;
        Ok(format!("{} answers", config.backend))
    })
}

/// Checks the embedded backend's file without opening the backend, which would create the file or
/// write to it.
fn embedded(folder: &Path) -> Result<&'static str> {
    let file = folder.join("series.redb");
    if !file.exists() {
        return can_fill(folder).map(|()| "with no data yet");
    }
    match disk::verify(&file) {
        Ok(true) => Ok("and its file is whole"),
        Ok(false) => Ok("to be recovered from a crash at the next start"),
        Err(error) if disk::is_in_use(&error) => Ok("in use by a gateway"),
        Err(error) => Err(error),
    }
}

/// Fails if the disk of `path` lacks `room`, or if a running gateway cannot write there.
fn check_writable(
    config: &Config,
    path: &Path,
    room: fn(&Path) -> Result<()>,
    request: FileRequest,
) -> Result<()> {
    room(
        path.ancestors()
            .find(|above| above.exists())
            .unwrap_or(Path::new(".")),
    )?;
    control::perform_on_files(config, request, async || Ok(String::new())).map(drop)
}

/// Whether the data folder can be written, or made.
fn can_fill(folder: &Path) -> Result<()> {
    can_create_in(
        folder
            .ancestors()
            .find(|above| above.exists())
            .unwrap_or(Path::new(".")),
    )
    .map_err(|error| {
        Error::new(
            SqlState::Io,
            format!("cannot write in {}: {error}", folder.display()),
        )
    })
}

/// Tests by creating and removing a file. Permission bits miss ACLs and read-only mounts.
fn can_create_in(folder: &Path) -> std::io::Result<()> {
    let probe = folder.join(format!(".pathgate-check-{}", std::process::id()));
    fs::File::create_new(&probe).and_then(|_| fs::remove_file(&probe))
}
