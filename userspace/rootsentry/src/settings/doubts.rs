//! Settings that are valid, but cannot do what was meant by them.

use super::{Domain, Settings};

/// DNS over TLS (RFC 7858 §3.1).
const TLS_PORT: u16 = 853;

impl Settings {
    /// A sentence for each, with its remedy.
    pub(crate) fn doubts(&self) -> Vec<String> {
        let has_certificate = self.tls_cert.is_some() || self.tls_key.is_some();
        let idle = [
            (
                !self.private_domain.is_empty() && !self.no_private_answers,
                "--private-domain does nothing alone; add --no-private-answers, or leave it out",
            ),
            (
                has_certificate && self.certificate_files().is_none(),
                "no listener uses --tls-cert and --tls-key; add --listen-tls or --listen-https",
            ),
            (
                self.tls_ca.is_some() && self.servers().all(|server| server.tls_name.is_none()),
                "--tls-ca does nothing, since every query leaves in clear text; give a forwarder \
                 as tls://ADDR#NAME, or leave it out",
            ),
        ];
        let mut doubts: Vec<String> =
            idle.into_iter().filter(|each| each.0).map(|(_, doubt)| doubt.into()).collect();

        let plain = self.servers().filter(|server| server.tls_name.is_none());
        let addresses = plain.map(|server| server.address);
        for address in addresses.filter(|address| address.port() == TLS_PORT) {
            doubts.push(format!(
                "{address} is asked in clear text; for TLS write tls://{address}#NAME"
            ));
        }
        let domains = [("--insecure", &self.insecure), ("--private-domain", &self.private_domain)];
        for (flag, domains) in domains {
            for starred in domains.iter().filter(|domain| domain.0.is_wildcard()) {
                let domain = Domain(starred.0.base_name());
                doubts.push(format!(
                    "the `*` in {flag} {starred} matches no other label; write {flag} {domain}, \
                     which covers every name below it"
                ));
            }
        }
        doubts
    }
}
