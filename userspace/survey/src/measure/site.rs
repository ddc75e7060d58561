//! What visitors' browsers talk to: the page, the test resources, and the two calls of a visit.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use hickory_proto::rr::Name;
use http_body_util::{BodyExt, Limited};
use hyper::Method;
use hyper::header::{self, HeaderValue};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

use super::allowance::Allowance;
use super::database::Change;
use super::plan::Plan;
use super::visit::{Fetch, Names, Resources, Ticket, VisitId, network_of};
use super::writer::{NotStored, Writer};
use crate::http::{self, Request, Response, StatusCode, plain, respond};

const MAX_BODY_LEN: usize = 1024;
const MAX_ORIGIN_LEN: usize = 255;

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// One transparent pixel.
const PIXEL: &[u8] = b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\0\0\0!\xf9\x04\x01\0\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";
const FILES: [(&str, &str, &[u8]); 6] = [
    ("/", "text/html; charset=utf-8", include_bytes!("../../web/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_bytes!("../../web/page.css")),
    ("/page.js", SCRIPT, include_bytes!("../../web/page.js")),
    ("/visit.js", SCRIPT, include_bytes!("../../web/visit.js")),
    ("/embed.js", SCRIPT, include_bytes!("../../web/embed.js")),
    ("/1x1.gif", "image/gif", PIXEL),
];

pub(super) struct Site {
    pub(super) zone: Name,
    pub(super) plan: Mutex<Plan>,
    /// The plan rests on the built-in keys, which the page then says.
    pub(super) is_built_in: AtomicBool,
    pub(super) allowance: Mutex<Allowance>,
    pub(super) writer: Writer,
}

#[derive(Deserialize)]
struct Told {
    ticket: String,
    resources: Resources<Fetch>,
}

struct Refusal(StatusCode, &'static str);

impl From<NotStored> for Refusal {
    fn from(_: NotStored) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "visits cannot be stored just now; try again later")
    }
}

impl Site {
    pub(super) async fn handle(&self, request: Request, client: IpAddr) -> Response {
        let file = FILES.iter().find(|(path, ..)| *path == request.uri().path());
        let outcome = match (request.method(), request.uri().path(), file) {
            (&Method::GET | &Method::HEAD, _, Some(&(_, kind, bytes))) => {
                Ok(respond(StatusCode::OK, kind, bytes))
            }
            (&Method::POST, "/visit", _) => self.start(&request, client).await,
            (&Method::POST, "/result", _) => self.finish(request).await,
            _ => Err(Refusal(StatusCode::NOT_FOUND, "there is nothing here; the test is at /")),
        };
        let mut response = outcome.unwrap_or_else(|Refusal(status, why)| plain(status, why));
        let headers = [
            // Any site may embed the test. There are no cookies for that to expose.
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
            (header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src * data:"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    async fn start(&self, request: &Request, client: IpAddr) -> Result<Response, Refusal> {
        let (network, plan) = (network_of(client), *self.plan.lock());
        if !self.allowance.lock().take(network, Instant::now()) {
            let why = "too many visits from your network; try again in a minute";
            return Err(Refusal(StatusCode::TOO_MANY_REQUESTS, why));
        }
        let ticket = Ticket::new(Timestamp::now()).or(Err(NotStored))?;
        let names = Names::new(ticket.visit(), &self.zone, plan).or(Err(NotStored))?;
        let origin = request.headers().get(header::ORIGIN).and_then(|origin| origin.to_str().ok());
        let origin = origin.map(|origin| origin.chars().take(MAX_ORIGIN_LEN).collect());
        self.writer.store(ticket.visit(), Change::Start { network, origin, plan }).await?;
        Ok(http::json(&json!({
            "ticket": ticket.to_string(),
            "names": names,
            "keys": plan.keys,
            "phase": plan.phase,
            "revoked_key": plan.revoked,
            "built_in": self.is_built_in.load(Relaxed),
        })))
    }

    async fn finish(&self, request: Request) -> Result<Response, Refusal> {
        let body = Limited::new(request.into_body(), MAX_BODY_LEN).collect();
        let body = timeout(http::PATIENCE, body)
            .await
            .or(Err(Refusal(StatusCode::REQUEST_TIMEOUT, "the body took over 10 s")))?
            .or(Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, "a result may be 1 KiB at most")))?;
        let told: Told = serde_json::from_slice(&body.to_bytes())
            .or(Err(Refusal(StatusCode::BAD_REQUEST, "send JSON with `ticket` and `resources`")))?;
        let closed = || {
            Refusal(StatusCode::CONFLICT, "that visit is unknown, finished or over; start another")
        };
        let visit = Ticket::parse(&told.ticket).map(Ticket::visit);
        let visit = visit.filter(|visit| visit.is_open(Timestamp::now())).ok_or_else(closed)?;
        let stored = self.writer.store(visit, Change::Finish(told.resources)).await?;
        Ok(http::json(&stored.ok_or_else(closed)?))
    }

    /// A browser has opened a TLS connection to `host`, so that name resolved. No certificate can
    /// cover a visit's names, which leaves this as the only sign of it.
    pub(super) async fn greet(&self, host: &str) {
        let Some(visit) = VisitId::in_name(host.split('.').map(str::as_bytes), Timestamp::now())
        else {
            return;
        };
        let reach = Change::Reach { zone: self.zone.clone(), host: host.into() };
        let _ = self.writer.store(visit, reach).await;
    }
}
