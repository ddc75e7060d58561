//! The `tls://` and `https://` URLs of resolvers.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use http::uri::PathAndQuery;
use rootsentry_tls::rustls::pki_types::ServerName;

const TLS_PORT: u16 = 853;
const HTTPS_PORT: u16 = 443;
const USUAL_PATH: &str = "/dns-query";

/// `tls://HOST[:PORT][#NAME]` (RFC 7858) or `https://HOST[:PORT][/PATH][#NAME]` (RFC 8484).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Url {
    pub(super) host: ServerName<'static>,
    pub(super) port: u16,
    /// What the certificate must be for: the `#NAME`, or else the host.
    pub(super) name: ServerName<'static>,
    /// `None` for TLS.
    pub(super) path: Option<PathAndQuery>,
}

impl Url {
    pub fn set_port(&mut self, port: u16) {
        self.port = port;
    }

    /// `host`, and the port unless it is the scheme's own.
    pub(super) fn authority(&self, host: &ServerName<'_>) -> String {
        let host = host.to_str();
        let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
        let usual = if self.path.is_some() { HTTPS_PORT } else { TLS_PORT };
        if self.port == usual { host } else { format!("{host}:{}", self.port) }
    }
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (rest, name) = match rest.split_once('#') {
            Some((rest, name)) => (rest, Some(name)),
            None => (rest, None),
        };
        // A POST leaves the template's one variable out (RFC 8484 §4.1).
        let rest = rest.strip_suffix("{?dns}").or(rest.strip_suffix("{&dns}")).unwrap_or(rest);
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (usual_port, path) = match scheme.to_ascii_lowercase().as_str() {
            "tls" if matches!(path, "" | "/") => (TLS_PORT, None),
            "tls" => return Err("a tls:// URL has no path; leave that out, or use https://"),
            "https" => (HTTPS_PORT, Some(path_of(path)?)),
            _ => return Err("start it with tls:// or https://, or give a bare address"),
        };
        let (host, port) = host_and_port(authority)?;
        let host = server_name(host).ok_or("give a host name or an address after the //")?;
        let name = match name {
            Some(name) => server_name(name)
                .ok_or("give the certificate's name after the #, and a port after a colon")?,
            None => host.clone(),
        };
        Ok(Self { host, port: port.unwrap_or(usual_port), name, path })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "https://{}{path}", self.authority(&self.host))?,
            None => write!(f, "tls://{}", self.authority(&self.host))?,
        }
        if self.name != self.host {
            write!(f, "#{}", self.name.to_str())?;
        }
        Ok(())
    }
}

fn path_of(text: &str) -> Result<PathAndQuery, &'static str> {
    if text.contains(['{', '}']) {
        return Err("a template may have only {?dns}, at its end; fill in the rest");
    }
    let usual = if text.starts_with('/') { "" } else { USUAL_PATH };
    let path = format!("{usual}{text}").parse().ok().filter(|_| text.is_ascii());
    path.ok_or("percent-encode the odd characters in its path")
}

fn host_and_port(authority: &str) -> Result<(&str, Option<u16>), &'static str> {
    if authority.parse::<Ipv6Addr>().is_ok() || authority.ends_with(']') {
        return Ok((authority, None));
    }
    // Unbound writes a port after `@`.
    let Some((host, port)) = authority.rsplit_once([':', '@']) else {
        return Ok((authority, None));
    };
    let port = port.parse().ok().filter(|&port| port != 0);
    Ok((host, Some(port.ok_or("give a port from 1 to 65535, and no user name")?)))
}

fn server_name(text: &str) -> Option<ServerName<'static>> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    match bare.parse::<IpAddr>() {
        Ok(address) => Some(address.into()),
        Err(_) => text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase().try_into().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_form() {
        for (given, form) in [
            ("tls://192.0.2.1:853", "tls://192.0.2.1"),
            ("TLS://DNS.Example./", "tls://dns.example"),
            ("tls://192.0.2.1@8853#dns.example", "tls://192.0.2.1:8853#dns.example"),
            ("tls://2001:db8::1#dns.example", "tls://[2001:db8::1]#dns.example"),
            ("tls://[2001:DB8::1]:443", "tls://[2001:db8::1]:443"),
            ("https://dns.example", "https://dns.example/dns-query"),
            ("https://dns.example{?dns}", "https://dns.example/dns-query"),
            ("https://dns.example:443/", "https://dns.example/"),
            ("https://dns.example/Q?a=1{&dns}", "https://dns.example/Q?a=1"),
            ("https://[::1]:8443/q{?dns}#dns.example", "https://[::1]:8443/q#dns.example"),
        ] {
            let url: Url = given.parse().unwrap();
            assert_eq!((url.to_string().as_str(), Ok(url)), (form, form.parse()));
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (given, remedy) in [
            ("http://dns.example", "start it with"),
            ("tls://", "give a host name"),
            ("tls://192.0.2.256", "give a host name"),
            ("tls://192.0.2.1#853", "a port after a colon"),
            ("tls://192.0.2.1#", "the certificate's name"),
            ("tls://192.0.2.1:0", "give a port"),
            ("tls://dns.example/dns-query", "has no path"),
            ("https://me@dns.example", "no user name"),
            ("https://dns.example/{id}{?dns}", "fill in the rest"),
            ("https://dns.example/\u{1b}", "percent-encode"),
            ("https://dns.example/\u{9b}", "percent-encode"),
        ] {
            assert!(given.parse::<Url>().unwrap_err().contains(remedy), "{given}");
        }
    }

    #[test]
    fn whatever_is_accepted_reads_back_the_same() {
        let pieces =
            ["a", "B.c", "1.2.3.4", "::1", "[", "]", ":", "@", "#", "/", "?", "53", "é", "."];
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(8484), 0);
        for _ in 0..20_000 {
            let mut text = String::from(["tls://", "https://"][random.usize(..2)]);
            text.extend((0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]));
            if let Ok(url) = text.parse::<Url>() {
                assert_eq!(url.to_string().parse(), Ok(url), "{text}");
                accepted += 1;
            }
        }
        assert!(accepted > 500);
    }
}
