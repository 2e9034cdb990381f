//! A running gateway.

mod backend;
mod http;
mod listener;
mod metrics;

use crate::limits::Limits;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

pub use self::backend::Backend;
use crate::config::{Config, Sources};
use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::store;

/// Stack for each level of `limits.nesting`, with room to spare in an unoptimised build. Only the
/// part that is used takes memory.
const STACK_PER_LEVEL: usize = 64 << 10;
/// Each user's threads are bounded instead, so that nobody's work waits for a thread behind
/// another's.
const MOST_THREADS: usize = 1 << 16;
const BACKLOG: u32 = 4096;

/// A gateway that runs on threads of its own, for a program that embeds one.
///
/// Dropping it stops the gateway: running statements finish, and the drop returns once they have.
pub struct Server {
    address: SocketAddr,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Server {
    /// Starts a gateway with `settings`, which are in the form of `config.toml`. The environment is
    /// not read.
    ///
    /// # Errors
    ///
    /// If a setting is wrong, the store or the backend cannot be opened, or the address is taken.
    pub fn start(settings: &str) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let (config, _) = Sources::from_toml(settings).resolve()?;
        let (stop, stopped) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("pathgate".into())
            .spawn(move || {
                let served = run(config, None, |_, _, address| {
                    let _ = report.send(Ok(address));
                    Ok(async { _ = stopped.await })
                });
                let _ = served.map_err(|error| report.send(Err(error)));
            })?;
        Ok(Self {
            address: started.recv()??,
            stop: Some(stop),
            thread: Some(thread),
        })
    }

    /// The address that it listens on, with the port that was chosen if the setting gave 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.stop.take());
        let _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

/// Runs a gateway on this thread. `started` is called once it listens, and gives the future that
/// stops it.
pub(crate) fn run<F: Future<Output = ()> + Send + 'static>(
    config: Config,
    root_password: Option<&str>,
    started: impl FnOnce(Arc<Gateway>, &Backend, SocketAddr) -> Result<F>,
) -> Result<()> {
    let runtime = runtime(&config)?;
    let served = runtime.block_on(async {
        let store = store::open(&config, root_password).await?;
        let backend = Backend::open(&config)?;
        let gateway = Arc::new(Gateway::new(config, store)?);
        tokio::spawn(gateway.follow_policy());
        let config = &gateway.config;
        if let Some(address) = config.metrics {
            let (listener, address) = bind(address.0)?;
            tracing::info!(%address, "serving metrics");
            tokio::spawn(http::serve(listener, gateway.clone(), backend.clone()));
        }
        let (listener, address) = bind(config.listen.0)?;
        let stop = started(gateway.clone(), &backend, address)?;
        tracing::info!(%address, backend = %config.backend, version = env!("CARGO_PKG_VERSION"), "listening");
        let listening = tokio::spawn(listener::listen(listener, gateway.clone(), backend, stop));
        listening.await.map_err(|error| Error::internal(format!("the listener failed: {error}")))
    });
    runtime.shutdown_timeout(Duration::from_secs(5));
    served
}

/// The highest `limits.nesting` that the threads' stacks have room for, in a gateway that was
/// started with `config`.
pub(crate) fn deepest_nesting(config: &Config) -> usize {
    config.limits.nesting.max(Limits::default().nesting)
}

pub(crate) fn runtime(config: &Config) -> Result<Runtime> {
    let built = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(deepest_nesting(config) * STACK_PER_LEVEL)
        .max_blocking_threads(MOST_THREADS)
        .enable_all()
        .build();
    built.map_err(|error| Error::new(SqlState::Io, format!("cannot start threads: {error}")))
}

fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let bound = (|| {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(cfg!(unix))?;
        // Accepted sockets inherit keepalive, so that a client whose machine vanished does not hold
        // a connection for ever.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|address| (listener, address))
    })();
    bound.map_err(|error| Error::new(SqlState::Io, format!("cannot listen on {address}: {error}")))
}
