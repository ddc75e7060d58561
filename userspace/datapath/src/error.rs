//! Each error is one line that names the object, the cause and the remedy.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no interface {0} in this network namespace; `ip link` lists the names")]
    NoInterface(String),
    #[error(
        "cannot attach to {0}: it is neither an Ethernet interface nor like tun, WireGuard or PPP; \
         name the interface that queries arrive on"
    )]
    NotEthernet(String),
    #[error(
        "cannot attach to {interface}: XDP program {id} is already attached; \
         stop the service that owns it, or configure another interface"
    )]
    InterfaceBusy { interface: String, id: u32 },
    #[error(
        "cannot serve on {0} through XDP: it is loopback, or its MTU is under 1280; name another interface"
    )]
    Unfit(String),
    #[error(
        "the XDP data path needs the capabilities {0}; run as root, or grant them to the service"
    )]
    MissingCapabilities(String),
    #[error("cannot {action}: {cause}; {remedy}")]
    System { action: String, cause: String, remedy: &'static str },
}

/// Turns a failure into an [`Error`] that says what was being done.
pub(crate) trait Doing<T> {
    /// `remedy` is for when the error number suggests nothing better.
    fn doing(self, action: impl Into<String>, remedy: &'static str) -> Result<T, Error>;
}

impl<T, E: std::error::Error + 'static> Doing<T> for Result<T, E> {
    fn doing(self, action: impl Into<String>, remedy: &'static str) -> Result<T, Error> {
        self.map_err(|error| {
            tracing::debug!("{error}");
            let remedy = match os_error(&error) {
                Some(libc::EPERM) => {
                    "the kernel refused this process: run it as root in the host's user \
                     namespace, with no seccomp filter or lockdown that forbids bpf()"
                }
                Some(libc::EMFILE) => "raise the limit on open files (ulimit -n)",
                _ => remedy,
            };
            Error::System { action: action.into(), cause: cause(&error), remedy }
        })
    }
}

type AnyError = dyn std::error::Error + 'static;

/// The innermost error is the kernel's. Outer ones may hold a whole verifier log.
fn innermost(error: &AnyError) -> &AnyError {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error)
}

pub(crate) fn os_error(error: &AnyError) -> Option<i32> {
    innermost(error).downcast_ref().and_then(io::Error::raw_os_error)
}

pub(crate) fn cause(error: &AnyError) -> String {
    innermost(error).to_string().lines().next().unwrap_or_default().to_owned()
}
