//! RFC 8509 §2 as dig sees it. Every way of running the sentinel must pass this same table.

use std::net::IpAddr;

use rootsentry_lab::{Dig, Lab, SERVERS};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expect {
    /// The validator's answer: its status, whether it has records, and whether it is Secure.
    Original(&'static str, bool, bool),
    ServFail,
}
use Expect::*;

const SECURE: Expect = Original("NOERROR", true, true);
const INSECURE: Expect = Original("NOERROR", true, false);

/// The ways to ask, and whether each lets the client see AD (RFC 6840 §5.8).
const STYLES: [(&str, bool); 5] = [
    ("+noedns +noadflag", false),
    ("+noedns +adflag", true),
    ("+edns +noadflag", false),
    ("+edns +adflag", true),
    ("+dnssec +noadflag", true),
];

fn rows(trusted: u16) -> Vec<(String, Expect)> {
    let other = trusted % 60_000 + 1;
    let (is, not) = ("root-key-sentinel-is-ta", "root-key-sentinel-not-ta");
    let fails = format!("{is}-{other:05}");
    let passes = format!("{is}-{trusted:05}");
    let mut rows = Vec::new();
    for qtype in ["A", "AAAA"] {
        rows.push((format!("{passes}.signed {qtype}"), SECURE));
        rows.push((format!("{fails}.signed {qtype}"), ServFail));
        rows.push((format!("{not}-{trusted:05}.signed {qtype}"), ServFail));
        rows.push((format!("{not}-{other:05}.signed {qtype}"), SECURE));
    }
    rows.extend([
        (format!("{}.SiGnEd A", fails.to_uppercase()), ServFail),
        // Secure denials count, and so does a chain that is Secure throughout.
        (format!("{fails}.nxdomain.signed A"), ServFail),
        (format!("{passes}.nxdomain.signed A"), Original("NXDOMAIN", false, true)),
        (format!("{fails}.nodata.signed A"), ServFail),
        (format!("{passes}.nodata.signed A"), Original("NOERROR", false, true)),
        (format!("{fails}.alias.signed A"), ServFail),
        // The preconditions of §2.1.
        (format!("{fails}.leaves.signed A"), INSECURE),
        (format!("{fails}.unsigned A"), INSECURE),
        (format!("{passes}.bogus.signed A"), Original("SERVFAIL", false, false)),
        (format!("{fails}.nodata.signed TXT"), SECURE),
        (format!("www.{fails}.signed A"), SECURE),
        ("to-sentinel.signed A".into(), SECURE),
        (format!("{is}-0042.signed A"), SECURE),
        (format!("{is}-000042.signed A"), SECURE),
        (format!("{is}-65536.signed A"), SECURE),
        (format!("{is}-0004a.signed A"), SECURE),
        (format!("kskroll-sentinel-is-ta-{other:04x}.signed A"), SECURE),
    ]);
    rows
}

/// `trusted` is the one trusted key. `transport` is `+notcp` or `+tcp`.
pub fn holds(lab: &Lab, trusted: u16, transport: &str) {
    holds_by(trusted, |server, queries| {
        let queries: Vec<_> = queries.iter().map(|query| format!("{query} {transport}")).collect();
        let replies = Dig::all(lab, server, &queries);
        for reply in &replies {
            assert_eq!(reply.text.contains("(TCP)"), transport == "+tcp", "{}", reply.text);
        }
        replies
    });
}

/// `ask` is given a server, and queries in dig's words.
pub fn holds_by(trusted: u16, ask: impl Fn(IpAddr, &[String]) -> Vec<Dig>) {
    let rows = rows(trusted);
    for server in SERVERS {
        for (style, sees_ad) in STYLES {
            let queries: Vec<_> =
                rows.iter().map(|(query, _)| format!("{query} {style}")).collect();
            let replies = ask(server, &queries);
            assert_eq!(replies.len(), rows.len());
            for ((query, expect), reply) in rows.iter().zip(replies) {
                let context = format!("{query} {style} @{server}\n{}", reply.text);
                check(query, *expect, &reply, style, sees_ad, &context);
            }
        }
        let fails = format!("root-key-sentinel-not-ta-{trusted:05}.signed A +cdflag");
        let unchecked = ask(server, &[fails]).remove(0);
        assert_eq!((unchecked.status.as_str(), unchecked.count("ANSWER")), ("NOERROR", 1));
    }
}

fn check(query: &str, expect: Expect, reply: &Dig, style: &str, sees_ad: bool, context: &str) {
    match expect {
        Original(status, has_records, secure) => {
            let found = (reply.status.as_str(), reply.count("ANSWER") > 0, reply.has("ad"));
            assert_eq!(found, (status, has_records, secure && sees_ad), "{context}");
        }
        ServFail => {
            assert_eq!(reply.status, "SERVFAIL", "{context}");
            assert_eq!(reply.flags, ["qr", "rd", "ra"], "{context}");
            let counts = ["ANSWER", "AUTHORITY", "ADDITIONAL"].map(|section| reply.count(section));
            let opt = usize::from(!style.contains("+noedns"));
            // Over TCP the filter cannot shorten a message, so its records become additional.
            let moved = if reply.text.contains("(TCP)") { counts[2].max(opt) - opt } else { 0 };
            assert_eq!(counts, [0, 0, opt + moved], "{context}");
            let as_typed = format!(";{}.", query.split(' ').next().unwrap());
            assert!(reply.text.contains(&as_typed), "{context}");
        }
    }
    assert!(!reply.text.contains("WARNING"), "{context}");
}
