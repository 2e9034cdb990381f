//! An open result does not make `series.redb` grow without bound, and `pathgate compact` shrinks
//! the file.

use crate::harness::loads::list;
use crate::harness::{Gateway, Raw, Sql};
use crate::policy::{fails, succeeds};

const POINTS: usize = 200_000;
const OPEN: &str = "DECLARE c CURSOR WITH HOLD FOR SELECT s FROM root.a.d; FETCH 1 FROM c";

fn with_points(settings: &str) -> (Gateway, Raw) {
    let gateway = Gateway::with(settings);
    let mut root = Raw::login(gateway.port, "root", "root");
    let rows = list(POINTS, |time| format!("({time}, {time})"));
    root.query(&format!("INSERT INTO root.a.d(time, s) VALUES {rows}"));
    (gateway, root)
}

fn file_bytes(gateway: &Gateway) -> u64 {
    gateway.path("data/series.redb").metadata().unwrap().len()
}

/// Makes 1,500 commits that store next to nothing.
fn churn(connection: &mut Raw) {
    for value in 0..1500 {
        let insert = format!("INSERT INTO root.b.d(time, s) VALUES (0, {value})");
        assert_eq!(connection.query(&insert), "C(INSERT 0 1) Z(I)");
    }
}

/// How much the file grows under [`churn`] while `hold` has left a result open.
fn growth(timeout_ms: u64, hold: fn(&mut Raw)) -> u64 {
    let (gateway, mut root) = with_points(&format!("limits.snapshot_timeout_ms = {timeout_ms}"));
    let mut holder = Raw::login(gateway.port, "root", "root");
    hold(&mut holder);
    // The snapshot is given up once it is old and something has been written.
    root.query("INSERT INTO root.b.d(time, s) VALUES (0, 0)");
    std::thread::sleep(std::time::Duration::from_millis(500));
    let before = file_bytes(&gateway);
    churn(&mut root);
    file_bytes(&gateway).saturating_sub(before)
}

#[test]
fn an_idle_cursor_or_a_stalled_reader_does_not_make_the_file_grow() {
    let idle_cursor = |holder: &mut Raw| _ = holder.query(OPEN);
    let stalled_reader = |holder: &mut Raw| {
        let endless = "SELECT count(s) FROM root.a.d GROUP BY ([0, 900000000000), 1ms)";
        holder.start(endless).until('D');
    };
    let unbounded = growth(0, idle_cursor);
    assert!(unbounded > 10 << 20, "{unbounded}");
    for hold in [idle_cursor, stalled_reader] {
        let bounded = growth(1, hold);
        assert!(bounded < unbounded / 4, "{bounded} against {unbounded}");
    }
}

#[test]
fn an_old_cursor_gives_its_own_rows_or_fails() {
    let (gateway, mut root) = with_points("");
    let mut reader = Raw::login(gateway.port, "root", "root");
    let mut read_after = |change: &str| {
        reader.query(&format!("CLOSE ALL; {OPEN}"));
        assert!(!root.query(change).contains("E("));
        // Compacting makes every snapshot give up its transaction, as the timeout does.
        succeeds(&gateway, &["compact"]);
        reader.query("MOVE ALL FROM c")
    };
    let append = format!("INSERT INTO root.a.d(time, s) VALUES ({POINTS}, 0)");
    assert_eq!(read_after(&append), format!("C(MOVE {}) Z(I)", POINTS - 1));
    for change in [
        "INSERT INTO root.a.d(time, s) VALUES (150000, 0)",
        "DELETE FROM root.a.d.s WHERE time > 190000",
        "DELETE TIMESERIES root.a.d.s",
    ] {
        assert_eq!(read_after(change), "E(72000) Z(I)", "{change}");
    }
}

#[tokio::test]
async fn compacting_gives_space_back_with_the_gateway_running_or_stopped() {
    let (mut gateway, _) = with_points("limits.snapshot_timeout_ms = 0");
    for is_running in [true, false] {
        let mut holder = Raw::login(gateway.port, "root", "root");
        holder.query(OPEN);
        churn(&mut holder);
        if !is_running {
            gateway.kill();
        }
        let before = file_bytes(&gateway);
        let report = succeeds(&gateway, &["compact"]);
        let after = file_bytes(&gateway);
        assert!(after < before / 4, "{report}");
        assert!(report.contains("now has"), "{report}");
        if !is_running {
            gateway.restart();
        }
        let root = gateway.root().await;
        let count = root.rows("SELECT count(s) FROM root.a.d").await;
        assert_eq!(count, [POINTS.to_string()]);
    }
    let nothing = fails(&Gateway::stopped(""), &["compact"]);
    assert!(nothing.contains("there is no"), "{nothing}");
}
