//! A small HTTP/1.1 server, bounded in connections, header size and time.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http_body_util::Full;
pub use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

const MAX_HEADER_LEN: usize = 16 << 10;
/// How long a client may take over a request's headers, or sit idle.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(120);

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<Full<Bytes>>;

pub fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub fn plain(status: StatusCode, text: impl std::fmt::Display) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{text}\n"))
}

pub(crate) fn json(value: &impl serde::Serialize) -> Response {
    match serde_json::to_vec(value) {
        Ok(body) => respond(StatusCode::OK, "application/json", body),
        Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

/// Serves plain HTTP until dropped.
pub async fn serve<H, F>(listener: TcpListener, most_connections: usize, handler: H)
where
    H: Fn(Request) -> F + Clone + Send + Sync + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    accept(listener, most_connections, move |stream, _| converse(stream, handler.clone())).await;
}

/// Gives each connection a task, for a limited time. Those past `most_connections` are closed at once.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    most_connections: usize,
    attend: impl Fn(TcpStream, IpAddr) -> F,
) {
    let seats = Arc::new(Semaphore::new(most_connections));
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            // Out of descriptors, most likely. Some will be free again soon.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Ok(seat) = Arc::clone(&seats).try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        let connection = timeout(MAX_CONNECTION_AGE, attend(stream, client.ip().to_canonical()));
        tokio::spawn(async move {
            let _ = connection.await;
            drop(seat);
        });
    }
}

pub(crate) async fn converse<F: Future<Output = Response>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Fn(Request) -> F,
) {
    let service = service_fn(|request| handler(request).map(Ok::<_, Infallible>));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEADER_LEN);
    // A client that breaks off has nobody to be told.
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}
