//! The program's own log, on standard error.

use std::io::IsTerminal;
use std::sync::OnceLock;

use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, reload};

use crate::config::{Log, LogFormat};

static FILTER: OnceLock<reload::Handle<EnvFilter, Registry>> = OnceLock::new();

pub fn start(settings: &Log) {
    let (filter, handle) = reload::Layer::new(filter(&settings.level));
    // A log on a full disk must not be reported to the same place, which would panic.
    let lines = (fmt::layer().with_writer(std::io::stderr))
        .with_target(false)
        .log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => (lines.json().flatten_event(true))
            .with_span_list(false)
            .boxed(),
    };
    if Registry::default()
        .with(filter)
        .with(lines)
        .try_init()
        .is_ok()
    {
        let _ = FILTER.set(handle);
    }
}

pub fn set_level(level: &str) {
    let _ = FILTER.get().map(|handle| handle.reload(filter(level)));
}

/// Libraries stay at `warn`: at finer levels some of them print statements with their parameters.
fn filter(level: &str) -> EnvFilter {
    EnvFilter::new(format!("warn,pathgate={level}"))
}
