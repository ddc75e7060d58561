//! The recipes for a home network and for a public resolver.

use rootsentry_lab::{
    Ask, CertificateAuthority, Client, Debian, Dig, Internet, Lab, Peer, SERVER_V4, Wiring, Zone,
    wait_for,
};

use super::Host;
use crate::fixtures::expect;

#[test]
fn a_home_network_has_its_own_names_and_forwards_the_rest_over_tls() {
    let lab = Lab::new(Wiring::default());
    let mut zones = Internet::standard_zones(&lab);
    zones.push(Zone::new("example.", "ads A 203.0.113.7\nrebind A 192.168.1.10"));
    let host = Host::on(Debian::Trixie, Internet::new(&lab, &zones, ""), lab);
    let Host { lab, internet, container, .. } = &host;
    CertificateAuthority::new(lab, "ca").issue(lab, "server", "DNS:dns.example");
    container
        .shell("cp /lab/ca.pem /usr/local/share/ca-certificates/lab.crt; update-ca-certificates");
    let provider = Peer::Unbound.setup(lab, internet).at([198, 51, 100, 53].into());
    let _provider = provider.encrypted().with("local-zone: example. transparent").start();
    // From here on, only the provider can ask anything in clear text.
    lab.server.shell(
        "nft 'add table inet t; add chain inet t out { type filter hook output priority 0; }
              add rule inet t out ip daddr 198.51.100.53 th dport 53 drop'",
    );

    let output = host.follow("A home network");
    assert!(output.contains("192.168.1.10") && !output.contains("warning"), "{output}");
    expect(
        lab,
        &[
            ("www.signed. A", "NoError AD 203.0.113.1"),
            ("bogus.signed. A", "ServFail"),
            ("nas. A", "NoError 192.168.1.10"),
            ("20.1.168.192.in-addr.arpa. PTR", "NoError PTR"),
            ("ads.example. A", "NoError 0.0.0.0"),
            ("rebind.example. A", "NoError"),
            ("camera.home.arpa. A", "NXDomain"),
        ],
    );
    assert_eq!(host.class(&internet.root_key), "Vnew");
    host.follow("Add a device");
    expect(lab, &[("camera.home.arpa. A", "NoError 192.168.1.30")]);
}

#[test]
fn a_public_resolver_serves_every_transport_limits_floods_and_takes_a_new_certificate() {
    let host = Host::new(Debian::Trixie);
    let Host { lab, internet, container, .. } = &host;
    let obtain_certificate = || {
        CertificateAuthority::standard(lab);
        container.shell("cp /lab/server.pem fullchain.pem; cp /lab/server.key privkey.pem");
    };
    obtain_certificate();
    let output = host.follow("A public resolver");
    assert!(output.contains("xdp-native") && !output.contains("warning"), "{output}");
    assert_eq!(host.class(&internet.root_key), "Vnew");

    let verified = format!("+tls-ca={} +tls-hostname=resolver.test", lab.path("ca.pem").display());
    for transport in ["+notcp".into(), format!("+tls {verified}"), format!("+https {verified}")] {
        let reply = Dig::one(lab, SERVER_V4, &format!("www.signed +nsid {transport}"));
        let text = &reply.text;
        assert!(reply.has("ad") && text.contains("\"node1\"") && text.contains("(good)"), "{text}");
    }

    let (client, ask) = (Client::new(&lab.client, (SERVER_V4, 53)), Ask::new("www.signed."));
    assert!((0..20_000).any(|_| client.ask(&ask).metadata.truncation));
    let metrics = container.shell("curl -sSf http://127.0.0.1:9509/metrics");
    assert!(metrics.contains("rate_limited_total") && !metrics.contains("rate_limited_total 0"));

    // The new one is from a new authority, so only it can pass.
    obtain_certificate();
    let mut dig = lab.client.command("dig");
    dig.args(format!("@{SERVER_V4} www.signed +tls +tries=1 {verified}").split(' '));
    let mut passes =
        || String::from_utf8_lossy(&dig.output().unwrap().stdout).contains("203.0.113.1");
    assert!(!passes());
    host.follow("Renew the certificate");
    wait_for("the new certificate", || passes().then_some(()));
}
