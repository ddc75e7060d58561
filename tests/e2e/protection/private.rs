//! `--no-private-answers`.

use rootsentry_lab::{Ask, Daemon, Dig, Internet, Lab, Run, SERVER_V4, Wiring, Zone};

use super::KERNEL;
use crate::fast_paths::heat;
use crate::fixtures::{ask, expect, serve, sign};
use crate::serve::client;

const RECORDS: &str = "
www A 203.0.113.1
inside A 10.0.0.1
inside AAAA ::ffff:192.168.0.1
inside HTTPS 1 . ipv4hint=203.0.113.1,127.0.0.1
www HTTPS 1 . ipv4hint=203.0.113.1
mixed A 169.254.169.254
mixed A 203.0.113.2
*.wild A 192.168.1.1
*.vpn A 100.64.0.1
to-vpn CNAME host.vpn
to-localhost CNAME localhost.
alias.vpn CNAME inside
";

fn world() -> (Lab, Internet) {
    let lab = Lab::new(Wiring::default());
    let internet = Internet::new(&lab, &[sign(&lab, Zone::new("z.", RECORDS), "")], "");
    (lab, internet)
}

#[test]
fn public_names_lose_their_private_addresses_however_they_are_asked() {
    let (lab, internet) = world();
    let _daemon = serve(&lab, "--no-private-answers --private-domain vpn.z");
    // The second time all of it is cached.
    for _ in 0..2 {
        expect(
            &lab,
            &[
                ("www.z. A", "NoError AD 203.0.113.1"),
                ("www.z. HTTPS", "NoError AD HTTPS"),
                ("HOST.vpn.z. A", "NoError AD 100.64.0.1"),
                ("alias.vpn.z. A", "NoError AD CNAME 10.0.0.1"),
                ("localhost. A", "NoError 127.0.0.1"),
                ("inside.z. A", "NoError"),
                ("inside.z. A +cd", "NoError"),
                ("inside.z. AAAA", "NoError"),
                ("inside.z. HTTPS", "NoError"),
                ("mixed.z. A", "NoError 203.0.113.2"),
                ("a.wild.z. A", "NoError"),
                ("b.wild.z. A", "NoError"),
                ("to-vpn.z. A", "NoError CNAME"),
                ("to-localhost.z. A", "NoError CNAME"),
            ],
        );
    }
    assert_eq!(ask(&lab, "mixed.z. A").answers.len(), 1, "the signature no longer fits");
    for query in ["inside.z", "inside.z ANY +tcp"] {
        let text = Dig::one(&lab, SERVER_V4, query).text;
        assert!(text.contains("EDE: 15 (Blocked)") && text.contains("--private-domain"), "{text}");
        assert!(!text.contains("10.0.0.1") && !text.contains("192.168"), "{text}");
    }
    // What was validated is still Secure, so the sentinel tells the truth.
    let sentinel =
        |sense| client(&lab).rcode(&Ask::sentinel(sense, internet.root_key.tag, "wild.z."));
    assert_eq!(["is", "not"].map(sentinel), [0, 2]);
}

#[test]
fn a_reload_reaches_answers_that_are_in_the_kernel() {
    let (lab, _internet) = world();
    lab.write("conf", "");
    let (daemon, client) = (serve(&lab, &format!("{KERNEL} --config conf")), client(&lab));
    let inside = Ask::new("inside.z.");
    for (open, closed) in [
        ("", "no-private-answers = true"),
        ("no-private-answers = true\nprivate-domain = 'z'", "no-private-answers = true"),
    ] {
        lab.write("conf", open);
        daemon.ctl("reload").run();
        heat(&daemon, &client, &inside);
        assert_eq!(client.ask(&inside).answers.len(), 1);
        lab.write("conf", closed);
        daemon.ctl("reload").run();
        (0..30).for_each(|_| assert_eq!(client.ask(&inside).answers, []));
    }
}

#[test]
fn a_filter_that_hosts_the_resolver_gives_the_verdict_for_a_withheld_address() {
    let (lab, internet) = world();
    let flags = Daemon::resolver_flags(&lab);
    let _daemon =
        Daemon::start(&lab, &format!("filter --interface eth0 --no-private-answers {flags}"));
    let sentinel =
        |sense| client(&lab).rcode(&Ask::sentinel(sense, internet.root_key.tag, "wild.z."));
    assert_eq!(["is", "not"].map(sentinel), [0, 2]);
}
