//! The one TLS set-up: a server's certificate, and the authorities that a client trusts.

mod certificate;
mod roots;
mod self_signed;
mod validity;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use certificate::Certificate;
pub use roots::Roots;
use rootsentry_anchors::format::text::{self, ReadError};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
pub use tokio_rustls::{self, rustls};
pub use validity::Lapse;

/// The protocols' names in a handshake (RFC 7301).
pub mod alpn {
    pub const DOT: &[u8] = b"dot";
    pub const HTTP_2: &[u8] = b"h2";
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("{0} holds no certificate that can be read; give it in PEM form")]
    NoCertificate(PathBuf),
    #[error("{0} holds no private key; give it in PEM form, unencrypted")]
    NoKey(PathBuf),
    #[error(
        "{key} is not the key of the first certificate in {chain}; give a pair, with the \
         server's own certificate before its issuers'"
    )]
    NoPair { chain: PathBuf, key: PathBuf },
    #[error(
        "cannot use {chain} with {key}: {cause}; give an X.509 version 3 certificate, whose key \
         is ECDSA, Ed25519, or RSA of 2048 bits or more"
    )]
    Unsupported { chain: PathBuf, key: PathBuf, cause: rustls::Error },
    #[error(
        "this host has no certificate authorities; install ca-certificates, or name a file of \
         them with --tls-ca"
    )]
    NoSystemRoots,
    #[error("cannot set up TLS: {0}")]
    SetUp(#[from] rustls::Error),
}

fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

/// A PEM file's text. One that was pasted may be indented, which the parser does not allow.
fn read_pem(path: &Path) -> Result<Vec<u8>, Error> {
    Ok(text::read(path)?.lines().flat_map(|line| line.trim().bytes().chain(*b"\n")).collect())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read_pem(path)?).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| Error::NoCertificate(path.into()))
}
