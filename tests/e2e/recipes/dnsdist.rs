//! PowerDNS Recursor behind dnsdist, with the filter between them.

use rootsentry_lab::{Debian, Dig, Internet, Key, SERVER_V4, SERVERS, wait_for};

use super::Host;
use crate::truth_table;

/// Follows the recipe, on a host that has a certificate and serves IPv6 clients too.
fn behind_dnsdist(release: Debian) -> Host {
    let host = Host::new(release);
    host.configure_recursor("dont-query=\n");
    host.container.shell(
        r#"cd /etc/dnsdist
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
fn its_clients_get_the_sentinel_on_debian_13() {
    sentinel_works_over_every_transport(Debian::Trixie);
}

#[test]
fn its_clients_get_the_sentinel_on_debian_12() {
    sentinel_works_over_every_transport(Debian::Bookworm);
}

fn sentinel_works_over_every_transport(release: Debian) {
    let host = behind_dnsdist(release);
    // The table is asked over IPv6 as well.
    host.container.shell(
        r#"cd /etc/dnsdist
           sed -n 's/^setLocal/addLocal/; s/192.0.2.53/[2001:db8::53]/p' dnsdist.conf > ipv6
           echo 'addACL("2001:db8::/64")' | cat ipv6 - >> dnsdist.conf
           systemctl restart dnsdist"#,
    );
    let trusted = host.internet.root_key.tag;
    for transport in ["+notcp", "+https", "+tcp"] {
        truth_table::holds(&host.lab, trusted, transport);
    }
    verdicts_hold_over_tls(&host, trusted);
}

/// dig takes some 50 ms for each TLS connection, so these are only the heart of the table.
fn verdicts_hold_over_tls(host: &Host, trusted: u16) {
    let other = trusted % 60_000 + 1;
    let rows = [
        ("is", trusted, true),
        ("is", other, false),
        ("not", trusted, false),
        ("not", other, true),
    ];
    for server in SERVERS {
        for (style, sees_ad) in [("+noedns +noadflag", false), ("+adflag", true), ("+dnssec", true)]
        {
            for (sense, tag, passes) in rows {
                let query = format!("root-key-sentinel-{sense}-ta-{tag:05}.signed +tls {style}");
                let reply = Dig::one(&host.lab, server, &query);
                assert!(reply.text.contains("(TLS)"), "{}", reply.text);
                let found = (reply.status.as_str(), reply.count("ANSWER") > 0, reply.has("ad"));
                let status = if passes { "NOERROR" } else { "SERVFAIL" };
                assert_eq!(found, (status, passes, passes && sees_ad), "{}", reply.text);
            }
        }
    }
}

#[test]
fn its_packet_cache_keeps_old_verdicts_unless_sentinels_skip_it() {
    let host = behind_dnsdist(Debian::Trixie);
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
    let host = behind_dnsdist(Debian::Trixie);
    let untrusted = Key::generate(&host.lab, ".", Internet::ALGORITHM);
    assert_eq!(is_ta(&host, &untrusted, "+notcp"), "SERVFAIL");
    host.configure_recursor(
        "dont-query=\nproxy-protocol-from=127.0.0.1\nallow-from=127.0.0.1,192.0.2.0/24\n",
    );
    host.container.shell(
        r#"sed -i 's/^newServer(\(.*\))/newServer({address=\1, useProxyProtocol=true})/' /etc/dnsdist/dnsdist.conf
           systemctl restart pdns-recursor; systemctl restart dnsdist"#,
    );
    for transport in ["+notcp", "+https", "+tcp", "+tls"] {
        assert_eq!(is_ta(&host, &untrusted, transport), "NOERROR", "{transport}");
    }
}
