//! Long work stops at a cancel or a timeout, and holds nothing that others wait for. Each statement
//! here would outlast the test if it ran on.

use crate::harness::loads::{ENDLESS, HOG, SLOW_REGEXP_INTO, long_text, own_data, wide};
use crate::harness::{Gateway, Raw, eventually};

/// A gateway with the hog's data, a connection of root's, and one of the hog's.
fn start(settings: &str) -> (Gateway, Raw, Raw) {
    let gateway = Gateway::with(&format!("metrics = '127.0.0.1:0'\n{settings}"));
    let mut root = Raw::login(gateway.port, "root", "root");
    let setup = format!("CREATE USER {HOG} 'pass1'; {}; {}", own_data(), long_text());
    assert!(!root.query(&setup).contains("E("));
    let hog = Raw::login(gateway.port, HOG, "pass1");
    (gateway, root, hog)
}

fn long_texts() -> [String; 4] {
    [
        SLOW_REGEXP_INTO.into(),
        SLOW_REGEXP_INTO.replace("INTO root.hog.copy(t)", ""),
        format!("{ENDLESS} HAVING count(s) > 1"),
        format!("{};", wide("root.hog")).repeat(1500),
    ]
}

/// No thread works for the hog any more once all the memory is back.
fn await_nothing_held(gateway: &Gateway) {
    eventually("the work has ended", || {
        (gateway.metric("memory_used_bytes") == Some(0.0)).then_some(())
    });
}

#[test]
fn a_cancel_stops_long_work_and_others_write_meanwhile() {
    let (gateway, mut root, mut hog) = start("");
    for text in long_texts() {
        hog.start(&text);
        eventually("the statement runs", || {
            let replies = root.start("SHOW SESSIONS").until_ready();
            let mut rows = replies.iter().filter(|reply| reply.tag == 'D');
            rows.any(|row| row.cells()[1] == HOG && row.cells()[3] == "active")
                .then_some(())
        });
        let inserted = root.query("INSERT INTO root.other.d(time, s) VALUES (1, 1)");
        assert_eq!(inserted, "C(INSERT 0 1) Z(I)");
        hog.cancel(gateway.port);
        assert!(hog.summary().ends_with("E(57014) Z(I)"), "{text:.80}");
        await_nothing_held(&gateway);
    }
}

#[test]
fn a_timeout_stops_long_work() {
    let (gateway, _root, mut hog) = start("");
    hog.query("SET statement_timeout = 20");
    for text in long_texts() {
        assert!(hog.query(&text).ends_with("E(57014) Z(I)"), "{text:.80}");
        await_nothing_held(&gateway);
    }
}

#[test]
fn the_timeout_counts_from_a_statements_first_byte() {
    let (_gateway, _root, mut hog) = start("");
    hog.query("SET statement_timeout = 100");
    let text = b"SELECT s FROM root.hog.d\0";
    hog.write(&[&b"Q"[..], &(4 + text.len() as u32).to_be_bytes()].concat());
    std::thread::sleep(std::time::Duration::from_secs(1));
    hog.write(text);
    assert!(hog.summary().ends_with("E(57014) Z(I)"));
}
