//! Forward zones, stub zones, and forwarders that are asked over TLS.

mod connections;
mod forwarder;
mod settings;
mod tls;
mod zones;

use rootsentry_lab::{Dig, Lab, SERVER_V4};

/// Asks for `name`, and requires SERVFAIL with this extended error.
#[track_caller]
fn expect_failure(lab: &Lab, name: &str, code: u16, reason: &str) {
    let Dig { status, text, .. } = Dig::one(lab, SERVER_V4, name);
    let has_reason = text.contains(&format!("EDE: {code} ")) && text.contains(reason);
    assert!(status == "SERVFAIL" && has_reason, "{text}");
}
