//! The users of RFC 8509 Appendix A, in headless Chromium, each behind a real resolver.

use std::path::Path;
use std::process::Command;

use rootsentry_lab::{Daemon, Peer, Run, Site};
use serde_json::{Value, json};

use crate::probe::{World, host};

/// The page as it stands once its scripts are done.
pub fn browse(world: &World, resolver: u8, url: &str) -> String {
    browse_with_profile(world, resolver, url, &world.lab.directory("browser"))
}

pub fn browse_with_profile(world: &World, resolver: u8, url: &str, profile: &Path) -> String {
    let mut chromium = world.lab.through_resolver(host(resolver), "timeout");
    chromium.args([
        "90",
        "chromium",
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    // Namespaces need root, and as root Chromium starts only without its sandbox.
    chromium.args(["--no-sandbox", "--virtual-time-budget=10000", "--dump-dom"]);
    chromium.arg(format!("--user-data-dir={}", profile.display()));
    chromium.arg(url).run()
}

pub fn headline(page: &str) -> &str {
    let after = page.split_once("id=\"headline\">").unwrap_or_else(|| panic!("{page}")).1;
    after.split('<').next().unwrap()
}

/// Visits not impacted, impacted, indeterminate and incomplete.
pub fn counts(tally: &Value) -> Value {
    let [a, b, c] = ["not_impacted", "impacted", "indeterminate"].map(|name| &tally[name]["count"]);
    json!([a, b, c, tally["incomplete"]])
}

#[test]
fn bob_charlie_dave_and_ed_each_see_their_verdict_and_are_counted() {
    let world = World::new(Site::init);
    let _site = Site::serve(&world.lab, &world.keys());
    let _peers = [(Peer::Unbound, 11, 0), (Peer::PowerDns, 12, 1), (Peer::Bind, 13, 2)]
        .map(|(peer, number, keys)| world.peer(peer, number, keys));
    let _ours = world.serve(14, "--anchors root.ds");
    for (resolver, verdict, reason) in [
        (11, "You will not be affected", "does not check signatures"),
        (12, "We cannot tell", "does not say"),
        (13, "You will not be affected", "already trusts the new key"),
        (14, "You will be affected", "None of your resolvers"),
    ] {
        let page = browse(&world, resolver, "http://www.survey/");
        assert!(headline(&page) == verdict && page.contains(reason), "{resolver}: {page}");
    }
    let report = Site::report(&world.lab, "");
    assert_eq!(counts(&report["total"]), json!([2, 1, 1, 0]));
    assert_eq!(report["networks"][0]["name"], "192.0.2.0/24");
    assert_eq!(report["networks"][0]["visits"], 4);
    let live = world.lab.server.shell("curl -sSf http://127.0.0.1:8509/");
    assert!(live.contains("50.0%") && live.contains("<svg"), "{live}");
}

#[test]
fn https_needs_a_certificate_for_the_page_alone() {
    let world = World::new(Site::init);
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem \
                   -out cert.pem -subj /CN=www.survey -addext subjectAltName=DNS:www.survey";
    Command::new("openssl").args(request.split_whitespace()).current_dir(world.lab.path("")).run();
    let refusal = Daemon::command(
        &world.lab,
        "measure serve --resolver 127.0.0.1:9 --tls-cert key.pem --tls-key cert.pem",
    )
    .fail();
    assert!(refusal.contains("key.pem holds no certificate"), "{refusal}");
    let _site =
        Site::serve(&world.lab, &format!("{} --tls-cert cert.pem --tls-key key.pem", world.keys()));

    // The browser trusts the certificate as a user's would, and so only for its own name.
    world.lab.client.shell(&format!(
        "cd {}; mkdir -p .pki/nssdb; certutil -d sql:.pki/nssdb -N --empty-password
         certutil -d sql:.pki/nssdb -A -t C,, -n site -i cert.pem",
        world.lab.path("").display()
    ));
    let _peers = [world.peer(Peer::Unbound, 11, 2), world.peer(Peer::Unbound, 12, 1)];
    assert_eq!(headline(&browse(&world, 11, "https://www.survey/")), "You will not be affected");
    assert_eq!(headline(&browse(&world, 12, "https://www.survey/")), "You will be affected");
}

#[test]
fn the_embedded_script_measures_unseen_from_another_site() {
    let world = World::new(Site::init);
    let (_site, _resolver) =
        (Site::serve(&world.lab, &world.keys()), world.peer(Peer::Unbound, 11, 1));
    let directory = world.lab.directory("www");
    let body =
        "<body><script async=\"\" src=\"http://survey/embed.js\"></script><p>News</p></body>";
    std::fs::write(directory.join("index.html"), body).unwrap();
    let mut server = world.lab.server.command("python3");
    let mut server = world.lab.spawn(server.args(["-m", "http.server", "8080"]), &directory);
    let connect = || std::net::TcpStream::connect((host(53), 8080));
    server.wait_until("the other site", || world.lab.client.enter(connect).is_ok());

    assert!(browse(&world, 11, "http://192.0.2.53:8080/").contains(body));
    let origin = &Site::report(&world.lab, "")["origins"][0];
    assert_eq!(
        (&origin["name"], counts(origin)),
        (&json!("http://192.0.2.53:8080"), json!([0, 1, 0, 0]))
    );
}
