//! The `[iotdb]` table of the configuration, and the backend's URL.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::error::{Error, Result};

const DEFAULT_PORT: u16 = 6667;

/// Each field is a setting; `config.toml` says what each one costs.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Connections to IoTDB. A statement holds one while it runs, and a result until it is read.
    pub connections: usize,
    /// For reaching one host and logging in; 0 is for ever.
    pub connect_timeout_ms: u64,
    /// For each answer of IoTDB, and for a free connection; 0 is for ever.
    pub call_timeout_ms: u64,
    /// The largest reply. It is held whole, beside one decoded block of at most the same size.
    pub frame_bytes: usize,
    /// For how long a write relies on a cached type even though IoTDB would not notice that it is stale.
    pub schema_trust_ms: u64,
}

/// Where IoTDB is, and the service account. It has no `Debug`, so that the password cannot reach a log.
pub(super) struct Address {
    pub user: String,
    pub password: Zeroizing<String>,
    /// Each as `host:port`; at least one.
    pub hosts: Vec<String>,
}

impl Default for Settings {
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

impl Settings {
    pub(super) fn connect_timeout(&self) -> Duration {
        timeout(self.connect_timeout_ms)
    }

    pub(super) fn call_timeout(&self) -> Duration {
        timeout(self.call_timeout_ms)
    }
}

impl Address {
    /// Reads `iotdb://user:password@host[:port][,host[:port]…]`. No error quotes the URL, since any part of
    /// a mistyped one may be the password.
    pub fn parse(url: &str) -> Result<Self> {
        let rest =
            url.strip_prefix("iotdb://").ok_or_else(|| malformed("it does not start with iotdb://"))?;
        let (account, hosts) = rest.rsplit_once('@').ok_or_else(|| malformed("it names no user"))?;
        let (user, password) = account.split_once(':').ok_or_else(|| malformed("it gives no password"))?;
        let decode = |text| match percent_decode_str(text).decode_utf8() {
            Ok(text) => Ok(text.into_owned()),
            Err(_) => Err(malformed("its user or password is not UTF-8")),
        };
        if user.is_empty() {
            return Err(malformed("it names no user"));
        }
        let hosts = hosts.strip_suffix('/').unwrap_or(hosts).split(',').map(host).collect::<Result<_>>()?;
        Ok(Self { user: decode(user)?, password: decode(password)?.into(), hosts })
    }
}

fn host(text: &str) -> Result<String> {
    let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((name, port)) => (name, port.parse().ok().filter(|port| *port != 0)),
        None => (text, Some(DEFAULT_PORT)),
    };
    let valid = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
    };
    match port {
        Some(port) if valid => Ok(format!("{name}:{port}")),
        Some(_) => Err(malformed("a host is not a name or an address")),
        None => Err(malformed("a port is not a number from 1 to 65535")),
    }
}

fn malformed(why: &str) -> Error {
    Error::invalid(format!("the backend URL is not valid: {why}")).with_hint(
        "Write iotdb://user:password@host:6667[,host:port], with special characters percent-encoded.",
    )
}

fn timeout(millis: u64) -> Duration {
    // Thirty years can be added to any instant.
    const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 86_400);
    if millis == 0 { FOR_EVER } else { Duration::from_millis(millis).min(FOR_EVER) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_an_account_and_hosts() {
        let address = Address::parse("iotdb://g%61te:p%40s:s@w@one,10.0.0.2:7,[::1],[::2]:8/").unwrap();
        assert_eq!((address.user.as_str(), address.password.as_str()), ("gate", "p@s:s@w"));
        assert_eq!(address.hosts, ["one:6667", "10.0.0.2:7", "[::1]:6667", "[::2]:8"]);
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for (url, why) in [
            ("http://u:secret@h", "does not start with"),
            ("iotdb://u:secret", "names no user"),
            ("iotdb://:secret@h", "names no user"),
            ("iotdb://secret@h", "gives no password"),
            ("iotdb://u:secret%ff@h", "not UTF-8"),
            ("iotdb://u:a@h:secret", "a port"),
            ("iotdb://u:secret@h:0", "a port"),
            ("iotdb://u:secret@h,", "a host"),
            ("iotdb://u:secret@h/db", "a host"),
        ] {
            let error = Address::parse(url).err().unwrap().to_string();
            assert!(error.contains(why) && !error.contains("secret"), "{url}: {error}");
        }
    }
}
