//! The backend's URL.

use percent_encoding::percent_decode_str;
use zeroize::Zeroizing;

use crate::error::{Error, Result};

const DEFAULT_PORT: u16 = 6667;

/// Where IoTDB is, and the service account. It has no `Debug`, so that the password cannot reach a
/// log.
pub(super) struct IotdbUrl {
    pub user: String,
    pub password: Zeroizing<String>,
    /// Each as `host:port`; at least one.
    pub hosts: Vec<String>,
}

impl IotdbUrl {
    /// Reads `iotdb://user:password@host[:port][,host[:port]…]`. No error quotes the URL, since any
    /// part of a mistyped one may be the password.
    pub fn parse(url: &str) -> Result<Self> {
        let rest = url
            .strip_prefix("iotdb://")
            .ok_or_else(|| malformed("it does not start with iotdb://"))?;
        let (account, hosts) = rest
            .rsplit_once('@')
            .ok_or_else(|| malformed("it names no user"))?;
        let (user, password) = account
            .split_once(':')
            .ok_or_else(|| malformed("it gives no password"))?;
        let decode = |text| match percent_decode_str(text).decode_utf8() {
            Ok(text) => Ok(text.into_owned()),
            Err(_) => Err(malformed("its user or password is not UTF-8")),
        };
        if user.is_empty() {
            return Err(malformed("it names no user"));
        }
        let hosts = hosts
            .strip_suffix('/')
            .unwrap_or(hosts)
            .split(',')
            .map(host)
            .collect::<Result<_>>()?;
        Ok(Self {
            user: decode(user)?,
            password: decode(password)?.into(),
            hosts,
        })
    }
}

fn host(text: &str) -> Result<String> {
    let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((name, port)) => (name, port.parse().ok().filter(|port| *port != 0)),
        None => (text, Some(DEFAULT_PORT)),
    };
    let valid = match name
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'))
    {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            !name.is_empty()
                && name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_an_account_and_hosts() {
        let address =
            IotdbUrl::parse("iotdb://g%61te:p%40s:s@w@one,10.0.0.2:7,[::1],[::2]:8/").unwrap();
        assert_eq!(
            (address.user.as_str(), address.password.as_str()),
            ("gate", "p@s:s@w")
        );
        assert_eq!(
            address.hosts,
            ["one:6667", "10.0.0.2:7", "[::1]:6667", "[::2]:8"]
        );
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
            let error = IotdbUrl::parse(url).err().unwrap().to_string();
            assert!(
                error.contains(why) && !error.contains("secret"),
                "{url}: {error}"
            );
        }
    }
}
