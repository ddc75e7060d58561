//! What a host's clients ask, and how they send it.

use fastrand::Rng;
use rootsentry_lab::Ask;
use rootsentry_sentinel::dns::{TYPE_A, TYPE_AAAA, TYPE_TXT};

use super::addresses::Flow;
use super::upstream::{POPULAR, SPARE_TAG};

/// RFC 6891 §9 leaves this code to experiments, so no server acts on it.
const UNKNOWN_OPTION: u16 = 65_001;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sending {
    /// Each datagram once the one before has its reply.
    InTurn,
    /// All datagrams before any reply is read.
    BackToBack,
    /// In one packet, by UDP_SEGMENT.
    Joined,
    /// Over one TCP connection, in writes of this many bytes.
    Pipelined(usize),
}

#[derive(Clone)]
pub struct Batch {
    pub flow: Flow,
    pub sending: Sending,
    pub asks: Vec<Ask>,
}

impl Batch {
    /// Enough repeats of one question to bring a client onto a fast path, and to show rotation.
    pub fn popular(flow: Flow) -> Self {
        Self { flow, sending: Sending::InTurn, asks: vec![Ask::new(POPULAR); 24] }
    }
}

/// Every flow sends in every way. There are few questions, so that flows repeat each other's.
pub fn roll(mut random: Rng, flows: &[Flow], root_tag: u16) -> Vec<Batch> {
    let random = &mut random;
    let mut pool: Vec<_> = (0..24).map(|_| question(random, root_tag)).collect();
    // Every host gets a stub's query that must fail, and replies that fill a packet or two.
    pool.push(Ask::sentinel("not", root_tag, "signed."));
    pool.push(Ask::sentinel("not", root_tag, "huge.signed.").edns(4096));
    pool.push(Ask::new("www.large.unsigned.").edns(1232));
    let mut batches = Vec::new();
    for &flow in flows {
        let mut some = |count| {
            random.shuffle(&mut pool);
            pool[..count].to_vec()
        };
        let (in_turn, back_to_back, joined, pipelined) = (some(20), some(6), some(4), some(12));
        let piece = random.choice([4096, 4096, 200]).unwrap();
        let ways = [
            (Sending::InTurn, in_turn),
            (Sending::BackToBack, back_to_back),
            (Sending::Joined, of_one_length(joined)),
            (Sending::Joined, a_and_aaaa(pool.iter().find(|ask| sentinel(ask).is_some()).unwrap())),
            (Sending::Pipelined(piece), pipelined),
        ];
        batches.extend(ways.map(|(sending, asks)| Batch { flow, sending, asks }));
    }
    random.shuffle(&mut batches);
    batches
}

fn question(random: &mut Rng, root_tag: u16) -> Ask {
    let kinds =
        ["nxdomain.", "nodata.", "alias.", "leaves.", "bogus.", "medium.", "large.", "huge."];
    let kind = random.choice(kinds).filter(|_| random.bool()).unwrap_or_default();
    let zone = format!("{kind}{}", if random.u8(..4) == 0 { "unsigned." } else { "signed." });
    let tag = random.choice([root_tag, SPARE_TAG]).unwrap();
    let name = match random.u8(..3) {
        0 => Ask::sentinel("is", tag, &zone).name,
        1 => Ask::sentinel("not", tag, &zone).name,
        _ => format!("www.{zone}"),
    };
    let mixes_case = random.u8(..4) == 0;
    // The tag's digits differ between runs, and must not use up the dice differently.
    let case = |letter: char| {
        if random.bool() && mixes_case { letter.to_ascii_uppercase() } else { letter }
    };
    let ask = Ask::new(name.chars().map(case).collect::<String>());
    let ask =
        ask.qtype(random.choice([TYPE_A, TYPE_A, TYPE_A, TYPE_A, TYPE_AAAA, TYPE_TXT]).unwrap());
    let ask = match random.u8(..10) {
        0 | 1 => ask.ad(),
        2 => ask.cd(),
        3 => ask.ad().cd(),
        _ => ask,
    };
    let size = random.choice([512, 1232, 1232, 4096]).unwrap();
    match random.u8(..10) {
        0..4 => ask,
        4..7 => ask.edns(size),
        7 | 8 => ask.edns(size).dnssec_ok(),
        _ => ask.edns(size).option(UNKNOWN_OPTION, b"option"),
    }
}

fn a_and_aaaa(ask: &Ask) -> Vec<Ask> {
    [TYPE_A, TYPE_AAAA].map(|qtype| ask.clone().qtype(qtype)).into()
}

/// Only the last datagram of a joined packet may be shorter, so the others get one more label.
fn of_one_length(mut asks: Vec<Ask>) -> Vec<Ask> {
    let len = asks.iter().map(|ask| ask.wire().len()).max().unwrap() + 2;
    for ask in asks.iter_mut().rev().skip(1) {
        let padding = "x".repeat(len - ask.wire().len() - 1);
        ask.name = ask.name.replacen('.', &format!(".{padding}."), 1);
    }
    asks
}

/// Whether the first label says "is", and its key tag.
pub fn sentinel(ask: &Ask) -> Option<(bool, u16)> {
    let label = ask.name.split('.').next()?.to_ascii_lowercase();
    let (sense, tag) = label.strip_prefix("root-key-sentinel-")?.split_once("-ta-")?;
    Some((sense == "is", tag.parse().ok()?))
}
