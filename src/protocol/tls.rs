//! TLS towards a PostgreSQL server, as a URL's `sslmode` and `sslrootcert` ask for it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::WebPkiSupportedAlgorithms;
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme, crypto,
};
use tokio_rustls::{TlsConnector, rustls};

use crate::error::{Error, Result};
use crate::text_file::read_text;

/// The client's side of the handshake. Cheap to clone.
#[derive(Clone)]
pub struct PgTls(Arc<ClientConfig>);

/// Reads a `postgres://` URL. The configuration's `ssl_mode` says whether to ask for TLS and
/// whether to insist.
///
/// As in libpq, the certificate's issuer is checked if there is an `sslrootcert`, and its name
/// under `verify-full`. No error quotes the URL.
pub fn parse_url(url: &str) -> Result<(tokio_postgres::Config, PgTls)> {
    let options_from = url.find('@').map_or(0, |at| at + 1);
    let (base, options) = match url.get(options_from..).and_then(|rest| rest.find('?')) {
        Some(mark) => url.split_at(options_from + mark),
        None => (url, ""),
    };
    let mut mode = "prefer";
    let mut roots = None;
    let mut others = Vec::new();
    for option in options
        .trim_start_matches('?')
        .split('&')
        .filter(|option| !option.is_empty())
    {
        match option.split_once('=') {
            Some(("sslmode", value)) => mode = value,
            Some(("sslrootcert", file)) => {
                roots = Some(read_roots(Path::new(
                    &*percent_decode_str(file).decode_utf8_lossy(),
                ))?);
            }
            _ => others.push(option),
        }
    }
    let ssl_mode = match mode {
        "disable" => SslMode::Disable,
        "prefer" => SslMode::Prefer,
        "verify-ca" | "verify-full" if roots.is_none() => {
            return Err(Error::invalid(format!(
                "sslmode={mode} needs sslrootcert, a file of certificates"
            )));
        }
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => {
            return Err(Error::invalid(
                "sslmode must be disable, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    let mut config: tokio_postgres::Config = format!("{base}?{}", others.join("&")).parse().map_err(|_| {
        Error::invalid("the URL has an unknown option, or is not of the form scheme://user:password@host:port/database")
            .with_hint("Write @, : and / in a password as %40, %3A and %2F.")
    })?;
    config.ssl_mode(ssl_mode);
    Ok((config, PgTls::new(roots, mode == "verify-full")?))
}

impl PgTls {
    /// Runs the handshake on a socket whose server has agreed to TLS.
    pub async fn handshake<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        host: &str,
        socket: S,
    ) -> io::Result<TlsStream<S>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(self.0.clone())
            .connect(name, socket)
            .await
    }

    /// The same handshake, for tokio-postgres to run.
    pub fn for_tokio_postgres(&self) -> MakeRustlsConnect {
        MakeRustlsConnect::new(ClientConfig::clone(&self.0))
    }

    fn new(roots: Option<RootCertStore>, checks_name: bool) -> Result<Self> {
        let provider = provider();
        let verifier = Verifier {
            roots,
            checks_name,
            algorithms: provider.signature_verification_algorithms,
        };
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::internal(format!("cannot set up TLS: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Ok(Self(config.into()))
    }
}

/// The cryptography for all of the gateway's TLS.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn read_roots(file: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        CertificateDer::pem_slice_iter(read_text(file)?.as_bytes()).flatten(),
    );
    if roots.is_empty() {
        return Err(Error::invalid(format!(
            "{} holds no certificate in PEM form",
            file.display()
        )));
    }
    Ok(roots)
}

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &certificate,
                roots,
                chain,
                now,
                self.algorithms.all,
            )?;
            if self.checks_name {
                verify_server_name(&certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mode_is_taken_out_of_the_url() {
        let (config, _) =
            parse_url("postgres://u:a?b@h:1/d?sslmode=require&application_name=x").unwrap();
        assert_eq!(config.get_ssl_mode(), SslMode::Require);
        assert_eq!(
            (config.get_password(), config.get_application_name()),
            (Some(&b"a?b"[..]), Some("x"))
        );
        assert_eq!(
            parse_url("postgres://u@h/d").unwrap().0.get_ssl_mode(),
            SslMode::Prefer
        );
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for options in [
            "sslmode=verify-full",
            "sslmode=allow",
            "sslrootcert=Cargo.toml",
            "unknown=1",
        ] {
            let error = parse_url(&format!("postgres://u:hunter2@h/d?{options}"))
                .err()
                .unwrap();
            assert!(!error.to_string().contains("hunter2"), "{options}");
        }
    }
}
