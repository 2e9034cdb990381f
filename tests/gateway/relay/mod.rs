//! The relay in front of real PostgreSQL and QuestDB servers, which `tests/live/run` starts.

mod authority;
mod catalog;
mod delegation;
mod link;
mod names;
mod pinned;
mod protocol;
mod questdb;
mod reach;
mod same_as_direct;
mod streams;

use std::sync::atomic::{AtomicU32, Ordering};

use tokio_postgres::{Client, Config, NoTls};

use crate::harness::{Gateway, Raw, Sql, live_server};

/// `alice` may do anything with the schemas `public` and `mine`, and nothing with `secret`.
const TABLES: &str = "
    CREATE SCHEMA mine; CREATE SCHEMA secret;
    CREATE TABLE public.t (id int PRIMARY KEY, v text);
    CREATE TABLE mine.m AS SELECT 'mine' AS v;
    CREATE TABLE secret.m AS SELECT 'secret' AS v;
    CREATE TABLE secret.s AS SELECT 'secret' AS v FROM generate_series(1, 5)";
const ALICE: &[&str] = &[
    "READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES, CREATE_TIMESERIES ON root.public.**",
    "READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES, CREATE_TIMESERIES ON root.mine.**",
];
const GRANT_SECRET: &str = "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.secret.**";
const REVOKE_SECRET: &str = "REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.secret.**";

/// A new PostgreSQL database, owned by a new role of the same name that logs in by MD5 with the
/// password `app-pw`.
struct Database {
    name: String,
    port: u16,
    superuser: Client,
    /// The owner's connection, which goes around the gateway.
    direct: Client,
}

/// A gateway in front of a [`Database`] that holds [`TABLES`].
struct Scene {
    database: Database,
    gateway: Gateway,
    root: Client,
    alice: Client,
}

/// Gives the value of an `Option`, or ends a test that has no server.
macro_rules! or_skip {
    ($found:expr) => {
        match $found {
            Some(found) => found,
            None => return,
        }
    };
}
use or_skip;

/// A name that no other test has, in this run or one at the same time.
fn unique(prefix: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!(
        "{prefix}_{}_{}",
        std::process::id(),
        NEXT.fetch_add(1, Ordering::Relaxed)
    )
}

async fn open(config: &Config) -> Client {
    let (client, connection) = config.connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

impl Database {
    async fn new() -> Option<Self> {
        let mut config: Config = live_server("PATHGATE_TEST_POSTGRES")?.parse().unwrap();
        let superuser = open(&config).await;
        let name = unique("relay");
        superuser
            .run(&format!(
                "SET password_encryption = md5; CREATE ROLE {name} LOGIN PASSWORD 'app-pw'"
            ))
            .await;
        superuser
            .run(&format!("CREATE DATABASE {name} OWNER {name}"))
            .await;
        let direct = open(config.user(&name).password("app-pw").dbname(&name)).await;
        direct.run(TABLES).await;
        Some(Self {
            name,
            port: config.get_ports()[0],
            superuser,
            direct,
        })
    }

    fn url(&self, port: u16) -> String {
        format!("postgres://{0}:app-pw@127.0.0.1:{port}/{0}", self.name)
    }

    /// Waits until a statement that holds `words` is running.
    async fn await_running(&self, words: &str) {
        self.await_session(&format!("state = 'active' AND query LIKE '%{words}%'"))
            .await;
    }

    /// Waits until a statement waits for a lock.
    async fn await_lock(&self) {
        self.await_session("wait_event_type = 'Lock'").await;
    }

    async fn await_session(&self, condition: &str) {
        let query = format!(
            "SELECT 1 FROM pg_stat_activity WHERE datname = '{}' AND {condition}",
            self.name
        );
        let running = async { while self.superuser.rows(&query).await.is_empty() {} };
        tokio::time::timeout(crate::harness::TEST_TIMEOUT, running)
            .await
            .unwrap();
    }
}

impl Scene {
    async fn new() -> Option<Self> {
        Self::with("").await
    }

    async fn with(settings: &str) -> Option<Self> {
        let database = Database::new().await?;
        let url = database.url(database.port);
        Some(Self::at(database, &url, settings).await)
    }

    /// The timer is slow unless `settings` say otherwise, so that it cannot cover for a missed
    /// reading.
    async fn at(database: Database, url: &str, settings: &str) -> Self {
        let timer = if settings.contains("catalog_refresh_ms") {
            ""
        } else {
            "relay.catalog_refresh_ms = 3600000"
        };
        let gateway = Gateway::with(&format!("backend = '{url}'\n{timer}\n{settings}"));
        Self {
            database,
            root: gateway.root().await,
            alice: gateway.user("alice", ALICE).await,
            gateway,
        }
    }

    /// Another connection of alice's.
    fn raw(&self) -> Raw {
        Raw::login(self.gateway.port, "alice", "pass1")
    }

    async fn ids(&self) -> String {
        self.database
            .direct
            .rows("SELECT id FROM public.t ORDER BY id")
            .await
            .join(" ")
    }
}
