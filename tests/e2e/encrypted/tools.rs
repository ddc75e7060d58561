//! The truth table, asked by the tools that people have.

use std::net::{IpAddr, SocketAddr};

use data_encoding::BASE64URL_NOPAD;
use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use rootsentry_lab::{Ask, CertificateAuthority, Dig, Lab, Run};

use super::World;
use crate::truth_table::holds_by;

const HOST: &str = CertificateAuthority::HOST;

/// The options with which dig and kdig verify the certificate.
pub fn verifying(lab: &Lab) -> String {
    format!("+tls-ca={} +tls-hostname={HOST}", lab.path("ca.pem").display())
}

/// Runs kdig once for all of `queries`, and reads its output as if it were dig's.
pub fn kdig(lab: &Lab, server: IpAddr, options: &str, queries: &[String]) -> Vec<Dig> {
    let arguments = format!("@{server} +noidn {} {options} {}", verifying(lab), queries.join(" "));
    let output = lab.client.command("kdig").args(arguments.split_whitespace()).run();
    let parse = |text: &str| {
        let field = |label| text.split_once(label).unwrap().1.split(';').next().unwrap();
        Dig {
            status: field("status: ").into(),
            flags: field("Flags: ").split_whitespace().map(String::from).collect(),
            text: text.replace(";; ", ";"),
        }
    };
    output.split("->>HEADER<<-").skip(1).map(parse).collect()
}

/// Runs curl once for all of `queries`, which share a connection.
fn curl(lab: &Lab, server: IpAddr, is_post: bool, queries: &[String]) -> Vec<Dig> {
    let url = format!("https://{}/dns-query", SocketAddr::new(server, 443));
    let transfer = |(index, query): (usize, &String)| {
        let wire = from_words(query).id(0).wire();
        let request = if is_post {
            lab.write(&format!("query-{index}"), wire);
            format!("-H content-type:application/dns-message --data-binary @query-{index} {url}")
        } else {
            format!("{url}?dns={}", BASE64URL_NOPAD.encode(&wire))
        };
        format!("-sSfg --noproxy * --cacert ca.pem -o reply-{index} {request}")
    };
    let arguments = queries.iter().enumerate().map(transfer).collect::<Vec<_>>().join(" --next ");
    lab.client.command("curl").args(arguments.split_whitespace()).current_dir(lab.path("")).run();
    let read = |index| std::fs::read(lab.path(&format!("reply-{index}"))).unwrap();
    (0..queries.len()).map(|index| as_dig_shows(&read(index))).collect()
}

fn from_words(query: &str) -> Ask {
    let words: Vec<&str> = query.split_whitespace().collect();
    let ask = Ask::new(words[0]).qtype(words[1].parse::<RecordType>().unwrap().into());
    words[2..].iter().fold(ask, |ask, option| match *option {
        "+edns" => ask.edns(1232),
        "+dnssec" => ask.dnssec_ok(),
        "+adflag" => ask.ad(),
        "+cdflag" => ask.cd(),
        _ => ask,
    })
}

fn as_dig_shows(wire: &[u8]) -> Dig {
    let word = |at: usize| u16::from_be_bytes([wire[at], wire[at + 1]]);
    let bits = [("qr", 15), ("aa", 10), ("tc", 9), ("rd", 8), ("ra", 7), ("ad", 5), ("cd", 4)];
    let set = bits.into_iter().filter(|(_, bit)| word(2) >> bit & 1 == 1);
    let name = Message::from_vec(wire).unwrap().queries[0].name.to_ascii();
    Dig {
        status: ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN"][usize::from(word(2) & 15)].into(),
        flags: set.map(|(flag, _)| flag.into()).collect(),
        text: format!(
            "ANSWER: {}, AUTHORITY: {}, ADDITIONAL: {}\n;{name}",
            word(6),
            word(8),
            word(10)
        ),
    }
}

#[test]
fn the_truth_table_holds_for_dig() {
    let World { lab, internet, .. } = &World::new("");
    for (option, shown) in [("+tls", "(TLS)"), ("+https", "(HTTPS)"), ("+https-get", "(HTTPS-GET)")]
    {
        holds_by(internet.root_key.tag, |server, queries| {
            let complete = |query| format!("{query} {option} +keepopen {}", verifying(lab));
            let replies = Dig::all(lab, server, &queries.iter().map(complete).collect::<Vec<_>>());
            assert!(replies.iter().all(|reply| reply.text.contains(shown)), "{replies:?}");
            replies
        });
    }
}

#[test]
fn the_truth_table_holds_for_kdig() {
    let World { lab, internet, .. } = &World::new("--interface eth0");
    for option in ["+tls", "+https", "+https +https-get"] {
        holds_by(internet.root_key.tag, |server, queries| {
            kdig(lab, server, &format!("{option} +nopadding +keepopen"), queries)
        });
    }
}

#[test]
fn the_truth_table_holds_for_curl() {
    let World { lab, internet, .. } = &World::new("");
    for is_post in [false, true] {
        holds_by(internet.root_key.tag, |server, queries| curl(lab, server, is_post, queries));
    }
}
