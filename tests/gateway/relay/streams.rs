//! Long results and `COPY`: they stream, and a revoke stops them.

use std::io::Read;

use super::{GRANT_SECRET, REVOKE_SECRET, Scene, or_skip};
use crate::harness::{Raw, Sql};

/// Far more rows than the test would wait for.
const ENDLESS: &str = "SELECT v, generate_series(1, 2000000000) FROM secret.m";

#[tokio::test]
async fn an_import_works_in_both_protocols_however_early_its_data_comes() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.start("COPY t (id) FROM STDIN; COPY t (id) FROM STDIN")
        .send('d', &[b"1\n"])
        .send('c', &[]);
    assert_eq!(
        raw.send('H', &[])
            .send('d', &[b"2\n"])
            .send('c', &[])
            .summary(),
        "G C(COPY 1) G C(COPY 1) Z(I)"
    );
    raw.statement("COPY t (id) FROM STDIN")
        .send('S', &[])
        .send('d', &[b"3"])
        .send('d', &[b"\n"])
        .send('c', &[]);
    assert_eq!(raw.sync(), "1 2 G C(COPY 1) Z(I)");
    raw.statement("COPY t (id) FROM STDIN")
        .send('S', &[])
        .send('d', &[b"4\n"])
        .send('f', &[b"no\0"]);
    assert_eq!(raw.sync(), "1 2 G E(57014) Z(I)");
    raw.start("COPY t (id) FROM STDIN")
        .send('d', &[b"x\n"])
        .send('d', &[&vec![b'5'; 1 << 20]])
        .send('c', &[]);
    assert_eq!(raw.summary(), "G E(22P02) Z(I)");
    assert_eq!(
        raw.start("COPY secret.s FROM STDIN")
            .send('d', &[b"6\n"])
            .send('c', &[])
            .summary(),
        "E(42501) Z(I)"
    );
    assert_eq!(raw.query("COPY t TO STDOUT"), "H d d d c C(COPY 3) Z(I)");
}

#[tokio::test]
async fn a_revoke_stops_an_import_before_it_commits() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.start("COPY t (id) FROM STDIN")
        .send('d', &[b"1\n"])
        .until('G');
    scene
        .root
        .run("REVOKE USER alice PRIVILEGES INSERT_TIMESERIES ON root.public.**")
        .await;
    assert_eq!(
        raw.send('d', &[b"2\n"]).send('c', &[]).summary(),
        "E(42501) Z(I)"
    );
    assert_eq!(raw.query("TABLE t"), "T C(SELECT 0) Z(I)");
}

#[tokio::test]
async fn a_revoke_stops_a_result_that_is_under_way() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    for (text, row) in [
        (ENDLESS.into(), 'D'),
        (format!("COPY ({ENDLESS}) TO STDOUT"), 'd'),
    ] {
        scene.root.run(GRANT_SECRET).await;
        raw.start(&text).until(row);
        scene.root.run(REVOKE_SECRET).await;
        assert_eq!(raw.until('E').field('C'), "42501");
        assert_eq!(raw.summary(), "Z(I)");
        assert_eq!(raw.query("SELECT 1"), "T D C(SELECT 1) Z(I)");
    }
}

#[tokio::test]
async fn a_client_may_write_and_read_much_at_once() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    let mut writer = Raw {
        stream: raw.stream.try_clone().unwrap(),
        key: Vec::new(),
    };
    let value = "x".repeat(100_000);
    let writing = std::thread::spawn(move || {
        writer.parse("echo", "SELECT $1::text");
        (0..300).for_each(|_| _ = writer.bind("", "echo", &[&value]).execute("", 0));
        writer.send('S', &[]);
    });
    assert_eq!(raw.summary().matches("2 D C(SELECT 1)").count(), 300);
    writing.join().unwrap();
}

/// The gateway's peak is read from `/proc`. `PATHGATE_TEST_COPY_MB` makes the `COPY` larger than
/// 128 MB.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_million_rows_a_huge_row_and_a_huge_import_take_little_memory() {
    let scene = or_skip!(Scene::new().await);
    let megabytes: usize =
        std::env::var("PATHGATE_TEST_COPY_MB").map_or(128, |text| text.parse().unwrap());
    let mut raw = scene.raw();
    raw.query("CREATE TABLE big (v text)");
    assert_eq!(
        drain(raw.start("SELECT generate_series(1, 1000000), repeat('x', 80)")).0,
        1_000_000
    );
    assert!(drain(raw.start("SELECT repeat(repeat('x', 1000), 100000)")).1 > 100_000_000);

    // Messages of 64 MiB, which is more than the gateway may hold.
    let megabyte = format!("{}\n", "x".repeat((1 << 14) - 1)).repeat(64);
    raw.start("COPY big FROM STDIN");
    for _ in 0..megabytes / 64 {
        raw.write(&[&b"d"[..], &((64 << 20) + 4_u32).to_be_bytes()].concat());
        (0..64).for_each(|_| raw.write(megabyte.as_bytes()));
    }
    assert_eq!(
        raw.send('c', &[]).summary(),
        format!("G C(COPY {}) Z(I)", megabytes * 64)
    );
    assert_eq!(
        drain(raw.start("COPY big TO STDOUT")),
        (megabytes * 64, megabytes << 20)
    );

    let status = std::fs::read_to_string(format!("/proc/{}/status", scene.gateway.pid())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap()
        .trim();
    println!("peak resident memory: {peak}");
    assert!(
        peak.trim_end_matches(" kB").parse::<usize>().unwrap() < 50_000,
        "{peak}"
    );
}

/// Reads up to ReadyForQuery, and gives the number and the bytes of the rows.
fn drain(raw: &mut Raw) -> (usize, usize) {
    let mut stream = std::io::BufReader::with_capacity(1 << 16, &raw.stream);
    let mut rows = 0;
    let mut bytes = 0;
    let mut header = [0; 5];
    while header[0] != b'Z' {
        stream.read_exact(&mut header).unwrap();
        let size = u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4;
        std::io::copy(&mut (&mut stream).take(size as u64), &mut std::io::sink()).unwrap();
        assert_ne!(header[0], b'E');
        if matches!(header[0], b'D' | b'd') {
            rows += 1;
            bytes += size;
        }
    }
    (rows, bytes)
}
