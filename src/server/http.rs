//! The HTTP endpoints `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::{Backend, metrics};
use crate::error::{Error, Result};
use crate::gateway::Gateway;

/// Bounds what a slow or hostile scraper can hold.
const MAX_REQUESTS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 8 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const READY_TIMEOUT: Duration = Duration::from_secs(3);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";

/// Answers HTTP requests until it is dropped.
pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, backend: Backend) {
    let mut requests = JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        while requests.try_join_next().is_some() {}
        if requests.len() >= MAX_REQUESTS {
            requests.join_next().await;
        }
        requests.spawn(tokio::time::timeout(
            REQUEST_TIMEOUT,
            answer(socket, gateway.clone(), backend.clone()),
        ));
    }
}

async fn answer(
    mut socket: TcpStream,
    gateway: Arc<Gateway>,
    backend: Backend,
) -> std::io::Result<()> {
    let mut bytes = Vec::new();
    let mut limited = (&mut socket).take(MAX_REQUEST_BYTES);
    let (method, path) = loop {
        let ended = limited.read_buf(&mut bytes).await? == 0;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes) {
            Ok(httparse::Status::Complete(_)) => {
                break (
                    request.method,
                    request.path.and_then(|path| path.split('?').next()),
                );
            }
            Ok(httparse::Status::Partial) if !ended => {}
            _ => break (None, None),
        }
    };
    let (status, content_type, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => {
            ("200 OK", OPEN_METRICS, metrics::render(&gateway, &backend))
        }
        (Some("GET" | "HEAD"), Some("/healthz")) => ("200 OK", PLAIN, "ok\n".into()),
        (Some("GET" | "HEAD"), Some("/readyz")) => match readiness(&gateway, &backend).await {
            Ok(()) => ("200 OK", PLAIN, "ready\n".into()),
            Err(part) => (
                "503 Service Unavailable",
                PLAIN,
                format!("not ready: {part}\n"),
            ),
        },
        (Some("GET" | "HEAD"), _) => (
            "404 Not Found",
            PLAIN,
            "try /metrics, /healthz or /readyz\n".into(),
        ),
        (Some(_), _) => ("405 Method Not Allowed", PLAIN, "only GET\n".into()),
        (None, _) => ("400 Bad Request", PLAIN, "not an HTTP request\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    socket
        .write_all((head + if method == Some("HEAD") { "" } else { &body }).as_bytes())
        .await?;
    socket.shutdown().await
}

/// Names the part that keeps statements from being served. The cause goes to the log only.
async fn readiness(gateway: &Gateway, backend: &Backend) -> Result<(), &'static str> {
    async fn probe(
        part: &'static str,
        check: impl Future<Output = Result<()>>,
    ) -> Result<(), &'static str> {
        let outcome = tokio::time::timeout(READY_TIMEOUT, check)
            .await
            .unwrap_or(Err(Error::internal("no answer in time")));
        outcome
            .map_err(|error| tracing::warn!(error = error.message, "not ready: {part}"))
            .map_err(|()| part)
    }
    let store = async {
        gateway.live.ready().await?;
        gateway.store.check_writable().await
    };
    probe("audit log", async { gateway.audit.check_writable() }).await?;
    tokio::try_join!(probe("store", store), probe("backend", backend.ping())).map(drop)
}
