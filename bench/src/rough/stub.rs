//! The client: sends each query once, on time, and judges the replies.

use std::io;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, ResponseCode};
use rootsentry_lab::{Ask, Client, Lab, SERVER_V4};

use super::schedule::Query;

/// How long glibc's stub waits for a reply.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The name's address and no other, with AD if and only if its zone is signed.
    Right,
    /// An error, such as SERVFAIL.
    Failed,
    Wrong,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reply {
    pub(super) verdict: Verdict,
    /// Since the query was due.
    pub(super) after: Duration,
}

/// The first reply to each query of the schedule, which begins at `start`.
pub(super) fn ask(
    lab: &Lab,
    schedule: &[Query<'_>],
    start: Instant,
) -> io::Result<Vec<Option<Reply>>> {
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    scope(|scope| {
        let receiver = scope.spawn(|| receive(&client, schedule, start));
        for query in schedule {
            sleep((start + query.due).saturating_duration_since(Instant::now()));
            client.0.send(&Ask::new(query.name()).id(query.id).ad().wire())?;
        }
        Ok(receiver.join().expect("the receiver does not panic"))
    })
}

fn receive(client: &Client, schedule: &[Query<'_>], start: Instant) -> Vec<Option<Reply>> {
    let mut replies = vec![None; schedule.len()];
    let end = schedule.last().map_or(Duration::ZERO, |last| last.due + TIMEOUT);
    while start.elapsed() < end {
        let Some(wire) = client.receive(Duration::from_millis(50)) else { continue };
        let arrived = start.elapsed();
        let id = wire.first_chunk().map(|id| usize::from(u16::from_be_bytes(*id)));
        let Some(query) = id.and_then(|id| schedule.get(id)) else { continue };
        let reply =
            Reply { verdict: judge(query, &wire), after: arrived.saturating_sub(query.due) };
        replies[usize::from(query.id)].get_or_insert(reply);
    }
    replies
}

fn judge(query: &Query<'_>, wire: &[u8]) -> Verdict {
    let Ok(reply) = Message::from_vec(wire) else { return Verdict::Wrong };
    let has_address = matches!(&reply.answers[..], [record]
        if record.name.to_ascii().eq_ignore_ascii_case(&query.name())
            && record.data.ip_addr() == Some(query.address().into()));
    let has_security = reply.metadata.authentic_data == query.domain.is_signed;
    match reply.metadata.response_code {
        ResponseCode::NoError if has_address && has_security => Verdict::Right,
        ResponseCode::NoError | ResponseCode::NXDomain => Verdict::Wrong,
        _ => Verdict::Failed,
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::OpCode;
    use hickory_proto::rr::{Name, RData, Record};

    use super::*;
    use crate::rough::tree::Domain;

    #[test]
    fn only_the_names_own_validated_address_is_right() -> anyhow::Result<()> {
        let domain = Domain { name: "zone.alpha.".into(), is_signed: true, servers: Vec::new() };
        let query = Query { id: 1, due: Duration::ZERO, domain: &domain };
        let other = Query { id: 2, ..query };
        for (rcode, address, is_validated, verdict) in [
            (ResponseCode::NoError, Some(query.address()), true, Verdict::Right),
            (ResponseCode::NoError, Some(query.address()), false, Verdict::Wrong),
            (ResponseCode::NoError, Some(other.address()), true, Verdict::Wrong),
            (ResponseCode::NXDomain, None, true, Verdict::Wrong),
            (ResponseCode::ServFail, None, false, Verdict::Failed),
        ] {
            let name = Name::from_ascii(query.name())?;
            let mut reply = Message::response(query.id, OpCode::Query);
            reply.metadata.response_code = rcode;
            reply.metadata.authentic_data = is_validated;
            reply.answers.extend(address.map(|a| Record::from_rdata(name, 60, RData::A(a.into()))));
            assert_eq!(judge(&query, &reply.to_vec()?), verdict, "{reply:?}");
        }
        Ok(())
    }
}
