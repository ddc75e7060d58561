//! One visit to the test page: its identity, its names and its result.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Result, anyhow};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use hickory_proto::rr::Name;
use ipnet::IpNet;
use jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use rootsentry_sentinel::{Impact, Label, Spelling, Triplet};
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use crate::root::Phase;

/// How long after its start a visit can be added to.
const LIFETIME: SignedDuration = SignedDuration::from_mins(10);
/// Milliseconds since 1970 come first, so that new rows go to the end of the index.
const TIME_LEN: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Rollover {
    pub current: u16,
    pub new: u16,
}

/// The browser's secret. Resolvers see only the [`VisitId`], so they cannot report for it.
#[derive(Clone, Copy)]
pub(super) struct Ticket([u8; TIME_LEN + 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VisitId([u8; 16]);

impl Ticket {
    pub(super) fn new(now: Timestamp) -> Result<Self> {
        let mut ticket = [0; _];
        SystemRandom::new()
            .fill(&mut ticket)
            .map_err(|_| anyhow!("the system gave no random numbers"))?;
        ticket[..TIME_LEN].copy_from_slice(&now.as_millisecond().to_be_bytes()[8 - TIME_LEN..]);
        Ok(Self(ticket))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        HEX.decode(text.as_bytes()).ok()?.try_into().ok().map(Self)
    }

    pub(super) fn visit(self) -> VisitId {
        let hash = digest(&SHA256, &self.0);
        VisitId(std::array::from_fn(
            |at| if at < TIME_LEN { self.0[at] } else { hash.as_ref()[at] },
        ))
    }
}

impl VisitId {
    /// The visit that a name belongs to, if that is still open.
    pub(super) fn in_name<'a>(
        mut labels: impl Iterator<Item = &'a [u8]>,
        now: Timestamp,
    ) -> Option<Self> {
        let id = labels.find_map(|label| HEX.decode(label).ok()?.try_into().ok().map(Self));
        id.filter(|id| id.is_open(now))
    }

    pub(super) fn is_open(self, now: Timestamp) -> bool {
        let started = self.0[..TIME_LEN].iter().fold(0, |time, &byte| time << 8 | i64::from(byte));
        i128::from(now.as_millisecond() - started).abs() <= LIFETIME.as_millis()
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEX.encode_write(&self.0, f)
    }
}

impl fmt::Display for VisitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEX.encode_write(&self.0, f)
    }
}

/// Something for each of a visit's resources.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Resources<T> {
    pub(super) control: T,
    pub(super) bogus: T,
    pub(super) not_ta: T,
    pub(super) is_ta: T,
    /// The is-ta name of a revoked key, while the root has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) revoked: Option<T>,
}

pub(super) type Names = Resources<String>;

impl Names {
    pub(super) fn new(visit: VisitId, zone: &Name, plan: Plan) -> Result<Self> {
        let host = |first: &str, second: &str| -> Result<String> {
            let name = zone.prepend_label(second)?.prepend_label(first)?;
            Ok(name.to_ascii().trim_end_matches('.').into())
        };
        let label =
            |is_ta, key_tag| Label { spelling: Spelling::RootKey, is_ta, key_tag }.to_string();
        let visit = visit.to_string();
        Ok(Self {
            control: host("control", &visit)?,
            bogus: host(&visit, "bogus")?,
            not_ta: host(&label(false, plan.signer()), &visit)?,
            is_ta: host(&label(true, plan.keys.new), &visit)?,
            revoked: plan.revoked.map(|tag| host(&label(true, tag), &visit)).transpose()?,
        })
    }
}

/// What became of one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Fetch {
    Loaded,
    Failed,
    Timeout,
}

impl Resources<Fetch> {
    /// `None` if the test did not work. A time-out is no SERVFAIL, and without the control a
    /// failure may have any cause.
    pub(super) fn impact(&self, phase: Phase) -> Option<Impact> {
        let answer = |fetch| (fetch != Fetch::Timeout).then_some(fetch == Fetch::Loaded);
        let triplet = Triplet {
            bogus: answer(self.bogus),
            not_ta_current: answer(self.not_ta),
            is_ta_new: answer(self.is_ta),
        };
        phase.impact(triplet).filter(|_| self.control == Fetch::Loaded)
    }
}

/// A finished visit, as it was stored.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Verdict {
    pub(super) outcome: Option<Impact>,
    pub(super) resources: Resources<Fetch>,
}

/// The /24 or /48 that holds `address`.
pub(super) fn network_of(address: IpAddr) -> IpNet {
    let address = address.to_canonical();
    IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 48 }).trunc()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_visit_is_found_in_its_names_in_any_case_until_it_closes() -> Result<()> {
        let now = Timestamp::now();
        let visit = Ticket::new(now)?.visit();
        let names = Names::new(
            visit,
            &Name::from_ascii("example.")?,
            Plan::before(Rollover { current: 1, new: 2 }),
        )?;
        for name in [names.control, names.bogus, names.not_ta, names.is_ta.to_uppercase()] {
            let find = |now| VisitId::in_name(name.split('.').map(str::as_bytes), now);
            assert_eq!(find(now + LIFETIME), Some(visit));
            assert_eq!(find(now + LIFETIME + SignedDuration::from_secs(1)), None);
        }
        Ok(())
    }
}
