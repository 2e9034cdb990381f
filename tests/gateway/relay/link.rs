//! The way to the backend: logins, TLS, and a backend that is down or goes away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls_pki_types::PrivateKeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, rustls};

use super::{Database, Scene, or_skip};
use crate::harness::{Gateway, Sql, live_server};

/// A port that leads to a server while it is `open`, and puts TLS in front of it if it has a
/// certificate.
struct Door {
    port: u16,
    open: Arc<AtomicBool>,
}

impl Door {
    async fn to(server: u16, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let door = Self {
            port: listener.local_addr().unwrap().port(),
            open: Arc::new(true.into()),
        };
        let open = door.open.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                if open.load(Ordering::SeqCst) {
                    tokio::spawn(pass(socket, server, tls.clone()));
                }
            }
        });
        door
    }
}

async fn pass(
    mut socket: TcpStream,
    server: u16,
    tls: Option<TlsAcceptor>,
) -> std::io::Result<(u64, u64)> {
    let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
    let Some(tls) = tls else {
        return copy_bidirectional(&mut socket, &mut server).await;
    };
    socket.read_exact(&mut [0; 8]).await?;
    socket.write_all(b"S").await?;
    copy_bidirectional(&mut tls.accept(socket).await?, &mut server).await
}

/// Ends the gateway's connections to the database, and waits until they are gone.
async fn cut(database: &Database) {
    let own = database
        .direct
        .rows("SELECT pg_backend_pid()")
        .await
        .remove(0);
    let others = format!(
        "pg_stat_activity WHERE datname = '{}' AND pid <> {own}",
        database.name
    );
    database
        .superuser
        .run(&format!(
            "SELECT pg_terminate_backend(pid, 60000) FROM {others}"
        ))
        .await;
}

#[tokio::test]
async fn without_a_backend_authority_statements_work_and_the_rest_says_why_not() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for scheme in ["postgres", "questdb"] {
        let gateway = Gateway::with(&format!(
            "backend = '{scheme}://app:hunter2@{}/db'",
            socket.local_addr().unwrap()
        ));
        let root = gateway.root().await;
        root.run("CREATE USER alice 'pass1'").await;
        assert_eq!(root.query("LIST USER", &[]).await.unwrap().len(), 2);
        let error = root.error("SELECT 1").await;
        assert_eq!(error.code().code(), "08006");
        assert!(!format!("{error:?}{}", gateway.log()).contains("hunter2"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_later_statement_reconnects_and_says_what_was_lost() {
    let database = or_skip!(Database::new().await);
    let door = Door::to(database.port, None).await;
    let url = database.url(door.port);
    let scene = Scene::at(database, &url, "").await;
    let mut with_settings = scene.raw();
    let mut with_statements = scene.raw();
    let mut in_transaction = scene.raw();
    with_settings.query("SET search_path = mine");
    with_statements.parse("s", "SELECT 1").sync();
    in_transaction.query("BEGIN; INSERT INTO t VALUES (1)");

    door.open.store(false, Ordering::SeqCst);
    cut(&scene.database).await;
    assert_eq!(
        (in_transaction.summary(), in_transaction.query("COMMIT")),
        ("E(08006)".into(), String::new())
    );
    assert_eq!(scene.alice.code("TABLE t").await, "08006");
    scene.root.run("CREATE ROLE meanwhile").await;
    let latecomer = scene.gateway.login("alice", "pass1").await.unwrap();

    door.open.store(true, Ordering::SeqCst);
    assert!(
        scene.alice.rows("TABLE t").await.is_empty() && latecomer.rows("TABLE t").await.is_empty()
    );
    assert!(
        with_settings
            .query("INSERT INTO public.t VALUES (2)")
            .ends_with("S E(08006) Z(I)")
    );
    assert_eq!(with_settings.query("TABLE m"), "E(42P01) Z(I)");
    assert!(
        with_statements
            .bind("", "s", &[])
            .sync()
            .ends_with("S N(01000) E(26000) Z(I)")
    );
    assert_eq!(scene.ids().await, "");
}

#[tokio::test]
async fn a_superuser_account_is_warned_of_and_a_wrong_password_is_not_shown() {
    let url = or_skip!(live_server("PATHGATE_TEST_POSTGRES"));
    let gateway = Gateway::with(&format!("backend = '{url}'"));
    gateway.root().await.run("SELECT 1").await;
    assert!(gateway.log().contains("is a superuser"));

    let database = or_skip!(Database::new().await);
    let gateway = Gateway::with(&format!(
        "backend = '{}'",
        database.url(database.port).replace("app-pw", "hunter2")
    ));
    let error = gateway.root().await.error("SELECT 1").await;
    assert!(
        error.message().contains("password authentication failed")
            && error.code().code() == "08006"
    );
    assert!(!gateway.log().contains("hunter2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_is_used_and_verified_as_sslmode_says() {
    let database = or_skip!(Database::new().await);
    let folder = tempfile::tempdir().unwrap();
    let issue = |file: &str| {
        let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        std::fs::write(folder.path().join(file), issued.cert.pem()).unwrap();
        issued
    };
    let issued = issue("own");
    let _ = issue("other");
    #[expect(deprecated, reason = "the gateway is built with ring")]
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::ring::default_provider(),
    ));
    let key = PrivateKeyDer::try_from(issued.signing_key.serialize_der()).unwrap();
    let builder = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let config = builder
        .with_single_cert(vec![issued.cert.der().clone()], key)
        .unwrap();
    let door = Door::to(database.port, Some(Arc::new(config).into())).await;
    for (host, port, options, works) in [
        ("127.0.0.1", door.port, "", true),
        ("127.0.0.1", door.port, "sslmode=require", true),
        ("127.0.0.1", database.port, "sslmode=require", false),
        (
            "127.0.0.1",
            door.port,
            "sslmode=verify-ca&sslrootcert=FOLDER/own",
            true,
        ),
        (
            "localhost",
            door.port,
            "sslmode=verify-full&sslrootcert=FOLDER/own",
            true,
        ),
        (
            "127.0.0.1",
            door.port,
            "sslmode=verify-full&sslrootcert=FOLDER/own",
            false,
        ),
        (
            "localhost",
            door.port,
            "sslmode=verify-full&sslrootcert=FOLDER/other",
            false,
        ),
    ] {
        let options = options.replace("FOLDER", folder.path().to_str().unwrap());
        let gateway = Gateway::with(&format!(
            "backend = '{}?{options}'",
            database.url(port).replace("127.0.0.1", host)
        ));
        let outcome = gateway
            .root()
            .await
            .simple_query("SELECT repeat('x', 1000000)")
            .await;
        assert_eq!(
            outcome.is_ok(),
            works,
            "{host} {options}: {:?}",
            outcome.err()
        );
    }
}
