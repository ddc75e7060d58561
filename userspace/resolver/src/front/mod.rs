//! The client's side: every query on every path goes through [`Session::answer`].

mod errand;
mod identity;
mod miss;
mod pack;
mod peek;
pub(crate) mod private;
mod request;
mod screen;
mod write;

use std::net::IpAddr;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use hickory_proto::op::ResponseCode;
use rootsentry_datapath::{Counters, HotAnswer, HotCache, monotonic_now};
use rootsentry_dnssec::{InfoCode, Now};
use rootsentry_sentinel::{Dialects, Reason, Response, Stage, Verdict, dns, signal};

use self::errand::Unstarted;
use self::request::{Key, Rejection, Request};
use self::write::Writer;
use crate::answer_cache::{Packed, Parts};
use crate::config::Options;
use crate::resolver::Resolver;
use crate::statistics::Replies;
use crate::view::View;
use crate::waiting::{Channel, Extras};

pub(crate) enum Disposition {
    /// A reply of this length has been written.
    Reply(usize),
    /// It needs [`Session::answer_later`].
    Miss,
    Ignore,
}

/// Answers a batch of queries under one view and one reading of the clocks. Make it after the
/// batch has arrived, so that no query meets anchors older than itself.
pub(crate) struct Session<'a> {
    resolver: &'a Arc<Resolver>,
    view: Guard<Arc<View>>,
    now: Now,
    kernel_now: Duration,
    stage: Stage,
    counts: Counters,
    replies: Replies,
    errands: Vec<Unstarted>,
}

impl<'a> Session<'a> {
    pub(crate) fn new(resolver: &'a Arc<Resolver>, stage: Stage) -> Self {
        Self {
            resolver,
            view: resolver.view.load(),
            now: resolver.clock.now(),
            kernel_now: monotonic_now(),
            stage,
            counts: Counters::default(),
            replies: Replies::default(),
            errands: Vec::new(),
        }
    }

    fn count(&mut self, reason: Reason) {
        self.counts.add(self.stage, reason, 1);
    }

    /// `out` must have room for the longest reply that the channel allows.
    #[inline]
    pub(crate) fn answer(
        &mut self,
        query: &[u8],
        client: IpAddr,
        channel: Channel,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Disposition {
        let parsed = Request::parse(query, self.view.config.allows(client));
        let has_options =
            |request: &Request<'_>| request.edns.is_some_and(|edns| edns.has_options());
        let mut extras = Extras::default();
        if self.view.options.rate_limit.is_some() || parsed.as_ref().ok().is_none_or(has_options) {
            extras = match self.screen(query, &parsed, client, channel, out) {
                Continue(extras) => extras,
                Break(disposition) => return disposition,
            };
        }
        let request = match parsed {
            Ok(request) if request.question.class == dns::CLASS_IN => request,
            Ok(request) => return self.identify(query, &request, extras, channel, out),
            Err(rejection) => return self.reject(query, &rejection, extras, out),
        };
        let (resolver, key) = (self.resolver, request.key());
        if signal::may_be_in(&request.question) {
            resolver.signals.lock().add(query, client);
        }
        if let Some(packed) = &resolver.answers.get(key.bytes(), self.view.generation, self.now) {
            if packed.claim_refresh(self.now) {
                resolver.prefetch(key);
            }
            if let Some(hot) = hot {
                self.offer(hot, &request, packed);
            }
            self.count(Reason::CacheHit);
            return Disposition::Reply(self.reply(&request, packed, extras, channel, out));
        }
        if let Some(packed) = self.assemble(&key) {
            self.count(Reason::Assembled);
            return Disposition::Reply(self.reply(&request, &packed, extras, channel, out));
        }
        if request.question.flags & dns::RD == 0 {
            let rejection = request.reject(
                ResponseCode::Refused,
                InfoCode::NotAuthoritative,
                "not cached, and RD is clear",
            );
            return self.reject(query, &rejection, extras, out);
        }
        Disposition::Miss
    }

    /// The kernel gets no answer that needs an explanation, nor one whose query must be counted.
    #[inline]
    fn offer(&self, hot: &HotCache, request: &Request<'_>, packed: &Packed) {
        let Parts { records, ttl_offsets, error_option, .. } = packed.parts();
        if !error_option.is_empty() || signal::may_be_in(&request.question) {
            return;
        }
        let duration = |milliseconds: i64| Duration::from_millis(milliseconds.max(0) as u64);
        let answer = HotAnswer {
            question: request.question,
            dnssec_ok: request.edns.map(|edns| edns.dnssec_ok),
            records,
            opt: write::opt(request.dnssec_ok(), 0, 0),
            ttl_offsets,
            counts: packed.counts,
            rcode: packed.rcode,
            secure: packed.secure,
            generation: packed.generation,
            remaining: duration(packed.lifetime.remaining_ms(self.now)),
            fresh_for: duration(packed.lifetime.fresh_ms(self.now)),
        };
        hot.offer(&answer, self.kernel_now);
    }

    /// Builds an answer from cached records and proofs, if that needs no server.
    fn assemble(&self, key: &Key) -> Option<Packed> {
        let answer = self.view.recursor.cached(&key.request()?, self.now)?;
        let packed = pack::answer(key, &answer, &self.view, self.now);
        if answer.is_shareable() {
            self.resolver.answers.insert(&packed, self.now);
        }
        Some(packed)
    }

    /// Empty if there is none.
    #[inline]
    fn server_id(&self) -> &[u8] {
        let id = self.view.options.server_id.as_deref().unwrap_or_default();
        &id[..id.len().min(Options::MAX_SERVER_ID_LEN)]
    }

    #[inline]
    fn writer<'w>(&'w self, out: &'w mut [u8], extras: Extras) -> Writer<'w> {
        Writer::new(out, extras, self.server_id())
    }

    fn identify(
        &mut self,
        query: &[u8],
        request: &Request<'_>,
        extras: Extras,
        channel: Channel,
        out: &mut [u8],
    ) -> Disposition {
        if self.server_id().is_empty() {
            let rejection = request.reject(ResponseCode::Refused, InfoCode::NotSupported, "class");
            return self.reject(query, &rejection, extras, out);
        }
        self.count(Reason::Assembled);
        let packed = identity::answer(self.server_id(), self.view.generation, self.now);
        Disposition::Reply(self.reply(request, &packed, extras, channel, out))
    }

    fn reject(
        &mut self,
        query: &[u8],
        rejection: &Rejection<'_>,
        extras: Extras,
        out: &mut [u8],
    ) -> Disposition {
        self.count(match rejection.rcode {
            Some(ResponseCode::Refused) => Reason::Refused,
            _ => Reason::Malformed,
        });
        if let Some(rcode) = rejection.rcode {
            self.replies.count(rcode.into());
            self.resolver.totals.count_extended_error(rejection.code as u16);
        }
        self.writer(out, extras)
            .rejection(query, rejection)
            .map_or(Disposition::Ignore, Disposition::Reply)
    }

    /// The verdict is made here, for each reply, and so is never cached.
    #[inline]
    fn reply(
        &mut self,
        request: &Request<'_>,
        packed: &Packed,
        extras: Extras,
        channel: Channel,
        out: &mut [u8],
    ) -> usize {
        let mut flags = request.reply_flags(packed);
        if packed.rcode == dns::SERVFAIL as u8 {
            self.count(Reason::Failed);
        }
        let info_code = write::info_code(packed.parts().error_option);
        let is_withheld = info_code == Some(InfoCode::Blocked as u16);
        if let Some(label) = request.question.sentinel() {
            // The filter goes by AD, which a Secure answer lacks once a part of it is withheld.
            let dialects = if channel == Channel::FilteredUdp && !is_withheld {
                Dialects::NONE
            } else {
                self.view.config.dialects
            };
            let response =
                Response { label, flags, qtype: request.question.qtype, secure: packed.secure };
            let trusted = self.view.trust.anchors.root_tags().contains(label.key_tag);
            let verdict = dialects.verdict(&response, trusted);
            self.count(Reason::of_verdict(label, verdict));
            if verdict == Verdict::ServFail {
                self.replies.count(dns::SERVFAIL);
                return self.writer(out, extras).bare(request, dns::servfail_flags(flags));
            }
        }
        self.replies.count(packed.rcode.into());
        if let Some(code) = info_code {
            self.resolver.totals.count_extended_error(code);
            // What is left of the answer is not what its zone signed.
            if is_withheld {
                flags &= !dns::AD;
            }
        }
        self.writer(out, extras).answer(
            request,
            flags,
            packed,
            packed.lifetime.ttl(self.now),
            channel,
        )
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.resolver.counters.add(self.stage, &self.counts);
        self.resolver.totals.add(&self.replies);
        self.resolver.start(std::mem::take(&mut self.errands));
    }
}
