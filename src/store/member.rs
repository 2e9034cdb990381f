//! A gateway as the others see it.

use crate::config::Config;

/// One row of `SHOW GATEWAYS`.
#[derive(Clone)]
pub struct Member {
    pub name: String,
    /// Its setting `listen`.
    pub address: String,
    pub process: String,
    pub version: String,
    /// Its setting `login.method`.
    pub login_method: String,
    /// Whether other machines can reach it.
    pub exposed: bool,
    /// Whether its lease is running.
    pub live: bool,
}

impl Member {
    /// This process.
    pub fn new(config: &Config) -> Self {
        let address = config.listen.0;
        Self {
            name: config
                .gateways
                .name
                .clone()
                .unwrap_or_else(|| format!("{}:{}", host(), address.port())),
            address: address.to_string(),
            process: std::process::id().to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            login_method: config.login.method.name().into(),
            exposed: config.is_exposed(),
            live: true,
        }
    }
}

impl std::fmt::Display for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "gateway \"{}\" ({}, process {})",
            self.name, self.address, self.process
        )
    }
}

pub(super) fn host() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname")
        .ok()
        .or_else(|| std::env::var("HOSTNAME").ok());
    name.map_or_else(|| "localhost".into(), |name| name.trim().into())
}
