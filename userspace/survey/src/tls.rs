//! The measurement site's side of a TLS handshake.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use rootsentry_tls::Certificate;
use rootsentry_tls::rustls::ServerConfig;
use rootsentry_tls::rustls::server::Acceptor;
use rootsentry_tls::tokio_rustls::LazyConfigAcceptor;
use rootsentry_tls::tokio_rustls::server::TlsStream;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::http::PATIENCE;

pub(crate) struct SiteTls {
    certificate: Arc<Certificate>,
    config: Arc<ServerConfig>,
    last_failure: Mutex<Option<String>>,
}

impl SiteTls {
    pub(crate) fn load(chain: &Path, key: &Path) -> Result<Self> {
        let certificate = Certificate::load(chain, key)?;
        let config = certificate.server_config(&[])?;
        Ok(Self { certificate, config, last_failure: None.into() })
    }

    /// If the new files are bad, the old certificate stays. The same failure is returned once.
    pub(crate) fn renew(&self) -> Result<()> {
        let failure = self.certificate.renew().err().map(|error| error.to_string());
        let last = std::mem::replace(&mut *self.last_failure.lock(), failure.clone());
        match failure {
            Some(failure) if last.as_ref() != Some(&failure) => Err(anyhow::Error::msg(failure)),
            _ => Ok(()),
        }
    }

    /// Shows `greet` the host that the client asks for, before the client learns anything.
    pub(crate) async fn accept<F: Future<Output = ()>>(
        &self,
        stream: TcpStream,
        greet: impl FnOnce(String) -> F,
    ) -> Option<TlsStream<TcpStream>> {
        let hello = LazyConfigAcceptor::new(Acceptor::default(), stream);
        let hello = timeout(PATIENCE, hello).await.ok()?.ok()?;
        let host = hello.client_hello().server_name().map(String::from);
        if let Some(host) = host {
            greet(host).await;
        }
        timeout(PATIENCE, hello.into_stream(Arc::clone(&self.config))).await.ok()?.ok()
    }
}
