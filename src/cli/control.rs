//! How a command reaches the policy and the data files.
//!
//! A running gateway holds the lock on its policy file, so a command sends it the request through a
//! socket in the data folder. With no gateway there, or with a shared store, the command opens the
//! store itself.

use crate::server::Backend;
use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::request::ControlRequest;
use super::{compact, request};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::policy_file::PolicyFile;
use crate::store;
use crate::store::{Contents, FileStore, LivePolicy};

const SOCKET: &str = "control.sock";
/// The longest path of a socket on any Unix.
const MAX_SOCKET_PATH: usize = 103;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// How long to wait for a process that holds the file but has no socket: a starting gateway, or
/// another command.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// What a command asks about the files that a running gateway has open.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum FileRequest {
    Compact,
    /// Whether its last write of the policy, the series or the audit log has failed, and would
    /// again.
    CheckStore,
    CheckBackend,
    CheckAudit,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum ControlMessage {
    Policy(ControlRequest),
    Files(FileRequest),
}

#[derive(Serialize, Deserialize)]
enum ControlReply {
    Done(String),
    Failed(String),
}

/// The current policy and keys. This never creates a store.
pub fn snapshot(config: &Config) -> Result<LivePolicy> {
    let contents = contents(config)?.ok_or_else(|| request::no_store(config))?;
    Ok(LivePolicy::new(contents.policy(), &contents.secret))
}

/// All that the store holds, if there is one.
pub fn contents(config: &Config) -> Result<Option<Contents>> {
    let from_gateway = |backup: String| {
        PolicyFile::parse("the gateway's answer", &backup)?
            .contents()
            .map(Some)
    };
    let backup = ControlMessage::Policy(ControlRequest::Backup);
    call_gateway(config, &backup, from_gateway, async || {
        store::peek(config).await
    })
}

/// Carries out `request`, and gives what to print.
pub fn perform(config: &Config, request: &ControlRequest) -> Result<String> {
    let message = ControlMessage::Policy(request.clone());
    call_gateway(config, &message, Ok, async || {
        request.perform_alone(config).await
    })
}

/// Has the running gateway carry out `request`, or runs `alone` if there is none.
pub fn perform_on_files(
    config: &Config,
    request: FileRequest,
    alone: impl AsyncFn() -> Result<String>,
) -> Result<String> {
    call_gateway(config, &ControlMessage::Files(request), Ok, alone)
}

/// Answers commands for as long as the runtime lasts. A gateway can run without the socket, so a
/// failure to bind it is only logged.
pub fn serve(gateway: Arc<Gateway>, backend: Backend) {
    if gateway.config.store.is_none() {
        match Socket::bind(gateway) {
            Ok(socket) => _ = tokio::spawn(socket.serve(backend)),
            Err(error) => {
                tracing::warn!(%error, "cannot make {SOCKET}, so commands need this gateway stopped")
            }
        }
    }
}

/// Sends `request` to the running gateway, or runs `alone` if there is none or the store is shared.
fn call_gateway<T>(
    config: &Config,
    request: &ControlMessage,
    from_gateway: impl FnOnce(String) -> Result<T>,
    alone: impl AsyncFn() -> Result<T>,
) -> Result<T> {
    super::block_on(async {
        if config.store.is_some() {
            return alone().await;
        }
        let start = Instant::now();
        loop {
            if let Some(answer) = ask(&config.data_dir, request).await? {
                return from_gateway(answer);
            }
            match alone().await {
                Err(error) if crate::disk::is_in_use(&error) && start.elapsed() < LOCK_TIMEOUT => {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                outcome => return outcome,
            }
        }
    })
}

/// The answer of the gateway that runs in `folder`, if one does.
async fn ask(folder: &Path, request: &ControlMessage) -> Result<Option<String>> {
    let failed = |error: io::Error| {
        Error::new(
            SqlState::Io,
            format!(
                "cannot talk to a gateway at {}: {error}",
                folder.join(SOCKET).display()
            ),
        )
    };
    let connected = async { UnixStream::connect(&SocketPath::new(folder)?.path).await }.await;
    let mut stream = match connected {
        // A gateway that was killed leaves its socket behind.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
            ) =>
        {
            return Ok(None);
        }
        connected => {
            connected.map_err(|error| failed(error).with_hint("Run this as the gateway's user."))?
        }
    };
    let exchange = async {
        send(&mut stream, request).await?;
        receive(&mut stream).await
    };
    let (timeout, is_change) = match request {
        // It takes as long as the file is large.
        ControlMessage::Files(FileRequest::Compact) => (Duration::MAX, false),
        ControlMessage::Files(_) | ControlMessage::Policy(ControlRequest::Backup) => {
            (ANSWER_TIMEOUT, false)
        }
        ControlMessage::Policy(_) => (ANSWER_TIMEOUT, true),
    };
    match tokio::time::timeout(timeout, exchange)
        .await
        .unwrap_or(Err(ErrorKind::TimedOut.into()))
    {
        Ok(ControlReply::Done(text)) => Ok(Some(text)),
        Ok(ControlReply::Failed(text)) => Err(Error::invalid(text)),
        Err(error) if !is_change => Err(failed(error)),
        Err(error) => Err(failed(error).with_hint("The change may or may not have been made.")),
    }
}

/// The gateway's end of the control socket. It is removed before the policy file is unlocked.
struct Socket {
    listener: UnixListener,
    owner: u32,
    gateway: Arc<Gateway>,
}

impl Socket {
    fn bind(gateway: Arc<Gateway>) -> io::Result<Self> {
        let folder = &gateway.config.data_dir;
        let address = SocketPath::new(folder)?;
        // This process holds the policy file's lock, so a socket that is there is stale.
        let _ = fs::remove_file(&address.path);
        let listener = UnixListener::bind(&address.path)?;
        fs::set_permissions(&address.path, Permissions::from_mode(0o600))?;
        Ok(Self {
            listener,
            owner: fs::metadata(FileStore::path(folder))?.uid(),
            gateway,
        })
    }

    async fn serve(self, backend: Backend) {
        loop {
            match self.listener.accept().await {
                // The socket's mode is set only after it is bound, so the peer's uid is checked
                // too.
                Ok((stream, _))
                    if stream
                        .peer_cred()
                        .is_ok_and(|peer| [0, self.owner].contains(&peer.uid())) =>
                {
                    tokio::spawn(answer(stream, self.gateway.clone(), backend.clone()));
                }
                Ok(_) => {
                    tracing::warn!("refused a command from a user who does not own the policy file")
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.gateway.config.data_dir.join(SOCKET));
    }
}

async fn answer(mut stream: UnixStream, gateway: Arc<Gateway>, backend: Backend) -> io::Result<()> {
    let answer = match receive::<ControlMessage>(&mut stream).await {
        Ok(message) => match perform_in(message, gateway, &backend).await {
            Ok(text) => ControlReply::Done(text),
            Err(error) => ControlReply::Failed(error.to_string()),
        },
        Err(_) => ControlReply::Failed(format!(
            "the gateway (version {}) does not know this command",
            env!("CARGO_PKG_VERSION")
        )),
    };
    send(&mut stream, &answer).await
}

async fn perform_in(
    message: ControlMessage,
    gateway: Arc<Gateway>,
    backend: &Backend,
) -> Result<String> {
    let checked = match message {
        ControlMessage::Policy(request) => return request.perform_in(gateway).await,
        ControlMessage::Files(FileRequest::Compact) => return compact::report(backend).await,
        ControlMessage::Files(FileRequest::CheckStore) => gateway.store.check_writable().await,
        ControlMessage::Files(FileRequest::CheckBackend) => backend.ping().await,
        ControlMessage::Files(FileRequest::CheckAudit) => gateway.audit.check_writable(),
    };
    checked.map(|()| String::new())
}

/// Each side sends one JSON value, and then closes its half.
async fn send(stream: &mut UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&serde_json::to_vec(message)?).await?;
    stream.shutdown().await
}

async fn receive<T: serde::de::DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).await?;
    serde_json::from_slice(&bytes)
        .map_err(|_| io::Error::other("the message is cut short or not understood"))
}

/// A path to the socket that fits in [`MAX_SOCKET_PATH`].
struct SocketPath {
    path: PathBuf,
    /// Keeps the folder open, so that a long path can be shortened to `/proc/self/fd/…` on Linux.
    _folder: Option<File>,
}

impl SocketPath {
    fn new(folder: &Path) -> io::Result<Self> {
        let path = folder.join(SOCKET);
        if path.as_os_str().len() <= MAX_SOCKET_PATH {
            return Ok(Self {
                path,
                _folder: None,
            });
        }
        let folder = File::open(folder)?;
        Ok(Self {
            path: format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into(),
            _folder: Some(folder),
        })
    }
}
