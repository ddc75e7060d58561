//! The period in which clients accept a certificate (RFC 5280 §4.1.2.5).

use std::time::{Duration, SystemTime};

use crate::rustls::client::verify_server_cert_signed_by_trust_anchor;
use crate::rustls::pki_types::{CertificateDer, UnixTime};
use crate::rustls::server::ParsedCertificate;
use crate::rustls::{CertificateError, Error, RootCertStore};

/// Automatic renewal comes well before the last tenth of a certificate's life.
const NOTICE_DIVISOR: u32 = 10;
const MAX_NOTICE: Duration = Duration::from_secs(7 * 86_400);

/// Why clients refuse a certificate, or soon will. Each has the time in question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lapse {
    NotYetValid(SystemTime),
    ExpiresSoon(SystemTime),
    Expired(SystemTime),
}

#[derive(Clone, Copy)]
pub(crate) struct Validity {
    not_before: SystemTime,
    not_after: SystemTime,
}

impl Validity {
    /// rustls gives the dates only in its errors, so it is asked about the two ends of time.
    pub(crate) fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let parsed = ParsedCertificate::try_from(certificate).ok()?;
        let nearest_valid_time = |seconds| {
            let at = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
            let nobody = RootCertStore::empty();
            let bound =
                match verify_server_cert_signed_by_trust_anchor(&parsed, &nobody, &[], at, &[]) {
                    Err(Error::InvalidCertificate(
                        CertificateError::NotValidYetContext { not_before: bound, .. }
                        | CertificateError::ExpiredContext { not_after: bound, .. },
                    )) => bound,
                    _ => at,
                };
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(bound.as_secs()))
        };
        Some(Self { not_before: nearest_valid_time(0)?, not_after: nearest_valid_time(u64::MAX)? })
    }

    pub(crate) fn lapse(self, now: SystemTime) -> Option<Lapse> {
        let life = self.not_after.duration_since(self.not_before).unwrap_or_default();
        let notice = MAX_NOTICE.min(life / NOTICE_DIVISOR);
        match self.not_after.duration_since(now) {
            Err(_) => Some(Lapse::Expired(self.not_after)),
            Ok(_) if now < self.not_before => Some(Lapse::NotYetValid(self.not_before)),
            Ok(left) => (left < notice).then_some(Lapse::ExpiresSoon(self.not_after)),
        }
    }
}
