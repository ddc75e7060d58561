//! What a reply meant, for a trace.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::Name;
use rootsentry_dnssec::Outcome;

use super::scrub::{Meaning, Response};
use crate::trace::{Kind, text};

impl Meaning {
    /// `zone` is the one that the server was asked about.
    pub(super) fn describe(&self, rcode: ResponseCode, zone: &Name) -> (Kind, String) {
        match self {
            Self::Useful(Response::Referral(child)) => {
                let mut hosts: Vec<_> = child.hosts.iter().map(Name::to_ascii).collect();
                hosts.sort();
                let servers =
                    format!("{} is served by {}", text::zone(&child.zone), text::list(hosts));
                match &child.referral {
                    None => (Kind::Answer, servers),
                    Some(_) if child.glue.is_empty() => (Kind::Referral, servers + " (no glue)"),
                    Some(_) => (Kind::Referral, servers),
                }
            }
            Self::Useful(Response::Answer(steps)) => match steps[0].outcome() {
                Outcome::Denied(_) => (Kind::Denial, text::steps(steps)),
                _ => (Kind::Answer, text::steps(steps)),
            },
            Self::Doubtful(step) => {
                let denial = text::steps(std::slice::from_ref(step));
                (Kind::Denial, format!("{denial}, but without an SOA record"))
            }
            Self::Lame if matches!(rcode, ResponseCode::Refused | ResponseCode::NotAuth) => {
                (Kind::Lame, text::rcode(rcode))
            }
            Self::Lame => (Kind::Lame, format!("it does not serve {}", text::zone(zone))),
            Self::Recursive => {
                (Kind::Lame, format!("it is a resolver, not an authority of {}", text::zone(zone)))
            }
            Self::Error if rcode == ResponseCode::NoError => {
                (Kind::Error, "the reply has nothing of use".into())
            }
            Self::Error => (Kind::Error, text::rcode(rcode)),
        }
    }
}
