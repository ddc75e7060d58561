//! Holds the rewrite against two independent parsers: hickory-proto's and etherparse's.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use hickory_proto::op::{Edns, Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::{A, CNAME, opt::EdnsOption};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rootsentry_sentinel::{Dialects, Reason, TagSet, filter_frame, filter_response};

const TRUSTED: u16 = 20326;

fn trusted() -> TagSet {
    TagSet::from_iter([TRUSTED])
}

prop_compose! {
    /// A response, and whether RFC 8509 turns it into SERVFAIL.
    fn response()(
        (is_ta, known, upper) in any::<(bool, bool, bool)>(),
        (ad, cd) in (prop::bool::weighted(0.9), prop::bool::weighted(0.1)),
        (id, rd, ra, aa) in any::<(u16, bool, bool, bool)>(),
        qtype in prop::sample::select(vec![1u16, 1, 28, 28, 16]),
        rcode in prop::sample::select(vec![0u16, 0, 0, 3, 3, 5, 16]),
        zone in "([a-zA-Z]{1,20}\\.){0,4}",
        records in prop::collection::vec((0..3, any::<u32>()), 0..12),
        cookie in prop::option::of(prop::collection::vec(any::<u8>(), 8..40)),
    ) -> (Message, bool) {
        let (sense, tag) = (if is_ta { "is" } else { "not" }, if known { TRUSTED } else { 42 });
        let name = format!("root-key-sentinel-{sense}-ta-{tag:05}.{zone}");
        let name = Name::from_ascii(if upper { name.to_uppercase() } else { name }).expect("a name");
        let mut message = Message::response(id, OpCode::Query);
        message.add_query(Query::query(name.clone(), RecordType::from(qtype)));
        let header = &mut message.metadata;
        (header.authentic_data, header.checking_disabled, header.authoritative) = (ad, cd, aa);
        (header.recursion_desired, header.recursion_available) = (rd, ra);
        header.response_code = rcode.into();
        for (section, value) in records {
            let record = |data| Record::from_rdata(name.clone(), value, data);
            match section {
                0 => message.add_answer(record(RData::CNAME(CNAME(name.base_name())))),
                1 => message.add_authority(record(RData::A(A(value.into())))),
                _ => message.add_additional(record(RData::A(A(value.into())))),
            };
        }
        if cookie.is_some() || rcode > 15 {
            let mut edns = Edns::new();
            edns.options_mut().insert(EdnsOption::Unknown(10, cookie.unwrap_or(vec![7; 8])));
            message.set_edns(edns);
        }
        (message, ad && !cd && qtype != 16 && matches!(rcode, 0 | 3) && is_ta != known)
    }
}

fn frame(payload: &[u8], ipv6: bool, tagged: bool) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let vlan = 7.try_into().expect("a VLAN ID");
    let ip = match (ipv6, tagged) {
        (false, false) => ethernet.ipv4([192, 0, 2, 53], [192, 0, 2, 1], 64),
        (true, false) => ethernet.ipv6([0x20; 16], [0x21; 16], 64),
        (false, true) => ethernet.single_vlan(vlan).ipv4([192, 0, 2, 53], [192, 0, 2, 1], 64),
        (true, true) => ethernet.single_vlan(vlan).ipv6([0x20; 16], [0x21; 16], 64),
    };
    let mut frame = Vec::new();
    ip.udp(53, 40_000).write(&mut frame, payload).expect("a frame");
    frame
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(8509), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_response_is_either_untouched_or_a_bare_servfail((message, fails) in response()) {
        let original = message.to_vec().unwrap();
        let mut wire = original.clone();
        let outcome = filter_response(&mut wire, Dialects::RFC_8509, &trusted());
        wire.truncate(outcome.len);
        if !fails {
            prop_assert_eq!(wire, original);
            return Ok(());
        }
        let mut expected = Message::from_vec(&original).unwrap();
        (expected.answers, expected.authorities, expected.additionals) = Default::default();
        (expected.metadata.authentic_data, expected.metadata.authoritative) = (false, false);
        expected.metadata.response_code = ResponseCode::ServFail;
        prop_assert_eq!(wire, expected.to_vec().unwrap());
    }

    #[test]
    fn a_frame_comes_out_as_if_built_around_its_new_payload(
        (message, _) in response(), ipv6: bool, tagged: bool,
    ) {
        let mut payload = message.to_vec().unwrap();
        let mut filtered = frame(&payload, ipv6, tagged);
        let len = filter_frame(&mut filtered, Dialects::RFC_8509, &trusted()).len;
        let payload_len = filter_response(&mut payload, Dialects::RFC_8509, &trusted()).len;
        prop_assert_eq!(&filtered[..len], frame(&payload[..payload_len], ipv6, tagged));
        let parsed = SlicedPacket::from_ethernet(&filtered[..len]).unwrap();
        prop_assert_eq!(matches!(parsed.net, Some(NetSlice::Ipv6(_))), ipv6);
        prop_assert!(matches!(parsed.transport, Some(TransportSlice::Udp(_))));
    }

    #[test]
    fn a_cut_response_is_left_alone((message, _) in response(), cut: prop::sample::Index) {
        let original = message.to_vec().unwrap();
        let original = &original[..cut.index(original.len())];
        let mut wire = original.to_vec();
        let outcome = filter_response(&mut wire, Dialects::ALL, &trusted());
        prop_assert_eq!(&wire[..outcome.len], original);
    }

    #[test]
    fn a_damaged_frame_never_panics_or_grows(
        (message, _) in response(), ipv6: bool,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut frame = frame(&message.to_vec().unwrap(), ipv6, false);
        for (at, byte) in damage {
            *at.get_mut(&mut frame) = byte;
        }
        prop_assert!(filter_frame(&mut frame, Dialects::ALL, &trusted()).len <= frame.len());
    }

    #[test]
    fn a_signed_response_is_left_alone((message, fails) in response()) {
        let mut wire = message.to_vec().unwrap();
        wire[11] += 1;
        wire.extend(b"\x03key\x00\x00\xfa\x00\xff\x00\x00\x00\x00\x00\x02ab");
        let original = wire.clone();
        let outcome = filter_response(&mut wire, Dialects::RFC_8509, &trusted());
        prop_assert_eq!(&wire[..outcome.len], original);
        prop_assert!(!fails || outcome.reason == Reason::Signed);
    }
}
