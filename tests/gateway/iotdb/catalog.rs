//! What a catalog query asks of IoTDB.

use super::connect;
use super::peer::{Answer, Call, Peer, result};
use super::wire::block;
use crate::harness::Sql;

/// A server with the one series `root.db.wf.d.s`.
fn one_series(call: &Call) -> Answer {
    let (names, cells): (&[&str], &[&str]) = match call {
        _ if call.says("SHOW DATABASES") => (&["Database"], &["root.db"]),
        _ if call.says("SHOW TIMESERIES") => (
            &["Timeseries", "Database", "DataType"],
            &["root.db.wf.d.s", "root.db", "INT32"],
        ),
        _ => return Answer::Usual,
    };
    let columns: Vec<_> = cells.iter().map(|cell| vec![*cell]).collect();
    result(names, block(&[0], &columns), false)
}

#[tokio::test]
async fn describing_a_table_lists_only_its_own_series() {
    let peer = Peer::start(one_series);
    let (_gateway, root) = connect(&peer.url(), "").await;
    let found = root
        .rows(
            r"SELECT c.oid FROM pg_class c LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
              WHERE c.relname ~ '^(wf\.d)$' AND pg_table_is_visible(c.oid)",
        )
        .await;
    let oid = &found[0];
    for text in [
        &format!(
            "SELECT 1 FROM pg_class c LEFT JOIN pg_class t ON c.reltoastrelid = t.oid WHERE c.oid = '{oid}'"
        ),
        &format!("SELECT 1 FROM pg_attribute WHERE attrelid = '{oid}' AND attname = 's'"),
        "SELECT 1 FROM pg_attribute JOIN pg_class c ON attrelid = c.oid WHERE relname LIKE 'wf.d' AND attnum = 2",
        "SELECT 1 FROM information_schema.columns WHERE table_name = 'wf.d' AND column_name = 's'",
        r#"SELECT 1 WHERE has_table_privilege('"root.db"."wf.d"', 'select')"#,
    ] {
        assert_eq!(root.rows(text).await, ["1"], "{text}");
    }
    let listings: Vec<_> = (peer.statements("SHOW TIMESERIES").iter())
        .map(|call| call.text().trim_end().replace('`', ""))
        .collect();
    assert_eq!(listings, ["SHOW TIMESERIES root.db.wf.d.*"; 6]);
}
