//! Where the backend is: logging in to it under the service account, and cancelling.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use pgwire::messages::response::SslResponse;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, lookup_host};
use tokio::time::timeout;
use tokio_postgres::config::{Host, SslMode};

use super::connection::{CancelKey, ServerConnection, receive, unreachable};
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};
use crate::protocol::error_response::ServerError;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::{client, server};
use crate::protocol::tls::PgTls;
use crate::protocol::{Framer, Stream, Wire, tls};

/// The largest answer to the gateway's own queries: a row of the catalog describes one table.
const MESSAGE_BYTES: usize = 16 << 20;

// The codes of the Authentication messages.
const AUTHENTICATION_OK: i32 = 0;
const CLEARTEXT_PASSWORD: i32 = 3;
const MD5_PASSWORD: i32 = 5;
const SASL: i32 = 10;
const SASL_CONTINUE: i32 = 11;
const SASL_FINAL: i32 = 12;

/// Settings that move where a string ends, and the values that the scanner assumes.
pub const LEXICAL_SETTINGS: [(&str, &str); 2] = [
    ("client_encoding", "UTF8"),
    ("standard_conforming_strings", "on"),
];

/// Where the backend is, and how to log in.
pub struct ConnectOptions {
    pub flavor: Flavor,
    /// For connecting and logging in, and for a cancel request.
    pub timeout: Duration,
    host: String,
    port: u16,
    account: String,
    config: tokio_postgres::Config,
    tls: PgTls,
}

impl ConnectOptions {
    pub fn new(flavor: Flavor, url: &str, timeout: Duration) -> Result<Self> {
        let (_, rest) = url.split_once("://").unwrap_or_default();
        let (mut config, tls) = tls::parse_url(&format!("postgres://{rest}"))?;
        let ([Host::Tcp(host)], &[mut port], Some(account)) =
            (config.get_hosts(), config.get_ports(), config.get_user())
        else {
            return Err(Error::invalid(
                "the backend's URL must name a user and one host, which is reached by TCP",
            ));
        };
        let host = host.clone();
        let account = account.to_owned();
        if flavor == Flavor::QuestDb {
            // The parser has filled in PostgreSQL's port if there was none.
            if !rest
                .rsplit('@')
                .next()
                .is_some_and(|place| place.contains(&format!(":{port}")))
            {
                port = 8812;
            }
            config.dbname("qdb");
        }
        Ok(Self {
            flavor,
            timeout,
            host,
            port,
            account,
            config,
            tls,
        })
    }

    /// Logs in with these start-up parameters. The error is 22023 if the backend rejects one, else
    /// 08006.
    pub async fn connect(&self, settings: &[(String, String)]) -> Result<ServerConnection> {
        let connecting = async {
            let mut failure = unreachable("its name has no address");
            for address in lookup_host((self.host.as_str(), self.port))
                .await
                .map_err(unreachable)?
            {
                match self.open(address).await {
                    Ok(wire) => return self.log_in(wire, address, settings).await,
                    Err(error) => failure = error,
                }
            }
            Err(failure)
        };
        let late = |_| unreachable("no answer in time (setting relay.connect_timeout_ms)");
        timeout(self.timeout, connecting).await.map_err(late)?
    }

    /// Asks the backend to cancel what a connection is running, and waits until it has taken note.
    pub async fn cancel(&self, key: CancelKey) {
        let cancelling = async {
            let mut wire = self.open(key.address).await?;
            wire.output.put_u32(8 + key.secret.len() as u32);
            wire.output.put_i32(client::CANCEL_REQUEST);
            wire.output.put_slice(&key.secret);
            wire.flush().await?;
            // The only answer is the end of the connection.
            let _ = wire.fill().await;
            Ok::<_, Error>(())
        };
        if !matches!(timeout(self.timeout, cancelling).await, Ok(Ok(()))) {
            tracing::warn!("a cancel request did not reach the backend");
        }
    }

    async fn open(&self, address: SocketAddr) -> Result<Wire> {
        let opening = async {
            let socket = if address.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_keepalive(true)?;
            let mut socket = socket.connect(address).await?;
            socket.set_nodelay(true)?;
            let mode = self.config.get_ssl_mode();
            if mode == SslMode::Disable {
                return Ok(Stream::Plain(socket));
            }
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await?;
            // One byte only: anything after it came before the handshake, and must not be believed.
            match socket.read_u8().await? {
                SslResponse::BYTE_ACCEPT => Ok(Stream::Tls(Box::new(
                    self.tls.handshake(&self.host, socket).await?.into(),
                ))),
                SslResponse::BYTE_REFUSE if mode == SslMode::Prefer => Ok(Stream::Plain(socket)),
                _ => Err(std::io::Error::other(
                    "it does not offer TLS, which sslmode asks for",
                )),
            }
        };
        let framer = Framer::new(MESSAGE_BYTES, "none: the gateway's own queries");
        Ok(Wire::new(opening.await.map_err(unreachable)?, framer))
    }

    async fn log_in(
        &self,
        mut wire: Wire,
        address: SocketAddr,
        settings: &[(String, String)],
    ) -> Result<ServerConnection> {
        let mut reported = Vec::new();
        let mut key = CancelKey {
            address,
            secret: Bytes::new(),
        };
        let own = [
            ("user", Some(self.account.as_str())),
            ("database", self.config.get_dbname()),
            ("options", self.config.get_options()),
            ("application_name", self.config.get_application_name()),
        ];
        let parameters = own
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)));
        let parameters = parameters
            .chain(settings.iter().map(|(name, value)| (&**name, &**value)))
            .chain(LEXICAL_SETTINGS);
        frontend::startup_message(parameters, &mut wire.output).map_err(unreachable)?;
        let mut scram = None;
        loop {
            let (tag, body) = receive(&mut wire).await?;
            let mut fields = FieldReader(&body);
            match tag {
                server::AUTHENTICATION => self.answer(fields, &mut scram, &mut wire)?,
                server::PARAMETER_STATUS => {
                    reported.push((fields.text()?.to_owned(), fields.text()?.to_owned()))
                }
                server::BACKEND_KEY_DATA => key.secret = body,
                server::NOTICE_RESPONSE => {}
                server::READY_FOR_QUERY if scram.is_none() => break,
                server::ERROR_RESPONSE => return Err(login_error(&ServerError::read(&body))),
                _ => return Err(unreachable("it does not follow the PostgreSQL protocol")),
            }
        }
        reported
            .iter()
            .try_for_each(|(name, value)| check_lexical_setting(name, value))?;
        Ok(ServerConnection::new(wire, reported, key))
    }

    /// Answers one request for authentication. `scram` is an exchange in which the server has yet
    /// to prove itself.
    fn answer(
        &self,
        mut request: FieldReader<'_>,
        scram: &mut Option<ScramSha256>,
        wire: &mut Wire,
    ) -> Result<()> {
        let password = || {
            self.config
                .get_password()
                .ok_or_else(|| unreachable("it asks for a password, and the URL has none"))
        };
        let out = &mut wire.output;
        let written = match (request.int32()?, scram.as_mut()) {
            (AUTHENTICATION_OK, None) => Ok(()),
            (CLEARTEXT_PASSWORD, None) => frontend::password_message(password()?, out),
            (MD5_PASSWORD, None) => frontend::password_message(
                md5_hash(self.account.as_bytes(), password()?, request.array()?).as_bytes(),
                out,
            ),
            (SASL, None) => {
                let exchange =
                    scram.insert(ScramSha256::new(password()?, ChannelBinding::unsupported()));
                frontend::sasl_initial_response(SCRAM_SHA_256, exchange.message(), out)
            }
            (SASL_CONTINUE, Some(exchange)) => exchange
                .update(request.0)
                .and_then(|()| frontend::sasl_response(exchange.message(), out)),
            (SASL_FINAL, Some(exchange)) => exchange.finish(request.0).map(|()| *scram = None),
            _ => {
                return Err(unreachable(
                    "it asks for a login other than by clear text, MD5 or SCRAM",
                ));
            }
        };
        written.map_err(unreachable)
    }
}

/// Fails if the backend reports a value under which it would read text differently from the check.
pub fn check_lexical_setting(name: &str, value: &str) -> Result<()> {
    match LEXICAL_SETTINGS.iter().find(|(own, _)| {
        *own == name && crate::dialect::relational::pinned(name, value) != Some(true)
    }) {
        Some((_, wanted)) => Err(Error::unsupported(format!(
            "{name} is {value}, but the gateway needs it to be {wanted}"
        ))),
        None => Ok(()),
    }
}

fn login_error(report: &ServerError) -> Error {
    let message = report.message();
    match report.state() {
        "22023" | "42704" | "55P02" => Error::invalid(message),
        _ => unreachable(format_args!("it refused the gateway's login: {message}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_backend_has_its_own_default_port() {
        let port = |flavor, url| {
            ConnectOptions::new(flavor, url, Duration::ZERO).map(|backend| backend.port)
        };
        assert_eq!(port(Flavor::Postgres, "postgresql://u:p@h/d"), Ok(5432));
        assert_eq!(port(Flavor::QuestDb, "questdb://u:5432@h"), Ok(8812));
        assert_eq!(port(Flavor::QuestDb, "questdb://u:p@[::1]:5432"), Ok(5432));
        for url in [
            "postgres://h/d",
            "postgres://u@a,b/d",
            "postgres://u@%2Frun/d",
            "postgres",
        ] {
            assert!(port(Flavor::Postgres, url).is_err(), "{url}");
        }
    }
}
