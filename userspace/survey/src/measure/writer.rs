//! The one thread that writes to the database. Changes that wait together share a commit, and none
//! is acknowledged before that is on the disk.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::{mpsc, oneshot};

use super::database::{self, Change};
use super::visit::{Verdict, VisitId};

const QUEUE_LEN: usize = 16_384;
const BATCH_LEN: usize = 2048;

type Stored = Option<Verdict>;

struct Job {
    visit: VisitId,
    change: Change,
    done: Option<oneshot::Sender<Stored>>,
}

#[derive(Clone)]
pub(super) struct Writer(mpsc::Sender<Job>);

/// The change is not in the database. The log says why.
pub(super) struct NotStored;

impl Writer {
    pub(super) fn start(path: &Path) -> Result<Self> {
        let (mut database, path) = (database::open_to_write(path)?, path.to_owned());
        let (sender, mut queue) = mpsc::channel::<Job>(QUEUE_LEN);
        std::thread::Builder::new().name("database".into()).spawn(move || {
            let mut batch = Vec::new();
            while queue.blocking_recv_many(&mut batch, BATCH_LEN) > 0 {
                let results = commit(&mut database, &batch).unwrap_or_else(|error| {
                    tracing::error!(
                        "cannot store visits in {}: {error}; check the disk",
                        path.display()
                    );
                    Vec::new()
                });
                for (job, stored) in batch.drain(..).zip(results) {
                    job.done.map(|done| done.send(stored));
                }
            }
        })?;
        Ok(Self(sender))
    }

    pub(super) async fn store(&self, visit: VisitId, change: Change) -> Result<Stored, NotStored> {
        let (done, stored) = oneshot::channel();
        self.0.send(Job { visit, change, done: Some(done) }).await.or(Err(NotStored))?;
        stored.await.or(Err(NotStored))
    }

    /// Anyone can send queries, so these give way when the queue fills.
    pub(super) fn note_resolver(&self, visit: VisitId, resolver: IpAddr) {
        if self.0.capacity() > QUEUE_LEN / 2 {
            let _ = self.0.try_send(Job { visit, change: Change::Sight { resolver }, done: None });
        }
    }
}

fn commit(database: &mut Connection, batch: &[Job]) -> rusqlite::Result<Vec<Stored>> {
    let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let results = batch.iter().map(|job| job.change.apply(job.visit, &transaction));
    let results = results.collect::<Result<_, _>>()?;
    transaction.commit()?;
    Ok(results)
}
