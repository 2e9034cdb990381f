//! The certificate that the listener presents.

use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use crate::config;
use crate::error::{Error, Result};
use crate::protocol::tls::provider;
use crate::text_file::read_text;

/// The TLS settings in force; none where TLS is off.
pub struct Certificates(RwLock<Option<TlsAcceptor>>);

impl Certificates {
    pub fn load(settings: &config::Tls) -> Result<Self> {
        let files = settings.certificate.as_ref().zip(settings.key.as_ref());
        Ok(Self(
            files
                .map(|(certificate, key)| acceptor(certificate, key))
                .transpose()?
                .into(),
        ))
    }

    /// Reads the files again. If that fails, the old certificate stays.
    pub fn reload(&self, settings: &config::Tls) -> Result<()> {
        *self.0.write() = Self::load(settings)?.0.into_inner();
        Ok(())
    }

    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0.read().clone()
    }
}

fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let lacks = |what, path: &Path| {
        Error::invalid(format!("{} holds no {what} in PEM form", path.display()))
    };
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(certificate)?.as_bytes()).collect();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| lacks("certificate", certificate))?;
    let private = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes())
        .map_err(|_| lacks("unencrypted private key", key))?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(chain, private)
        })
        .map_err(|error| {
            Error::invalid(format!(
                "cannot use {} with {}: {error}",
                certificate.display(),
                key.display()
            ))
        })?;
    config.alpn_protocols = vec![b"postgresql".into()];
    Ok(Arc::new(config).into())
}
