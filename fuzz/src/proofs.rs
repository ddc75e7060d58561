//! Signature and proof checking. A fuzzer cannot sign, so the target signs whatever it is given.

use std::sync::{Arc, LazyLock};

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::testing::{Signer, now, verifier};
use rootsentry_dnssec::{Budget, Cut, Outcome, Rrset, Step, Validated, ZoneKeys, names};
use rootsentry_recursor::read_any_reply;

static ROOT: LazyLock<Signer> = LazyLock::new(|| Signer::new("."));
static KEYS: LazyLock<ZoneKeys> = LazyLock::new(|| ROOT.keys());

/// Reads a root server's reply. Nothing in it is proven until the zone has signed it, and what is
/// proven then agrees with its records. If its ID is odd, its answer comes from a wildcard.
pub fn proofs(input: &[u8]) {
    for step in read_any_reply(input, now()).unwrap_or_default() {
        // These keys and signatures are the input's own, in any algorithm.
        for keys in step.answer().iter().filter(|rrset| rrset.record_type == RecordType::DNSKEY) {
            let _ = verifier(|verifier| verifier.observe_dnskeys(keys));
        }
        assert!(validate(&step).is_none(), "proven without the zone's signature");
        if let Some(validated) = signed(&step, input[1] & 1 == 1).as_ref().and_then(validate) {
            check(&validated);
        }
    }
}

fn validate(step: &Step) -> Option<Validated> {
    verifier(|verifier| verifier.validate(step, &KEYS)).ok()
}

fn signed(step: &Step, is_expanded: bool) -> Option<Step> {
    let sign = |rrset: &Arc<Rrset>| Arc::new(ROOT.sign(Rrset::clone(rrset)));
    let sign_wildcard = |rrset: &Arc<Rrset>| {
        let wildcard = Rrset { name: rrset.name.clone().into_wildcard(), ..Rrset::clone(rrset) };
        Arc::new(Rrset { name: rrset.name.clone(), ..ROOT.sign(wildcard) })
    };
    let nsecs = step.authority().iter().filter(|rrset| rrset.is_nsec()).map(sign);
    if let Outcome::Denied(denial) = *step.outcome() {
        let soa = step.authority().iter().find(|rrset| !rrset.is_nsec()).map(sign);
        return Some(Step::from_denial(step.question(), denial, soa.as_ref(), nsecs, now()));
    }
    let answer: Vec<Arc<Rrset>> = (step.answer().iter())
        .map(|rrset| if is_expanded { sign_wildcard(rrset) } else { sign(rrset) })
        .collect();
    Step::from_records(step.question(), answer.iter(), nsecs, now())
}

fn check(Validated { proven, nsecs, .. }: &Validated) {
    let step = proven.step();
    let question = step.question();
    let records = || step.answer().iter().chain(step.authority());
    assert!(records().all(|rrset| step.lifetime().ttl(now()) <= rrset.ttl));
    if proven.is_secure() && step.is_nxdomain() {
        let is_at_or_below = |rrset: &Rrset| {
            rrset.record_type == RecordType::NSEC && question.name.zone_of(&rrset.name)
        };
        assert!(names::depth(&question.name) > 0 && !records().any(|rrset| is_at_or_below(rrset)));
    }
    assert!(Cut::from_ds(proven).lifetime().ttl(now()) <= step.lifetime().ttl(now()));

    let implied = nsecs
        .as_ref()
        .and_then(|chain| chain.synthesise(question, |_| None, &mut Budget::default(), now()));
    assert!(implied.is_none_or(|implied| implied.step().outcome() == step.outcome()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_reach_a_verdict() {
        for seed in ["nsec", "nsec3", "wildcard", "keys"] {
            let input =
                std::fs::read(format!("{}/seeds/proofs/{seed}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap();
            let step = &read_any_reply(&input, now()).unwrap()[0];
            let validated = signed(step, input[1] & 1 == 1).as_ref().and_then(validate);
            assert!(validated.is_some_and(|validated| validated.proven.is_secure()), "{seed}");
        }
    }
}
