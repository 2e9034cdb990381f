//! A connection to a real backend, for the tests that ask one.

use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

use super::{Catalog, Flavor, Row};

pub async fn connect(config: &Config) -> Client {
    let (client, connection) = config.connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

pub async fn catalog(client: &Client, flavor: Flavor) -> Catalog {
    let mut results = Vec::new();
    for query in Catalog::queries(flavor) {
        results.push(rows(client, query).await.unwrap());
    }
    Catalog::new(flavor, &results).unwrap()
}

pub async fn rows(client: &Client, query: &str) -> Result<Vec<Row>, tokio_postgres::Error> {
    let rows = client.simple_query(query).await?.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|at| row.get(at).map(Into::into)).collect()),
        _ => None,
    });
    Ok(rows.collect())
}
