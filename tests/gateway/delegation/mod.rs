//! The grant option, expiry, accounts, and the statements of newer IoTDBs.

mod accounts;
mod expiry;
mod grant_option;
mod hints;
mod newer_forms;
mod upgrade;

use std::time::Duration;

use jiff::Timestamp;

use crate::harness::{Gateway, Raw};

/// Time enough to set a test up before something ends, even on a busy machine.
const SOON: Duration = Duration::from_secs(3);

/// A time a little ahead, and the clause that names it.
pub fn soon() -> (Timestamp, String) {
    let end = Timestamp::now() + SOON;
    let end = Timestamp::from_millisecond(end.as_millisecond()).unwrap();
    (end, format!("VALID UNTIL '{end}'"))
}

pub fn sleep_until(time: Timestamp) {
    let left = time.duration_since(Timestamp::now());
    std::thread::sleep(left.try_into().unwrap_or_default());
}

/// The severity and the message of each notice that a successful `text` gives.
pub fn notices(connection: &mut Raw, text: &str) -> Vec<String> {
    let replies = connection.start(text).until_ready();
    assert!(replies.iter().all(|reply| reply.tag != 'E'), "{text}");
    let notices = replies.iter().filter(|reply| reply.tag == 'N');
    (notices.map(|notice| format!("{}: {}", notice.field('S'), notice.field('M')))).collect()
}

/// The records of the audit log `audit` with this event.
fn audited(gateway: &Gateway, event: &str) -> Vec<serde_json::Value> {
    let log = std::fs::read_to_string(gateway.path("audit")).unwrap();
    let records = log
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok());
    (records.filter(|record: &serde_json::Value| record["event"] == event)).collect()
}
