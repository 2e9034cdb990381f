//! The `[iotdb]` table of the configuration.

use std::time::Duration;

use serde::Deserialize;

/// Each field is a setting; `config.toml` says what each one costs.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct IotdbSettings {
    /// Connections to IoTDB. A statement holds one while it runs, and a result until it is read.
    pub connections: usize,
    /// For reaching one host and logging in; 0 is for ever.
    pub connect_timeout_ms: u64,
    /// For each answer of IoTDB, and for a free connection; 0 is for ever.
    pub call_timeout_ms: u64,
    /// The largest reply. It is held whole, beside one decoded block of at most the same size.
    pub frame_bytes: usize,
    /// For how long a write relies on a cached type even though IoTDB would not notice that it is
    /// stale.
    pub schema_trust_ms: u64,
}

impl Default for IotdbSettings {
    fn default() -> Self {
        Self {
            connections: 256,
            connect_timeout_ms: 5_000,
            call_timeout_ms: 60_000,
            frame_bytes: 128 << 20,
            schema_trust_ms: 0,
        }
    }
}

impl IotdbSettings {
    pub fn connect_timeout(&self) -> Duration {
        timeout(self.connect_timeout_ms)
    }

    pub fn call_timeout(&self) -> Duration {
        timeout(self.call_timeout_ms)
    }
}

fn timeout(millis: u64) -> Duration {
    // Thirty years can be added to any instant.
    const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 86_400);
    if millis == 0 {
        FOR_EVER
    } else {
        Duration::from_millis(millis).min(FOR_EVER)
    }
}
