//! The settings that protect clients and bystanders, and the server's name.

use std::num::NonZeroU32;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use rootsentry_anchors::format::text;
use rootsentry_resolver::Options;

use super::Settings;

/// One that is in use, one that is to come and one that is going (RFC 9018 §5), and one to spare.
const MAX_COOKIE_SECRETS: usize = 4;

impl Settings {
    pub(super) fn check_protection(&self) -> Result<()> {
        let lengths = 1..=Options::MAX_SERVER_ID_LEN;
        ensure!(
            self.server_id.as_ref().is_none_or(|id| lengths.contains(&id.len())),
            "--server-id takes from 1 to {} bytes; give a short name, such as the host's",
            lengths.end()
        );
        ensure!(
            self.rate_limit != Some(0),
            "--rate-limit cannot be 0; give queries a second, or leave it out for no limit"
        );
        ensure!(
            self.rate_limit.is_none() || !self.cache,
            "--cache would answer past --rate-limit; use `serve`, whose in-kernel cache keeps to it"
        );
        Ok(())
    }

    pub(super) fn rate_limit(&self) -> Option<NonZeroU32> {
        self.rate_limit.and_then(NonZeroU32::new)
    }

    pub(crate) fn is_open_to_forgery(&self) -> bool {
        self.rate_limit.is_none() && self.allow.iter().any(|network| network.0.prefix_len() == 0)
    }

    pub(super) fn add_protection(&self, options: &mut Options) -> Result<()> {
        options.no_private_answers = self.no_private_answers;
        options.private_domains = self.private_domain.iter().map(|name| name.0.clone()).collect();
        options.rate_limit = self.rate_limit();
        options.server_id = self.server_id.clone().map(String::into_bytes);
        if let Some(path) = &self.cookie_secret {
            options.cookie_secrets = cookie_secrets(path)?;
        }
        Ok(())
    }
}

/// No message quotes the file, since the log may be read by others.
fn cookie_secrets(path: &Path) -> Result<Vec<[u8; 16]>> {
    const REMEDY: &str = "write one secret on each line, as `openssl rand -hex 16` prints it";
    // Unbound and BIND take the secret itself here.
    let is_secret =
        |word: &str| word.len() == 32 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    ensure!(
        !path.to_str().is_some_and(is_secret) || path.exists(),
        "--cookie-secret takes the name of a file; put the secret in one"
    );
    let (text, path) = (text::read(path)?, path.display());
    let mut secrets = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let digits = line.split('#').next().unwrap_or_default().trim();
        if !digits.is_empty() {
            let secret = HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok();
            secrets.push(secret.and_then(|secret| secret.try_into().ok()).with_context(|| {
                format!("cannot use {path}: line {number} is not 32 hexadecimal digits; {REMEDY}")
            })?);
        }
    }
    ensure!(
        (1..=MAX_COOKIE_SECRETS).contains(&secrets.len()),
        "cannot use {path}: it has {} secrets, and needs from 1 to {MAX_COOKIE_SECRETS}; {REMEDY}",
        secrets.len()
    );
    Ok(secrets)
}
