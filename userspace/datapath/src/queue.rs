//! One queue of one interface: takes a batch, filters or answers it, and sends it on.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rootsentry_anchors::LiveAnchors;
use rootsentry_common::Reason;
use rootsentry_common::maps::CANARY;
use rootsentry_sentinel::filter_frame;
use rootsentry_sentinel::frame::Datagram;
use rootsentry_sentinel::internal::turn_around_as_marked;

use crate::attach::Attachment;
use crate::delivery::Delivery;
use crate::learner::Learner;
use crate::outbox::{Origin, Outbox};
use crate::programs::SharedMap;
use crate::udp::Peer;
use crate::{Config, Duty, HotCache, Responder, XdpSocket};

/// The program steers nothing longer.
const MAX_QUERY_LEN: usize = 512;

/// What is to be done with every frame.
#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) duty: Duty,
    pub(crate) anchors: LiveAnchors,
}

impl Job {
    pub(crate) fn is_serving(&self) -> bool {
        matches!(self.duty, Duty::Serve(_))
    }
}

pub(crate) struct Queue {
    pub(crate) socket: XdpSocket,
    pub(crate) busy_poll: bool,
    index: usize,
    shared: Arc<SharedMap>,
    hot: Option<Arc<HotCache>>,
    /// The first queue of a filter with a cache has it.
    learner: Option<Learner>,
    can_send: bool,
    /// Its own, or if it cannot send, that of a queue that can.
    outbox: Arc<Outbox>,
    delivery: Arc<Delivery>,
    lost: u64,
    /// Frames received when the lost ones were last counted.
    received: u64,
}

impl Queue {
    pub(crate) fn of_sockets(
        sockets: Vec<XdpSocket>,
        attachment: &mut Attachment,
        config: &Config,
    ) -> io::Result<Vec<Self>> {
        let senders = sockets.len().min(attachment.sending_queues as usize);
        let outboxes = (0..senders).map(|_| Outbox::new()).collect::<io::Result<Vec<_>>>()?;
        let mut learner = attachment.programs.take_learner();
        let queue = |(index, socket)| Self {
            socket,
            busy_poll: config.busy_poll,
            index,
            shared: Arc::clone(attachment.programs.shared()),
            hot: attachment.programs.hot().cloned(),
            learner: learner.take(),
            can_send: index < senders,
            outbox: Arc::clone(&outboxes[index % senders]),
            delivery: Arc::clone(&attachment.delivery),
            lost: 0,
            received: 0,
        };
        Ok(sockets.into_iter().enumerate().map(queue).collect())
    }

    /// Each becomes readable when there is work.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let (bell, samples) = (self.can_send.then(|| self.outbox.bell()), self.learner.as_ref());
        std::iter::once(self.socket.as_fd()).chain(bell).chain(samples.map(Learner::as_fd))
    }

    pub(crate) fn interface(&self) -> u32 {
        self.shared.interface.get() as u32
    }

    /// Handles one batch, and returns its size.
    pub(crate) fn work(&mut self, job: &Job, count: impl Fn(Reason)) -> u32 {
        let frames = match &job.duty {
            Duty::Filter(_) => {
                let frames = self.filter(&job.anchors, count);
                frames + self.learner.as_mut().map_or(0, Learner::learn)
            }
            Duty::Serve(responder) => self.serve(responder.as_ref()),
        };
        self.socket.flush();
        // After the fill ring's own release, so the program never counts on a buffer too early.
        self.shared.credits[self.index].granted.set(self.socket.granted() + self.lost);
        frames
    }

    /// A redirect that fails in the kernel uses up a credit but no buffer.
    pub(crate) fn write_off_lost_frames(&mut self) {
        let received = self.socket.received();
        let lost = self.shared.credits[self.index].spent.get().saturating_sub(received);
        if lost > self.lost && received == self.received {
            self.delivery.note_missing();
        }
        (self.lost, self.received) = (lost, received);
    }

    fn filter(&mut self, anchors: &LiveAnchors, count: impl Fn(Reason)) -> u32 {
        if self.delivery.takes_canary() {
            self.socket.send(|buffer| {
                buffer[..CANARY.len()].copy_from_slice(&CANARY);
                CANARY.len()
            });
        }
        // Loaded after the batch has been counted, so no frame meets a set older than itself.
        let mut set = None;
        self.socket.receive(|buffer, len| {
            if buffer[..len] == CANARY {
                self.delivery.note_canary();
                return None;
            }
            let trusted = set.get_or_insert_with(|| anchors.load()).root_tags();
            let outcome = filter_frame(&mut buffer[..len], self.shared.dialects(), trusted);
            count(outcome.reason);
            // Whatever else the host sends on the private veth must not reach the wire.
            (!matches!(outcome.reason, Reason::Other | Reason::Ordinary)).then_some(outcome.len)
        })
    }

    fn serve(&mut self, responder: &dyn Responder) -> u32 {
        let (mut session, mut query) = (None, [0; MAX_QUERY_LEN]);
        let hot = self.hot.as_deref().filter(|_| self.shared.cache_mask.get() != 0);
        let interface = self.interface();
        if self.can_send {
            self.outbox.empty_into(&mut self.socket);
        }
        self.socket.receive(|frame, len| {
            let datagram = Datagram::parse(&frame[..len]).ok()?;
            let payload = datagram.payload();
            let query = query.get_mut(..payload.len())?;
            query.copy_from_slice(&frame[payload.clone()]);
            let [mut remote, local] = datagram.ends(frame);
            if let SocketAddr::V6(remote) = &mut remote {
                remote.set_scope_id(interface);
            }
            let peer = Peer { remote, local: local.ip(), interface };
            let (headers, out) = frame.split_at_mut(payload.start);
            let origin = Origin { headers, datagram, outbox: &self.outbox };
            let len = session
                .get_or_insert_with(|| responder.session())
                .answer_from(&origin, query, &peer, out, hot)?;
            turn_around_as_marked(datagram, frame);
            let len = datagram.finish(frame, len);
            if !self.can_send {
                self.outbox.push(frame[..len].into());
            }
            self.can_send.then_some(len)
        })
    }
}
