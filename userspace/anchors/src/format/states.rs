//! RFC 5011 states as Unbound writes them in the comment after a key.

use jiff::{SignedDuration, Timestamp};

use super::fields::number;
use crate::{Anchor, State};

/// Unbound stores when a hold-down began, and not its length, which is 30 days by default.
const UNBOUND_HOLD_DOWN: SignedDuration = SignedDuration::from_hours(30 * 24);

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
    let held = since.filter(|_| matches!(state, State::AddPend | State::Revoked));
    let hold_down_until = held.and_then(|since| since.checked_add(UNBOUND_HOLD_DOWN).ok());
    Ok(Anchor { state, since, hold_down_until, ..anchor.clone() })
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
