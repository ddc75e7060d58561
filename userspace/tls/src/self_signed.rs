//! Accepts a server whose own certificate the operator has named as an authority.
//!
//! `openssl req -x509` marks a self-signed certificate as an authority's, and rustls refuses any such
//! for a server. Other clients take it if it is itself trusted, and small sites rely on that.

use std::sync::Arc;

use crate::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use crate::rustls::client::{WebPkiServerVerifier, verify_server_name};
use crate::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use crate::rustls::server::ParsedCertificate;
use crate::rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

#[derive(Debug)]
pub(crate) struct OrSelfSigned {
    pub(crate) usual: Arc<WebPkiServerVerifier>,
    pub(crate) named: Arc<[CertificateDer<'static>]>,
}

impl ServerCertVerifier for OrSelfSigned {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(own, intermediates, name, ocsp, now) {
            // The dates are checked before this objection is raised, and the name after it.
            Err(Error::InvalidCertificate(CertificateError::Other(objection)))
                if objection.to_string().contains("CaUsedAsEndEntity")
                    && self.named.contains(own) =>
            {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
