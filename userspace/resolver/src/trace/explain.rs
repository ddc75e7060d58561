//! Why a finished answer was changed on its way to the client.

use rootsentry_datapath::Counters;
use rootsentry_dnssec::InfoCode;
use rootsentry_recursor::trace::{Kind, text};
use rootsentry_sentinel::dns::{AD, TYPE_A};
use rootsentry_sentinel::message::Question;
use rootsentry_sentinel::{Reason, Stage, Verdict};

use super::Reply;
use crate::view::View;

const SENTINEL_PREFIX: &[u8] = b"root-key-sentinel-";

/// The verdict is read from the `counters` of the resolver that gave it, and not made again.
pub(super) fn sentinel(
    query: &[u8],
    reply: &Reply,
    counters: &Counters,
    view: &View,
) -> Option<(Kind, String)> {
    let question = Question::parse(query)?;
    let Some(label) = question.sentinel() else {
        let start = question.name.get(1..)?.get(..SENTINEL_PREFIX.len())?;
        let text = "does not apply: the label must end in is-ta- or not-ta- and five digits";
        return start.eq_ignore_ascii_case(SENTINEL_PREFIX).then(|| (Kind::Sentinel, text.into()));
    };
    let was = |verdict| counters.get(Stage::Tcp, Reason::of_verdict(label, verdict)) > 0;
    let applies_to = |qtype| view.config.dialects.apply_to(label.spelling, AD, qtype);
    let grounds = || {
        let sense = if label.is_ta { "is-ta" } else { "not-ta" };
        let tags = view.trust.anchors.root_tags();
        let is = if tags.contains(label.key_tag) { "is" } else { "is not" };
        let (tag, trusted) = (label.key_tag, text::list(tags.iter()));
        format!("{sense}, and root key {tag} {is} trusted (trusted: {trusted})")
    };
    let text = if was(Verdict::ServFail) {
        format!("SERVFAIL: {}", grounds())
    } else if was(Verdict::Original) {
        format!("the answer stands: {}", grounds())
    } else if !applies_to(TYPE_A) {
        "does not apply: no --dialect that is on has this label".into()
    } else if !applies_to(question.qtype) {
        "does not apply: the type is neither A nor AAAA".into()
    } else if reply.is_answer() {
        "does not apply: the answer is not Secure".into()
    } else {
        "does not apply: there is no answer".into()
    };
    Some((Kind::Sentinel, text))
}

pub(super) fn policy(reply: &Reply) -> Option<(Kind, String)> {
    let text = "private addresses are withheld, because of --no-private-answers";
    reply.has_code(InfoCode::Blocked).then(|| (Kind::Policy, text.into()))
}
