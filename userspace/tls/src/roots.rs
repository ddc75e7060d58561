//! The certificate authorities that a client trusts.

use std::path::Path;
use std::sync::Arc;

use crate::rustls::client::WebPkiServerVerifier;
use crate::rustls::pki_types::CertificateDer;
use crate::rustls::{ClientConfig, RootCertStore};
use crate::self_signed::OrSelfSigned;
use crate::{Error, provider, read_certificates};

#[derive(Clone, Debug)]
pub struct Roots {
    store: Arc<RootCertStore>,
    /// Those that came from the operator's file.
    named: Arc<[CertificateDer<'static>]>,
}

impl Roots {
    /// Those in a PEM file, or else the system's.
    pub fn read(file: Option<&Path>) -> Result<Self, Error> {
        let named = file.map(read_certificates).transpose()?.unwrap_or_default();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(match file {
            Some(_) => named.clone(),
            None => rustls_native_certs::load_native_certs().certs,
        });
        if store.is_empty() {
            return Err(file.map_or(Error::NoSystemRoots, |file| Error::NoCertificate(file.into())));
        }
        Ok(Self { store: store.into(), named: named.into() })
    }

    /// Connections that share one configuration resume each other's sessions.
    pub fn client_config(&self, alpn: &[&[u8]]) -> Result<Arc<ClientConfig>, Error> {
        let usual =
            WebPkiServerVerifier::builder_with_provider(Arc::clone(&self.store), provider());
        let usual =
            usual.build().map_err(|error| crate::rustls::Error::General(error.to_string()))?;
        let verifier = OrSelfSigned { usual, named: Arc::clone(&self.named) };
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
        Ok(config.into())
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.store.roots == other.store.roots && self.named == other.named
    }
}

impl Eq for Roots {}
