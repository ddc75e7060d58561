//! A running measurement: the zone's authority, the site, and the live report.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::BinDecodable;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use rootsentry_sentinel::message::Question;
use rootsentry_sentinel::signal::Tally;
use tokio::net::TcpListener;

use super::allowance::Allowance;
use super::plan::Plan;
use super::report::Report;
use super::site::Site;
use super::visit::{Rollover, VisitId};
use super::writer::Writer;
use super::{Directory, RootWatch};
use crate::authority::{Authority, Observer};
use crate::http::{self, Response, StatusCode, plain, respond};
use crate::tls::SiteTls;

/// A quarter of the signatures' life, which leaves three weeks to mend a fault.
const SIGN_EVERY: SignedDuration = SignedDuration::from_hours(7 * 24);
const LOOK_EVERY: Duration = Duration::from_secs(1);
const REPORT_LIFETIME: Duration = Duration::from_secs(2);
const MAX_VISITORS: usize = 8192;
const MAX_ADMINS: usize = 32;
const MAX_SIGNALS: usize = 1 << 20;

pub struct Config {
    pub rollover: Rollover,
    pub dns: Vec<SocketAddr>,
    pub web: Vec<SocketAddr>,
    pub admin: SocketAddr,
    /// The PEM files of a certificate chain and its key, for HTTPS.
    pub certificate: Option<(PathBuf, PathBuf)>,
    /// For each /24 or /48.
    pub visits_a_minute: u32,
}

pub struct Collector {
    directory: Directory,
    authority: Arc<Authority>,
    signed: Timestamp,
    certificate: Option<Arc<SiteTls>>,
    site: Arc<Site>,
    watch: Option<RootWatch>,
}

impl Collector {
    /// Serves on the current runtime from now on.
    pub async fn start(directory: Directory, config: Config) -> Result<Self> {
        Self::start_with(directory, config, None).await
    }

    /// Like [`Self::start`], but each visit asks what `watch` calls for at the time.
    pub async fn start_watching(
        directory: Directory,
        config: Config,
        watch: RootWatch,
    ) -> Result<Self> {
        Self::start_with(directory, config, Some(watch)).await
    }

    async fn start_with(
        directory: Directory,
        config: Config,
        watch: Option<RootWatch>,
    ) -> Result<Self> {
        let certificate = config.certificate.map(|(chain, key)| SiteTls::load(&chain, &key));
        let certificate = certificate.transpose()?.map(Arc::new);
        let writer = Writer::start(&directory.database())?;
        let signals = Arc::new(Mutex::new(Tally::new(MAX_SIGNALS)));
        let authority = Authority::new(Vec::new(), observer(writer.clone(), Arc::clone(&signals)));
        let site = Arc::new(Site {
            zone: directory.zone.clone(),
            plan: Mutex::new(watch.as_ref().map_or(Plan::before(config.rollover), RootWatch::plan)),
            is_built_in: watch.as_ref().is_some_and(RootWatch::is_built_in).into(),
            allowance: Mutex::new(Allowance::new(config.visits_a_minute)),
            writer,
        });
        let mut collector =
            Self { directory, authority, signed: Timestamp::MIN, certificate, site, watch };
        collector.sign()?;
        for address in config.dns {
            collector.authority.listen(address).await.with_context(|| unbound(address, "--dns"))?;
        }

        for address in config.web {
            let listener =
                TcpListener::bind(address).await.with_context(|| unbound(address, "--web"))?;
            tokio::spawn(serve_site(
                listener,
                Arc::clone(&collector.site),
                collector.certificate.clone(),
            ));
        }
        let admin = Arc::new(Admin {
            database: collector.directory.database(),
            signals,
            latest: None.into(),
        });
        let listener = TcpListener::bind(config.admin).await;
        let listener = listener.with_context(|| unbound(config.admin, "--admin"))?;
        tokio::spawn(http::serve(listener, MAX_ADMINS, move |request: http::Request| {
            let admin = Arc::clone(&admin);
            async move {
                let response =
                    tokio::task::spawn_blocking(move || admin.route(request.uri().path()));
                let response = response.await.map_err(anyhow::Error::from).flatten();
                response.unwrap_or_else(|error| {
                    plain(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
                })
            }
        }));
        Ok(collector)
    }

    /// See [`Authority::limit_rate`]. There is no limit until this is called.
    pub fn limit_dns_rate(&self, queries_a_second: Option<NonZeroU32>) {
        self.authority.limit_rate(queries_a_second);
    }

    /// Keeps the signatures, the certificate and the phase fresh, for as long as it is polled.
    pub async fn maintain(&mut self) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let age = Timestamp::now().duration_since(self.signed);
            let signed = if age.is_negative() || age >= SIGN_EVERY { self.sign() } else { Ok(()) };
            let renewed =
                self.certificate.as_ref().map_or(Ok(()), |certificate| certificate.renew());
            for error in signed.err().into_iter().chain(renewed.err()) {
                tracing::warn!("{error:#}");
            }
            if let Some(watch) = &mut self.watch {
                watch.poll_if_due().await;
                *self.site.plan.lock() = watch.plan();
                self.site.is_built_in.store(watch.is_built_in(), Relaxed);
            }
        }
    }

    fn sign(&mut self) -> Result<()> {
        let now = Timestamp::now();
        let zone = self.directory.sign(now)?;
        // The file is only for other servers, so ours goes on without it.
        if let Err(error) = self.directory.save(&zone) {
            tracing::warn!("{error:#}");
        }
        self.authority.replace(vec![zone]);
        self.signed = now;
        tracing::info!("signed {}", self.directory.zone);
        Ok(())
    }
}

fn unbound(address: SocketAddr, flag: &str) -> String {
    format!("cannot listen on {address} (choose another address with {flag})")
}

fn observer(writer: Writer, signals: Arc<Mutex<Tally>>) -> Observer {
    Box::new(move |query, source| {
        signals.lock().add(query, source);
        let name = Question::parse(query).and_then(|question| Name::from_bytes(question.name).ok());
        if let Some(visit) = name.and_then(|name| VisitId::in_name(name.iter(), Timestamp::now())) {
            writer.note_resolver(visit, source);
        }
    })
}

async fn serve_site(listener: TcpListener, site: Arc<Site>, certificate: Option<Arc<SiteTls>>) {
    http::accept(listener, MAX_VISITORS, |stream, client| {
        let (site, certificate) = (Arc::clone(&site), certificate.clone());
        async move {
            let handler = |request| site.handle(request, client);
            let Some(certificate) = certificate else {
                return http::converse(stream, handler).await;
            };
            let greet = |host: String| {
                let site = Arc::clone(&site);
                async move { site.greet(&host).await }
            };
            if let Some(stream) = certificate.accept(stream, greet).await {
                http::converse(stream, handler).await;
            }
        }
    })
    .await;
}

struct Admin {
    database: PathBuf,
    signals: Arc<Mutex<Tally>>,
    /// Locked while a report is made, so that many readers cost no more than one.
    latest: Mutex<Option<(Instant, Arc<Report>)>>,
}

impl Admin {
    fn route(&self, path: &str) -> Result<Response> {
        Ok(match path {
            "/" => respond(StatusCode::OK, "text/html; charset=utf-8", self.report()?.html(true)),
            "/report.csv" => {
                respond(StatusCode::OK, "text/csv; charset=utf-8", self.report()?.csv()?)
            }
            "/report.json" => http::json(&*self.report()?),
            "/signals.json" => http::json(&self.signals.lock().report()),
            _ => plain(StatusCode::NOT_FOUND, "try /, /report.csv, /report.json or /signals.json"),
        })
    }

    fn report(&self) -> Result<Arc<Report>> {
        let mut latest = self.latest.lock();
        if let Some((_, report)) = latest.as_ref().filter(|(at, _)| at.elapsed() < REPORT_LIFETIME)
        {
            return Ok(Arc::clone(report));
        }
        let report = Arc::new(Report::read(std::slice::from_ref(&self.database))?);
        *latest = Some((Instant::now(), Arc::clone(&report)));
        Ok(report)
    }
}
