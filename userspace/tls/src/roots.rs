//! The certificate authorities that a client trusts.

use std::path::Path;
use std::sync::Arc;

use crate::rustls::{ClientConfig, RootCertStore};
use crate::{Error, provider, read_certificates};

#[derive(Clone, Debug)]
pub struct Roots(Arc<RootCertStore>);

impl Roots {
    /// Those in a PEM file, or else the system's.
    pub fn read(file: Option<&Path>) -> Result<Self, Error> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(match file {
            Some(file) => read_certificates(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if store.is_empty() {
            return Err(file.map_or(Error::NoSystemRoots, |file| Error::NoCertificate(file.into())));
        }
        Ok(Self(store.into()))
    }

    /// Connections that share one configuration resume each other's sessions.
    pub fn client_config(&self, alpn: &[&[u8]]) -> Result<Arc<ClientConfig>, Error> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(Arc::clone(&self.0))
            .with_no_client_auth();
        config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
        Ok(config.into())
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.0.roots == other.0.roots
    }
}

impl Eq for Roots {}
