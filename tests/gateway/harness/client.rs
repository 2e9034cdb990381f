//! Short ways to run statements with tokio-postgres.

use tokio_postgres::error::DbError;
use tokio_postgres::{Client, Config, Error, NoTls, SimpleQueryMessage};

pub async fn connect(port: u16, user: &str, password: &str) -> Result<Client, Error> {
    let (client, connection) = Config::new()
        .host("127.0.0.1")
        .port(port)
        .user(user)
        .password(password)
        .connect(NoTls)
        .await?;
    tokio::spawn(connection);
    Ok(client)
}

/// The SQLSTATE of an outcome that must be an error from the server.
pub fn code<T>(outcome: Result<T, Error>) -> String {
    let error = outcome.err().expect("an error");
    error
        .code()
        .unwrap_or_else(|| panic!("not the server's error: {error:?}"))
        .code()
        .into()
}

/// Statements in the simple protocol.
pub trait Sql {
    /// Runs a text that must succeed.
    async fn run(&self, text: &str);

    /// The rows of a text, each with `|` between its cells and `null` for a null.
    async fn rows(&self, text: &str) -> Vec<String>;

    /// The column names of a text's last result.
    async fn columns(&self, text: &str) -> Vec<String>;

    /// The error of a text that must fail.
    async fn error(&self, text: &str) -> DbError;

    /// The SQLSTATE of a text that must fail.
    async fn code(&self, text: &str) -> String {
        self.error(text).await.code().code().into()
    }
}

impl Sql for Client {
    async fn run(&self, text: &str) {
        messages(self, text).await;
    }

    async fn rows(&self, text: &str) -> Vec<String> {
        let rows = messages(self, text)
            .await
            .into_iter()
            .filter_map(|message| match message {
                SimpleQueryMessage::Row(row) => Some(
                    (0..row.len())
                        .map(|at| row.get(at).unwrap_or("null"))
                        .collect::<Vec<_>>()
                        .join("|"),
                ),
                _ => None,
            });
        rows.collect()
    }

    async fn columns(&self, text: &str) -> Vec<String> {
        let header =
            messages(self, text)
                .await
                .into_iter()
                .rev()
                .find_map(|message| match message {
                    SimpleQueryMessage::RowDescription(columns) => Some(columns),
                    _ => None,
                });
        header
            .expect("a result")
            .iter()
            .map(|column| column.name().into())
            .collect()
    }

    async fn error(&self, text: &str) -> DbError {
        let error = self
            .simple_query(text)
            .await
            .err()
            .unwrap_or_else(|| panic!("{text:.300} succeeded"));
        error
            .as_db_error()
            .unwrap_or_else(|| panic!("{text:.300}: {error:?}"))
            .clone()
    }
}

async fn messages(client: &Client, text: &str) -> Vec<SimpleQueryMessage> {
    client
        .simple_query(text)
        .await
        .unwrap_or_else(|error| panic!("{text:.300}: {error:?}"))
}
