//! Makes a scenario from a seed. Caches go wrong where questions and changes meet, so most steps
//! concern one zone for a while, and many names are kin to those just asked.

mod dice;
mod trouble;

use self::dice::Dice;
use crate::dns::{FOREVER, Name, Question, Type};
use crate::scenario::{Change, Mode, Query, Scenario, Signing, Step};
use crate::zones::Registry;

/// The share of scenarios in which servers are slow, lossy or silent.
const TROUBLED_PERCENT: u8 = 35;
const MAX_ZONE_DEPTH: usize = 6;
/// How far back a question looks for one to vary.
const RECENT: usize = 6;

const QTYPES: [Type; 18] = [
    Type::A,
    Type::AAAA,
    Type::TXT,
    Type::MX,
    Type::CNAME,
    Type::DNAME,
    Type::NS,
    Type::SOA,
    Type::DNSKEY,
    Type::NSEC3PARAM,
    Type::DS,
    Type::DS,
    Type::NSEC,
    Type::NSEC,
    Type::RRSIG,
    Type::RRSIG,
    Type::ANY,
    Type::ANY,
];

/// Around the TTLs and the periods of validity, on both sides.
const WAITS: [u32; 16] = [1, 2, 4, 8, 8, 31, 56, 56, 65, 65, 65, 560, 620, 3700, 80_000, 90_000];

impl Scenario {
    pub fn random(seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        let mode = dice.pick(&[Mode::Iterating, Mode::Minimising, Mode::Forwarding]);
        let mut generator = Generator {
            tamper_percent: dice.pick(&[0, 0, 0, 25, 70]),
            dice,
            steps: Vec::new(),
            registry: Registry::default(),
            apexes: Vec::new(),
            rrsets: Vec::new(),
            asked: Vec::new(),
            focus: Name::ROOT,
            ghost: None,
        };
        generator.plant_tree();
        generator.tell_story();
        let Generator { mut dice, steps, .. } = generator;
        let scenario = Self { mode, steps };
        if dice.chance(TROUBLED_PERCENT) { scenario.with_trouble(&mut dice) } else { scenario }
    }
}

struct Generator {
    dice: Dice,
    /// The share of queries during which the attacker is at work.
    tamper_percent: u8,
    steps: Vec<Step>,
    /// Says which changes make sense.
    registry: Registry,
    apexes: Vec<Name>,
    /// A question for each RRset that has been set.
    rrsets: Vec<Question>,
    asked: Vec<Question>,
    /// The zone that the present burst of steps is about.
    focus: Name,
    /// The zone last withdrawn, or its newest descendant.
    ghost: Option<Name>,
}

impl Generator {
    fn plant_tree(&mut self) {
        self.delegate(Name::ROOT, None);
        for _ in 0..self.dice.rng.usize(2..8) {
            let parent = self.dice.pick(&self.apexes);
            let apex = self.dice.plain_name_below(&parent);
            let hosts_in = self.dice.chance(25).then(|| self.dice.pick(&self.apexes));
            self.delegate(apex, hosts_in);
        }
        for apex in self.apexes.clone() {
            self.fill(&apex);
        }
    }

    fn tell_story(&mut self) {
        let change_percent = self.dice.pick(&[0, 10, 10, 20]);
        let wait_percent = self.dice.pick(&[3, 10, 20]);
        let len = self.steps.len() + self.dice.rng.usize(40..160);
        while self.steps.len() < len {
            if self.dice.chance(20) {
                self.move_focus();
            }
            if self.dice.chance(change_percent) {
                self.change_something();
                self.look_again();
            } else if self.dice.chance(wait_percent) {
                self.wait();
            } else if self.dice.chance(12) {
                self.ask_for_every_rrset();
            } else {
                let count = if self.dice.chance(10) { self.dice.rng.usize(2..5) } else { 1 };
                let questions = (0..count).map(|_| self.question()).collect();
                self.ask(questions);
            }
        }
    }

    fn wait(&mut self) {
        self.steps.push(Step::Wait { seconds: self.dice.pick(&WAITS) });
    }

    fn ask(&mut self, questions: Vec<Question>) {
        self.asked.extend_from_slice(&questions);
        let query = |question| Query {
            question,
            dnssec_ok: self.dice.chance(50),
            checking_disabled: self.dice.chance(12),
        };
        let queries = questions.into_iter().map(query).collect();
        let tamper = self.dice.chance(self.tamper_percent).then(|| self.dice.rng.u32(..10_000));
        self.steps.push(Step::Ask { queries, tamper });
    }

    fn ask_something(&mut self) {
        let question = self.question();
        self.ask(vec![question]);
    }

    fn ask_for_every_rrset(&mut self) {
        let mut rrsets = self.rrsets_in_focus();
        self.dice.rng.shuffle(&mut rrsets);
        for rrset in rrsets {
            self.ask(vec![rrset]);
        }
    }

    /// Asks about a change as the records from before it run out.
    fn look_again(&mut self) {
        for _ in 0..self.dice.rng.u8(..4) {
            self.wait();
            self.ask_something();
        }
    }

    fn move_focus(&mut self) {
        let below = self.apexes.iter().filter(|apex| apex.is_below(&self.focus));
        let below: Vec<Name> = below.cloned().collect();
        let descends = !below.is_empty() && self.dice.chance(50);
        self.focus = self.dice.pick(if descends { &below } else { &self.apexes });
    }

    /// Whether the change made sense, and so became a step.
    fn try_change(&mut self, change: Change) -> bool {
        let is_valid = self.registry.apply(&change, 0).is_ok();
        self.steps.extend(is_valid.then_some(Step::Change(change)));
        is_valid
    }

    fn delegate(&mut self, apex: Name, hosts_in: Option<Name>) -> bool {
        let mut zone = self.dice.zone(apex.clone());
        zone.hosts_in.extend(hosts_in);
        let is_made = apex.depth() <= MAX_ZONE_DEPTH && self.try_change(Change::Delegate(zone));
        self.apexes.extend(is_made.then_some(apex));
        is_made
    }

    fn fill(&mut self, apex: &Name) {
        if self.dice.chance(45) {
            self.set(apex.wildcard());
        }
        for _ in 0..self.dice.rng.usize(1..6) {
            let is_at_apex = self.dice.chance(15);
            let owner = if is_at_apex { apex.clone() } else { self.dice.name_below(apex) };
            self.set(owner);
        }
    }

    fn set(&mut self, owner: Name) {
        let owners = self.rrsets.iter().map(|rrset| &rrset.name);
        let targets: Vec<Name> = owners.chain(&self.apexes).cloned().collect();
        let record = self.dice.record(owner.clone(), &targets);
        let rrset = Question { name: owner, qtype: record.data.rtype() };
        if self.try_change(Change::Set(record)) {
            self.rrsets.push(rrset);
        }
    }

    fn change_something(&mut self) {
        let focus = self.focus.clone();
        match self.dice.rng.u8(..12) {
            0..3 => {
                let owner = self.question().name;
                self.set(owner);
            }
            3 => {
                let Question { name, qtype } = self.existing_rrset();
                self.try_change(Change::Remove { owner: name, rtype: qtype });
            }
            4..7 => self.sign_a_zone(),
            7 => {
                self.try_change(Change::Rekey(focus));
            }
            8..10 => {
                if self.try_change(Change::Withdraw(focus.clone())) {
                    self.ghost = Some(focus);
                }
            }
            _ => {
                let parent = self.ghost.clone().unwrap_or(focus);
                let apex = self.dice.plain_name_below(&parent);
                if self.delegate(apex.clone(), None) {
                    self.fill(&apex);
                    self.ghost = self.ghost.as_ref().map(|_| apex.clone());
                    self.focus = apex;
                }
            }
        }
    }

    /// Asks about the zone first, so that the resolver has the old state to cling to.
    fn sign_a_zone(&mut self) {
        let without_ds = || self.registry.zones().filter(|zone| zone.ds_at == FOREVER);
        // An island gets its DS at once. An unsigned zone may have to wait a day for it.
        let island = without_ds().find(|zone| zone.spec.signing == Signing::Island);
        let Some(zone) = island.or_else(|| without_ds().next()) else { return };
        self.focus = zone.spec.apex.clone();
        self.ask_something();
        self.try_change(Change::Sign(self.focus.clone()));
    }

    fn question(&mut self) -> Question {
        let mut question = match self.dice.rng.u8(..10) {
            0 => return Question { name: self.focus.clone(), qtype: self.dice.pick(&QTYPES) },
            1..4 => self.existing_rrset(),
            4..7 if !self.asked.is_empty() => self.vary_recent(),
            _ => Question { name: self.dice.name_below(&self.focus), qtype: Type::A },
        };
        if self.dice.chance(35) {
            question.qtype = self.dice.pick(&QTYPES);
        }
        question
    }

    fn rrsets_in_focus(&self) -> Vec<Question> {
        let is_in_focus = |rrset: &&Question| {
            self.registry.closest(&rrset.name).is_some_and(|zone| zone.spec.apex == self.focus)
        };
        self.rrsets.iter().filter(is_in_focus).cloned().collect()
    }

    fn existing_rrset(&mut self) -> Question {
        let rrsets = self.rrsets_in_focus();
        let soa = || Question { name: self.focus.clone(), qtype: Type::SOA };
        self.dice.rng.choice(rrsets).unwrap_or_else(soa)
    }

    fn vary_recent(&mut self) -> Question {
        let recent = &self.asked[self.asked.len().saturating_sub(RECENT)..];
        let Question { name, qtype } = self.dice.pick(recent);
        let name = match self.dice.rng.u8(..6) {
            0 => name.parent(),
            1 => self.dice.name_below(&name),
            2 | 3 => self.dice.name_below(&name.parent()),
            _ => name,
        };
        Question { name, qtype }
    }
}
