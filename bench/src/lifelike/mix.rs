//! Draws the queries of the mix.

use anyhow::{Result, ensure};
use rootsentry_lab::{Ask, Zone};
use rootsentry_sentinel::dns::{HEADER_LEN, TYPE_A, TYPE_AAAA};

use super::names::{
    self, ABSENT, HOSTS, Kind, Name, POINTERS, SITES, TYPE_HTTPS, TYPE_MX, TYPE_PTR, TYPE_TXT,
};
use crate::check::{Due, Expect};
use crate::signer::wire;
use crate::workload::{Queries, zipf};

/// One query in this many is for a name that was never asked before.
const MISS_EVERY: u32 = 10;
/// One of those names in this many does not exist.
const ABSENT_EVERY: u32 = 7;

struct Topic {
    percent: u32,
    kind: Kind,
    qtype: u16,
    popular_names: u32,
}

/// What the queries for popular names ask. A new host is asked as in the first three.
const TOPICS: [Topic; 7] = [
    Topic { percent: 54, kind: Kind::Host, qtype: TYPE_A, popular_names: HOSTS },
    Topic { percent: 24, kind: Kind::Host, qtype: TYPE_AAAA, popular_names: HOSTS },
    Topic { percent: 9, kind: Kind::Host, qtype: TYPE_HTTPS, popular_names: HOSTS },
    Topic { percent: 6, kind: Kind::Absent, qtype: TYPE_A, popular_names: ABSENT },
    Topic { percent: 4, kind: Kind::Pointer, qtype: TYPE_PTR, popular_names: POINTERS },
    Topic { percent: 2, kind: Kind::Apex, qtype: TYPE_TXT, popular_names: SITES },
    Topic { percent: 1, kind: Kind::Apex, qtype: TYPE_MX, popular_names: SITES },
];
const HOST_TOPICS: usize = 3;
const ABSENT_TOPIC: usize = 3;

struct Style {
    percent: u32,
    has_edns: bool,
    has_ad: bool,
    has_do: bool,
}

const STYLES: [Style; 4] = [
    Style { percent: 45, has_edns: false, has_ad: false, has_do: false },
    Style { percent: 30, has_edns: true, has_ad: false, has_do: false },
    Style { percent: 10, has_edns: true, has_ad: true, has_do: false },
    Style { percent: 15, has_edns: true, has_ad: false, has_do: true },
];

/// What a query's number stands for.
#[derive(Clone, Copy)]
struct Query {
    name: u32,
    topic: usize,
    style: usize,
}

impl Query {
    const MOST_NAMES: u64 = 1 << 27;

    fn pack(self) -> u32 {
        self.name << 5 | (self.topic as u32) << 2 | self.style as u32
    }

    fn unpack(number: u32) -> Self {
        Self { name: number >> 5, topic: number as usize >> 2 & 7, style: number as usize & 3 }
    }

    fn name(self) -> Name {
        Name { kind: TOPICS[self.topic].kind, number: self.name }
    }
}

pub(crate) struct Mix {
    apexes: Vec<Vec<u8>>,
    /// For each style, a query for the root.
    templates: [Vec<u8>; 4],
    picked: u32,
    /// While warming up, every popular question is asked in turn.
    is_warm: bool,
    random: fastrand::Rng,
}

impl Mix {
    pub(crate) fn new() -> Self {
        let template = |style: Style| {
            let ask = if style.has_edns { Ask::new(".").edns(1232) } else { Ask::new(".") };
            let ask = if style.has_ad { ask.ad() } else { ask };
            if style.has_do { ask.dnssec_ok() } else { ask }.wire()
        };
        Self {
            apexes: names::apexes().iter().map(|apex| wire(apex)).collect(),
            templates: STYLES.map(template),
            picked: 0,
            is_warm: false,
            random: fastrand::Rng::with_seed(8509),
        }
    }

    pub(crate) fn popular_questions() -> u32 {
        TOPICS.iter().map(|topic| topic.popular_names).sum()
    }

    /// Zones with new names enough for so many queries.
    pub(crate) fn zones(queries: u64) -> Result<Vec<Zone>> {
        ensure!(queries < Query::MOST_NAMES, "the mix is too long; lower --rounds or --millis");
        names::zones(queries as u32 / MISS_EVERY)
    }

    fn popular_question(mut nth: u32) -> Query {
        let mut topic = 0;
        while nth >= TOPICS[topic].popular_names {
            nth -= TOPICS[topic].popular_names;
            topic += 1;
        }
        Query { name: nth + 1, topic, style: 0 }
    }

    /// The place of one of `shares`, with a chance in proportion to it.
    fn draw(&mut self, mut shares: impl Iterator<Item = u32> + Clone) -> usize {
        let (lot, mut sum) = (self.random.u32(..shares.clone().sum::<u32>()), 0);
        let place = shares.position(|share| {
            sum += share;
            lot < sum
        });
        place.expect("the lot is below the sum")
    }
}

impl Queries for Mix {
    fn pick(&mut self) -> u32 {
        self.picked += 1;
        if !self.is_warm {
            return Self::popular_question(self.picked % Self::popular_questions()).pack();
        }
        let style = self.draw(STYLES.iter().map(|style| style.percent));
        let shares = TOPICS.iter().map(|topic| topic.percent);
        if !self.picked.is_multiple_of(MISS_EVERY) {
            let topic = self.draw(shares);
            let name = zipf(&mut self.random, TOPICS[topic].popular_names);
            return Query { name, topic, style }.pack();
        }
        let name = HOSTS + self.picked / MISS_EVERY;
        let is_absent = name.is_multiple_of(ABSENT_EVERY);
        let topic = if is_absent { ABSENT_TOPIC } else { self.draw(shares.take(HOST_TOPICS)) };
        Query { name, topic, style }.pack()
    }

    fn write(&self, number: u32, out: &mut [u8]) -> usize {
        let (query, mut len) = (Query::unpack(number), 0);
        let (name, template) = (query.name(), &self.templates[query.style]);
        let mut put = |bytes: &[u8]| {
            out[len..len + bytes.len()].copy_from_slice(bytes);
            len += bytes.len();
        };
        put(&template[..HEADER_LEN]);
        if let Some(label) = name.label(0) {
            put(&[label.len() as u8]);
            put(&label);
        }
        put(&self.apexes[name.zone(0) as usize]);
        put(&TOPICS[query.topic].qtype.to_be_bytes());
        // What follows the root's name and the type.
        put(&template[HEADER_LEN + 3..]);
        len
    }

    fn due(&self, number: u32, _: Expect) -> Due {
        let query = Query::unpack(number);
        let Style { has_ad, has_do, .. } = STYLES[query.style];
        query.name().due(TOPICS[query.topic].qtype, has_ad || has_do, has_do)
    }

    fn end_warm_up(&mut self) {
        self.is_warm = true;
        self.picked = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use hickory_proto::op::Message;

    use super::*;

    #[test]
    fn one_question_in_ten_is_new_after_the_warm_up() {
        let (mut mix, mut seen) = (Mix::new(), HashSet::new());
        let mut count_new = |mix: &mut Mix, queries| {
            let is_new = |_: &u32| {
                let (number, mut wire) = (mix.pick(), [0; 300]);
                let len = mix.write(number, &mut wire);
                seen.insert(Message::from_vec(&wire[..len]).unwrap().queries[0].to_string())
            };
            (0..queries).filter(is_new).count() as u32
        };
        assert_eq!(count_new(&mut mix, Mix::popular_questions()), Mix::popular_questions());
        mix.end_warm_up();
        assert_eq!(count_new(&mut mix, 50_000), 5000);
    }
}
