//! Writes a scenario as text, leaving out whatever is the default.

use std::fmt::{Display, Formatter, Result};

use super::{
    Change, Condition, Data, Mode, Query, RecordSpec, Scenario, Signing, SpareKey, Step, Target,
    ZoneSpec,
};
use crate::dns::Name;

impl Display for Scenario {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self.mode {
            Mode::Iterating => {}
            Mode::Minimising => writeln!(f, "minimise")?,
            Mode::Forwarding => writeln!(f, "forward")?,
        }
        self.steps.iter().try_for_each(|step| writeln!(f, "{step}"))
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Change(change) => change.fmt(f),
            Self::Servers { target, condition } => write!(f, "servers {target}{condition}"),
            Self::Wait { seconds } => write!(f, "wait {seconds}"),
            Self::Ask { queries, tamper } => {
                let queries: Vec<String> = queries.iter().map(Query::to_string).collect();
                write!(f, "ask {}", queries.join(" & "))?;
                optional(f, "tamper", *tamper)
            }
        }
    }
}

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "{} {}", self.question.name, self.question.qtype)?;
        flag(f, "+do", self.dnssec_ok)?;
        flag(f, "+cd", self.checking_disabled)
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Forwarder => f.write_str("forwarder"),
            Self::Zone { apex, only } => {
                apex.fmt(f)?;
                optional(f, "only", *only)
            }
        }
    }
}

/// Each word has a space before it.
impl Display for Condition {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        option(f, "delay", self.delay_ms, 0)?;
        option(f, "jitter", self.jitter_ms, 0)?;
        option(f, "loss", self.loss_percent, 0)?;
        option(f, "outage", self.outage_seconds, 0)?;
        flag(f, "dead", self.is_dead)?;
        optional(f, "ignores", self.ignored_type)?;
        self.quirk.map_or(Ok(()), |quirk| write!(f, " {}", quirk.word()))
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Delegate(zone) => write!(f, "zone {zone}"),
            Self::Set(record) => write!(f, "set {record}"),
            Self::Remove { owner, rtype } => write!(f, "remove {owner} {rtype}"),
            Self::Sign(apex) => write!(f, "sign {apex}"),
            Self::Rekey(apex) => write!(f, "rekey {apex}"),
            Self::Withdraw(apex) => write!(f, "withdraw {apex}"),
        }
    }
}

impl Display for RecordSpec {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "{} {} {} ", self.owner, self.ttl, self.data.rtype())?;
        match &self.data {
            Data::A(address) => address.fmt(f),
            Data::Txt(count) => count.fmt(f),
            Data::Mx(name) | Data::Cname(name) | Data::Dname(name) => name.fmt(f),
        }
    }
}

impl Display for ZoneSpec {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let mut default = Self::new(self.apex.clone());
        self.apex.fmt(f)?;
        flag(f, "unsigned", self.signing == Signing::Unsigned)?;
        flag(f, "island", self.signing == Signing::Island)?;
        if let Some(params) = self.nsec3 {
            f.write_str(" nsec3")?;
            flag(f, "opt-out", params.opt_out)?;
            option(f, "salt", params.salt_len, 0)?;
            option(f, "iterations", params.iterations, 0)?;
        }
        flag(f, "standby-key", self.spare_key == Some(SpareKey::Standby))?;
        flag(f, "rsa768-key", self.spare_key == Some(SpareKey::Rsa768))?;
        option(f, "validity", self.validity, default.validity)?;
        option(f, "servers", self.servers, default.servers)?;
        flag(f, "shared", self.shares_server)?;
        let homes: Vec<String> = self.hosts_in.iter().map(Name::to_string).collect();
        option(f, "hosts", homes.join(",").as_str(), "")?;
        optional(f, "clock-ahead", self.clock_ahead)?;
        flag(f, "spot-proofs", self.has_spot_proofs)?;
        let mut ttls = self.ttls;
        for ((key, ttl), (_, default)) in ttls.named().into_iter().zip(default.ttls.named()) {
            option(f, key, ttl, default)?;
        }
        Ok(())
    }
}

fn flag(f: &mut Formatter<'_>, word: &str, is_set: bool) -> Result {
    if is_set { write!(f, " {word}") } else { Ok(()) }
}

fn optional(f: &mut Formatter<'_>, key: &str, value: Option<impl Display>) -> Result {
    value.map_or(Ok(()), |value| write!(f, " {key}={value}"))
}

fn option<T: Display + PartialEq>(
    f: &mut Formatter<'_>,
    key: &str,
    value: T,
    default: T,
) -> Result {
    if value == default { Ok(()) } else { write!(f, " {key}={value}") }
}
