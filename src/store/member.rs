//! A gateway as the others see it, and the `[gateways]` table of the configuration.

use std::time::Duration;

use serde::Deserialize;

use crate::config::Config;
use crate::error::{Error, Result};

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// What this gateway is called in errors and listings.
    pub name: Option<String>,
    /// For how long a gateway answers from its copy without hearing from the store.
    pub lease_ms: u32,
    /// For how long a change waits for the gateways to give up their copies.
    pub change_timeout_ms: u32,
}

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

impl Default for Settings {
    fn default() -> Self {
        Self { name: None, lease_ms: 5_000, change_timeout_ms: 2_000 }
    }
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        for (name, value) in [("lease_ms", self.lease_ms), ("change_timeout_ms", self.change_timeout_ms)] {
            if !(100..=3_600_000).contains(&value) {
                let message = format!("gateways.{name} is {value}, but must be from 100 to 3600000");
                return Err(Error::invalid(message));
            }
        }
        if self.name.as_ref().is_some_and(|name| name.is_empty() || name.contains(char::is_control)) {
            return Err(Error::invalid("gateways.name must be one line of text"));
        }
        Ok(())
    }

    pub(super) fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms.into())
    }

    pub(super) fn change_timeout(&self) -> Duration {
        Duration::from_millis(self.change_timeout_ms.into())
    }
}

impl Member {
    /// This process.
    pub fn new(config: &Config) -> Self {
        let address = config.listen.0;
        Self {
            name: config.gateways.name.clone().unwrap_or_else(|| format!("{}:{}", host(), address.port())),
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
        write!(f, "gateway \"{}\" ({}, process {})", self.name, self.address, self.process)
    }
}

pub(super) fn host() -> String {
    let name =
        std::fs::read_to_string("/proc/sys/kernel/hostname").ok().or_else(|| std::env::var("HOSTNAME").ok());
    name.map_or_else(|| "localhost".into(), |name| name.trim().into())
}
