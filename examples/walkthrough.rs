//! Starts a gateway of its own and tells the story of IoTDB's authority manual: a write is refused,
//! granted, written and revoked. Run it with `cargo run --example walkthrough`.

use std::error::Error;
use std::net::SocketAddr;

use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

const WRITE: &str = "INSERT INTO root.ln.wf01.wt01(timestamp, status) VALUES (1509465600000, true)";

#[tokio::main]
async fn main() -> Outcome {
    let folder = tempfile::tempdir()?;
    let data_dir = toml::Value::from(folder.path().to_string_lossy().as_ref());
    let gateway =
        pathgate::Server::start(&format!("listen = '127.0.0.1:0'\ndata_dir = {data_dir}"))?;

    let root = User::log_in(gateway.address(), "root", "root").await?;
    root.run("CREATE USER ln_write_user 'write_pwd'").await?;
    let writer = User::log_in(gateway.address(), "ln_write_user", "write_pwd").await?;

    println!("\n-- A new user may log in and do nothing else.");
    writer.be_refused(WRITE).await?;

    println!("\n-- A grant is in force at once, on the open connection.");
    root.run("GRANT USER ln_write_user PRIVILEGES INSERT_TIMESERIES ON root.ln.**")
        .await?;
    writer.run(&format!("EXPLAIN ACCESS {WRITE}")).await?;
    writer.run(WRITE).await?;
    root.run("SELECT status FROM root.ln.wf01.wt01").await?;

    println!("\n-- So is a revoke.");
    root.run("REVOKE USER ln_write_user PRIVILEGES INSERT_TIMESERIES ON root.ln.**")
        .await?;
    writer.be_refused(WRITE).await
}

struct User {
    name: &'static str,
    client: Client,
}

impl User {
    async fn log_in(address: SocketAddr, name: &'static str, password: &str) -> Outcome<Self> {
        let mut config = Config::new();
        config
            .hostaddr(address.ip())
            .port(address.port())
            .user(name)
            .password(password);
        let (client, connection) = config.connect(NoTls).await?;
        tokio::spawn(connection);
        Ok(Self { name, client })
    }

    async fn run(&self, statement: &str) -> Outcome {
        println!("{}> {statement}", self.name);
        for message in self.client.simple_query(statement).await? {
            let cells: Vec<_> = match &message {
                SimpleQueryMessage::RowDescription(columns) => {
                    columns.iter().map(|column| column.name()).collect()
                }
                SimpleQueryMessage::Row(row) => (0..row.len())
                    .map(|at| row.get(at).unwrap_or("null"))
                    .collect(),
                _ => continue,
            };
            println!("    {}", cells.join(" | "));
        }
        Ok(())
    }

    async fn be_refused(&self, statement: &str) -> Outcome {
        println!("{}> {statement}", self.name);
        let error = self
            .client
            .simple_query(statement)
            .await
            .err()
            .ok_or("the statement was allowed")?;
        let refusal = error
            .as_db_error()
            .filter(|error| error.code().code() == "42501")
            .ok_or("not a refusal")?;
        println!("    {}", refusal.to_string().replace('\n', "\n    "));
        Ok(())
    }
}
