mod bounds;
mod needs;
mod reading;
mod round_trip;
mod values;

use jiff::tz::{TimeZone, offset};

use super::*;
use crate::authority::Need;
use crate::error::Result;
use crate::limits::Limits;
use crate::value::{Clock, Precision};

/// An hour east of UTC, a million milliseconds after the epoch.
fn clock() -> Clock {
    let now = jiff::Timestamp::from_second(1_000).unwrap();
    Clock {
        zone: TimeZone::fixed(offset(1)),
        now,
        precision: Precision::Milli,
    }
}

fn read(text: &str) -> Statement {
    parse(text, &Limits::default()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn rendered(text: &str) -> String {
    render(&read(text), &clock()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// The SQLSTATE with which `text` is stopped on its way to the server.
fn refusal(text: &str) -> &'static str {
    let limits = Limits::default();
    let sent = parse(text, &limits)
        .and_then(|statement| statement.needs(&limits).and(render(&statement, &clock())));
    sent.expect_err(text).state.code()
}
