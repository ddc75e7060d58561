//! Fetches a zone's DNSKEY set for the RFC 5011 tracker.

use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::Anchor;
use rootsentry_anchors::tracker::Sighting;
use tokio::time::timeout;

use crate::Resolver;
use crate::budget::DEADLINE;
use crate::lookup::{MAX_VALIDATION_ATTEMPTS, Mode, Task};
use crate::step::Question;

impl Resolver {
    /// Asks the zone's servers, past every cache, until one gives a set that `anchors` validate.
    /// Returns each set that was seen, and what else went wrong, if anything did.
    pub async fn sight_keys(
        &self,
        zone: &Name,
        anchors: &[Anchor],
    ) -> (Vec<Sighting>, Option<String>) {
        let (view, mut sightings, mut problem) = (self.view.load_full(), Vec::new(), None);
        let search = async {
            let mut task = Task::new(&view, &self.upstream);
            let mut walk =
                task.start_walk(&Question::new(zone, RecordType::DNSKEY), Mode::Unchecked).await?;
            for _ in 0..MAX_VALIDATION_ATTEMPTS {
                let steps = task.next_answer(&mut walk).await?;
                let mut records = steps.iter().flat_map(|step| &step.answer);
                let Some(keys) = records
                    .find(|rrset| rrset.record_type == RecordType::DNSKEY && rrset.name == *zone)
                else {
                    problem.get_or_insert(format!("{zone} has no DNSKEY records"));
                    continue;
                };
                let (sighting, untimely) = task.sight(keys)?;
                let is_valid = sighting.signed_for(zone, anchors).next().is_some();
                problem = untimely.map(|failure| failure.to_string()).or(problem.take());
                sightings.push(sighting);
                if is_valid {
                    break;
                }
            }
            crate::failure::Result::Ok(())
        };
        let failure = match timeout(DEADLINE, search).await {
            Ok(outcome) => outcome.err().map(|failure| failure.to_string()),
            Err(_) => Some(format!("no server of {zone} answered in time")),
        };
        let problem = problem.or(failure.filter(|_| sightings.is_empty()));
        (sightings, problem)
    }
}
