//! What comes before any lookup: a query's cookie, the rate limit, and the options for its reply.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::ControlFlow::{self, Break, Continue};

use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::InfoCode;
use rootsentry_sentinel::Reason;
use rootsentry_sentinel::dns::{NOERROR, OPTION_COOKIE, OPTION_NSID, OPTION_PADDING};
use rootsentry_sentinel::message::be16;

use super::request::{Edns, Rejection, Request};
use super::{Disposition, Session};
use crate::cookie::{self, Standing};
use crate::waiting::{Channel, Extras};

impl Session<'_> {
    /// Either settles the query, or says what its reply must carry.
    pub(super) fn screen(
        &mut self,
        query: &[u8],
        parsed: &Result<Request<'_>, Rejection<'_>>,
        client: IpAddr,
        channel: Channel,
        out: &mut [u8],
    ) -> ControlFlow<Disposition, Extras> {
        let plain = match parsed {
            Ok(request) => request.reject(ResponseCode::NoError, InfoCode::Other, ""),
            Err(rejection) if rejection.rcode.is_none() => return Continue(Extras::default()),
            Err(rejection) => *rejection,
        };
        // A stranger is told nothing but that it is one.
        let is_stranger = plain.code == InfoCode::Prohibited;
        let (standing, extras) = self.extras(plain.edns.filter(|_| !is_stranger), client, channel);
        let (resolver, now) = (self.resolver, self.kernel_now);
        if let Some(limit) = self.view.options.rate_limit
            && matches!(channel, Channel::Udp | Channel::FilteredUdp)
            && standing != Standing::Valid
            && !resolver.limiter.admits_query(&resolver.arrivals, client, now, limit)
        {
            self.count(Reason::Refused);
            self.replies.rate_limited += 1;
            let extras = Extras { cookie: extras.cookie, ..Extras::default() };
            let reply =
                (!is_stranger).then(|| self.slow_down(query, plain, extras, client, limit, out));
            return Break(reply.flatten().map_or(Disposition::Ignore, Disposition::Reply));
        }
        if standing == Standing::Malformed && parsed.is_ok() {
            let text = "a cookie of the wrong length";
            let rejection = Rejection { rcode: Some(ResponseCode::FormErr), text, ..plain };
            return Break(self.reject(query, &rejection, extras, out));
        }
        // RFC 7873 §5.4: a client may ask for nothing but a cookie.
        let has_no_question =
            be16(query, 4) == Some(0) && plain.rcode == Some(ResponseCode::FormErr);
        if has_no_question && extras.cookie.is_some() {
            let is_bad = standing == Standing::Invalid;
            let rcode = if is_bad { ResponseCode::BADCOOKIE } else { ResponseCode::NoError };
            self.replies.count(rcode.into());
            let len = self.writer(out, extras).unexplained(query, &plain, rcode);
            return Break(Disposition::Reply(len));
        }
        Continue(extras)
    }

    /// Tells a client that is over the limit how to prove its address. Forged queries get no more
    /// bytes back than they brought, but for a limited number of first cookies.
    fn slow_down(
        &mut self,
        query: &[u8],
        plain: Rejection<'_>,
        extras: Extras,
        client: IpAddr,
        limit: NonZeroU32,
        out: &mut [u8],
    ) -> Option<usize> {
        if extras.cookie.is_some() {
            let len = self.writer(out, extras).unexplained(query, &plain, ResponseCode::BADCOOKIE);
            let limiter = &self.resolver.limiter;
            if len <= query.len() || limiter.admits_first_cookie(client, self.kernel_now, limit) {
                self.replies.count(ResponseCode::BADCOOKIE.into());
                return Some(len);
            }
        }
        plain.head?;
        self.replies.count(NOERROR);
        Some(self.writer(out, Extras::default()).truncated(query, &plain))
    }

    /// Charges nothing, so it may be asked twice of one query.
    pub(super) fn extras(
        &self,
        edns: Option<Edns<'_>>,
        client: IpAddr,
        channel: Channel,
    ) -> (Standing, Extras) {
        let Some(edns) = edns.filter(Edns::has_options) else {
            return (Standing::Absent, Extras::default());
        };
        let options = &self.view.options;
        let secrets = self.resolver.limiter.secrets(options);
        let (standing, cookie) = match edns.option(OPTION_COOKIE).filter(|_| !secrets.is_empty()) {
            Some(option) => cookie::judge(option, client, secrets, self.now.serial()),
            None => (Standing::Absent, None),
        };
        let nsid = options.server_id.is_some() && edns.option(OPTION_NSID).is_some();
        // RFC 7830 §4, §6: for a client that pads, and only where that hides something.
        let padding = channel == Channel::Encrypted && edns.option(OPTION_PADDING).is_some();
        (standing, Extras { cookie, nsid, padding })
    }
}
