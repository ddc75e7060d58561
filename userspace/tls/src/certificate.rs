//! A server's certificate, which can be replaced under its listeners.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;

use crate::rustls::crypto::aws_lc_rs::Ticketer;
use crate::rustls::pki_types::PrivateKeyDer;
use crate::rustls::pki_types::pem::PemObject;
use crate::rustls::server::{ClientHello, ResolvesServerCert};
use crate::rustls::sign::CertifiedKey;
use crate::rustls::{self, ServerConfig};
use crate::validity::{Lapse, Validity};
use crate::{Error, provider, read_certificates, read_pem};

pub struct Certificate(ArcSwap<Loaded>);

struct Loaded {
    chain: PathBuf,
    key: PathBuf,
    stamp: Stamp,
    certified: Arc<CertifiedKey>,
    validity: Option<Validity>,
}

/// Each file's inode, length and time of change. No copy preserves that time, unlike the time of
/// modification.
type Stamp = [Option<(u64, u64, i64, i64)>; 2];

impl Certificate {
    /// Both files are in PEM form, and may be the same file.
    pub fn load(chain: &Path, key: &Path) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self(ArcSwap::from_pointee(Loaded::read(chain, key)?))))
    }

    /// Reads the files again if they have changed, and returns whether they have. While they are
    /// bad, every call fails and the old certificate stays.
    pub fn renew(&self) -> Result<bool, Error> {
        let old = self.0.load();
        let has_changed = stamp(&old.chain, &old.key) != old.stamp;
        if has_changed {
            self.0.store(Loaded::read(&old.chain, &old.key)?.into());
        }
        Ok(has_changed)
    }

    /// What is wrong with the dates of the certificate in force.
    pub fn lapse(&self, now: SystemTime) -> Option<Lapse> {
        self.0.load().validity?.lapse(now)
    }

    /// Whether it comes from these files.
    pub fn is_from(&self, chain: &Path, key: &Path) -> bool {
        let loaded = self.0.load();
        loaded.chain == chain && loaded.key == key
    }

    /// From now on this presents what `other` does, and follows its files.
    pub fn adopt(&self, other: &Self) {
        self.0.store(other.0.load_full());
    }

    /// Sessions resume by tickets (RFC 8446 §2.2), whose keys rotate and stay in memory.
    pub fn server_config(self: &Arc<Self>, alpn: &[&[u8]]) -> Result<Arc<ServerConfig>, Error> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = alpn.iter().map(|name| name.to_vec()).collect();
        config.ticketer = Ticketer::new()?;
        Ok(config.into())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.0.load().certified))
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Certificate").field(&self.0.load().chain).finish()
    }
}

impl Loaded {
    fn read(chain: &Path, key: &Path) -> Result<Self, Error> {
        // Taken first, so that a change during the reading is seen next time.
        let stamp = stamp(chain, key);
        let certificates = read_certificates(chain)?;
        let validity = certificates.first().and_then(Validity::of);
        let private =
            PrivateKeyDer::from_pem_slice(&read_pem(key)?).map_err(|_| Error::NoKey(key.into()))?;
        let (chain, key) = (chain.to_owned(), key.to_owned());
        match CertifiedKey::from_der(certificates, private, &provider()) {
            Ok(certified) => Ok(Self { chain, key, stamp, certified: certified.into(), validity }),
            Err(rustls::Error::InconsistentKeys(_)) => Err(Error::NoPair { chain, key }),
            Err(cause) => Err(Error::Unsupported { chain, key, cause }),
        }
    }
}

fn stamp(chain: &Path, key: &Path) -> Stamp {
    [chain, key].map(|path| {
        let file = path.metadata().ok()?;
        Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    })
}
