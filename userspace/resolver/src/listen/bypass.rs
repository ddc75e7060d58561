//! Answers the queries that AF_XDP workers bring.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rootsentry_datapath::udp::Peer;
use rootsentry_datapath::{self as datapath, HotCache, Responder, covers};
use rootsentry_sentinel::Stage;
use tokio::net::UdpSocket;

use super::Listeners;
use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

pub struct Bypass {
    resolver: Arc<Resolver>,
    /// The reply to a miss comes when its frame is long gone, so it leaves through a socket.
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
        match self.session.answer(query, peer.remote.ip(), Channel::Udp, out, hot) {
            Disposition::Reply(len) => return Some(len),
            Disposition::Miss => {
                let sockets = self.bypass.sockets.load();
                let (_, socket) = sockets.iter().find(|(listen, _)| covers(*listen, peer.local))?;
                self.bypass.resolver.reply_later(query, *peer, socket, Channel::Udp, Stage::Worker);
            }
            Disposition::Ignore => {}
        }
        None
    }
}
