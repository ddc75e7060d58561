//! Questions one resolver: the controls first, and then the sentinel.

use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_sentinel::dns::{AD, CD};
use rootsentry_sentinel::{Class, Triplet};

use super::ProblemKind::{BrokenControl, Failing, Refused};
use super::farm::{Census, nsid, with_nsid};
use super::tally::{Tally, key_finding};
use super::{Answer, Finding, KeyFinding, Probe, Problem, Questions, Subject};
use crate::stub::{self, MAX_PAYLOAD, Server, Session};

type Result<T> = std::result::Result<T, Problem>;

pub(super) struct Examiner<'a> {
    probe: &'a Probe,
    session: Session<'a>,
    tally: Tally,
    /// It validates only for a client that sets AD or DO, so it is asked with AD.
    validates_on_request: bool,
    /// It takes the NSID option, so each test query carries that.
    takes_nsid: bool,
}

impl<'a> Examiner<'a> {
    pub(super) fn new(probe: &'a Probe, server: &'a Server) -> Self {
        let (session, tally) = (Session::new(server, probe.stub), Tally::default());
        Self { probe, session, tally, validates_on_request: false, takes_nsid: false }
    }

    pub(super) async fn examine(mut self, questions: &Questions) -> Finding {
        let keys = self.test(questions).await;
        let is_address = |subject| self.tally.answer(subject).and_then(Answer::is_address);
        let triplet = questions.rollover.filter(|_| keys.is_ok()).map(|(current, new)| Triplet {
            bogus: is_address(Subject::Bogus),
            not_ta_current: is_address(Subject::NotTa(current)),
            is_ta_new: is_address(Subject::IsTa(new)),
        });
        let is_mixed = |&subject: &Subject| self.tally.answer(subject) == Some(Answer::Mixed);
        let has_mixed = questions.subjects().iter().any(is_mixed);

        let (address, url) = (self.session.address(), self.session.url());
        let census = Census {
            probe: self.probe,
            asks_for_ad: self.asks_for_ad(),
            session: self.session,
            tally: if self.takes_nsid { self.tally } else { Tally::default() },
        };
        let nodes = match &keys {
            Ok(keys) if !has_mixed && keys.iter().all(|key| key.class != Class::Other) => {
                census.of_agreeing(questions).await
            }
            // One node that lacks the signing key fails the controls, if it is the one to get them.
            Err(problem) if problem.kind != Failing => Vec::new(),
            _ => census.of_disagreeing(questions).await,
        };
        Finding::new(address, url, keys, nodes, triplet, self.validates_on_request)
    }

    async fn test(&mut self, questions: &Questions) -> Result<Vec<KeyFinding>> {
        self.check_controls().await?;
        let subjects = questions.subjects();
        for &subject in &subjects {
            self.answer(subject).await?;
        }
        // Most load balancers keep a connection to one node, so one connection can hide a farm.
        if self.session.url().is_some() {
            for _ in 1..self.probe.repeats {
                self.session.disconnect();
                for &subject in &subjects {
                    self.sample(subject).await?;
                }
            }
        }
        let key = |&tag: &u16| key_finding(tag, |subject| self.tally.answer(subject));
        Ok(questions.tags.iter().filter_map(key).collect())
    }

    fn asks_for_ad(&self) -> bool {
        self.probe.asks_for_ad || self.validates_on_request
    }

    async fn check_controls(&mut self) -> Result<()> {
        let zone = &self.probe.zone;
        let soa = self.ask(zone, RecordType::SOA, AD).await?;
        if is_servfail(&soa) {
            let cause = match is_servfail(&self.ask(zone, RecordType::SOA, CD).await?) {
                true => "cannot resolve it; check the zone, and the resolver's way to it",
                false => {
                    "cannot validate it; check its trust anchors, its clock and the zone's signatures"
                }
            };
            return Err(Failing.saying(format!("It gives SERVFAIL for {zone} and {cause}.")));
        }
        if soa.metadata.response_code == ResponseCode::NXDomain {
            return Err(broken(format!("the zone {zone} does not exist; check --zone")));
        }
        if !soa.metadata.authentic_data {
            self.check_signed(&soa).await?;
        }

        let bogus = self.name(Subject::Bogus);
        if !has(&self.ask(&bogus, self.probe.qtype, CD).await?, self.probe.qtype) {
            return Err(broken(format!(
                "{bogus} has no {} record even with CD, so its failure proves nothing; check --bogus and --type",
                self.probe.qtype
            )));
        }
        self.takes_nsid = self.tolerates_nsid().await;
        if self.answer(Subject::Bogus).await? == Some(Answer::Address) {
            self.check_does_not_validate().await?;
        }
        Ok(())
    }

    /// Asks for the records by type, which gets them even from a resolver that ignores DO.
    async fn check_signed(&mut self, soa: &Message) -> Result<()> {
        let mut records = soa.answers.iter().chain(&soa.authorities);
        let soa = records.find(|record| record.record_type() == RecordType::SOA);
        let apex = soa.map_or(&self.probe.zone, |record| &record.name);
        let needed = [RecordType::DNSKEY].into_iter();
        for qtype in needed.chain((!apex.is_root()).then_some(RecordType::DS)) {
            if !has(&self.ask(apex, qtype, CD).await?, qtype) {
                return Err(broken(format!(
                    "{apex} is not signed, for it has no {qtype} record; give a signed zone with --zone"
                )));
            }
        }
        Ok(())
    }

    /// The bogus name resolves. If the resolver does validate, either it does so only on request,
    /// or the name is at fault.
    async fn check_does_not_validate(&mut self) -> Result<()> {
        if !self.ask(&Name::root(), RecordType::SOA, AD).await?.metadata.authentic_data {
            return Ok(());
        }
        if is_servfail(&self.ask(&self.name(Subject::Bogus), self.probe.qtype, AD).await?) {
            self.validates_on_request = true;
            self.tally = Tally::default();
            return Ok(());
        }
        Err(broken(format!(
            "it validates, yet {} resolves, so that name is not bogus to it; check --bogus, and its negative trust anchors",
            self.probe.bogus
        )))
    }

    /// SERVFAIL is an answer in this test, so it must not be what the option itself provokes.
    async fn tolerates_nsid(&mut self) -> bool {
        let query = with_nsid(stub::query(&self.probe.zone, RecordType::SOA));
        let reply = self.session.ask(&query).await;
        reply.is_ok_and(|reply| reply.metadata.response_code == ResponseCode::NoError)
    }

    /// Asks one name several times in a row, so that a farm that takes turns shows every member.
    async fn answer(&mut self, subject: Subject) -> Result<Option<Answer>> {
        if self.tally.answer(subject).is_none() {
            for _ in 0..self.probe.repeats.max(1) {
                self.sample(subject).await?;
            }
        }
        Ok(self.tally.answer(subject))
    }

    /// Asks one name once, and notes which node answered.
    async fn sample(&mut self, subject: Subject) -> Result<()> {
        let (name, qtype) = (self.name(subject), self.probe.qtype);
        if self.takes_nsid {
            let mut query = with_nsid(stub::query(&name, qtype));
            query.metadata.authentic_data = self.asks_for_ad();
            let reply = match self.session.ask(&query).await {
                Ok(reply) => Some(reply),
                // In clear text, a firewall before one node may drop what has EDNS.
                Err(_) if self.session.url().is_none() => None,
                Err(failure) => return Err(Problem::of(failure, &name, self.session.url())),
            };
            match reply.and_then(|reply| Some((nsid(&reply), answer_in(&reply, qtype)?))) {
                Some((id, answer)) => {
                    self.tally.record(id, subject, answer);
                    return Ok(());
                }
                None => self.takes_nsid = false,
            }
        }
        let reply = self.ask(&name, qtype, if self.asks_for_ad() { AD } else { 0 }).await?;
        let answer = answer_in(&reply, qtype).ok_or_else(|| {
            broken(format!("{name} has no {qtype} record; add it or a wildcard to the zone"))
        })?;
        self.tally.record(None, subject, answer);
        Ok(())
    }

    /// The reply is NOERROR, NXDOMAIN or SERVFAIL.
    async fn ask(&mut self, name: &Name, qtype: RecordType, flags: u16) -> Result<Message> {
        let mut query = stub::query(name, qtype);
        query.metadata.authentic_data = flags & AD != 0;
        query.metadata.checking_disabled = flags & CD != 0;
        if qtype == RecordType::DNSKEY {
            query.edns.insert(Edns::new()).set_max_payload(MAX_PAYLOAD);
        }
        let reply = self.session.ask(&query).await;
        let reply = reply.map_err(|failure| Problem::of(failure, name, self.session.url()))?;
        let is_referral = !reply.metadata.recursion_available && reply.answers.is_empty();
        match reply.metadata.response_code {
            ResponseCode::NoError if is_referral && !reply.metadata.authoritative => Err(Refused
                .saying("It offers this host no recursion; probe a resolver that serves it.")),
            ResponseCode::NoError | ResponseCode::NXDomain | ResponseCode::ServFail => Ok(reply),
            ResponseCode::Refused => {
                Err(Refused.saying("It answers REFUSED; probe it from an address that it serves."))
            }
            other => Err(Refused.saying(format!(
                "It rejects the query for {name} with \"{other}\"; check that it is a resolver."
            ))),
        }
    }

    fn name(&self, subject: Subject) -> Name {
        self.probe.name(subject).expect("the longest names were tried before any query")
    }
}

/// `None` if it is neither of the two replies that the test has a meaning for.
pub(super) fn answer_in(reply: &Message, qtype: RecordType) -> Option<Answer> {
    if is_servfail(reply) {
        return Some(Answer::ServFail);
    }
    has(reply, qtype).then_some(Answer::Address)
}

fn has(reply: &Message, qtype: RecordType) -> bool {
    reply.metadata.response_code == ResponseCode::NoError
        && reply.answers.iter().any(|record| record.record_type() == qtype)
}

fn is_servfail(reply: &Message) -> bool {
    reply.metadata.response_code == ResponseCode::ServFail
}

fn broken(cause: String) -> Problem {
    BrokenControl.saying(format!("A control is broken: {cause}."))
}
