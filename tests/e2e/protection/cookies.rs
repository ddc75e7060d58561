//! DNS cookies (RFC 7873, RFC 9018).

use rootsentry_lab::{Ask, Client, Daemon, Run};
use rootsentry_sentinel::dns::OPTION_COOKIE;

use super::{BADCOOKIE, KERNEL, answers, option, rcode};
use crate::fast_paths::heat;
use crate::fixtures::serve;
use crate::serve::{client, standard};

const SECRET: &str = "000102030405060708090a0b0c0d0e0f";
const NEXT_SECRET: &str = "f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff";

/// A query with a cookie and no question (RFC 7873 §5.4).
pub(super) fn bare_query(cookie: &[u8]) -> Vec<u8> {
    let mut query = Ask::new(".").option(OPTION_COOKIE, cookie).wire();
    query[5] = 0;
    query.drain(12..17);
    query
}

fn cookie_from(client: &Client) -> Vec<u8> {
    let reply = client.exchange(&Ask::new("localhost.").option(OPTION_COOKIE, b"a cookie").wire());
    option(&reply, OPTION_COOKIE).unwrap().into()
}

#[test]
fn every_reply_has_its_cookie_even_for_a_name_in_the_kernel() {
    let (lab, _internet) = standard();
    let (daemon, client) = (serve(&lab, &format!("{KERNEL} --rate-limit 100000")), client(&lab));
    heat(&daemon, &client, &Ask::new("www.signed.").edns(1232));
    let cookie = cookie_from(&client);
    assert!(cookie.starts_with(b"a cookie\x01\0\0\0") && cookie.len() == 24, "{cookie:x?}");
    for (ask, expected) in [
        (Ask::new("www.signed."), 0),
        (Ask::new("new.unsigned."), 0),
        (Ask::new("bogus.signed."), 2),
        (Ask::sentinel("is", 0, "signed."), 2),
        (Ask::new("signed.").qtype(252), 5),
    ] {
        let reply = client.exchange(&ask.option(OPTION_COOKIE, &cookie).wire());
        assert_eq!((rcode(&reply), option(&reply, OPTION_COOKIE)), (expected, Some(&cookie[..])));
    }

    let with = |cookie: &[u8]| Ask::new("www.signed.").option(OPTION_COOKIE, cookie).wire();
    for len in [0, 7, 9, 15, 41] {
        assert_eq!(rcode(&client.exchange(&with(&vec![1; len]))), 1, "{len}");
    }
    // Within the limit another server's cookie costs its client nothing.
    assert_eq!(answers(&client.exchange(&with(&[1; 32]))), 1);
    let bare =
        [&b"a cookie"[..], &cookie, &[1; 24]].map(|given| client.exchange(&bare_query(given)));
    assert_eq!(bare.each_ref().map(|reply| rcode(reply)), [0, 0, BADCOOKIE]);
    assert!(bare.iter().all(|reply| option(reply, OPTION_COOKIE).unwrap().len() == 24));
}

#[test]
fn a_secret_is_shared_with_bind_and_changed_without_a_break() {
    let (lab, _internet) = standard();
    lab.add_address([192, 0, 2, 54].into());
    let directory = lab.directory("bind");
    let configuration = format!(
        "options {{ listen-on {{ 192.0.2.54; }}; listen-on-v6 {{ none; }}; recursion no; pid-file none;
         session-keyfile none; dnssec-validation no; require-server-cookie yes;
         cookie-secret \"{SECRET}\"; }}; controls {{ }};"
    );
    std::fs::write(directory.join("named.conf"), configuration).unwrap();
    let mut named = lab
        .spawn(lab.server.command("named").args(["-g", "-n", "1", "-c", "named.conf"]), &directory);
    let bind = Client::new(&lab.client, ([192, 0, 2, 54], 53));
    named.wait_until("BIND", || bind.is_answered(&Ask::new("localhost.")));

    lab.write("secret", format!("\u{feff}# For all nodes\r\n {} \r\n", SECRET.to_uppercase()));
    let (daemon, ours) = (serve(&lab, "--cookie-secret secret"), client(&lab));
    let we_accept = |cookie: &[u8]| rcode(&ours.exchange(&bare_query(cookie))) != BADCOOKIE;
    let bind_accepts = |cookie: &[u8]| {
        let query = Ask::new("localhost.").option(OPTION_COOKIE, cookie).wire();
        rcode(&bind.exchange(&query)) != BADCOOKIE
    };
    let old = cookie_from(&bind);
    assert!(we_accept(&old) && bind_accepts(&cookie_from(&ours)));

    lab.write("secret", format!("{NEXT_SECRET}\n{SECRET}\n"));
    daemon.ctl("reload").run();
    assert!(we_accept(&old) && !bind_accepts(&cookie_from(&ours)));

    lab.write("secret", format!("{NEXT_SECRET}\n{}\n", &SECRET[1..]));
    let refusal = daemon.ctl("reload").fail();
    assert!(refusal.contains("line 2") && !refusal.contains(&SECRET[1..]), "{refusal}");
    assert!(we_accept(&old));

    lab.write("secret", NEXT_SECRET);
    daemon.ctl("reload").run();
    assert!(!we_accept(&old));
}

#[test]
fn a_setting_that_could_not_hold_is_refused() {
    let (lab, _internet) = standard();
    let too_long = format!("serve --server-id {}", "n".repeat(129));
    for (arguments, expected) in [
        ("filter --interface eth0 --rate-limit 5", "--rate-limit is for rootsentry's own resolver"),
        ("filter --interface eth0 --listen 192.0.2.53 --cache --rate-limit 5", "--cache would"),
        ("serve --cookie-secret root.hints", "openssl rand -hex 16"),
        (&too_long, "128 bytes"),
    ] {
        let arguments = format!("{arguments} --root-hints root.hints --control c --state-dir s");
        let refusal = Daemon::command(&lab, &arguments).fail();
        assert!(refusal.contains(expected), "{refusal}");
    }
}
