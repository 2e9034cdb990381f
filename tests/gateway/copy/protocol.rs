//! The messages of `COPY`, and what cuts one short.

use std::time::{Duration, Instant};

use tokio_postgres::Client;

use super::{assert_says, numbered};
use crate::harness::{Gateway, Raw, Sql, TEST_TIMEOUT};

const IMPORT: &str = "COPY root.a.d (time, s) FROM STDIN CSV";

pub async fn until_stored(client: &Client, device: &str, rows: u32) {
    let start = Instant::now();
    while client.rows(&format!("SELECT count(s) FROM {device}")).await != [rows.to_string()] {
        assert!(start.elapsed() < TEST_TIMEOUT, "the rows were never stored");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

fn start(raw: &mut Raw, text: &str) {
    raw.send('Q', &[text.as_bytes(), b"\0"]);
}

#[test]
fn copy_works_in_both_protocols() {
    let gateway = Gateway::start();
    let mut raw = Raw::login(gateway.port, "root", "root");
    start(&mut raw, &format!("{IMPORT}; COPY root.a.d TO STDOUT"));
    raw.send('d', &[b"1,"])
        .send('d', &[])
        .send('d', &[b"2\n3,4"])
        .send('c', &[]);
    assert_eq!(raw.summary(), "G C(COPY 2) H d d c C(COPY 2) Z(I)");
    raw.parse("", IMPORT)
        .describe('S', "")
        .bind("", "", &[])
        .describe('P', "")
        .execute("", 0)
        .send('S', &[]);
    raw.send('d', &[b"5,6\n"]).send('H', &[]).send('c', &[]);
    assert_eq!(raw.sync(), "1 t n 2 n G C(COPY 1) Z(I)");
    raw.parse("", "COPY root.a.d TO STDOUT BINARY")
        .bind("", "", &[])
        .execute("", 1);
    assert_eq!(raw.sync(), "1 2 H d d d d c C(COPY 3) Z(I)");
}

#[test]
fn the_connection_outlives_a_failed_import() {
    let gateway = Gateway::start();
    let mut raw = Raw::login(gateway.port, "root", "root");
    start(&mut raw, IMPORT);
    raw.send('d', &[b"1,2\n"])
        .send('f', &[b"changed my mind\0"]);
    assert_eq!(raw.summary(), "G E(57014) Z(I)");
    start(&mut raw, IMPORT);
    raw.send('d', &[b"1,2,3\n"])
        .send('d', &[b"4,5\n"])
        .send('c', &[]);
    assert_eq!(raw.summary(), "G E(22P04) Z(I)");
    start(&mut raw, IMPORT);
    assert_eq!(raw.query("SHOW TIMESERIES"), "G E(08P01) Z(I)");
    start(&mut raw, &format!("SET statement_timeout = 300; {IMPORT}"));
    assert_eq!(raw.summary(), "C(SET) G E(57014) Z(I)");
    assert_eq!(
        raw.query("SET statement_timeout = 0; SHOW TIMESERIES"),
        "C(SET) T C(SELECT 0) Z(I)"
    );
}

#[tokio::test]
async fn a_cancel_says_how_much_was_written() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let mut raw = Raw::login(gateway.port, "root", "root");
    start(&mut raw, IMPORT);
    raw.send('d', &[numbered(0..10_001).as_bytes()]);
    until_stored(&root, "root.a.d", 10_000).await;
    Raw::open(gateway.port).packet(&[&80_877_102_u32.to_be_bytes(), &raw.key]);
    let replies = raw.until_ready();
    assert_eq!(replies[1].field('C'), "57014");
    assert_says(&replies[1].field('D'), &["10000 rows were written"]);
}

#[test]
fn transactions_treat_an_import_as_a_write() {
    let gateway = Gateway::start();
    let mut raw = Raw::login(gateway.port, "root", "root");
    assert_eq!(
        raw.query(&format!("BEGIN READ ONLY; {IMPORT}")),
        "C(BEGIN) E(25006) Z(E)"
    );
    assert_eq!(raw.query("COPY root.a.d TO STDOUT"), "E(25P02) Z(E)");
    start(&mut raw, &format!("ROLLBACK; BEGIN; {IMPORT}; ROLLBACK"));
    raw.send('d', &[b"1,2\n"]).send('c', &[]);
    assert_eq!(
        raw.summary(),
        "C(ROLLBACK) C(BEGIN) G C(COPY 1) N(01000) C(ROLLBACK) Z(I)"
    );
}
