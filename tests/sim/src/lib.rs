//! A DNS internet in one process, on a virtual clock, that holds the resolver to four [`Law`]s.
//!
//! A [`Scenario`] comes from a seed or from text. Its zones are signed and served by code that
//! shares nothing with the resolver, and each reply to its queries is set beside what the zones
//! themselves say. [`check_seed`] shrinks a failure to a few lines, and [`check`] runs those lines
//! as a test. A [`Simulation`] lets a test steer the run and time the replies.

mod client;
mod dns;
mod failure;
mod internet;
mod laws;
mod random;
mod run;
mod scenario;
mod setup;
mod simulation;
mod tally;
mod zones;

pub use crate::dns::Rcode;
pub use crate::failure::{Cause, Failure};
pub use crate::internet::Sent;
pub use crate::laws::Law;
pub use crate::scenario::Scenario;
pub use crate::simulation::{Pending, Reply, Simulation};
pub use crate::tally::Tally;

/// Runs a scenario, and panics if it breaks a law.
///
/// ```
/// let tally = rootsentry_sim::check(
///     "zone a. nsec3
///      set *.a. 60 A 192.0.2.1
///      ask b.a. A +do",
/// );
/// assert_eq!(tally.secure, 1);
/// ```
///
/// Each line is a step. The `zone` and `set` lines at the start have always been so, and a signed
/// root is implied unless the first step is `zone .`. A line that begins with `#` is a comment.
///
/// | Line | Meaning |
/// | --- | --- |
/// | `minimise`, `forward` | The resolver minimises QNAMEs, or forwards. By default it does neither. |
/// | `zone APEX [OPTION]...` | A zone is delegated. By default it is signed with NSEC, on one server with glue. |
/// | `set NAME TTL TYPE VALUE` | An A, MX, CNAME or DNAME record, or a number of 250-byte TXT records. |
/// | `remove NAME TYPE` | An RRset goes. |
/// | `sign APEX` | The zone gets a DS: an island at once, an unsigned zone after its longest TTL. |
/// | `rekey APEX` | A key rollover begins. |
/// | `withdraw APEX` | The parent drops the delegation, and the zone's servers carry on. |
/// | `servers APEX [only=N] [CONDITION]...`, `servers forwarder [CONDITION]...` | The zone's servers, its Nth or the forwarder have this condition in place of the last. From the first such line on, clients retry as stubs do. |
/// | `wait SECONDS` | Time passes. |
/// | `ask NAME TYPE [+do] [+cd] [& NAME TYPE ...]... [tamper=SEED]` | Queries are sent together. With a seed, replies are tampered with meanwhile. |
///
/// | Zone option | Meaning |
/// | --- | --- |
/// | `unsigned`, `island` | It is not signed, or is signed but has no DS. |
/// | `nsec3 [opt-out] [salt=BYTES] [iterations=N]` | It uses NSEC3. |
/// | `standby-key`, `rsa768-key` | Its DS set also names an unpublished key, or a short one. |
/// | `validity=SECONDS` | How long its signatures last. The default is 30 days. |
/// | `servers=N`, `shared` | How many servers it has, and that the first is also its parent's. |
/// | `hosts=APEX[,APEX]...` | Its servers are named in those zones, in turn. Only those named in the zone itself have glue. |
/// | `clock-ahead=SECONDS` | It signs each reply as it is sent, by a clock that is so fast. |
/// | `spot-proofs` | It denies a type with a record made for that one name, which lists none of the name's data. |
/// | `delegation=`, `ds=`, `ns=`, `dnskey=`, `nsec=`, `soa=`, `minimum=` | TTLs, an hour by default. The first two are in the parent. |
///
/// | Condition | Meaning |
/// | --- | --- |
/// | `delay=MS`, `jitter=MS` | Each round trip takes `delay` longer, and up to `jitter` more. TCP needs two. |
/// | `loss=PERCENT` | This share of UDP exchanges is lost. |
/// | `outage=SECONDS`, `dead` | It is silent for so long, or until its next condition. |
/// | `ignores=TYPE` | It is silent to queries of that type. |
/// | `false-nxdomain` | It says NXDOMAIN where only the type is missing. |
/// | `missing-opt` | Its replies count an OPT record that is not there. |
/// | `no-signatures` | It leaves out every RRSIG. |
///
/// The laws make no allowance for a server that lies, so ask such a one with [`Simulation::ask`].
#[track_caller]
pub fn check(scenario: &str) -> Tally {
    match scenario.parse::<Scenario>().map(|scenario| scenario.run()) {
        Ok(Ok(tally)) => tally,
        Ok(Err(failure)) => panic!("{failure}"),
        Err(problem) => panic!("cannot read the scenario: {problem}"),
    }
}

/// Runs the scenario that `seed` makes. The error is a report, with the scenario shrunk.
pub fn check_seed(seed: u64) -> Result<Tally, String> {
    let whole = Scenario::random(seed);
    whole.run().map_err(|failure| {
        // Most cuts make a scenario invalid in some other way, which would hide the cause.
        if failure.cause == Cause::InvalidScenario {
            return format!("seed {seed}: {failure}\n\n{whole}");
        }
        let fails_alike = |less: &Scenario| less.run().is_err_and(|new| new.cause == failure.cause);
        let shrunk = scenario::shrink(&whole, fails_alike);
        let failure = shrunk.run().err().unwrap_or(failure);
        format!("seed {seed}: {failure}\n\nrootsentry_sim::check(\"\n{shrunk}\");")
    })
}
