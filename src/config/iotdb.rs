//! The `[iotdb]` table of the configuration.

use std::time::Duration;

use serde::Deserialize;

/// Each field is a setting; `config.toml` says what each one costs.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct IotdbSettings {
    /// Connections to IoTDB. A statement holds one while it runs, and a result until it is read.
    pub connections: usize,
    /// The timeout for connecting to one host and logging in; 0 is none.
    pub connect_timeout_ms: u64,
    /// The timeout for each reply from IoTDB, and for getting a free connection; 0 is none.
    pub call_timeout_ms: u64,
    /// The largest reply. It is held whole, beside one decoded block of at most the same size.
    pub frame_bytes: usize,
    /// How long a write may rely on a cached type in the cases where IoTDB would not notice that
    /// the type is stale.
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
    // Thirty years stands for no timeout: adding it to an `Instant` cannot overflow.
    const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 86_400);
    if millis == 0 {
        FOR_EVER
    } else {
        Duration::from_millis(millis).min(FOR_EVER)
    }
}
