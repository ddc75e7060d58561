//! A private certificate authority, made by OpenSSL.

use std::process::Command;

use crate::{Lab, Run, SERVER_V4, SERVER_V6};

const NEW_KEY: &str = "req -x509 -days 30 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Its files are in the lab's directory: `NAME.pem`, and the key in `NAME.key`.
pub struct CertificateAuthority(String);

impl CertificateAuthority {
    /// The name of the lab's resolver.
    pub const HOST: &str = "resolver.test";

    pub fn new(lab: &Lab, name: &str) -> Self {
        openssl(lab, &format!("{NEW_KEY} -keyout {name}.key -out {name}.pem -subj /CN={name}"));
        Self(name.into())
    }

    /// Writes `ca.pem`, and `server.pem` and `server.key` for [`Self::HOST`] and its addresses.
    pub fn standard(lab: &Lab) -> Self {
        let authority = Self::new(lab, "ca");
        let names = format!("DNS:{},IP:{SERVER_V4},IP:{SERVER_V6}", Self::HOST);
        authority.issue(lab, "server", &names);
        authority
    }

    /// Writes `FILE.pem` and `FILE.key`. `names` are as in `DNS:a.test,IP:192.0.2.1`.
    pub fn issue(&self, lab: &Lab, file: &str, names: &str) {
        let Self(name) = self;
        openssl(
            lab,
            &format!(
                "{NEW_KEY} -CA {name}.pem -CAkey {name}.key -keyout {file}.key -out {file}.pem \
                 -subj /CN={file} -addext subjectAltName={names} \
                 -addext basicConstraints=critical,CA:FALSE"
            ),
        );
    }
}

fn openssl(lab: &Lab, arguments: &str) {
    Command::new("openssl").args(arguments.split_whitespace()).current_dir(lab.path("")).run();
}
