//! A connection to the store, with a timeout on every call.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio_postgres::config::{ChannelBinding, LoadBalanceHosts, TargetSessionAttrs};
use tokio_postgres::types::{FromSql, ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Row};

use crate::config::{Config, Url};
use crate::error::{Error, Result, SqlState};
use crate::protocol::tls;
use crate::protocol::tls::PgTls;

/// The timeout for one of the URL's hosts to accept a connection, unless the URL sets one.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(2);
/// The timeout for the handshakes and the login, once a host has accepted.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(8);
/// The minimum timeout for a statement. Otherwise the timeout is one lease, after which the answer
/// would be of no use to the lease renewer.
const LEAST_TIMEOUT: Duration = Duration::from_secs(5);
/// The timeout for a statement that carries many records.
const BULK_TIMEOUT: Duration = Duration::from_secs(60);

/// The lease protocol needs each statement to see all earlier commits, and each commit to be
/// durable.
const SESSION: &str = "
    SET search_path = pg_catalog;
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '60s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

/// Where the store is.
#[derive(Clone)]
pub struct StoreConnectOptions {
    url: Url,
    config: tokio_postgres::Config,
    tls: PgTls,
    timeout: Duration,
}

pub struct StoreConnection {
    pub url: Url,
    client: Client,
    driver: AbortHandle,
    timeout: Duration,
    failed: AtomicBool,
}

impl StoreConnectOptions {
    pub fn new(settings: &Config) -> Result<Self> {
        let url = settings
            .store
            .clone()
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"));
        let url =
            url.ok_or_else(|| Error::invalid("store must be a URL that starts with postgres://"))?;
        let (mut config, tls) = tls::parse_url(url.expose()).map_err(|mut error| {
            error.message.insert_str(0, "store: ");
            error
        })?;
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        // In a fixed order, a first host that accepts and then hangs would hide the others for
        // ever.
        config.load_balance_hosts(LoadBalanceHosts::Random);
        // Channel binding fails behind a proxy that ends TLS, so it is used only where the URL
        // requires it.
        if config.get_channel_binding() == ChannelBinding::Prefer {
            config.channel_binding(ChannelBinding::Disable);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(ACCEPT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("pathgate store");
        }
        Ok(Self {
            url,
            config,
            tls,
            timeout: settings.gateways.lease().max(LEAST_TIMEOUT),
        })
    }

    pub async fn connect(&self) -> Result<StoreConnection> {
        self.connect_with(Arc::new(|| {})).await
    }

    /// `on_news` is called for each notification, and when the connection ends.
    pub async fn connect_with(
        &self,
        on_news: Arc<dyn Fn() + Send + Sync>,
    ) -> Result<StoreConnection> {
        let each = self
            .config
            .get_connect_timeout()
            .copied()
            .unwrap_or_default();
        let limit = LOGIN_TIMEOUT
            + each
                .saturating_mul(self.config.get_hosts().len() as u32)
                .min(BULK_TIMEOUT);
        let connecting = self.config.connect(self.tls.for_tokio_postgres());
        let (client, mut connection) = within(&self.url, limit, connecting).await?;
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|cx| connection.poll_message(cx)).await
            {
                if matches!(message, AsyncMessage::Notification(_)) {
                    on_news();
                }
            }
            drop(connection);
            on_news();
        });
        let url = self.url.clone();
        let driver = driver.abort_handle();
        let timeout = self.timeout;
        let connection = StoreConnection {
            url,
            client,
            driver,
            timeout,
            failed: false.into(),
        };
        connection.script(SESSION).await?;
        Ok(connection)
    }
}

impl StoreConnection {
    pub async fn script(&self, text: &str) -> Result<()> {
        self.watch(self.timeout, self.client.batch_execute(text))
            .await
    }

    pub async fn query(&self, text: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        self.watch(self.timeout, self.client.query_typed(text, parameters))
            .await
    }

    /// As [`StoreConnection::query`], with [`BULK_TIMEOUT`].
    pub async fn bulk(&self, text: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        self.watch(BULK_TIMEOUT, self.client.query_typed(text, parameters))
            .await
    }

    /// A query that gives a row, unless the store is damaged.
    pub async fn row(&self, text: &str, parameters: &Parameters<'_>) -> Result<Row> {
        self.query(text, parameters)
            .await?
            .pop()
            .ok_or_else(damaged)
    }

    /// Whether the connection is open and no call on it has failed.
    pub fn is_sound(&self) -> bool {
        !self.failed.load(Ordering::Relaxed) && !self.client.is_closed()
    }

    async fn watch<T>(&self, limit: Duration, call: impl StoreCall<T>) -> Result<T> {
        within(&self.url, limit, call)
            .await
            .inspect_err(|_| self.failed.store(true, Ordering::Relaxed))
    }
}

impl Drop for StoreConnection {
    fn drop(&mut self) {
        // A healthy connection closes by itself. A hung one would first wait for its answer, so its
        // task is aborted.
        if !self.is_sound() {
            self.driver.abort();
        }
    }
}

pub fn cell<'a, T: FromSql<'a>>(row: &'a Row, name: &str) -> Result<T> {
    row.try_get(name).map_err(|_| damaged())
}

pub fn damaged() -> Error {
    Error::new(
        SqlState::Damaged,
        "the store is damaged: its tables are not as pathgate left them",
    )
    .with_hint("Restore the schema pathgate from a backup.")
}

trait StoreCall<T>: Future<Output = Result<T, tokio_postgres::Error>> {}

impl<T, F: Future<Output = Result<T, tokio_postgres::Error>>> StoreCall<T> for F {}

async fn within<T>(url: &Url, limit: Duration, call: impl StoreCall<T>) -> Result<T> {
    let cause = match tokio::time::timeout(limit, call).await {
        Ok(Ok(value)) => return Ok(value),
        Err(_) => format!("no answer in {} ms", limit.as_millis()),
        // A server's detail is left out, since it may quote a record.
        Ok(Err(error)) => match (error.as_db_error(), std::error::Error::source(&error)) {
            (Some(refusal), _) => refusal.message().into(),
            (None, Some(source)) => format!("{error}: {source}"),
            (None, None) => error.to_string(),
        },
    };
    Err(Error::new(
        SqlState::Unreachable,
        format!("cannot use the store {url}: {cause}"),
    ))
}
