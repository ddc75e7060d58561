//! Questions one resolver: the controls first, and then the sentinel.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;

use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_sentinel::Triplet;
use rootsentry_sentinel::dns::{AD, CD};

use super::ProblemKind::{BrokenControl, Failing, Refused, Timeout, Unreachable};
use super::{Answer, Finding, KeyFinding, Probe, Problem, Questions, Subject};
use crate::stub;

type Result<T> = std::result::Result<T, Problem>;

pub(super) struct Examiner<'a> {
    probe: &'a Probe,
    address: SocketAddr,
    answers: HashMap<Subject, Answer>,
    /// It validates only for a client that sets AD or DO, so it is asked with AD.
    validates_on_request: bool,
}

impl<'a> Examiner<'a> {
    pub(super) fn new(probe: &'a Probe, address: SocketAddr) -> Self {
        Self { probe, address, answers: HashMap::new(), validates_on_request: false }
    }

    pub(super) async fn examine(mut self, questions: &Questions) -> Finding {
        let (address, mut triplet) = (self.address, None);
        let keys = async {
            self.check_controls().await?;
            if let Some((current, new)) = questions.rollover {
                triplet = Some(Triplet {
                    bogus: self.answer(Subject::Bogus).await?.is_address(),
                    not_ta_current: self.answer(Subject::NotTa(current)).await?.is_address(),
                    is_ta_new: self.answer(Subject::IsTa(new)).await?.is_address(),
                });
            }
            let mut keys = Vec::new();
            for &tag in &questions.tags {
                let answers = [
                    self.answer(Subject::IsTa(tag)).await?,
                    self.answer(Subject::NotTa(tag)).await?,
                    self.answer(Subject::Bogus).await?,
                ];
                keys.push(KeyFinding::new(tag, answers));
            }
            Ok(keys)
        }
        .await;
        Finding::new(address, keys, triplet, self.validates_on_request)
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
        if !self.has_address(&self.ask(&bogus, self.probe.qtype, CD).await?) {
            return Err(broken(format!(
                "{bogus} has no {} record even with CD, so its failure proves nothing; check --bogus and --type",
                self.probe.qtype
            )));
        }
        if self.answer(Subject::Bogus).await? == Answer::Address {
            self.check_does_not_validate().await?;
        }
        Ok(())
    }

    /// Asks for the records by type, which gets them even from a resolver that ignores DO.
    async fn check_signed(&self, soa: &Message) -> Result<()> {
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
            self.answers.clear();
            return Ok(());
        }
        Err(broken(format!(
            "it validates, yet {} resolves, so that name is not bogus to it; check --bogus, and its negative trust anchors",
            self.probe.bogus
        )))
    }

    /// Asks one name several times in a row, so that a farm that takes turns shows every member.
    async fn answer(&mut self, subject: Subject) -> Result<Answer> {
        if let Some(&known) = self.answers.get(&subject) {
            return Ok(known);
        }
        let flags = if self.probe.asks_for_ad || self.validates_on_request { AD } else { 0 };
        let mut addresses = 0;
        for _ in 0..self.probe.repeats {
            let name = self.name(subject);
            let reply = self.ask(&name, self.probe.qtype, flags).await?;
            if self.has_address(&reply) {
                addresses += 1;
            } else if !is_servfail(&reply) {
                return Err(broken(format!(
                    "{name} has no {} record; add it or a wildcard to the zone",
                    self.probe.qtype
                )));
            }
        }
        let answer = match addresses {
            0 => Answer::ServFail,
            all if all == self.probe.repeats => Answer::Address,
            _ => Answer::Mixed,
        };
        self.answers.insert(subject, answer);
        Ok(answer)
    }

    /// The reply is NOERROR, NXDOMAIN or SERVFAIL.
    async fn ask(&self, name: &Name, qtype: RecordType, flags: u16) -> Result<Message> {
        let mut query = stub::query(name, qtype);
        query.metadata.authentic_data = flags & AD != 0;
        query.metadata.checking_disabled = flags & CD != 0;
        if qtype == RecordType::DNSKEY {
            query.edns.insert(Edns::new()).set_max_payload(1232);
        }
        let reply = self.probe.stub.ask(self.address, &query).await.map_err(|error| {
            if error.kind() == ErrorKind::TimedOut {
                Timeout.saying(format!(
                    "It timed out on {name}; check the address and any firewall, or raise --timeout."
                ))
            } else {
                Unreachable.saying(format!("It is unreachable: {error}; check the address and port."))
            }
        })?;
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

    fn has_address(&self, reply: &Message) -> bool {
        has(reply, self.probe.qtype)
    }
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
