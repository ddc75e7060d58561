//! Routes that make no sense are refused with a remedy.

use rootsentry_lab::{Daemon, Lab, Run, Wiring};

#[test]
fn routes_that_clash_are_refused() {
    let lab = Lab::new(Wiring::default());
    lab.write("empty.pem", "");
    for (flags, remedy) in [
        ("--forward tls://192.0.2.9#a --forward 192.0.2.8", "every server as tls://, or none"),
        ("--forward 192.0.2.8 --forward-zone .=tls://192.0.2.9#a", "every server as tls://"),
        ("--forward-zone a=tls://192.0.2.9#a,tls://192.0.2.9#b", "each address one name"),
        ("--forward-zone a=192.0.2.9 --stub-zone A.=192.0.2.8", "both forwarded and a stub zone"),
        ("--forward 192.0.2.8,192.0.2.9", "give --forward once for each"),
        ("--listen 127.0.0.1 --forward ::ffff:127.0.0.1", "this resolver's own address"),
        ("--stub-zone a=tls://192.0.2.9#a", "use --forward-zone"),
        ("--listen 0.0.0.0 --stub-zone a=127.0.0.1", "this resolver's own address"),
        ("--forward tls://192.0.2.9#a --tls-ca empty.pem", "empty.pem holds no certificate"),
    ] {
        let error = Daemon::command(&lab, &format!("check --control none {flags}")).fail();
        assert!(error.contains(remedy), "{flags}: {error}");
    }
}

#[test]
fn a_zone_that_is_given_twice_has_the_servers_of_both() {
    let lab = Lab::new(Wiring::default());
    let flags = "--stub-zone a=192.0.2.8 --stub-zone A.=192.0.2.9,192.0.2.8:53";
    let daemon = Daemon::start(&lab, &format!("serve --no-validation {flags}"));
    assert!(daemon.ctl("status").run().contains(" a.=192.0.2.8:53,192.0.2.9:53\n"));
}
