//! PowerDNS Recursor behind dnsdist, with the filter between them.

use rootsentry_lab::{Dig, Internet, Key, SERVER_V4, wait_for};

use super::Host;
use crate::truth_table;

const TRANSPORTS: [&str; 4] = ["+notcp", "+https", "+tcp", "+tls"];

/// Follows the recipe, on a host that has a certificate and serves IPv6 clients too.
fn behind_dnsdist() -> Host {
    let host = Host::new();
    host.container.shell(
        r#"echo 'dont-query=' > /etc/powerdns/recursor.d/site.conf
           cd /etc/dnsdist
           echo 'setSecurityPollSuffix("")' >> dnsdist.conf
           openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=resolver \
               -keyout key.pem -out cert.pem
           chown _dnsdist key.pem cert.pem"#,
    );
    let output = host.follow("PowerDNS Recursor behind dnsdist");
    assert!(!output.to_lowercase().contains("warning"), "{output}");
    host
}

/// What a stub gets for `is-ta` of `key`.
fn is_ta(host: &Host, key: &Key, transport: &str) -> String {
    let query =
        format!("root-key-sentinel-is-ta-{:05}.signed +noadflag +nocookie {transport}", key.tag);
    Dig::one(&host.lab, SERVER_V4, &query).status
}

/// Changes the filter's anchors, and waits until it has read them.
fn trust(host: &Host, key: &Key) {
    host.lab.write("added.key", &key.dnskey);
    host.container.shell("cat /lab/added.key >> /usr/share/dns/root.key");
    wait_for("the new key", || {
        let status = host.container.shell("rootsentry ctl status --json");
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        status["trusted_tags"].as_array().unwrap().contains(&key.tag.into()).then_some(())
    });
}

#[test]
fn its_clients_get_the_sentinel_over_every_transport() {
    let host = behind_dnsdist();
    // The table is asked over IPv6 as well.
    host.container.shell(
        r#"cd /etc/dnsdist
           sed -n 's/^setLocal/addLocal/; s/192.0.2.53/[2001:db8::53]/p' dnsdist.conf > ipv6
           echo 'addACL("2001:db8::/64")' | cat ipv6 - >> dnsdist.conf
           systemctl restart dnsdist"#,
    );
    for transport in TRANSPORTS {
        truth_table::holds(&host.lab, host.internet.root_key.tag, transport);
    }
}

#[test]
fn its_packet_cache_keeps_old_verdicts_unless_sentinels_skip_it() {
    let host = behind_dnsdist();
    let verdict_after_trusting_a_new_key = || {
        let key = Key::generate(&host.lab, ".", Internet::ALGORITHM);
        assert_eq!(is_ta(&host, &key, "+notcp"), "SERVFAIL");
        trust(&host, &key);
        is_ta(&host, &key, "+notcp")
    };
    assert_eq!(verdict_after_trusting_a_new_key(), "NOERROR");
    host.container
        .shell("sed -i /SetSkipCacheAction/d /etc/dnsdist/dnsdist.conf; systemctl restart dnsdist");
    assert_eq!(verdict_after_trusting_a_new_key(), "SERVFAIL");
}

#[test]
fn the_proxy_protocol_costs_stubs_their_verdicts_and_no_answers() {
    let host = behind_dnsdist();
    let untrusted = Key::generate(&host.lab, ".", Internet::ALGORITHM);
    assert_eq!(is_ta(&host, &untrusted, "+notcp"), "SERVFAIL");
    host.container.shell(
        r#"echo 'proxy-protocol-from=127.0.0.1
allow-from=127.0.0.1,192.0.2.0/24' >> /etc/powerdns/recursor.d/site.conf
           sed -i 's/^newServer(\(.*\))/newServer({address=\1, useProxyProtocol=true})/' /etc/dnsdist/dnsdist.conf
           systemctl restart pdns-recursor; systemctl restart dnsdist"#,
    );
    for transport in TRANSPORTS {
        assert_eq!(is_ta(&host, &untrusted, transport), "NOERROR", "{transport}");
    }
}
