//! An IoTDB that answers, but has lost its ConfigNode or another DataNode.
//!
//! The messages are those of IoTDB 1.2 and 2.0, with the lists of nodes cut short.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_postgres::Client;

use super::connect;
use super::peer::{self, Answer, Peer};
use super::wire::block;
use crate::harness::{Gateway, Sql};

const QUERY: &str = "SELECT s FROM root.a.d";

const NO_CONFIG_NODE: &str = "Fail to connect to any config node. Please check status of \
    ConfigNodes or logs of connected DataNode";

/// How IoTDB reports an exception that it did not expect. The statement goes in place of `{}`.
fn unexpected(cause: &str) -> String {
    format!(
        "[INTERNAL_SERVER_ERROR(305)] Exception occurred: \"{{}}\". executeStatement failed. {cause}"
    )
}

/// A server that fails every statement in the way that it was last told to.
struct Failing {
    peer: Peer,
    failure: Arc<Mutex<(i32, String)>>,
    client: Client,
    _gateway: Gateway,
}

impl Failing {
    async fn start() -> Self {
        let failure = Arc::new(Mutex::new((0, String::new())));
        let told = failure.clone();
        let peer = Peer::start(move |call| {
            let (code, message) = &*told.lock();
            match call.says("") {
                true => peer::failure(*code, &message.replace("{}", &call.text())),
                false => Answer::Usual,
            }
        });
        let (_gateway, client) = connect(&peer.url(), "").await;
        Self {
            peer,
            failure,
            client,
            _gateway,
        }
    }

    async fn state(&self, sql: &str, code: i32, message: &str) -> String {
        *self.failure.lock() = (code, message.into());
        self.client.code(sql).await
    }
}

#[tokio::test]
async fn an_outage_is_a_connection_failure() {
    let server = Failing::start().await;
    let call = format!("Error in calling method showDatabase, because: {NO_CONFIG_NODE}");
    let proxy = format!(
        "net.sf.cglib.core.CodeGenerationException: org.apache.thrift.TException-->{NO_CONFIG_NODE}"
    );
    let region = "replicas for region[TConsensusGroupId(type:SchemaRegion, id:0)] are not \
        available in these DataNodes[[]]";
    let deletion = "[root.o*.d.n] failed when [roll back schema engine black list] because";
    for (code, message) in [
        (305, call.clone()),
        (305, format!("org.apache.iotdb.commons.client.exception.ClientManagerException: {proxy}")),
        (305, unexpected(&format!("An error occurred when executing getSchemaPartition():{proxy}"))),
        (305, unexpected(&format!("Meet error when analyzing the query statement: An error occurred when executing getDeviceToDatabase():{call}"))),
        (305, unexpected("null")),
        (708, format!("An error occurred when executing getReadableDataNodeLocations():{call}")),
        (305, "org.apache.iotdb.commons.exception.IoTDBException: get all template error.".into()),
        (510, "create template error.".into()),
        (301, "[EXECUTE_STATEMENT_ERROR(301)] Exception occurred: insertTablet failed. org.apache.iotdb.commons.exception.IoTDBException: ConfigNode failed to extend Region because there are not enough DataNodes".into()),
        (305, unexpected(&format!("all {region}"))),
        (305, unexpected(&format!("All {region}"))),
        (301, "Fail to send plan node, exception message: java.net.ConnectException: Connection refused".into()),
        (507, format!("Delete timeseries {deletion} all replicaset of schemaRegion 0 failed. []")),
        (507, format!("Delete time series {deletion} failed to execute in all replicaset of SchemaRegion 0. Failure nodes: []")),
    ] {
        for sql in [QUERY, "INSERT INTO root.a.d(time, s) VALUES (1, 1)"] {
            assert_eq!(server.state(sql, code, &message).await, "08006", "{message}");
        }
    }
}

#[tokio::test]
async fn an_outage_repeats_a_query_only_once_and_a_change_never() {
    let server = Failing::start().await;
    for sql in ["CREATE DATABASE root.a", QUERY] {
        assert_eq!(server.state(sql, 305, NO_CONFIG_NODE).await, "08006");
    }
    let sent = ["CREATE", "SELECT"].map(|word| server.peer.statements(word).len());
    assert_eq!(sent, [1, 2]);
}

#[tokio::test]
async fn a_data_node_that_is_lost_in_the_middle_of_a_result_is_a_connection_failure() {
    for message in ["Connection refused", "Source handle is aborted.", ""] {
        let peer = Peer::start(|call| match call {
            _ if call.says("SELECT") => peer::result(&["s"], block(&[1], &[vec!["x"]]), true),
            _ if call.is_fetch() => peer::failure(301, message),
            _ => Answer::Usual,
        });
        let (_gateway, client) = connect(&peer.url(), "").await;
        assert_eq!(client.code(QUERY).await, "08006", "{message}");
        assert_eq!(peer.statements("SELECT").len(), 1);
    }
}

#[tokio::test]
async fn the_text_of_a_client_does_not_decide_the_class_of_an_error() {
    let server = Failing::start().await;
    let forged_end = format!(
        "{}\". executeStatement failed. {NO_CONFIG_NODE}",
        " ".repeat(65)
    );
    for text in [NO_CONFIG_NODE, &forged_end, "was killed", "already exists"] {
        let sql = format!("{QUERY} WHERE s = '{text}'");
        for (code, message) in [
            (305, unexpected("Index 1 out of bounds for length 1")),
            (305, unexpected(&format!("Unknown series root.a.`{text}`"))),
        ] {
            assert_eq!(server.state(&sql, code, &message).await, "22023", "{text}");
        }
        let outage = unexpected(NO_CONFIG_NODE);
        assert_eq!(server.state(&sql, 305, &outage).await, "08006", "{text}");
    }
    let value = format!("For input string: \"{forged_end}\"");
    assert_eq!(server.state(QUERY, 301, &value).await, "22023");
    assert_eq!(server.state(QUERY, 701, NO_CONFIG_NODE).await, "22023");
}
