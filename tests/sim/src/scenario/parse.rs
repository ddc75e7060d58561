//! Reads a scenario from text. [`crate::check`] describes the form.

use std::num::NonZero;
use std::str::{FromStr, SplitWhitespace};

use super::{
    Change, Condition, Data, Mode, Query, Quirk, RecordSpec, Scenario, Signing, SpareKey, Step,
    Target, ZoneSpec,
};
use crate::dns::{Question, Type};

type Result<T> = std::result::Result<T, String>;

/// A signature is renewed halfway, and has to outlast the slowest resolution even then.
const MIN_VALIDITY: u32 = 60;

impl FromStr for Scenario {
    type Err = String;

    fn from_str(text: &str) -> Result<Self> {
        let mut scenario = Self::default();
        for line in text.lines().map(str::trim) {
            match line {
                "minimise" => scenario.mode = Mode::Minimising,
                "forward" => scenario.mode = Mode::Forwarding,
                _ if line.is_empty() || line.starts_with('#') => {}
                _ => scenario.steps.push(step(line).map_err(|why| format!("`{line}`: {why}"))?),
            }
        }
        Ok(scenario)
    }
}

fn step(line: &str) -> Result<Step> {
    let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
    let words = &mut rest.split_whitespace();
    let step = match verb {
        "ask" => return ask(rest),
        "wait" => Step::Wait { seconds: next(words)? },
        "servers" => servers(words)?,
        "zone" => Step::Change(Change::Delegate(zone(words)?)),
        "set" => Step::Change(Change::Set(record(words)?)),
        "remove" => Step::Change(Change::Remove { owner: next(words)?, rtype: next(words)? }),
        "sign" => Step::Change(Change::Sign(next(words)?)),
        "rekey" => Step::Change(Change::Rekey(next(words)?)),
        "withdraw" => Step::Change(Change::Withdraw(next(words)?)),
        _ => return Err(unexpected(verb)),
    };
    words.next().map_or(Ok(step), |extra| Err(unexpected(extra)))
}

fn ask(text: &str) -> Result<Step> {
    let (queries, tamper) = match text.split_once(" tamper=") {
        Some((queries, seed)) => (queries, Some(value(seed)?)),
        None => (text, None),
    };
    Ok(Step::Ask { queries: queries.split('&').map(str::parse).collect::<Result<_>>()?, tamper })
}

impl FromStr for Query {
    type Err = String;

    fn from_str(text: &str) -> Result<Self> {
        let words = &mut text.split_whitespace();
        let question = Question { name: next(words)?, qtype: next(words)? };
        let mut query = Self { question, dnssec_ok: false, checking_disabled: false };
        for word in words {
            match word {
                "+do" => query.dnssec_ok = true,
                "+cd" => query.checking_disabled = true,
                _ => return Err(unexpected(word)),
            }
        }
        Ok(query)
    }
}

fn servers(words: &mut SplitWhitespace<'_>) -> Result<Step> {
    let mut target = match words.next().ok_or("it ends too soon")? {
        "forwarder" => Target::Forwarder,
        apex => Target::Zone { apex: value(apex)?, only: None },
    };
    let mut condition = Condition::default();
    for word in words {
        match (word.split_once('=').unwrap_or((word, "")), &mut target) {
            (("only", number), Target::Zone { only, .. }) => *only = Some(value(number)?),
            (("delay", ms), _) => condition.delay_ms = value(ms)?,
            (("jitter", ms), _) => condition.jitter_ms = value(ms)?,
            (("loss", percent), _) => condition.loss_percent = value(percent)?,
            (("outage", seconds), _) => condition.outage_seconds = value(seconds)?,
            (("dead", ""), _) => condition.is_dead = true,
            (("ignores", qtype), _) => condition.ignored_type = Some(value(qtype)?),
            _ => {
                let quirk = Quirk::ALL.into_iter().find(|quirk| quirk.word() == word);
                condition.quirk = Some(quirk.ok_or_else(|| unexpected(word))?);
            }
        }
    }
    Ok(Step::Servers { target, condition })
}

fn record(words: &mut SplitWhitespace<'_>) -> Result<RecordSpec> {
    let owner = next(words)?;
    let ttl = next(words)?;
    let data = match next(words)? {
        Type::A => Data::A(next(words)?),
        Type::TXT => Data::Txt(next::<NonZero<u8>>(words)?.get()),
        Type::MX => Data::Mx(next(words)?),
        Type::CNAME => Data::Cname(next(words)?),
        Type::DNAME => Data::Dname(next(words)?),
        other => return Err(format!("{other} records cannot be set")),
    };
    Ok(RecordSpec { owner, ttl, data })
}

fn zone(words: &mut SplitWhitespace<'_>) -> Result<ZoneSpec> {
    let mut zone = ZoneSpec::new(next(words)?);
    for word in words {
        match (word.split_once('=').unwrap_or((word, "")), &mut zone.nsec3) {
            (("unsigned", ""), _) => zone.signing = Signing::Unsigned,
            (("island", ""), _) => zone.signing = Signing::Island,
            (("nsec3", ""), params) => *params = Some(Default::default()),
            (("opt-out", ""), Some(params)) => params.opt_out = true,
            (("salt", len), Some(params)) => params.salt_len = value(len)?,
            (("iterations", count), Some(params)) => params.iterations = value(count)?,
            (("standby-key", ""), _) => zone.spare_key = Some(SpareKey::Standby),
            (("rsa768-key", ""), _) => zone.spare_key = Some(SpareKey::Rsa768),
            (("validity", seconds), _) => zone.validity = value(seconds)?,
            (("servers", count), _) => zone.servers = value::<NonZero<u8>>(count)?.get(),
            (("shared", ""), _) => zone.shares_server = true,
            (("hosts", apexes), _) => {
                zone.hosts_in = apexes.split(',').map(value).collect::<Result<_>>()?
            }
            (("clock-ahead", seconds), _) => zone.clock_ahead = Some(value(seconds)?),
            (("spot-proofs", ""), _) => zone.has_spot_proofs = true,
            ((key, seconds), _) => {
                let known = zone.ttls.named().into_iter().find(|(name, _)| *name == key);
                let (_, ttl) = known.ok_or_else(|| unexpected(word))?;
                *ttl = value(seconds)?;
            }
        }
    }
    if zone.validity < MIN_VALIDITY {
        return Err(format!("signatures must be valid for {MIN_VALIDITY} seconds or more"));
    }
    Ok(zone)
}

fn next<T: FromStr>(words: &mut SplitWhitespace<'_>) -> Result<T> {
    value(words.next().ok_or("it ends too soon")?)
}

fn value<T: FromStr>(word: &str) -> Result<T> {
    word.parse().map_err(|_| unexpected(word))
}

fn unexpected(word: &str) -> String {
    format!("`{word}` does not belong here")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_printed_parses_back() {
        for scenario in (0..50).map(Scenario::random) {
            assert_eq!(scenario.to_string().parse(), Ok(scenario));
        }
    }

    #[test]
    fn misbehaviour_is_printed_as_it_was_written() {
        let text = "zone a. hosts=a.,. clock-ahead=3 spot-proofs\n\
                    servers a. only=1 false-nxdomain\n\
                    servers forwarder missing-opt\n\
                    servers . no-signatures\n";
        assert_eq!(text.parse::<Scenario>().unwrap().to_string(), text);
    }

    #[test]
    fn an_error_names_the_line_and_the_word() {
        let error = "zone a.\nzone b. opt-out".parse::<Scenario>().unwrap_err();
        assert_eq!(error, "`zone b. opt-out`: `opt-out` does not belong here");
    }
}
