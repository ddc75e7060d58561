//! A network that notes each query, and what came back.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, abortable};
use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::{Question, names};
use rootsentry_sentinel::dns::{HEADER_LEN, RCODE, TC};
use rootsentry_sentinel::message::be16;

use super::{Event, Exchange, Kind, Tracer, text};
use crate::iterator::is_signal;
use crate::world::Network;

pub(crate) struct Tap {
    pub(crate) network: Arc<dyn Network>,
    pub(crate) tracer: Arc<Tracer>,
}

impl Tap {
    /// Returns the place of the query's event, if it is to be followed.
    fn open(&self, server: SocketAddr, transport: &'static str, query: &[u8]) -> Option<usize> {
        let (name, rest) = names::read(query.get(HEADER_LEN..)?)?;
        let question = Question { name, qtype: be16(rest, 0)?.into() };
        let (kind, text) = if is_signal(&question) {
            (Kind::Signal, "tells the server which keys are trusted (RFC 8145)")
        } else {
            (Kind::Unused, "no reply")
        };
        let mut event = Event::new(kind, &question.name, Some(question.qtype), text.into());
        event.exchange = Some(Exchange { server, transport, time: None });
        self.tracer.add(event)
    }

    fn edit(&self, place: Option<usize>, edit: impl FnOnce(&mut Event)) {
        let mut log = self.tracer.log.lock();
        place.and_then(|place| log.events.get_mut(place)).map(edit);
    }

    /// If the iterator reads the reply, it will have more to say.
    fn close(&self, place: Option<usize>, reply: Result<&[u8], &io::Error>) {
        let (kind, text) = match reply.map(|reply| be16(reply, 2).unwrap_or_default()) {
            Err(error) => (Kind::Error, error.to_string()),
            Ok(flags) if flags & TC != 0 => (Kind::Truncated, "the reply is too long".into()),
            Ok(flags) => match ResponseCode::from_low((flags & RCODE) as u8) {
                ResponseCode::NoError | ResponseCode::NXDomain => {
                    (Kind::Unused, "the reply was not needed, or was malformed".into())
                }
                rcode => (Kind::Error, text::rcode(rcode)),
            },
        };
        let now = self.tracer.elapsed();
        self.edit(place, |event| match event.kind {
            Kind::Signal if reply.is_ok() => event.close(Kind::Signal, now),
            _ => {
                event.close(kind, now);
                event.text = text;
            }
        });
    }

    async fn stream(
        &self,
        place: Option<usize>,
        reply: BoxFuture<'_, io::Result<Vec<u8>>>,
    ) -> io::Result<Vec<u8>> {
        let reply = reply.await;
        self.close(place, reply.as_deref());
        reply
    }
}

impl Network for Tap {
    fn query_id(&self) -> io::Result<u16> {
        self.network.query_id()
    }

    fn udp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
        accept: &'a mut (dyn FnMut(&[u8]) -> bool + Send),
    ) -> BoxFuture<'a, io::Result<()>> {
        async move {
            let place = self.open(server, "udp", query);
            let mut accept = |datagram: &[u8]| {
                let is_reply = accept(datagram);
                if is_reply {
                    self.close(place, Ok(datagram));
                } else {
                    let text = "what came was malformed, or a reply to another query";
                    self.edit(place, |event| event.text = text.into());
                }
                is_reply
            };
            let outcome = self.network.udp(server, query, &mut accept).await;
            outcome.inspect_err(|error| self.close(place, Err(error)))
        }
        .boxed()
    }

    fn tcp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        self.stream(self.open(server, "tcp", query), self.network.tcp(server, query)).boxed()
    }

    fn tls<'a>(
        &'a self,
        server: SocketAddr,
        name: &'a Arc<str>,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        self.stream(self.open(server, "tls", query), self.network.tls(server, name, query)).boxed()
    }

    fn spawn(&self, work: BoxFuture<'static, ()>) {
        let (work, handle) = abortable(work);
        self.tracer.log.lock().background.push(handle);
        self.network.spawn(work.map(drop).boxed());
    }
}
