//! Each law must reject a wrong answer. Here the test takes the resolver's place: it fetches a true
//! reply from the forwarder, and then spoils it or keeps it too long.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;
use crate::internet::{FORWARDER, Internet};
use crate::scenario::{Scenario, Step};
use crate::setup;

struct Bench {
    internet: Internet,
    now: Time,
}

impl Bench {
    fn new(zones: &str) -> Self {
        let scenario: Scenario = zones.parse().unwrap();
        let (registry, _) = setup::first_zones(&scenario.steps).unwrap();
        Self { internet: Internet::new(registry), now: START }
    }

    fn attacked(zones: &str) -> Self {
        let mut bench = Self::new(zones);
        bench.internet.attacker.tampered_replies = 1;
        bench
    }

    fn play(&mut self, steps: &str) {
        for step in steps.parse::<Scenario>().unwrap().steps {
            match step {
                Step::Change(change) => self.internet.apply(&change, self.now).unwrap(),
                Step::Servers { target, condition } => {
                    self.internet.set_condition(&target, condition, self.elapsed()).unwrap();
                }
                Step::Wait { seconds } => self.now += seconds,
                Step::Ask { .. } => unreachable!("there is no resolver to ask"),
            }
        }
    }

    fn elapsed(&self) -> Duration {
        Duration::from_secs((self.now - START).into())
    }

    /// What an A query is promised, just after an answer from each of `fresh_zones`.
    fn promise(&self, name: &str, toll_seconds: u64, fresh_zones: &[&str]) -> Option<Promise> {
        let fresh_zones: BTreeSet<_> = fresh_zones.iter().map(|z| z.parse().unwrap()).collect();
        let availability = Availability {
            judge: &self.internet.judge(self.now),
            links: &self.internet.links,
            is_forwarding: false,
            asked_at: self.elapsed(),
            toll: Duration::from_secs(toll_seconds),
            fresh_zones: &fresh_zones,
        };
        availability.promise(&Question { name: name.parse().unwrap(), qtype: Type::A }, false)
    }

    /// The true reply to an A query, with AD.
    fn fetch(&mut self, name: &str) -> Message {
        let question = Question { name: name.parse().unwrap(), qtype: Type::A };
        let query = Message { dnssec_ok: true, ..Message::query(question) };
        let reply = self.internet.exchange(FORWARDER, &query, self.now).unwrap();
        Message { authentic_data: true, ..reply }
    }

    fn broken_by(&self, reply: &Message) -> Option<Law> {
        let query =
            Query { question: reply.question.clone(), dnssec_ok: true, checking_disabled: false };
        let judge = self.internet.judge(self.now);
        judge.judge(&query, reply, self.now).err().map(|violation| violation.law)
    }
}

fn without_ad(reply: &Message) -> Message {
    Message { authentic_data: false, ..reply.clone() }
}

fn with_ttl(reply: &Message, ttl: u32) -> Message {
    let mut reply = reply.clone();
    reply.sections_mut().into_iter().flatten().for_each(|record| record.ttl = ttl);
    reply
}

fn altered(reply: &Message) -> Message {
    let mut reply = reply.clone();
    reply.answer[0].rdata[3] += 1;
    reply
}

fn empty(reply: &Message, rcode: Rcode) -> Message {
    Message { rcode, ..reply.reply() }
}

#[test]
fn among_honest_servers_only_the_true_answer_will_do() {
    let mut bench = Bench::new("zone a.\nset b.a. 60 A 192.0.2.1");
    let reply = bench.fetch("b.a.");
    assert_eq!(bench.broken_by(&reply), None);
    let failures = [Rcode::NOERROR, Rcode::NXDOMAIN, Rcode::SERVFAIL].map(|r| empty(&reply, r));
    for wrong in failures.into_iter().chain([altered(&reply), without_ad(&reply)]) {
        assert_eq!(bench.broken_by(&wrong), Some(Law::Truth), "{wrong}");
    }
}

#[test]
fn ad_is_wrong_in_an_island_and_in_an_opt_out_span() {
    for zone in ["zone a. island", "zone a. nsec3 opt-out"] {
        let mut bench = Bench::new(zone);
        let reply = bench.fetch("b.a.");
        assert_eq!(bench.broken_by(&reply), Some(Law::Truth));
        assert_eq!(bench.broken_by(&without_ad(&reply)), None);
    }
}

#[test]
fn an_attacker_may_cause_servfail_and_nothing_else() {
    let mut bench = Bench::attacked("zone a.\nset b.a. 60 A 192.0.2.1");
    let reply = bench.fetch("b.a.");
    assert_eq!(bench.broken_by(&empty(&reply, Rcode::SERVFAIL)), None);
    for wrong in [altered(&reply), without_ad(&reply), empty(&reply, Rcode::NXDOMAIN)] {
        assert_eq!(bench.broken_by(&wrong), Some(Law::Integrity), "{wrong}");
    }
}

#[test]
fn a_served_ttl_counts_down() {
    let mut bench = Bench::new("set a. 60 A 192.0.2.1");
    let reply = bench.fetch("a.");
    bench.play("wait 20");
    assert_eq!(bench.broken_by(&with_ttl(&reply, 40)), None);
    assert_eq!(bench.broken_by(&with_ttl(&reply, 45)), Some(Law::Freshness));
}

#[test]
fn nothing_secure_outlives_its_signature() {
    let mut bench = Bench::new("zone . validity=120\nset a. 86400 A 192.0.2.1");
    let reply = bench.fetch("a.");
    assert_eq!(bench.broken_by(&with_ttl(&reply, 120)), None);
    assert_eq!(bench.broken_by(&with_ttl(&reply, 125 + SIGNATURE_SKEW)), Some(Law::Freshness));
}

#[test]
fn insecure_ends_with_the_proof_that_there_is_no_ds() {
    let mut bench = Bench::new("zone . nsec=60\nzone a. island\nset a. 3600 A 192.0.2.1");
    let reply = with_ttl(&without_ad(&bench.fetch("a.")), 0);
    bench.play("sign a.\nwait 55");
    assert_eq!(bench.broken_by(&reply), None);
    bench.play("wait 10");
    assert_eq!(bench.broken_by(&reply), Some(Law::Freshness));
}

#[test]
fn a_withdrawn_zone_takes_its_children_with_it() {
    let mut bench = Bench::new("zone a. delegation=60\nzone b.a.\nset b.a. 5 A 192.0.2.1");
    let reply = bench.fetch("b.a.");
    bench.play("withdraw a.\nwait 55");
    bench.internet.ledger.note(&reply, bench.now);
    assert_eq!(bench.broken_by(&reply), None);
    bench.play("wait 20");
    bench.internet.ledger.note(&reply, bench.now);
    assert_eq!(bench.broken_by(&reply), Some(Law::Freshness));
}

#[test]
fn one_working_server_in_each_zone_is_promised_to_be_enough() {
    let mut bench = Bench::new("zone a. servers=2\nzone b.a.");
    bench.play("servers a. only=1 dead");
    assert_eq!(bench.promise("c.b.a.", 0, &[]), Some(Promise::WithRetries));
    assert_eq!(bench.promise("c.b.a.", 0, &["b.a."]), Some(Promise::WithoutRetry));
    assert_eq!(bench.promise("c.b.a.", 6, &["b.a."]), None);
    bench.play("servers a. only=2 outage=20");
    assert_eq!(bench.promise("c.b.a.", 0, &[]), None);
    bench.play("wait 18");
    assert_eq!(bench.promise("c.b.a.", 0, &["b.a."]), Some(Promise::WithRetries));
}

#[test]
fn the_path_includes_aliases_and_the_zones_that_name_the_servers() {
    let mut bench = Bench::new("zone p.\nzone a. hosts=p.\nzone b.\nset c.b. 60 CNAME c.a.");
    bench.play("servers p. dead");
    assert_eq!(bench.promise("c.b.", 0, &[]), None);
    assert_eq!(bench.promise("d.b.", 0, &[]), Some(Promise::WithRetries));
}

#[test]
fn a_late_answer_breaks_a_promise() {
    let after = |seconds| Some(Duration::from_secs(seconds));
    assert!(Promise::WithRetries.check(after(14)).is_ok());
    assert!(Promise::WithRetries.check(after(16)).is_err());
    assert!(Promise::WithRetries.check(None).is_err());
    assert!(Promise::WithoutRetry.check(after(6)).is_err());
}
