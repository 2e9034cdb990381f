//! Passwords, TLS, and what a socket can do before it has logged in.

use std::io::Read;
use std::sync::Arc;

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tokio_rustls::rustls::{self, ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::harness::{Gateway, Raw, Sql, code, eventually};

const SCRAM: &str = "[login]\nmethod = 'scram-sha-256'";
const SSL_REQUEST: &[u8] = &[4, 210, 22, 47];

#[tokio::test]
async fn an_unknown_user_looks_like_a_wrong_password() {
    for settings in ["", SCRAM] {
        let gateway = Gateway::with(settings);
        gateway.user("alice", &[]).await;
        let refusal = async |user| {
            let error = gateway.login(user, "wrong").await.unwrap_err();
            format!("{:?}", error.as_db_error().unwrap()).replace(user, "someone")
        };
        assert_eq!(refusal("alice").await, refusal("nobody").await);
        assert_eq!(code(gateway.login("x", "wrong").await), "28P01");
    }
}

#[test]
fn an_unknown_users_scram_salt_never_changes() {
    let mut gateway = Gateway::with(SCRAM);
    let salt = |gateway: &Gateway, user| {
        let mut raw = Raw::open(gateway.port);
        raw.startup(&[("user", user)]);
        raw.receive();
        let reply = raw
            .send('p', &[b"SCRAM-SHA-256\0\0\0\0\x09n,,n=,r=x"])
            .receive()
            .unwrap();
        String::from_utf8_lossy(&reply.body)
            .split_once(",s=")
            .unwrap()
            .1
            .to_string()
    };
    let before = salt(&gateway, "nobody");
    gateway.restart();
    assert_eq!(salt(&gateway, "nobody"), before);
    assert_ne!(salt(&gateway, "other"), before);
    assert_eq!(salt(&gateway, "root").len(), before.len());
}

#[tokio::test]
async fn moving_to_scram_keeps_the_passwords_and_drops_their_md5_forms() {
    let mut gateway = Gateway::start();
    gateway.user("alice", &[]).await;
    let md5 = postgres_protocol::password::md5(b"pass1", "alice");
    let stored = |gateway: &Gateway, text: &str| {
        String::from_utf8_lossy(&std::fs::read(gateway.path("data/policy.redb")).unwrap())
            .contains(text)
    };
    assert!(stored(&gateway, &md5) && !stored(&gateway, "pass1"));
    gateway.configure(SCRAM);
    gateway.restart();
    gateway
        .login("alice", "pass1")
        .await
        .unwrap()
        .run("ALTER USER alice SET PASSWORD 'pass1'")
        .await;
    assert!(!stored(&gateway, &md5));
    gateway.restart();
    gateway.login("alice", "pass1").await.unwrap();
    gateway.configure("");
    assert!(gateway.try_restart().unwrap_err().contains("login.method"));
}

#[tokio::test]
async fn a_password_may_arrive_hashed_for_the_login_method() {
    let md5 = postgres_protocol::password::md5(b"fresh", "alice");
    let scram = postgres_protocol::password::scram_sha_256(b"fresh");
    for (settings, usable, useless) in [("", &md5, &scram), (SCRAM, &scram, &md5)] {
        let gateway = Gateway::with(settings);
        let alice = gateway.user("alice", &[]).await;
        assert_eq!(
            alice
                .code(&format!("ALTER USER alice PASSWORD '{useless}'"))
                .await,
            "22023"
        );
        alice
            .run(&format!("ALTER USER alice PASSWORD '{usable}'"))
            .await;
        gateway.login("alice", "fresh").await.unwrap();
        assert_eq!(code(gateway.login("alice", usable).await), "28P01");
    }
}

#[tokio::test]
async fn a_verifier_with_a_huge_salt_is_refused() {
    let gateway = Gateway::with(SCRAM);
    let alice = gateway.user("alice", &[]).await;
    let verifier = postgres_protocol::password::scram_sha_256(b"fresh");
    let huge = verifier.replacen(':', &format!(":{}", "A".repeat(12 << 20)), 1);
    let change = format!("ALTER USER alice PASSWORD '{huge}'");
    assert_eq!(alice.code(&change).await, "22023");
    gateway.login("alice", "pass1").await.unwrap();
}

#[test]
fn sasl_may_start_without_an_initial_response() {
    let gateway = Gateway::with(SCRAM);
    let mut scram = ScramSha256::new(b"root", ChannelBinding::unsupported());
    let mut raw = Raw::open(gateway.port);
    raw.startup(&[("user", "root")]);
    raw.receive();
    let mut exchange = |parts: &[&[u8]]| raw.send('p', parts).receive().unwrap().body;
    // AuthenticationSASLContinue, with nothing in it.
    let challenge = exchange(&[b"SCRAM-SHA-256\0", &(-1_i32).to_be_bytes()]);
    assert_eq!(challenge, [0, 0, 0, 11]);
    scram.update(&exchange(&[scram.message()])[4..]).unwrap();
    scram.finish(&exchange(&[scram.message()])[4..]).unwrap();
    assert!(raw.summary().ends_with("Z(I)"));
}

#[test]
fn nothing_runs_before_or_after_a_failed_login() {
    let gateway = Gateway::start();
    let mut raw = Raw::open(gateway.port);
    raw.startup(&[("user", "root")]);
    assert_eq!(raw.query("CREATE USER sneak 'pass1'"), "R E(08P01)");
    let mut raw = Raw::open(gateway.port);
    raw.startup(&[("user", "root")]);
    raw.send('p', &[b"md5wrong\0"]);
    assert_eq!(raw.query("CREATE USER sneak 'pass1'"), "R E(28P01)");
    assert_eq!(
        Raw::login(gateway.port, "root", "root").query("LIST USER"),
        "T D C(SELECT 1) Z(I)"
    );
}

#[test]
fn a_login_is_bounded_in_size_and_time() {
    let gateway = Gateway::with("[limits]\nlogin_timeout_ms = 300");
    let mut huge = Raw::open(gateway.port);
    huge.write(b"GET / HTTP/1.1\r\n\r\n");
    assert!(
        huge.receive()
            .unwrap()
            .field('M')
            .contains("limits.login_message_bytes")
    );
    assert!(
        Raw::open(gateway.port)
            .receive()
            .unwrap()
            .field('M')
            .contains("limits.login_timeout_ms")
    );
    let gateway = Gateway::start();
    let mut huge = Raw::open(gateway.port);
    huge.startup(&[("user", "root")]);
    huge.write(b"p\x10\0\0\0");
    assert_eq!(huge.summary(), "R E(54000)");
}

#[test]
fn a_newer_protocol_is_negotiated_down_and_an_older_one_refused() {
    let gateway = Gateway::start();
    let mut raw = Raw::open(gateway.port);
    raw.packet(&[b"\0\x03\0\x02user\0root\0_pq_.x\0y\0\0"]);
    assert_eq!(raw.receive().unwrap().body, b"\0\x03\0\0\0\0\0\x01_pq_.x\0");
    assert_eq!(raw.receive().unwrap().tag, 'R');
    let mut raw = Raw::open(gateway.port);
    raw.packet(&[b"\0\x02\0\0"]);
    assert_eq!(raw.summary(), "E(0A000)");
}

#[tokio::test]
async fn connections_are_limited_in_all_and_by_user() {
    let gateway = Gateway::with("[limits]\nconnections = 3\nconnections_per_user = 2");
    let root = gateway.root().await;
    root.run("CREATE USER alice 'pass1'; CREATE USER bobby 'pass1'")
        .await;
    let held = [
        Raw::login(gateway.port, "alice", "pass1"),
        Raw::login(gateway.port, "alice", "pass1"),
    ];
    assert_eq!(code(gateway.login("bobby", "pass1").await), "53300");
    drop(root);
    let refusal = |user| {
        Raw::open(gateway.port)
            .try_login(user, "pass1")
            .pop()
            .unwrap()
            .field('M')
    };
    tokio::task::yield_now().await;
    eventually("root's place is free", || {
        refusal("alice")
            .contains("limits.connections_per_user")
            .then_some(())
    });
    drop(held);
    eventually("alice's places are free", || {
        refusal("alice").is_empty().then_some(())
    });
}

#[tokio::test]
async fn root_has_places_beyond_the_limit() {
    let gateway = Gateway::with("[limits]\nconnections = 2\nroot_connections = 2");
    let mut first = Raw::login(gateway.port, "root", "root");
    first.query("CREATE USER alice 'pass1'");
    let _alice = Raw::login(gateway.port, "alice", "pass1");
    assert_eq!(code(gateway.login("alice", "pass1").await), "53300");
    let _second = gateway.root().await;
    assert_eq!(code(gateway.login("root", "root").await), "53300");
}

#[tokio::test]
async fn sockets_that_never_log_in_crowd_nobody_out() {
    let gateway =
        Gateway::with("[limits]\nconnections = 2\npending_logins = 4\nlogin_timeout_ms = 600000");
    let root = gateway.root().await;
    let mut squatters: Vec<_> = (0..20).map(|_| Raw::open(gateway.port)).collect();
    gateway.root().await.run("LIST USER").await;
    root.run("LIST USER").await;
    assert_eq!(squatters[0].receive(), None);
}

#[test]
fn guessing_in_parallel_is_cut_off_while_others_log_in() {
    let gateway = Gateway::with("[login]\nthrottle_after = 1");
    let port = gateway.port;
    let guess = move || {
        Raw::open(port)
            .try_login("victim", "guess")
            .pop()
            .unwrap()
            .field('C')
    };
    assert_eq!(guess(), "28P01");
    let (sender, codes) = std::sync::mpsc::channel();
    for sender in vec![sender; 100] {
        std::thread::spawn(move || {
            _ = std::panic::catch_unwind(guess).map(|code| sender.send(code))
        });
    }
    assert!(codes.iter().any(|code| code == "28000"));
    Raw::login(port, "root", "root");
}

/// Gives the gateway a new certificate, and returns a client that trusts that one alone.
fn issue_certificate(gateway: &Gateway) -> Arc<ClientConfig> {
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    std::fs::write(gateway.path("cert.pem"), issued.cert.pem()).unwrap();
    std::fs::write(gateway.path("key.pem"), issued.signing_key.serialize_pem()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(issued.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "the gateway is built with ring")]
    let builder =
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let mut client = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    client.alpn_protocols = vec![b"postgresql".into()];
    Arc::new(client)
}

/// Whether root can log in over TLS, with or without asking for it first.
fn tls_login(gateway: &Gateway, trust: &Arc<ClientConfig>, ask: bool) -> bool {
    let mut plain = Raw::open(gateway.port);
    if ask {
        plain.packet(&[SSL_REQUEST]);
        let mut answer = [0];
        plain.stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"S");
    }
    let mut connection =
        ClientConnection::new(trust.clone(), "localhost".try_into().unwrap()).unwrap();
    if connection.complete_io(&mut plain.stream).is_err() {
        return false;
    }
    let mut secured = Raw {
        stream: StreamOwned::new(connection, plain.stream),
        key: Vec::new(),
    };
    !secured.try_login("root", "root").is_empty()
        && secured.query("LIST USER") == "T D C(SELECT 1) Z(I)"
}

#[test]
fn direct_tls_needs_alpn() {
    let mut gateway = Gateway::stopped("[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'");
    let mut plain_client = ClientConfig::clone(&issue_certificate(&gateway));
    plain_client.alpn_protocols.clear();
    let plain_client = Arc::new(plain_client);
    gateway.restart();
    assert!(!tls_login(&gateway, &plain_client, false));
    assert!(tls_login(&gateway, &plain_client, true));
}

#[tokio::test]
async fn tls_is_optional_or_required() {
    let mut gateway = Gateway::stopped("[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'");
    let trust = issue_certificate(&gateway);
    gateway.restart();
    assert!(tls_login(&gateway, &trust, true) && tls_login(&gateway, &trust, false));
    gateway.root().await;
    let mut smuggler = Raw::open(gateway.port);
    smuggler.write(&[b"\0\0\0\x08", SSL_REQUEST, b"plain text"].concat());
    assert_eq!(smuggler.summary(), "E(08P01)");
    gateway.set_variable("PATHGATE_TLS_REQUIRED", "true");
    gateway.restart();
    assert!(tls_login(&gateway, &trust, true));
    assert_eq!(code(gateway.login("root", "root").await), "28000");
}

#[test]
fn sighup_takes_up_a_new_certificate_and_keeps_the_old_one_over_a_bad_file() {
    let mut gateway = Gateway::stopped("[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'");
    issue_certificate(&gateway);
    gateway.restart();
    let renewed = issue_certificate(&gateway);
    assert!(!tls_login(&gateway, &renewed, true));
    gateway.signal("HUP");
    eventually("the new certificate is served", || {
        tls_login(&gateway, &renewed, true).then_some(())
    });
    std::fs::write(gateway.path("key.pem"), "not a key").unwrap();
    gateway.signal("HUP");
    eventually("the fault is logged", || {
        gateway.log().contains("key.pem holds no").then_some(())
    });
    assert!(tls_login(&gateway, &renewed, true));
}
