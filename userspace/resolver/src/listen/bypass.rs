//! Answers the queries that AF_XDP workers bring.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rootsentry_datapath::udp::Peer;
use rootsentry_datapath::{
    self as datapath, Arrivals, Bell, HotCache, Origin, Posted, Responder, covers,
};
use rootsentry_sentinel::Stage;
use tokio::net::UdpSocket;
use tokio::runtime::Handle;

use super::Listeners;
use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

pub struct Bypass {
    resolver: Arc<Resolver>,
    /// For the reply to a miss whose interface has been detached meanwhile.
    sockets: ArcSwap<Vec<(IpAddr, Arc<UdpSocket>)>>,
}

impl Bypass {
    pub fn new(resolver: &Arc<Resolver>) -> Arc<Self> {
        Arc::new(Self { resolver: Arc::clone(resolver), sockets: ArcSwap::default() })
    }

    /// Names the listeners whose queries the data path steers.
    pub fn reply_through<'a>(&self, listeners: impl Iterator<Item = &'a Listeners>) {
        let sockets = listeners
            .filter_map(|each| Some((each.address.ip(), Arc::clone(each.sockets.first()?))));
        self.sockets.store(Arc::new(sockets.collect()));
    }
}

impl Responder for Bypass {
    fn session(&self) -> Box<dyn datapath::Session + '_> {
        Box::new(BypassSession {
            bypass: self,
            session: Session::new(&self.resolver, Stage::Worker),
        })
    }

    fn arrivals(&self) -> Option<&Arrivals> {
        Some(&self.resolver.arrivals)
    }
}

struct BypassSession<'a> {
    bypass: &'a Bypass,
    session: Session<'a>,
}

impl datapath::Session for BypassSession<'_> {
    fn answer(
        &mut self,
        query: &[u8],
        peer: &Peer,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Option<usize> {
        self.answer_or_resolve(None, query, peer, out, hot)
    }

    fn answer_from(
        &mut self,
        origin: &Origin<'_>,
        query: &[u8],
        peer: &Peer,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Option<usize> {
        self.answer_or_resolve(Some(origin), query, peer, out, hot)
    }
}

impl BypassSession<'_> {
    #[inline]
    fn answer_or_resolve(
        &mut self,
        origin: Option<&Origin<'_>>,
        query: &[u8],
        peer: &Peer,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Option<usize> {
        let client = peer.remote.ip();
        match self.session.answer(query, client, Channel::Udp, out, hot) {
            Disposition::Reply(len) => return Some(len),
            Disposition::Miss => {
                let Bypass { resolver, sockets } = self.bypass;
                let sockets = sockets.load();
                let (_, socket) = sockets.iter().find(|(listen, _)| covers(*listen, peer.local))?;
                let return_path = origin.and_then(Origin::return_path);
                let through_socket = resolver.through(socket, *peer);
                let deliver = move |reply: Vec<u8>| match return_path.map(|to| to.post(&reply)) {
                    Some(Posted::First(bell)) => ring_after_this_batch(bell),
                    Some(Posted::Joined) => {}
                    Some(Posted::Refused) | None => through_socket(reply),
                };
                self.session.answer_later(query, client, Channel::Udp, Box::new(deliver));
            }
            Disposition::Ignore => {}
        }
        None
    }
}

/// Lets the resolutions that are ready finish first. A worker on the same core would otherwise
/// interrupt them for each reply.
fn ring_after_this_batch(bell: Bell) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(async move {
            tokio::task::yield_now().await;
            drop(bell);
        });
    }
}
