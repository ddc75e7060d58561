//! The workers, and which queues each one holds.

use std::io;
use std::num::NonZeroUsize;

use crate::Counters;
use crate::heartbeat::Heartbeat;
use crate::queue::{Job, Queue};
use crate::worker::{Order, Worker};

pub(crate) struct Pool {
    /// Each with the interface of every queue that it holds.
    workers: Vec<(Worker, Vec<u32>)>,
    job: Job,
    most_workers: NonZeroUsize,
}

impl Pool {
    pub(crate) fn new(job: Job, most_workers: NonZeroUsize) -> Self {
        Self { workers: Vec::new(), job, most_workers }
    }

    /// Gives `queue` a worker of its own while the limit allows, and then the least busy one.
    pub(crate) fn adopt(&mut self, queue: Queue, heartbeat: &Heartbeat) -> io::Result<()> {
        let is_any_free = self.workers.iter().any(|(_, held)| held.is_empty());
        if !is_any_free && self.len() < self.most_workers.get() {
            let worker = Worker::spawn(self.len(), self.job.clone())?;
            heartbeat.depend_on(worker.rounds());
            self.workers.push((worker, Vec::new()));
        }
        if let Some((worker, held)) = self.workers.iter_mut().min_by_key(|(_, held)| held.len()) {
            held.push(queue.interface());
            worker.give(Order::Adopt(Box::new(queue)));
        }
        Ok(())
    }

    /// Has the workers empty and close the interface's queues.
    pub(crate) fn release(&mut self, interface: u32) {
        for (worker, held) in self.workers.iter_mut().filter(|(_, held)| held.contains(&interface))
        {
            held.retain(|&other| other != interface);
            worker.give(Order::Release(interface));
        }
    }

    pub(crate) fn add_counters(&self, total: &mut Counters) {
        self.workers.iter().for_each(|(worker, _)| worker.add_counters(total));
    }

    pub(crate) fn len(&self) -> usize {
        self.workers.len()
    }
}
