//! What must hold for any input to each parser. A function panics if it does not.
//! `cargo xtask fuzz` searches for such inputs, and the tests replay those under `seeds/`.

mod proofs;

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;
use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use rootsentry_anchors::format::{self, Format, text};
use rootsentry_anchors::{AnchorSet, KSK_2017};
use rootsentry_datapath::Responder;
use rootsentry_datapath::udp::Peer;
use rootsentry_resolver::{Bypass, Config, Options, Resolver, Trust};
use rootsentry_sentinel::frame::Datagram;
use rootsentry_sentinel::message::Question;
use rootsentry_sentinel::{Dialects, TagSet, filter_frame, filter_response};
use tokio::runtime::{Builder, Runtime};

pub use crate::proofs::proofs;

static ANCHORS: LazyLock<Arc<AnchorSet>> =
    LazyLock::new(|| Arc::new(rootsentry_anchors::built_in().into_iter().collect()));

fn verdicts() -> (Dialects, &'static TagSet) {
    assert!(ANCHORS.root_tags().contains(KSK_2017));
    (Dialects::RFC_8509 | Dialects::DRAFT_02, ANCHORS.root_tags())
}

/// A frame is left alone, or else stays a datagram between the same ends.
pub fn frames(input: &[u8]) {
    let (mut frame, (dialects, trusted)) = (input.to_vec(), verdicts());
    let len = filter_frame(&mut frame, dialects, trusted).len;
    let Ok(before) = Datagram::parse(input) else { return assert_eq!(frame[..len], *input) };
    let after = Datagram::parse(&frame[..len]).expect("still a datagram");
    let [source, destination] = before.ends(input);
    assert_eq!(after.ends(&frame), [source, destination]);
    after.turn_around(&mut frame);
    assert_eq!(after.ends(&frame), [destination, source]);
}

/// A response is left alone, or else becomes a bare SERVFAIL with the same ID and question.
pub fn rewrite(input: &[u8]) {
    let (mut message, (dialects, trusted)) = (input.to_vec(), verdicts());
    let len = filter_response(&mut message, dialects, trusted).len;
    if message[..len] != *input {
        let end = Question::parse(input).expect("a question").end();
        assert_eq!((&message[..2], &message[12..end]), (&input[..2], &input[12..end]));
        assert_eq!((message[3] & 0x2f, &message[4..11]), (2, &[0, 1, 0, 0, 0, 0, 0][..]));
    }
}

/// Whatever can be read and then written reads back with the same trusted root keys.
pub fn anchors(input: &[u8]) {
    const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);
    let read = |text: &str| format::parse(text, NOW).map(AnchorSet::from_iter);
    // A DS does not show that its key is a zone-signing key, so `root_tags` can differ.
    let tags = |set: &AnchorSet| {
        let trusted = set.anchors().iter().filter(|key| key.is_trusted() && key.zone.is_root());
        trusted.map(|key| key.key_tag()).collect::<std::collections::BTreeSet<_>>()
    };
    // Nothing can be opened under this root, so no include reaches a real file.
    let (text, nowhere) = (text::decode(input), "/dev/null".as_ref());
    let whole = rootsentry_anchors::configuration::of_text(&text, "/input".as_ref(), nowhere, NOW);
    let Ok(set) = whole.outcome.map(|whole| AnchorSet::from_iter(whole.anchors)).or(read(&text))
    else {
        return;
    };
    use Format::{Bind, Dnsmasq, Ds, Knot, PdnsLua, PdnsYaml, Systemd, Unbound, Xml, Zone};
    for format in [Zone, Ds, Unbound, Bind, Knot, Dnsmasq, Systemd, PdnsLua, PdnsYaml, Xml] {
        if let Ok(text) = format.write(&set) {
            let again = read(&text).unwrap_or_else(|error| panic!("{format}: {error}\n{text}"));
            assert!(tags(&again) == tags(&set), "{format}\n{text}");
        }
    }
}

/// Only a JSON object is a command.
pub fn control(input: &[u8]) {
    assert!(!rootsentry::is_control_request(input) || input.trim_ascii().starts_with(b"{"));
}

/// No capture holds more packets than bytes, of which gzip makes at most 1,032 from one.
pub fn captures(input: &[u8]) {
    if let Ok(capture) = rootsentry_survey::capture::read(input, 53) {
        let growth = if input.starts_with(&[0x1f, 0x8b]) { 1032 } else { 1 };
        assert!(capture.packets <= input.len() as u64 * growth);
    }
}

/// The resolver reads a message as a client's query and as a server's reply. It has no socket and
/// its runtime never runs, so nothing is sent.
pub fn messages(input: &[u8]) {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().build().expect("a runtime"));
    // The last is nearly always over its limit.
    static RESOLVERS: LazyLock<[Arc<Bypass>; 3]> =
        LazyLock::new(|| [0, u32::MAX, 1].map(NonZeroU32::new).map(resolver));
    const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

    fn resolver(rate_limit: Option<NonZeroU32>) -> Arc<Bypass> {
        let config = Config {
            allow: vec![CLIENT.into()],
            dialects: verdicts().0,
            root_hints: Vec::new(),
            forwarders: Vec::new(),
            validate: true,
            minimise_qname: true,
            query_loopback: false,
            ipv6_upstream: false,
            signalling: None,
            cache_size: 1 << 20,
        };
        let trust = Trust { anchors: Arc::clone(&ANCHORS), insecure: Vec::new() };
        let resolver = Resolver::new(config, trust, RUNTIME.handle().clone());
        let mut options = Options::default();
        options.rate_limit = rate_limit;
        options.server_id = rate_limit.map(|_| vec![b'n'; Options::MAX_SERVER_ID_LEN]);
        resolver.set_options(options);
        Bypass::new(&resolver)
    }

    let (peer, mut reply) =
        (Peer { remote: (CLIENT, 1053).into(), local: CLIENT, interface: 1 }, [0; 1500]);
    for resolver in RESOLVERS.iter() {
        if let Some(len) = resolver.session().answer(input, &peer, &mut reply, None) {
            assert!((12..=1232).contains(&len) && reply[..2] == input[..2] && reply[2] & 0x80 != 0);
        }
    }
    rootsentry_resolver::read_any_reply(input);
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    type Target = fn(&[u8]);

    #[test]
    fn every_seed_passes_whole_cut_and_damaged() {
        let targets: [(&str, Target); 7] = [
            ("anchors", anchors),
            ("captures", captures),
            ("control", control),
            ("frames", frames),
            ("messages", messages),
            ("proofs", proofs),
            ("rewrite", rewrite),
        ];
        let mut random = fastrand::Rng::with_seed(8509);
        for (name, target) in targets {
            for seed in
                fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
            {
                let seed = fs::read(seed.unwrap().path()).unwrap();
                target(&seed);
                for _ in 0..200 {
                    let (mut damaged, at) = (seed.clone(), random.usize(..seed.len()));
                    damaged[at] = random.u8(..);
                    target(&damaged);
                    target(&seed[..at]);
                }
            }
        }
    }
}
