//! `--server-id`, by NSID (RFC 5001) and `id.server` (RFC 4892).

use rootsentry_lab::{Ask, Client, Dig, Internet, Lab, Run, SERVER_V4, Wiring, Zone};
use rootsentry_sentinel::dns::{OPTION_COOKIE, OPTION_NSID};

use super::{KERNEL, SOCKETS, WORKERS, is_truncated, option, rcode};
use crate::fast_paths::heat;
use crate::fixtures::serve;
use crate::serve::{client, standard};

pub(super) fn chaos(name: &str) -> Vec<u8> {
    let mut query = Ask::new(name).qtype(16).wire();
    *query.last_mut().unwrap() = 3;
    query
}

#[test]
fn every_path_gives_the_name_to_those_who_ask_and_follows_a_reload() {
    for path in [SOCKETS, WORKERS, KERNEL] {
        let (lab, _internet) = standard();
        lab.write("conf", "server-id = 'node 1'");
        let (daemon, client) = (serve(&lab, &format!("{path} --config conf")), client(&lab));
        let asks = [Ask::new("www.signed."), Ask::sentinel("is", 0, "signed.")];
        let nsid = |ask: Ask| option(&client.exchange(&ask.wire()), OPTION_NSID).map(Vec::from);
        for ask in asks.map(|ask| ask.edns(1232)) {
            let asking = ask.clone().option(OPTION_NSID, &[]);
            assert_eq!(nsid(asking.clone()).unwrap(), b"node 1");
            if path == KERNEL {
                heat(&daemon, &client, &ask);
            }
            (0..20).for_each(|_| assert_eq!(nsid(asking.clone()).unwrap(), b"node 1"));
            assert_eq!(nsid(ask), None);
        }
        for query in ["ID.Server CH TXT", "hostname.bind CH TXT +tcp", "www.signed +nsid +tcp"] {
            let reply = Dig::one(&lab, SERVER_V4, query);
            assert!(reply.text.contains("\"node 1\""), "{}", reply.text);
        }
        assert_eq!(rcode(&client.exchange(&chaos("version.bind."))), 5);

        lab.write("conf", "");
        daemon.ctl("reload").run();
        assert_eq!(nsid(Ask::new("www.signed.").option(OPTION_NSID, &[])), None);
        assert_eq!(rcode(&client.exchange(&chaos("id.server."))), 5);
    }
}

#[test]
fn the_longest_name_and_a_cookie_never_make_a_reply_too_long() {
    let lab = Lab::new(Wiring::default());
    let record = |len| format!("n{len} TYPE999 \\# {len} {}\n", "00".repeat(len));
    let _internet =
        Internet::new(&lab, &[Zone::new("zone.", &(295..310).map(record).collect::<String>())], "");
    let _daemon = serve(&lab, &format!("--rate-limit 100000 --server-id {}", "n".repeat(128)));
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    for len in 295..310 {
        let ask = Ask::new(format!("n{len}.zone.")).qtype(999).edns(512);
        let reply = client
            .exchange(&ask.option(OPTION_NSID, &[]).option(OPTION_COOKIE, b"a cookie").wire());
        assert_eq!(is_truncated(&reply), len + 50 + 132 + 28 > 512, "{len}");
        assert!(reply.len() <= 512 && option(&reply, OPTION_NSID).is_some());
    }
}
