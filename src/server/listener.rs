//! Accepts sockets, and gives each its login and then its session.

use crate::budget;
use crate::frontend::login::{Client, Startup};
use futures_util::future::BoxFuture;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::Backend;
use crate::frontend::{login, relay, series};
use crate::gateway::{Gateway, SessionHandle};

/// The sockets that have not logged in, oldest first. Dropping an entry's sender closes its socket.
///
/// They have their own limit, so they cannot crowd out logged-in users. At the limit the oldest is
/// closed: a real login takes milliseconds, so idle sockets cannot keep one out.
type PendingLogins = Arc<Mutex<BTreeMap<u64, oneshot::Sender<()>>>>;

/// Serves until `stop` is ready, then gives running statements their time to finish.
pub async fn listen(
    listener: TcpListener,
    gateway: Arc<Gateway>,
    backend: Backend,
    stop: impl Future<Output = ()>,
) {
    let mut stop = std::pin::pin!(stop);
    let mut connections = JoinSet::new();
    let pending = PendingLogins::default();
    for number in 0.. {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((socket, peer)) => {
                    let place = PendingLogin::take(&pending, number, gateway.budget.limits().pending_logins);
                    let serving = serve(gateway.clone(), backend.clone(), socket, peer, place);
                    connections.spawn(serving.instrument(connection_span()));
                }
                // Most likely no file descriptor is left, so the oldest pending login is closed.
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    pending.lock().pop_first();
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            },
        }
    }
    drop(listener);
    pending.lock().clear();
    gateway.registry.shut_down();
    let grace = Duration::from_millis(gateway.budget.limits().shutdown_timeout_ms);
    if tokio::time::timeout(grace, async {
        while connections.join_next().await.is_some() {}
    })
    .await
    .is_err()
    {
        tracing::warn!(
            connections = connections.len(),
            "ending statements that outlasted limits.shutdown_timeout_ms"
        );
        connections.shutdown().await;
    }
}

/// A connection's span. The login fills in the fields. Its level is ERROR, so that no log level
/// filters it out.
fn connection_span() -> Span {
    tracing::error_span!("connection", id = Empty, user = Empty)
}

async fn serve(
    gateway: Arc<Gateway>,
    backend: Backend,
    socket: TcpStream,
    peer: SocketAddr,
    place: PendingLogin,
) {
    // Without TCP_NODELAY replies wait for acknowledgements, but the connection still works.
    let _ = socket.set_nodelay(true);
    // Each stage is boxed, so that an idle connection holds the memory of its present stage only.
    let login = async move {
        let mut place = place;
        tokio::select! {
            client = login::login(&gateway, socket, peer) => client,
            _ = &mut place.evicted => None,
        }
    };
    let logged_in = Box::pin(login)
        .await
        .map(|logged_in| session(logged_in, backend));
    if let Some(session) = logged_in {
        session.await;
    }
}

/// The session of a client, under its user's budget.
fn session((client, startup): (Client, Startup), backend: Backend) -> impl Future<Output = ()> {
    let handle: Arc<SessionHandle> = Arc::clone(&client.guard);
    let account = client.access.gateway().budget.account(handle.user_id);
    let session: BoxFuture<'static, ()> = match backend {
        Backend::Series(backend) => Box::pin(series::run(client, startup, backend)),
        Backend::Relay(relay) => Box::pin(relay::run(client, startup, relay)),
    };
    budget::supervise(Some(account), Some(handle), session)
}

/// A socket's entry among the pending ones.
struct PendingLogin {
    pending: PendingLogins,
    number: u64,
    evicted: oneshot::Receiver<()>,
}

impl PendingLogin {
    fn take(pending: &PendingLogins, number: u64, limit: usize) -> Self {
        let (sender, evicted) = oneshot::channel();
        let mut sockets = pending.lock();
        if sockets.len() >= limit {
            sockets.pop_first();
        }
        sockets.insert(number, sender);
        Self {
            pending: pending.clone(),
            number,
            evicted,
        }
    }
}

impl Drop for PendingLogin {
    fn drop(&mut self) {
        self.pending.lock().remove(&self.number);
    }
}
