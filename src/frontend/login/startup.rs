//! The packets that open a connection: requests for TLS, cancel requests and the start-up message.

use bytes::BufMut;
use pgwire::messages::response::SslResponse;
use pgwire::messages::startup;
use pgwire::messages::startup::{GssEncRequest, NegotiateProtocolVersion, SslRequest};
use tokio_rustls::TlsAcceptor;

use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::client::CANCEL_REQUEST;
use crate::protocol::{Stream, Wire, client_lost, reply};

const PROTOCOL_3_0: i32 = startup::Startup::PROTOCOL_VERSION_3_0;
/// The first byte of a TLS handshake.
const TLS_HANDSHAKE: u8 = 0x16;

/// What a client said in its start-up message.
pub struct Startup {
    pub user: String,
    pub database: String,
    /// Every other parameter, after those inside `options`. Names are as the client spelt them.
    pub settings: Vec<(String, String)>,
}

pub enum Opening {
    /// The handshake comes next. It `is_direct` if the client has not asked for it first.
    Tls {
        acceptor: TlsAcceptor,
        is_direct: bool,
    },
    Cancel(u32, Vec<u8>),
    Startup(Startup),
}

/// The kinds of encryption that a client has asked for. It may ask for each once.
#[derive(Default)]
pub struct Asked {
    tls: bool,
    gss: bool,
}

pub async fn open(gateway: &Gateway, wire: &mut Wire, asked: &mut Asked) -> Result<Opening> {
    if let (Stream::Plain(socket), Some(acceptor)) = (&wire.stream, gateway.certificates.acceptor())
    {
        let mut first = [0];
        socket.peek(&mut first).await.map_err(client_lost)?;
        if first == [TLS_HANDSHAKE] {
            asked.tls = true;
            return Ok(Opening::Tls {
                acceptor,
                is_direct: true,
            });
        }
    }
    loop {
        let Some(packet) = wire.framer.next_packet(&mut wire.input)? else {
            wire.fill().await?;
            continue;
        };
        let mut fields = FieldReader(&packet);
        let acceptor = match fields.int32()? {
            CANCEL_REQUEST => {
                return Ok(Opening::Cancel(
                    fields.int32()?.cast_unsigned(),
                    fields.0.into(),
                ));
            }
            SslRequest::BODY_MAGIC_NUMBER if !std::mem::replace(&mut asked.tls, true) => {
                gateway.certificates.acceptor()
            }
            GssEncRequest::BODY_MAGIC_NUMBER if !std::mem::replace(&mut asked.gss, true) => None,
            version if version >> 16 == 3 => {
                return read_startup(version, fields, wire).map(Opening::Startup);
            }
            version => {
                let major = version >> 16;
                let minor = version & 0xFFFF;
                return Err(Error::unsupported(format!(
                    "unsupported frontend protocol {major}.{minor}: the gateway speaks 3.0"
                )));
            }
        };
        // Bytes that came before the handshake would later be taken for encrypted ones
        // (CVE-2021-23214).
        if acceptor.is_some() && !wire.input.is_empty() {
            return Err(Error::protocol(
                "received unencrypted data after the request for TLS",
            ));
        }
        wire.output.put_u8(if acceptor.is_some() {
            SslResponse::BYTE_ACCEPT
        } else {
            SslResponse::BYTE_REFUSE
        });
        wire.flush().await?;
        if let Some(acceptor) = acceptor {
            return Ok(Opening::Tls {
                acceptor,
                is_direct: false,
            });
        }
    }
}

fn read_startup(version: i32, mut fields: FieldReader<'_>, wire: &mut Wire) -> Result<Startup> {
    let mut user = "";
    let mut database = "";
    let mut settings = Vec::new();
    let mut options = Vec::new();
    let mut extensions = Vec::new();
    loop {
        match fields.text()? {
            "" => break fields.end(())?,
            "user" => user = fields.text()?,
            "database" => database = fields.text()?,
            "options" => options = split_options(fields.text()?)?,
            name if name.starts_with("_pq_.") => {
                extensions.push(fields.text().map(|_| name.into())?)
            }
            name => settings.push((name.into(), fields.text()?.into())),
        }
    }
    if user.is_empty() {
        return Err(Error::new(
            SqlState::LoginRefused,
            "the start-up message names no user",
        ));
    }
    if version != PROTOCOL_3_0 || !extensions.is_empty() {
        reply::message(
            &mut wire.output,
            NegotiateProtocolVersion::new(PROTOCOL_3_0, extensions),
        );
    }
    options.append(&mut settings);
    Ok(Startup {
        user: user.into(),
        database: if database.is_empty() { user } else { database }.into(),
        settings: options,
    })
}

/// Reads `-c name=value` and `--name=value`. A backslash escapes the next character.
fn split_options(text: &str) -> Result<Vec<(String, String)>> {
    let mut words = vec![String::new()];
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (_, Some(word)) if !character.is_ascii_whitespace() => word.push(character),
            _ => words.push(String::new()),
        }
    }
    let mut words = words
        .iter()
        .map(String::as_str)
        .filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let setting = if word == "-c" {
            words.next()
        } else {
            word.strip_prefix("-c").or(word.strip_prefix("--"))
        };
        let (name, value) = setting
            .and_then(|setting| setting.split_once('='))
            .ok_or_else(|| {
                Error::invalid(format!(
                    "the start-up option \"{word}\" is not of the form -c name=value"
                ))
            })?;
        settings.push((name.replace('-', "_"), value.into()));
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_split_as_postgresql_splits_them() {
        let expected = [("a", "1"), ("b_c", "x y"), ("d", "")]
            .map(|(name, value)| (name.into(), value.into()));
        assert_eq!(
            split_options(r" -c a=1  --b-c=x\ y -cd=").unwrap(),
            expected
        );
        assert!(split_options("-e").is_err() && split_options("-c").is_err());
    }
}
