//! The recipes for a filter before Debian's own resolvers.

use rootsentry_lab::{Ask, Client, Debian, Internet, Key, Peer, SERVER_V4, wait_for};

use super::Host;

fn assert_recipes_work(host: &mut Host, validator: &str, anchor_file: &str) {
    let old = host.internet.root_key.clone();
    wait_for("the validator", || (host.class(&old) == "Vind").then_some(()));
    let advice = host.container.shell("rootsentry check");
    assert!(
        advice.contains(&format!("interface = \"eth0\"\nanchors = [\"{anchor_file}\"]")),
        "{advice}"
    );
    let output = host.follow(&format!("The sentinel for {validator}"));
    assert!(
        output.contains("xdp-native") && !output.to_lowercase().contains("warning"),
        "{output}"
    );
    assert_eq!(host.class(&old), "Vnew");
    host.await_account(&old);

    host.follow("Let the daemon restart the validator");
    host.follow(&format!("Rollovers for {validator}"));
    let new = Key::generate(&host.lab, ".", Internet::ALGORITHM);
    assert_eq!([host.class(&old), host.class(&new)], ["Vnew", "Vold"]);
    // Only a validator that has loaded the new key can validate under this root.
    host.internet.roll(&host.lab, &[&new], &[]);
    host.lab.write("new.ds", &new.ds);
    host.container.shell("rootsentry ctl anchors add /lab/new.ds");
    wait_for("the new key", || (host.class(&new) == "Vnew").then_some(()));
}

fn power_dns_gets_the_sentinel_and_follows_a_rollover(release: Debian) {
    let mut host = Host::new(release);
    host.configure_recursor("local-address=192.0.2.53\nallow-from=192.0.2.0/24\ndont-query=\n");
    host.container.shell("systemctl start pdns-recursor");
    assert_recipes_work(&mut host, "PowerDNS Recursor", "/usr/share/dns/root.key");
}

#[test]
fn power_dns_on_debian_13() {
    power_dns_gets_the_sentinel_and_follows_a_rollover(Debian::Trixie);
}

#[test]
fn power_dns_on_debian_12() {
    power_dns_gets_the_sentinel_and_follows_a_rollover(Debian::Bookworm);
}

fn dnsmasq_gets_the_sentinel_and_follows_a_rollover(release: Debian) {
    let mut host = Host::new(release);
    let upstream =
        Peer::Unbound.setup(&host.lab, &host.internet).at("198.51.100.53".parse().unwrap());
    let _upstream = upstream.trusting(&[]).with("cache-max-ttl: 0").start();
    host.container.shell(
        "printf 'listen-address=192.0.2.53\nbind-interfaces\nno-resolv\nserver=198.51.100.53\ndnssec\n' \
             > /etc/dnsmasq.d/site.conf
         systemctl start dnsmasq",
    );
    assert_recipes_work(&mut host, "dnsmasq", "/usr/share/dns/root.ds");
}

#[test]
fn dnsmasq_on_debian_13() {
    dnsmasq_gets_the_sentinel_and_follows_a_rollover(Debian::Trixie);
}

#[test]
fn dnsmasq_on_debian_12() {
    dnsmasq_gets_the_sentinel_and_follows_a_rollover(Debian::Bookworm);
}

fn assert_cache_recipe_works(host: &Host) {
    let key = &host.internet.root_key;
    wait_for("the resolver's own sentinel", || (host.class(key) == "Vnew").then_some(()));
    let output = host.follow("A cache before Unbound or BIND");
    assert!(output.contains("in-kernel cache"), "{output}");
    assert!(output.contains("the filter gives no verdicts"), "{output}");
    assert!(!output.to_lowercase().contains("warning"), "{output}");

    let (client, ask) = (Client::new(&host.lab.client, (SERVER_V4, 53)), Ask::new("www.signed."));
    wait_for("an answer from the cache", || {
        (0..20).for_each(|_| assert_eq!(client.ask(&ask).answers.len(), 1));
        let status = host.container.shell("rootsentry ctl status --json");
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        status["counters"]["ingress"]["cache_hit"].as_u64().filter(|&hits| hits > 0)
    });
    let other = Key::generate(&host.lab, ".", Internet::ALGORITHM);
    assert_eq!([host.class(key), host.class(&other)], ["Vnew", "Vold"]);
}

#[test]
fn unbound_gets_a_cache_and_keeps_its_sentinel() {
    let host = Host::new(Debian::Trixie);
    host.container.shell(
        "printf 'server:\ninterface: 192.0.2.53\naccess-control: 192.0.2.0/24 allow\n\
                 root-hints: /usr/share/dns/root.hints\n' > /etc/unbound/unbound.conf.d/site.conf
         systemctl start unbound",
    );
    assert_cache_recipe_works(&host);
}

/// As installed, it would trust only the real root's keys, which are built in.
#[test]
fn bind_gets_a_cache_and_keeps_its_sentinel() {
    let host = Host::new(Debian::Trixie);
    host.container.shell(
        "rootsentry anchors convert /usr/share/dns/root.key --to bind >> /etc/bind/named.conf.local
         sed -i 's/^options {/& dnssec-validation yes;/' /etc/bind/named.conf.options
         systemctl start named",
    );
    assert_cache_recipe_works(&host);
}
