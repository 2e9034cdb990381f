//! The `[gateways]` table of the configuration.

use std::time::Duration;

use serde::Deserialize;

use crate::error::{Error, Result};

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct GatewaysSettings {
    /// What this gateway is called in errors and listings.
    pub name: Option<String>,
    /// How long a gateway may use its cached policy without hearing from the store.
    pub lease_ms: u32,
    /// How long a change waits for the gateways to give up their cached policies.
    pub change_timeout_ms: u32,
}

impl Default for GatewaysSettings {
    fn default() -> Self {
        Self {
            name: None,
            lease_ms: 5_000,
            change_timeout_ms: 2_000,
        }
    }
}

impl GatewaysSettings {
    pub fn check(&self) -> Result<()> {
        for (name, value) in [
            ("lease_ms", self.lease_ms),
            ("change_timeout_ms", self.change_timeout_ms),
        ] {
            if !(100..=3_600_000).contains(&value) {
                let message =
                    format!("gateways.{name} is {value}, but must be from 100 to 3600000");
                return Err(Error::invalid(message));
            }
        }
        if self
            .name
            .as_ref()
            .is_some_and(|name| name.is_empty() || name.contains(char::is_control))
        {
            return Err(Error::invalid("gateways.name must be one line of text"));
        }
        Ok(())
    }

    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms.into())
    }

    pub fn change_timeout(&self) -> Duration {
        Duration::from_millis(self.change_timeout_ms.into())
    }
}
