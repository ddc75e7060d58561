//! RFC 5011 states as Unbound, Knot Resolver and BIND write them beside a key.

use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use super::fields::number;
use crate::tracker::HOLD_DOWN;
use crate::{Anchor, State};

const DAMAGED: &str = "the key's state is damaged, so it may be one that is not yet trusted; \
                       restore the file, or remove the line";

/// Whether a validator wrote this file, so that a key with no state has lost it.
pub(super) fn are_expected(text: &str) -> bool {
    text.to_ascii_lowercase().contains(";;last_queried:")
}

pub(super) fn from_comment(anchor: Anchor, comment: &str, needed: bool) -> Result<Anchor, String> {
    let comment = comment.to_ascii_lowercase();
    let stated = match digits_after(&comment, ";state=") {
        Some(state) => unbound(&anchor, state, &comment)?,
        None if comment.contains("keytag:")
            && let Some(stated) = knot(&anchor, &comment)? =>
        {
            stated
        }
        None if needed || comment.contains("addpend") => return Err(DAMAGED.into()),
        None => return Ok(anchor),
    };
    // The REVOKE bit outranks whatever the comment says.
    Ok(if anchor.state.is_revoked() && !stated.state.is_revoked() { anchor } else { stated })
}

fn unbound(anchor: &Anchor, state: &str, comment: &str) -> Result<Anchor, String> {
    let state = match state {
        "0" | "1" => State::AddPend,
        "2" | "3" if comment.contains("addpend") => return Err(DAMAGED.into()),
        "2" => State::Valid,
        "3" => State::Missing,
        "4" => State::Revoked,
        "5" => State::Removed,
        _ => return Err(DAMAGED.into()),
    };
    let since = digits_after(comment, ";lastchange=").map(unix_time).transpose()?.flatten();
    // Unbound stores when a hold-down began, and not its length, which is 30 days by default.
    let held = since.filter(|_| matches!(state, State::AddPend | State::Revoked));
    let hold_down_until = held.and_then(|since| since.checked_add(HOLD_DOWN).ok());
    Ok(Anchor { state, since, hold_down_until, ..anchor.clone() })
}

const KNOT_STATES: [(&str, State); 5] = [
    ("addpend:", State::AddPend),
    ("revoked:", State::Revoked),
    ("removed:", State::Removed),
    ("missing:", State::Missing),
    ("valid:", State::Valid),
];

/// Knot Resolver comments out the keys that it does not trust. This brings them back.
pub(super) fn reveal_knot_lines(text: &str) -> String {
    let reveal = |line: &'_ str| {
        let lower = line.to_ascii_lowercase();
        let is_untrusted = KNOT_STATES[..3].iter().any(|(label, _)| lower.contains(label));
        let is_key = lower.contains("keytag:")
            && lower.split_whitespace().any(|word| matches!(word, "dnskey" | "ds"));
        let line = if is_untrusted && is_key { line.trim_start_matches([';', ' ']) } else { line };
        format!("{line}\n")
    };
    text.lines().map(reveal).collect()
}

/// The state is followed by the end of its timer, if it has one.
fn knot(anchor: &Anchor, comment: &str) -> Result<Option<Anchor>, String> {
    let found =
        KNOT_STATES.iter().find_map(|(label, state)| Some((*state, digits_after(comment, label)?)));
    let Some((state, timer)) = found else { return Ok(None) };
    let is_timed = matches!(state, State::AddPend | State::Revoked) && !timer.is_empty();
    let hold_down_until = if is_timed { unix_time(timer)? } else { None };
    Ok(Some(Anchor { state, hold_down_until, ..anchor.clone() }))
}

/// BIND's KEYDATA times: the next refresh, when the key is trusted, and when it is to be removed.
pub(super) fn from_keydata(
    anchor: Anchor,
    times: [&str; 3],
    now: Timestamp,
) -> Result<Anchor, String> {
    let time = |text: &str| {
        let time = DateTime::strptime("%Y%m%d%H%M%S", text).ok().filter(|_| text.len() == 14);
        let time = time.and_then(|time| TimeZone::UTC.to_timestamp(time).ok()).ok_or(DAMAGED)?;
        Ok::<_, String>(Some(time).filter(|time| *time != Timestamp::UNIX_EPOCH))
    };
    let (refresh, trusted_from, removal) = (time(times[0])?, time(times[1])?, time(times[2])?);
    // A hold-down that ended after the next refresh was due has not been seen to end.
    let is_pending = trusted_from
        .is_some_and(|from| from > now || refresh.is_some_and(|refresh| from >= refresh));
    Ok(match (anchor.state.is_revoked() || removal.is_some(), is_pending) {
        (true, _) => Anchor { state: State::Revoked, hold_down_until: removal, ..anchor },
        (_, true) => Anchor { state: State::AddPend, hold_down_until: trusted_from, ..anchor },
        _ => Anchor { since: trusted_from, ..anchor },
    })
}

fn digits_after<'a>(comment: &'a str, label: &str) -> Option<&'a str> {
    comment.split_once(label)?.1.split(|c: char| !c.is_ascii_digit()).next()
}

/// A time before the root was first signed is no time: it was never set, or was cut short, and a
/// hold-down counted from it would be over at once.
fn unix_time(digits: &str) -> Result<Option<Timestamp>, String> {
    let seconds: i64 = number(digits, "time")?;
    let time = Timestamp::from_second(seconds).map_err(|_| DAMAGED)?;
    Ok((seconds >= 1_000_000_000).then_some(time))
}
