//! The server's side of TLS, with a certificate that is read again when its files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rootsentry_anchors::format::text;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::Acceptor;
use tokio_rustls::server::TlsStream;

use crate::http::PATIENCE;

type Stamp = [Option<SystemTime>; 2];

pub(crate) struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    read: Mutex<Stamp>,
    config: ArcSwap<ServerConfig>,
}

impl Certificate {
    pub(crate) fn load(chain: PathBuf, key: PathBuf) -> Result<Self> {
        let (read, config) = (stamp(&chain, &key).into(), ArcSwap::new(configure(&chain, &key)?));
        Ok(Self { chain, key, read, config })
    }

    /// If the new files are bad, the old certificate stays.
    pub(crate) fn renew(&self) -> Result<()> {
        let now = stamp(&self.chain, &self.key);
        if std::mem::replace(&mut *self.read.lock(), now) != now {
            self.config.store(configure(&self.chain, &self.key)?);
        }
        Ok(())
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
        timeout(PATIENCE, hello.into_stream(self.config.load_full())).await.ok()?.ok()
    }
}

fn stamp(chain: &Path, key: &Path) -> Stamp {
    [chain, key].map(|path| path.metadata().and_then(|file| file.modified()).ok())
}

fn configure(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let (chain_text, key_text) = (text::read(chain)?, text::read(key)?);
    let (chain, key) = (chain.display(), key.display());
    let certificates = CertificateDer::pem_slice_iter(chain_text.as_bytes());
    let certificates: Vec<_> = certificates.collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!certificates.is_empty(), "{chain} holds no certificate; give the chain in PEM form");
    let private = PrivateKeyDer::from_pem_slice(key_text.as_bytes()).ok();
    let private = private
        .with_context(|| format!("{key} holds no private key; give it in PEM form, unencrypted"))?;
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but spares a second crypto library"
    )]
    let provider = tokio_rustls::rustls::crypto::ring::default_provider();
    let builder = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(certificates, private);
    Ok(config
        .with_context(|| format!("cannot use {chain} with {key}; check that they are a pair"))?
        .into())
}
