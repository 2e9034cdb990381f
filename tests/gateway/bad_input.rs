//! Bad or huge input gets a clear error, and the connection and the gateway carry on.

use crate::harness::{Gateway, Raw, Sql};
use crate::protocol::{with_rows, with_rows_and};

#[test]
fn invalid_utf8_is_an_error_and_is_not_repaired() {
    let (_gateway, mut raw) = with_rows();
    assert_eq!(
        raw.send(
            'Q',
            &[b"INSERT INTO root.b.d(time, s) VALUES (1, '\xFF')\0"]
        )
        .summary(),
        "E(22021) Z(I)"
    );
    raw.parse("", "INSERT INTO root.b.d(time, s) VALUES (1, $1)")
        .send('B', &[b"\0\0\0\0\0\x01\0\0\0\x01\xFF\0\0"]);
    assert_eq!(raw.execute("", 0).sync(), "1 E(22021) Z(I)");
    assert_eq!(raw.query("SHOW TIMESERIES root.b.**"), "T C(SELECT 0) Z(I)");
}

#[test]
fn an_oversized_statement_is_refused_before_it_has_arrived() {
    let (_gateway, mut raw) = with_rows();
    raw.write(b"Q\x01\x10\0\x04SELECT");
    assert!(
        raw.until_ready()[0]
            .field('M')
            .contains("16777216 (setting limits.statement_bytes)")
    );
    raw.write(&vec![b' '; 0x0110_0000 - 6]);
    assert_eq!(raw.query("LIST USER"), "T D C(SELECT 1) Z(I)");
}

#[test]
fn malformed_messages_are_errors() {
    let (gateway, mut raw) = with_rows();
    for (tag, body) in [
        ('P', &b"no end"[..]),
        ('B', b"\0\0\xFF\xFF"),
        ('D', b"X\0"),
        ('E', b"\0"),
        ('C', b""),
    ] {
        assert_eq!(raw.send(tag, &[body]).sync(), "E(08P01) Z(I)", "{tag}");
    }
    raw.parse("", "SELECT s FROM root.a.d")
        .send('B', &[b"\0\0\0\0\0\0\0\x03\0\0\0\0\0\0"]);
    assert_eq!(raw.execute("", 0).sync(), "1 2 E(08P01) Z(I)");
    assert_eq!(raw.send('F', &[]).summary(), "E(0A000) Z(I)");
    assert_eq!(raw.send('?', &[]).summary(), "E(08P01)");
    let mut raw = Raw::login(gateway.port, "root", "root");
    raw.write(b"Q\xFF\xFF\xFF\xFF");
    assert_eq!(raw.summary(), "E(08P01)");
}

#[test]
fn prepared_statements_and_portals_are_bounded() {
    let (_gateway, mut raw) =
        with_rows_and("[limits]\nprepared_statements = 2\nportals = 1\nprepared_bytes = 100");
    assert_eq!(
        raw.parse("a", "")
            .parse("", "")
            .parse("b", "")
            .parse("c", "")
            .sync(),
        "1 1 1 E(54000) Z(I)"
    );
    assert_eq!(
        raw.bind("p", "a", &[])
            .bind("", "a", &[])
            .bind("q", "a", &[])
            .sync(),
        "2 2 E(54000) Z(I)"
    );
    assert_eq!(raw.query("DEALLOCATE ALL"), "C(DEALLOCATE ALL) Z(I)");
    assert_eq!(
        raw.parse("a", &format!("SELECT {} FROM root.a", "s".repeat(100)))
            .sync(),
        "E(54000) Z(I)"
    );
}

#[tokio::test]
async fn deep_nesting_and_long_paths_name_their_limits() {
    let (gateway, _) = with_rows();
    let root = gateway.root().await;
    let nested = |open: &str, close: &str, depth| {
        format!(
            "SELECT {}s{} FROM root.a.d",
            open.repeat(depth),
            close.repeat(depth)
        )
    };
    for (open, close) in [
        ("(", ")"),
        ("- ", ""),
        ("NOT ", ""),
        ("abs(", ")"),
        ("CASE WHEN true THEN ", " END"),
    ] {
        assert!(
            root.error(&nested(open, close, 100_000))
                .await
                .message()
                .contains("limits.nesting"),
            "{open}"
        );
    }
    assert_eq!(root.rows(&nested("(1 + ", ")", 100)).await.len(), 3);
    for statement in [
        "SELECT s FROM",
        "GRANT USER root PRIVILEGES READ_TIMESERIES ON",
    ] {
        assert!(
            root.error(&format!("{statement} root{}", ".n".repeat(64)))
                .await
                .message()
                .contains("limits.path_nodes")
        );
    }
}

#[tokio::test]
async fn the_deepest_trees_within_the_limit_fit_the_stack() {
    for nesting in [128, 1024] {
        let (gateway, _) = with_rows_and(&format!("[limits]\nnesting = {nesting}"));
        let root = gateway.root().await;
        // Every rank of operator stands between one level and the next.
        let open = "s < 0 OR s > 0 AND 1 = 0 + 1 * CASE WHEN ";
        let levels = nesting / 2 - 2;
        let condition = format!(
            "{}s > 1{}",
            open.repeat(levels),
            " THEN 1 ELSE 0 END".repeat(levels)
        );
        assert_eq!(
            root.rows(&format!("SELECT s FROM root.a.d WHERE {condition}"))
                .await
                .len(),
            2
        );
    }
}

#[tokio::test]
async fn long_flat_statements_work() {
    let gateway = Gateway::start();
    let root = gateway.user("alice", &["ALL"]).await;
    let rows: Vec<_> = (0..100_000)
        .map(|time| format!("({time}, {time})"))
        .collect();
    root.run(&format!(
        "INSERT INTO root.a.d(time, s) VALUES {}",
        rows.join(",")
    ))
    .await;
    assert_eq!(root.rows("SELECT count(s) FROM root.a.d").await, ["100000"]);
    let chain: Vec<_> = (0..10_000)
        .map(|value| format!("s = {}", 2 * value))
        .collect();
    let any = format!(
        "SELECT count(s) FROM root.a.d WHERE time < 10 AND ({})",
        chain.join(" OR ")
    );
    assert_eq!(root.rows(&any).await, ["5"]);
    let sum = format!(
        "SET pathgate.time_format = epoch; SELECT {} AS n FROM root.a.d WHERE time = 2",
        ["s"; 10_000].join(" + ")
    );
    assert_eq!(root.rows(&sum).await, ["2|20000"]);
}
