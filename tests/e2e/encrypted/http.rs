//! HTTP's statuses and header fields, as curl sees them, and Chromium's secure DNS.

use std::fs;

use data_encoding::BASE64URL_NOPAD;
use rootsentry_lab::{Ask, CertificateAuthority, Lab, Run, Site};
use serde_json::json;

use super::World;
use crate::browser::{browse_with_profile, headline};
use crate::probe::{self, host};

const POST: &str = "-H content-type:application/dns-message --data-binary";

/// The response, with its head.
fn curl(lab: &Lab, options: &str, path: &str) -> String {
    let mut curl = lab.client.command("curl");
    curl.args(["-sSi", "--noproxy", "*", "--cacert", "ca.pem"]).args(options.split_whitespace());
    curl.arg(format!("https://192.0.2.53{path}")).current_dir(lab.path("")).run()
}

fn path_of(ask: &Ask) -> String {
    format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&ask.wire()))
}

fn field<'a>(response: &'a str, name: &str) -> &'a str {
    let value = response.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    value.unwrap_or_else(|| panic!("no {name} in {response}"))
}

#[test]
fn each_bad_request_gets_its_status_and_a_reason() {
    let World { lab, .. } = &World::new("");
    let ask = Ask::new("www.signed.");
    lab.write("query", ask.wire());
    lab.write("response", Ask { flags: 0x8180, ..ask.clone() }.wire());
    lab.write("empty", "");
    let of_len = |len| ask.clone().option(65_001, &vec![0; len - ask.wire().len() - 15]);
    lab.write("longest", of_len(4096).wire());
    lab.write("long", of_len(4097).wire());
    let post = |file| format!("{POST} @{file}");
    let (good, get) = (path_of(&ask), String::new);
    for (options, path, status, reason) in [
        (get(), good.as_str(), 200, "application/dns-message"),
        (get(), &path_of(&of_len(4096)), 200, "application/dns-message"),
        (post("longest"), "/dns-query", 200, "application/dns-message"),
        (get(), "/", 404, "/dns-query"),
        (post("query"), "/dns-query/more", 404, "/dns-query"),
        ("-X PUT".into(), &good, 405, "allow: GET, POST"),
        ("--head".into(), &good, 405, "allow: GET, POST"),
        (get(), "/dns-query?name=www.signed", 400, "parameter dns"),
        (get(), "/dns-query?dns=no+base64", 400, "base64url"),
        (get(), "/dns-query?dns=AAAA", 400, "not a DNS query"),
        (post("empty"), "/dns-query", 400, "not a DNS query"),
        (post("response"), "/dns-query", 400, "not a DNS query"),
        ("--data-binary @query".into(), "/dns-query", 415, "application/dns-message"),
        (post("long"), "/dns-query", 413, "4096"),
        (format!("-H content-length: {}", post("long")), "/dns-query", 413, "4096"),
        (get(), &path_of(&of_len(4097)), 414, "4096"),
        ("--http1.1".into(), &good, 505, "HTTP/2"),
        (format!("--no-alpn {}", post("query")), "/dns-query", 505, "HTTP/2"),
    ] {
        let response = curl(lab, &options, path);
        let context = format!("{options} {path:.40}: {response}");
        assert_eq!(response.split(' ').nth(1), Some(&*status.to_string()), "{context}");
        assert!(response.contains(reason), "{context}");
        assert_eq!(field(&response, "cache-control") == "no-store", status != 200, "{context}");
    }
    let long_field = format!("-H x:{}", "a".repeat(17_000));
    assert!(curl(lab, &long_field, &good).starts_with("HTTP/2 431"));
}

#[test]
fn freshness_is_the_least_ttl_and_a_sentinel_has_none() {
    let World { lab, internet, .. } = &World::new("");
    let cache_control = |ask: &Ask| {
        let response = curl(lab, "", &path_of(ask));
        assert!(response.starts_with("HTTP/2 200"), "{response}");
        field(&response, "cache-control").to_owned()
    };
    // Each is a miss at first, and then a hit.
    for _ in 0..2 {
        for (name, ttl) in [("alias.zone.", 70), ("absent.zone.", 90)] {
            let value = cache_control(&Ask::new(name).dnssec_ok());
            let max_age: u32 = value.strip_prefix("max-age=").unwrap().parse().unwrap();
            assert!((ttl - 15..=ttl).contains(&max_age), "{name}: {value}");
        }
        let sentinel = |sense, zone| Ask::sentinel(sense, internet.root_key.tag, zone);
        for ask in [
            sentinel("is", "signed."),
            sentinel("not", "signed."),
            sentinel("is", "nxdomain.signed."),
            sentinel("IS", "unsigned."),
            Ask::new("www.bogus.signed."),
        ] {
            assert_eq!(cache_control(&ask), "no-store", "{ask:?}");
        }
    }
}

#[test]
fn chromium_sees_the_sentinel_through_its_secure_dns() {
    let world = probe::World::new(Site::init);
    let lab = &world.lab;
    let _site = Site::serve(lab, &world.keys());
    CertificateAuthority::new(lab, "ca").issue(lab, "server", "IP:192.0.2.14");
    lab.client.shell(&format!(
        "cd {}; mkdir -p .pki/nssdb; certutil -d sql:.pki/nssdb -N --empty-password
         certutil -d sql:.pki/nssdb -A -t C,, -n ca -i ca.pem",
        lab.path("").display()
    ));
    let flags =
        "--anchors root.ds --listen-https 192.0.2.14 --tls-cert server.pem --tls-key server.key";
    let _resolver = world.serve(14, flags);
    let profile = lab.directory("browser");
    let template = format!("https://{}/dns-query", host(14));
    let settings = json!({"dns_over_https": {"mode": "secure", "templates": template}});
    fs::write(profile.join("Local State"), settings.to_string()).unwrap();
    // Nothing listens at the system's resolver, so every answer came over HTTPS.
    let page = browse_with_profile(&world, 99, "http://www.survey/", &profile);
    assert_eq!(headline(&page), "You will be affected");
}
