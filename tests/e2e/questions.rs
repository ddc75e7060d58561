//! Unusual questions from clients.

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use rootsentry_lab::{Ask, Internet, Lab, Wiring, Zone};

use crate::fixtures::{ask, expect, serve, sign, summary};
use crate::scripted::name;
use crate::serve::{client, standard};

/// NSEC and RRSIG records may stand beside a CNAME, but nothing exists below a DNAME.
#[test]
fn nsec_and_rrsig_queries_follow_a_dname_but_cname_and_any_queries_do_not() {
    let lab = Lab::new(Wiring::default());
    let records = "old DNAME new\nwww.new A 203.0.113.1\nmail.new A 203.0.113.2\nalias CNAME gone";
    let _internet = Internet::new(&lab, &[sign(&lab, Zone::new("z.", records), "")], "");
    let _daemon = serve(&lab, "");
    let dname = RecordType::from(39);
    let redirected = |rcode: &str, rest: &str| format!("{rcode} {dname} CNAME{rest}");
    let [missing, stopped] = ["NXDomain AD", "NoError AD"].map(|rcode| redirected(rcode, ""));
    expect(
        &lab,
        &[
            ("cached.old.z. A", &*missing),
            ("a.old.z. CNAME", &stopped),
            ("b.old.z. ANY", &stopped),
            ("alias.z. NSEC", "NoError AD NSEC"),
        ],
    );

    let signatures = ["d.old.z. RRSIG", "mail.old.z. RRSIG"].map(|text| ask(&lab, text));
    expect(
        &lab,
        &[
            ("c.old.z. NSEC", &*missing),
            ("cached.old.z. NSEC", &missing),
            ("www.old.z. NSEC", &redirected("NoError AD", " NSEC")),
            ("cached.old.z. CNAME", &stopped),
            ("cached.old.z. ANY", &stopped),
        ],
    );
    let [absent, present] = signatures;
    assert!(summary(&absent).starts_with("NXDomain"), "{absent}");
    assert!(present.answers.iter().any(|record| record.name == name("mail.new.z.")), "{present}");
}

/// RFC 6891 §6.1.1 and §6.1.3.
#[test]
fn the_error_for_a_query_without_exactly_one_question_has_an_opt_record_if_the_query_had() {
    const FORMERR: u16 = 1;
    const NOTIMP: u16 = 4;
    const BADVERS: u16 = 16;
    const STATUS: u8 = 2;
    let (lab, _internet) = standard();
    let _daemon = serve(&lab, "");
    let plain = Ask::new("www.unsigned.").wire();
    // Returns the rcode, and the EDNS version if the reply has one.
    let exchange = |(opcode, questions, version): (u8, u8, Option<u8>)| {
        let (header, question) = plain.split_at(12);
        let mut wire = [header, &question.repeat(questions.into())].concat();
        wire[2] |= opcode << 3;
        wire[5] = questions;
        if let Some(version) = version {
            wire[11] = 1;
            wire.extend([0, 0, 41, 4, 208, 0, version, 0, 0, 0, 0]);
        }
        let reply = Message::from_vec(&client(&lab).exchange(&wire)).unwrap();
        (u16::from(reply.metadata.response_code), reply.edns.map(|edns| edns.version()))
    };
    assert_eq!(
        [(0, 1, Some(0)), (0, 1, Some(1)), (0, 0, None), (0, 2, None)].map(exchange),
        [(0, Some(0)), (BADVERS, Some(0)), (FORMERR, None), (FORMERR, None)]
    );

    let queries =
        [(0, 0, Some(0)), (0, 2, Some(0)), (0, 0, Some(1)), (0, 2, Some(1)), (STATUS, 0, Some(0))];
    assert_eq!(
        queries.map(exchange),
        [FORMERR, FORMERR, BADVERS, BADVERS, NOTIMP].map(|rcode| (rcode, Some(0)))
    );
}
