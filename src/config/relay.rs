//! The `[relay]` table of the configuration.

use serde::Deserialize;

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct RelaySettings {
    /// The timeout for connecting and logging in to the backend, and for a cancel request to take
    /// effect.
    pub connect_timeout_ms: u64,
    /// How long DDL that bypasses the gateway may go unnoticed.
    pub catalog_refresh_ms: u64,
    /// The timeout for one read of the catalog.
    pub catalog_timeout_ms: u64,
    /// The size of the cache of analysed statements, which all connections share.
    pub cache_bytes: u64,
}

impl Default for RelaySettings {
    fn default() -> Self {
        Self {
            connect_timeout_ms: 5_000,
            catalog_refresh_ms: 2_000,
            catalog_timeout_ms: 30_000,
            cache_bytes: 16 << 20,
        }
    }
}
