//! From an accepted socket to a logged-in client. Any error on the way closes the socket.

mod password;
mod startup;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use pgwire::messages::startup::{Authentication, BackendKeyData, SecretKey};
use tokio::net::TcpStream;

use self::startup::Opening;
pub use self::startup::Startup;
use crate::authority::User;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result, SqlState};
use crate::gateway::{Access, ConnectionGuard, Gateway, SessionHandle};
use crate::protocol::{Framer, Stream, TransactionStatus, Wire, reply};

/// A client that has been sent AuthenticationOk, and waits for its parameters and
/// [`Client::greet`].
pub struct Client {
    pub wire: Wire,
    pub access: Access,
    pub guard: ConnectionGuard,
}

impl Client {
    /// Writes the cancel key and the first ReadyForQuery.
    pub fn greet(&mut self) {
        let SessionHandle { id, secret, .. } = **self.guard;
        let out: &mut BytesMut = &mut self.wire.output;
        reply::message(
            out,
            BackendKeyData::new(id.cast_signed(), SecretKey::I32(i32::from_be_bytes(secret))),
        );
        reply::ready(out, TransactionStatus::Idle);
    }

    /// Takes up reloaded limits, before the next message is read.
    #[inline]
    pub fn refresh_limits(&mut self) {
        if self.access.refresh_limits() {
            (self.wire.framer).set_limit(self.access.limits().statement_bytes);
        }
    }

    /// Ends the connection with a fatal error.
    pub async fn close(&mut self, error: &Error) {
        self.access.gateway().metrics.note_error(error);
        self.wire.close(error).await;
    }
}

/// Runs a login. `None` means that the socket is finished with: it failed, or only asked to cancel.
pub async fn login(
    gateway: &Arc<Gateway>,
    socket: TcpStream,
    peer: SocketAddr,
) -> Option<(Client, Startup)> {
    let id = gateway.registry.new_id();
    let limits = gateway.budget.limits();
    let deadline = tokio::time::Instant::now() + Duration::from_millis(limits.login_timeout_ms);
    let late = |_| {
        Error::limit(
            "the login took too long",
            "limits.login_timeout_ms",
            limits.login_timeout_ms as usize,
        )
    };
    let framer = Framer::new(limits.login_message_bytes, "limits.login_message_bytes");
    let mut wire = Wire::new(Stream::Plain(socket), framer);
    let mut asked = startup::Asked::default();
    let outcome = loop {
        let opening =
            tokio::time::timeout_at(deadline, startup::open(gateway, &mut wire, &mut asked)).await;
        match opening.map_err(late).flatten() {
            Ok(Opening::Tls {
                acceptor,
                is_direct,
            }) => {
                let Stream::Plain(socket) = wire.stream else {
                    return None;
                };
                let secured = tokio::time::timeout_at(deadline, acceptor.accept(socket))
                    .await
                    .ok()?;
                let secured = secured
                    .inspect_err(|error| tracing::debug!(%peer, %error, "TLS handshake failed"))
                    .ok()?;
                // Without ALPN, a client of another protocol could be led to this port.
                if is_direct && secured.get_ref().1.alpn_protocol().is_none() {
                    tracing::debug!(%peer, "a direct TLS connection did not use ALPN");
                    return None;
                }
                wire = Wire::new(Stream::Tls(Box::new(secured.into())), wire.framer);
            }
            Ok(Opening::Cancel(id, secret)) => {
                gateway.registry.cancel(id, &secret);
                return None;
            }
            Ok(Opening::Startup(startup)) => {
                let admitted = tokio::time::timeout_at(
                    deadline,
                    admit(gateway, &mut wire, id, &startup.user, peer),
                )
                .await;
                break admitted
                    .map_err(late)
                    .flatten()
                    .map(|admitted| (admitted, startup));
            }
            Err(error) => break Err(error),
        }
    };
    match outcome {
        Ok(((access, guard), startup)) => {
            tracing::Span::current()
                .record("id", id)
                .record("user", access.user().as_str());
            wire.framer = Framer::for_client(access.limits().statement_bytes);
            reply::message(&mut wire.output, Authentication::Ok);
            Some((
                Client {
                    wire,
                    access,
                    guard,
                },
                startup,
            ))
        }
        Err(error) => {
            tracing::debug!(%peer, error = error.message, "no login");
            gateway.metrics.note_error(&error);
            wire.close(&error).await;
            None
        }
    }
}

/// Checks the password and takes a place among the connections. The outcome is recorded either way.
async fn admit(
    gateway: &Arc<Gateway>,
    wire: &mut Wire,
    id: u32,
    user: &str,
    peer: SocketAddr,
) -> Result<(Access, ConnectionGuard)> {
    let admitted = async {
        if gateway.config.tls.required && matches!(wire.stream, Stream::Plain(_)) {
            let message = "this gateway takes TLS connections only (setting tls.required)";
            return Err(Error::new(SqlState::LoginRefused, message)
                .with_hint("Connect with sslmode=require."));
        }
        let proof = password::ask(gateway, wire, user).await?;
        gateway.live.ready().await?;
        // The verdict is given, and counted, only in this attempt's turn: guesses in parallel gain
        // nothing. So an attempt that need not wait must not wait for anything else either.
        let (wait, turn) = gateway.throttle.turn(user, peer.ip(), Instant::now())?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
            gateway.live.ready().await?;
        }
        let principal = gateway.live.read(|policy| {
            let principal = policy.principal(user).ok()?;
            Some((policy.admits(principal.user()), principal))
        });
        let principal = principal.filter(|(_, found)| proof.holds_for(&found.user().credential));
        gateway
            .throttle
            .record(turn, principal.is_some(), Instant::now());
        let (is_admitted, principal) = principal.ok_or_else(|| {
            Error::new(
                SqlState::WrongPassword,
                format!("password authentication failed for user \"{user}\""),
            )
        })?;
        proof.conclude(&mut wire.output);
        check_account(gateway, principal.user(), is_admitted)?;
        let session = SessionHandle::new(id, &principal, peer)?;
        let own_limit = principal.user().attributes.connection_limit;
        let guard = (gateway.registry).enter(session, &gateway.budget.limits(), own_limit)?;
        let access = Access::new(gateway.clone(), principal, Arc::clone(&guard));
        Ok((access, guard))
    };
    let admitted: Result<_> = admitted.await;
    // A client that hangs up when asked for a password is psql about to prompt for one.
    if !admitted
        .as_ref()
        .is_err_and(|error| error.state == SqlState::ClientLost)
    {
        gateway.record_login(id, user, peer, admitted.as_ref().err())?;
    }
    admitted
}

/// Fails with 28000 if `user`, who has given the right password, may not log in all the same.
fn check_account(gateway: &Gateway, user: &User, is_admitted: bool) -> Result<()> {
    let attributes = &user.attributes;
    let cause = if !attributes.login {
        "is not permitted to log in".into()
    } else if !is_admitted {
        format!("was valid until {}", attributes.end)
    } else if attributes.backend_role.is_some() && gateway.config.flavor() != Some(Flavor::Postgres)
    {
        "has a backend role, which only PostgreSQL offers".into()
    } else {
        return Ok(());
    };
    let message = format!("user \"{}\" {cause}", user.name);
    Err(Error::new(SqlState::LoginRefused, message))
}
