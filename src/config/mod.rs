//! The settings. `config.toml` at the top of the repository documents each one.

mod gateways;
mod iotdb;
mod relay;
mod sources;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

pub use self::gateways::GatewaysSettings;
pub use self::iotdb::IotdbSettings;
pub use self::relay::RelaySettings;
pub use self::sources::{Sources, toml_error};
use crate::authority::LoginMethod;
use crate::dialect::relational;
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::MAX_NODES;

/// The deepest nesting that the threads' stacks are sized for.
pub const MAX_NESTING: usize = 1024;

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: Address,
    pub data_dir: PathBuf,
    pub backend: Url,
    /// Where the policy is kept, if not in `data_dir`.
    pub store: Option<Url>,
    pub metrics: Option<Address>,
    pub login: Login,
    pub tls: Tls,
    pub limits: Limits,
    pub audit: Audit,
    pub log: Log,
    pub watermark: crate::watermark::WatermarkSettings,
    pub gateways: GatewaysSettings,
    pub iotdb: IotdbSettings,
    pub relay: RelaySettings,
    pub allow: relational::AllowSettings,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Login {
    pub method: LoginMethod,
    /// Failures of one user from one address before their logins are slowed down; 0 never slows
    /// them.
    pub throttle_after: u32,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub required: bool,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    pub log: Option<PathBuf>,
    /// Whether allowed statements are recorded too.
    pub statements: bool,
    /// Whether statements are refused while the log cannot be written.
    pub required: bool,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: String,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// An address to listen on, given as `host:port`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(try_from = "String")]
pub struct Address(pub SocketAddr);

/// The address of a backend or a store. It prints without its user, password and options.
#[derive(Clone, Deserialize, PartialEq)]
#[serde(transparent)]
pub struct Url(String);

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address(([127, 0, 0, 1], 5667).into()),
            data_dir: "./data".into(),
            backend: Url("embedded".into()),
            store: None,
            metrics: None,
            login: Login::default(),
            tls: Tls::default(),
            limits: Limits::default(),
            audit: Audit::default(),
            log: Log::default(),
            watermark: crate::watermark::WatermarkSettings::default(),
            gateways: GatewaysSettings::default(),
            iotdb: IotdbSettings::default(),
            relay: RelaySettings::default(),
            allow: relational::AllowSettings::default(),
        }
    }
}

impl Default for Login {
    fn default() -> Self {
        Self {
            method: LoginMethod::default(),
            throttle_after: 5,
        }
    }
}

impl Default for Log {
    fn default() -> Self {
        Self {
            level: "info".into(),
            format: LogFormat::default(),
        }
    }
}

impl Config {
    /// Whether other machines can reach the listener.
    pub fn is_exposed(&self) -> bool {
        !self.listen.0.ip().to_canonical().is_loopback()
    }

    /// Whose SQL the backend speaks, unless that is IoTDB's.
    pub fn flavor(&self) -> Option<relational::Flavor> {
        match self.backend.scheme() {
            "postgres" | "postgresql" => Some(relational::Flavor::Postgres),
            "questdb" => Some(relational::Flavor::QuestDb),
            _ => None,
        }
    }

    /// Validates the rules that the settings' types cannot express.
    fn checked(self) -> Result<Self> {
        let limits = &self.limits;
        let ranges = [
            (
                "login_message_bytes",
                limits.login_message_bytes,
                2_000,
                1 << 20,
            ),
            (
                "login_timeout_ms",
                limits.login_timeout_ms as usize,
                1,
                3_600_000,
            ),
            ("memory_bytes", limits.memory_bytes, 1 << 20, 1 << 46),
            ("statement_bytes", limits.statement_bytes, 64, 1 << 30),
            ("nesting", limits.nesting, 1, MAX_NESTING),
            ("path_nodes", limits.path_nodes, 2, MAX_NODES),
            ("statement_paths", limits.statement_paths, 1, 100_000_000),
            ("connections", limits.connections, 1, 10_000_000),
            ("root_connections", limits.root_connections, 0, 10_000),
            ("pending_logins", limits.pending_logins, 1, 10_000_000),
        ];
        if let Some((name, value, least, most)) = ranges
            .iter()
            .find(|(_, value, least, most)| value < least || value > most)
        {
            return Err(Error::invalid(format!(
                "limits.{name} is {value}, but must be from {least} to {most}"
            )));
        }
        if self.tls.certificate.is_some() != self.tls.key.is_some()
            || (self.tls.required && self.tls.key.is_none())
        {
            return Err(Error::invalid("TLS needs both tls.certificate and tls.key"));
        }
        if (self.audit.required || self.audit.statements) && self.audit.log.is_none() {
            return Err(Error::invalid(
                "audit.required and audit.statements need audit.log (or --audit-log)",
            ));
        }
        self.gateways.check()?;
        self.watermark.check()?;
        if self.log.level.parse::<tracing::Level>().is_err() {
            return Err(Error::invalid(
                "log.level must be error, warn, info, debug or trace",
            ));
        }
        Ok(self)
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // `localhost` often resolves to both families; clients try both, but scripts tend to say
        // 127.0.0.1.
        let found = std::net::ToSocketAddrs::to_socket_addrs(&text)
            .map(|found| found.min_by_key(SocketAddr::is_ipv6));
        found.ok().flatten().map(Self).ok_or(format!(
            "\"{text}\" is not an address such as 127.0.0.1:5667"
        ))
    }
}

impl Url {
    /// The whole text, password included.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// What stands before `://`, or all of the text.
    pub fn scheme(&self) -> &str {
        self.0
            .split([':', '/', '@', ' '])
            .next()
            .unwrap_or_default()
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.scheme())?;
        let Some((_, rest)) = self.0.split_once("://") else {
            return Ok(());
        };
        // An `@` after the `?` may belong to either a password or an option, so then nothing is
        // safe to show.
        let public = rest
            .rsplit_once('@')
            .map_or(Some(rest), |(secret, public)| {
                (!secret.contains('?')).then_some(public)
            });
        write!(
            f,
            "://{}",
            public
                .and_then(|public| public.split('?').next())
                .unwrap_or("…")
        )
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
