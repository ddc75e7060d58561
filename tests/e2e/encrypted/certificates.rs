//! Certificates as they are saved, renewed, spoilt and left to expire.

use std::fs;

use rootsentry_lab::{CertificateAuthority, Clock, Daemon, Lab, Run, wait_for};
use rootsentry_tls::rustls::pki_types::CertificateDer;
use rootsentry_tls::rustls::pki_types::pem::PemObject;

use super::wire::{Connection, HTTPS, TLS};
use super::{FLAGS, World};
use crate::fixtures;

fn shell(lab: &Lab, script: &str) {
    lab.server.shell(&format!("cd {}\n{script}", lab.path("").display()));
}

fn check(lab: &Lab, chain: &str, key: &str, clock: Option<&Clock>) -> String {
    let listeners = "listen = '192.0.2.53'\nlisten-tls = '192.0.2.53'";
    lab.write("conf", format!("{listeners}\ntls-cert = '{chain}'\ntls-key = '{key}'\n"));
    let mut command = Daemon::command(lab, "check --config conf");
    if let Some(clock) = clock {
        clock.govern(&mut command);
    }
    String::from_utf8_lossy(&command.output().unwrap().stdout).into()
}

#[track_caller]
fn await_certificate(lab: &Lab, file: &str) {
    let wanted = CertificateDer::from_pem_file(lab.path(file)).unwrap().to_vec();
    let is_shown = |port| Connection::open(lab, port).certificate() == wanted;
    wait_for(file, || (is_shown(TLS) && is_shown(HTTPS)).then_some(()));
}

#[test]
fn a_renewal_is_taken_up_however_it_is_made_and_a_bad_one_is_not() {
    let World { lab, daemon, authority, .. } = &World::new("");
    let mut kept = [TLS, HTTPS].map(|port| Connection::open(lab, port));
    let renew = |name: &str, script: &str| {
        authority.issue(lab, name, &format!("DNS:{}", CertificateAuthority::HOST));
        shell(lab, script);
    };
    for (name, script) in [
        ("a", "cp a.pem new; mv new server.pem; cp a.key new; mv new server.key"),
        ("b", "cat b.key > server.key; sleep 0.6; cat b.pem ca.pem > server.pem"),
        (
            "c",
            "mkdir 1; cp c.pem 1/pem; cp c.key 1/key; ln -s 1 live
               ln -sf live/pem server.pem; ln -sf live/key server.key",
        ),
        // As Kubernetes does it, with neither name touched, and with older files.
        (
            "d",
            "mkdir 2; cp d.pem 2/pem; cp d.key 2/key; touch -d 2020-01-01 2/*
               ln -s 2 new; mv -T new live",
        ),
    ] {
        renew(name, script);
        await_certificate(lab, &format!("{name}.pem"));
    }
    assert!(!daemon.process.log().contains("bad-certificate"), "{}", daemon.process.log());

    renew("e", "cp e.pem server.pem");
    for (script, reason) in [("", "is not the key of"), ("rm server.key", "cannot read")] {
        shell(lab, script);
        let is_warned = |text: &String| text.contains("bad-certificate") && text.contains(reason);
        wait_for(reason, || Some(daemon.warnings()).filter(is_warned));
        await_certificate(lab, "d.pem");
    }
    shell(lab, "cp e.key server.key");
    await_certificate(lab, "e.pem");
    wait_for("the warning to go", || daemon.warnings().is_empty().then_some(()));
    kept.iter_mut().for_each(Connection::assert_served);
}

#[test]
fn a_certificate_that_is_out_of_its_dates_or_nearly_so_is_warned_of() {
    let mut clock = None;
    let World { lab, daemon, .. } = &World::with(|lab| {
        let (daemon, its_clock) = fixtures::serve_with_clock(lab, FLAGS);
        clock = Some(its_clock);
        daemon
    });
    // The certificate is good for 30 days.
    for (days, warning) in
        [(28, "expires at"), (31, "expired at"), (-1, "is not valid until"), (26, "")]
    {
        clock.as_ref().unwrap().set_days(days);
        wait_for(&format!("day {days}"), || {
            let warnings = daemon.warnings();
            let ours = warnings.lines().find(|line| line.contains("bad-certificate"));
            ours.map_or(warning.is_empty(), |ours| !warning.is_empty() && ours.contains(warning))
                .then_some(())
        });
    }

    clock.as_ref().unwrap().set_days(31);
    let report = check(lab, "server.pem", "server.key", clock.as_ref());
    assert!(report.contains("expired at"), "{report}");
}

#[test]
fn a_key_that_only_root_can_read_serves_after_root_is_given_up() {
    let World { lab, daemon, .. } = &World::new("--user nobody");
    daemon.ctl("reload").run();
    Connection::open(lab, HTTPS).assert_served();
    assert_eq!(daemon.warnings(), "");
}

#[test]
fn the_usual_forms_of_key_are_read_and_the_others_are_explained() {
    let lab = Lab::new(Default::default());
    CertificateAuthority::standard(&lab);
    let new = |name: &str, key: &str| {
        format!(
            "openssl req -x509 -subj /CN=x -nodes -newkey {key} -keyout {name}.key -out {name}.pem"
        )
    };
    let keys = [new("rsa", "rsa:2048"), new("short", "rsa:1024"), new("edwards", "ed25519")];
    shell(&lab, &keys.join("\n"));
    shell(
        &lab,
        "openssl rsa -in rsa.key -traditional -out pkcs1.key
         openssl ecparam -name prime256v1 > sec1.key; openssl ec -in server.key >> sec1.key
         openssl pkey -in server.key -aes128 -passout pass:secret -out locked.key
         openssl ec -in server.key -aes128 -passout pass:secret -out legacy.key
         openssl x509 -in server.pem -outform der -out server.der
         openssl x509 -in server.pem -text | cat server.key - ca.pem > all.pem
         cat ca.pem server.pem > backwards.pem",
    );
    let text = fs::read_to_string(lab.path("all.pem")).unwrap();
    lab.write("windows.pem", format!("\u{feff}{}", text.replace('\n', " \r\n  ")));
    for (chain, key, outcome) in [
        ("rsa.pem", "pkcs1.key", "matches its key"),
        ("edwards.pem", "edwards.key", "matches its key"),
        ("server.pem", "sec1.key", "matches its key"),
        ("all.pem", "all.pem", "matches its key"),
        ("windows.pem", "windows.pem", "matches its key"),
        ("short.pem", "short.key", "2048 bits"),
        ("server.pem", "locked.key", "unencrypted"),
        ("server.pem", "legacy.key", "unencrypted"),
        ("server.der", "server.key", "PEM"),
        ("backwards.pem", "server.key", "before its issuers'"),
        ("server.key", "server.pem", "server.key holds no certificate"),
    ] {
        let report = check(&lab, chain, key, None);
        assert!(report.contains(outcome), "{chain} {key}: {report}");
    }
}
