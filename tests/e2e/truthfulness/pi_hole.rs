//! Pi-hole 6's ways, imitated with the dnsmasq that it embeds.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rootsentry_lab::{Ask, Lab, Peer, Run, binary};

use super::validator::{Validator, new_key};
use super::verdicts::{DIFFERS, NOT_VALIDATING, await_agreement, await_warning, check, filter};
use crate::serve::{client, standard};

/// Like Pi-hole, it has a second thread, and restarts by running itself again.
const RESTARTER: &str = r#"
    #include <pthread.h>
    #include <unistd.h>
    static void *restart_when_told(void *argv) {
        while (unlink("restart") != 0) usleep(20000);
        execvp(*(char **)argv, argv);
        _exit(1);
    }
    __attribute__((constructor)) static void start(int argc, char **argv) {
        pthread_t thread;
        pthread_create(&thread, 0, restart_when_told, argv);
    }
"#;

#[test]
fn a_restart_within_one_process_is_seen() {
    for user in ["", "--user nobody"] {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let (source, library) = (lab.write("restarter.c", RESTARTER), lab.path("restarter.so"));
        Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source]).run();
        let mut validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &[key]);
        let directory = validator.running.directory.clone();
        let (main, keys) = (directory.join("recursor.conf"), validator.anchor_file());
        validator.replace_setting("dnssec", "#dnssec");
        validator.replace_setting(
            "conf-file=trust-anchors.conf",
            &format!("conf-file={}", keys.display()),
        );
        let (library, main) = (library.display(), main.display());
        validator.restart_as(&format!("env LD_PRELOAD={library} dnsmasq --no-daemon -C {main}"));
        let restart = || fs::write(directory.join("restart"), "").unwrap();

        let flags = validator.shared_anchors();
        let daemon = filter(&lab, &format!("{flags} {user}"));
        await_warning(&daemon, NOT_VALIDATING, &[]);
        validator.replace_setting("#dnssec", "dnssec");
        restart();
        await_agreement(&daemon, &[key]);

        validator.write_anchors(&[key, &extra]);
        await_warning(&daemon, DIFFERS, &[&extra.tag]);
        restart();
        let status = await_agreement(&daemon, &[key, &extra]);
        assert_eq!(status["validator"]["process"], format!("dnsmasq, process {}", validator.id()));
        // This one did not see the restart, and finds the files newer than the process.
        check(&lab, &flags, &daemon.control, 0);
    }
}

/// A shell script, run with the lab's `etc` as /etc.
fn with_own_etc(lab: &Lab, script: &str) -> Command {
    let mut command = lab.server.command("unshare");
    command.args(["--mount", "sh", "-ec", &format!("mount --bind etc /etc; {script}")]);
    command.current_dir(lab.path("")).env("ROOTSENTRY", binary());
    command
}

#[test]
fn the_advice_works_for_the_services_user() {
    let (lab, internet) = standard();
    let _upstream =
        Peer::Unbound.setup(&lab, &internet).at([198, 51, 100, 53].into()).trusting(&[]).start();
    for directory in ["etc/pihole", "etc/rootsentry", "etc/systemd/system/rootsentry.service.d"] {
        fs::create_dir_all(lab.path(directory)).unwrap();
    }
    let users = [("root", 0), ("pihole", 901), ("rootsentry", 902)];
    lab.write(
        "etc/passwd",
        users.map(|(it, id)| format!("{it}:*:{id}:{id}::/:/bin/sh\n")).concat(),
    );
    lab.write("etc/group", users.map(|(name, id)| format!("{name}:x:{id}:\n")).concat());
    let settings = "listen-address=192.0.2.53\nbind-interfaces\nno-resolv\nno-hosts\n\
                    address=/localhost/127.0.0.1\nserver=198.51.100.53\nuser=pihole\ndnssec\n";
    lab.write("etc/pihole/dnsmasq.conf", format!("{settings}{}", internet.root_key.dnsmasq_line()));
    let packaged = lab.write("etc/rootsentry/rootsentry.toml", "control = 'c'\nstate-dir = 's'\n");
    let shell = |script: &str| with_own_etc(&lab, script);
    shell("chown pihole:pihole /etc/pihole/*; chmod 0640 /etc/pihole/*; cp $(command -v dnsmasq) pihole-FTL").run();
    let mut start = shell("exec ./pihole-FTL --no-daemon -C /etc/pihole/dnsmasq.conf");
    let mut pi_hole = rootsentry_lab::Process::spawn(&mut start, &lab.path("log"));
    pi_hole.wait_until("Pi-hole", || {
        client(&lab)
            .try_exchange(&Ask::new("localhost.").wire(), Duration::from_millis(100))
            .is_some()
    });
    let check = || shell("$ROOTSENTRY check");
    let as_service = || {
        shell(
            "setpriv --reuid rootsentry --regid rootsentry --init-groups cat /etc/pihole/dnsmasq.conf",
        )
    };

    let report = check().run();
    let (advice, lines) = report.split_once("Next: ").unwrap().1.split_once('\n').unwrap();
    fs::write(&packaged, fs::read_to_string(&packaged).unwrap() + lines).unwrap();
    assert!(lines.contains("/etc/pihole/dnsmasq.conf"), "{report}");
    as_service().fail();
    let (refusal, remedy) = (check().fail(), advice.split('`').nth(1).expect(advice));
    assert!(refusal.contains("runs as rootsentry") && refusal.contains(remedy), "{refusal}");

    for drop_in in ["User=root", "SupplementaryGroups=pihole"] {
        let file = lab.write("etc/systemd/system/rootsentry.service.d/own.conf", drop_in);
        check().run();
        fs::remove_file(file).unwrap();
    }
    shell(remedy).run();
    as_service().run();
    assert!(check().run().ends_with("Next: systemctl enable --now rootsentry\n"));

    // The same goes for any other file that the service must read.
    shell("install -m 0600 /dev/null /etc/names; echo 'root-hints = \"/etc/names\"' >> /etc/rootsentry/rootsentry.toml; cat root.hints > /etc/names").run();
    assert!(check().fail().contains("the daemon cannot read /etc/names"));
}
