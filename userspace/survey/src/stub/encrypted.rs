//! One verified connection to a resolver, over TLS (RFC 7858) or HTTPS (RFC 8484).

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use h2::client::SendRequest;
use hickory_proto::op::{Edns, Message};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE};
use http::{Request, Uri};
use rootsentry_tls::alpn;
use rootsentry_tls::rustls::ClientConfig;
use rootsentry_tls::tokio_rustls::TlsConnector;
use rootsentry_tls::tokio_rustls::client::TlsStream;
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{Failure, MAX_PAYLOAD, Url, no_answer, over_stream, reply_to};

const MEDIA_TYPE: &str = "application/dns-message";
/// RFC 8467 §4.1.
const QUERY_BLOCK: usize = 128;
const OPTION_HEADER_LEN: usize = 4;
const MAX_HEADERS_LEN: u32 = 16 << 10;
const MAX_ADDRESSES: usize = 8;
/// The head start that each of a host's addresses has over the next (RFC 8305 §5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

pub(super) enum Connection {
    Tls(Box<TlsStream<TcpStream>>),
    Https {
        requests: SendRequest<Bytes>,
        uri: Uri,
        /// Reads and writes the frames, until it is dropped.
        _driver: JoinSet<Result<(), h2::Error>>,
    },
}

/// The addresses of the URL's host, by the system's resolver. There is at least one.
pub(super) async fn look_up(url: &Url) -> Result<Vec<SocketAddr>, Failure> {
    let host = url.host.to_str();
    let found = lookup_host((&*host, url.port)).await.map_err(Failure::Lookup)?;
    let found = Vec::from_iter(found.take(MAX_ADDRESSES));
    if found.is_empty() { Err(Failure::Lookup(io::ErrorKind::NotFound.into())) } else { Ok(found) }
}

/// The first connection that succeeds. `addresses` is not empty.
pub(super) async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let attempts = (0..).zip(addresses).map(|(place, &address)| {
        Box::pin(async move {
            sleep(place * ATTEMPT_DELAY).await;
            TcpStream::connect(address).await
        })
    });
    let (socket, _) = select_ok(Vec::from_iter(attempts)).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

impl Connection {
    pub(super) async fn secure(
        socket: TcpStream,
        url: &Url,
        config: &Arc<ClientConfig>,
    ) -> Result<Self, Failure> {
        let stream =
            TlsConnector::from(Arc::clone(config)).connect(url.name.clone(), socket).await?;
        let Some(path) = &url.path else { return Ok(Self::Tls(stream.into())) };
        if stream.get_ref().1.alpn_protocol() != Some(alpn::HTTP_2) {
            return Err(Failure::NoProtocol);
        }
        let uri = format!("https://{}{path}", url.authority(&url.name));
        let uri = uri.parse().map_err(io::Error::other)?;
        let mut settings = h2::client::Builder::new();
        settings.enable_push(false).max_header_list_size(MAX_HEADERS_LEN);
        let (requests, frames) = settings.handshake(stream).await?;
        let mut driver = JoinSet::new();
        driver.spawn(frames);
        Ok(Self::Https { requests, uri, _driver: driver })
    }

    pub(super) async fn ask(&mut self, query: &Message) -> Result<Message, Failure> {
        let mut query = padded(query)?;
        match self {
            Self::Tls(stream) => Ok(over_stream(stream, &query).await?),
            Self::Https { requests, uri, .. } => {
                // RFC 8484 §4.1.
                query.metadata.id = 0;
                let wire = query.to_vec().map_err(io::Error::other)?;
                let body = post(requests.clone(), uri.clone(), wire).await?;
                Ok(reply_to(&query, &body).ok_or_else(no_answer)?)
            }
        }
    }
}

async fn post(requests: SendRequest<Bytes>, uri: Uri, query: Vec<u8>) -> Result<Vec<u8>, Failure> {
    let request = Request::post(uri)
        .header(ACCEPT, MEDIA_TYPE)
        .header(CONTENT_TYPE, MEDIA_TYPE)
        .header(CONTENT_LENGTH, query.len())
        .body(())
        .map_err(io::Error::other)?;
    let (response, mut upload) = requests.ready().await?.send_request(request, false)?;
    // A server may refuse before it has read the body, and then its response says why.
    let _ = upload.send_data(query.into(), true);
    let (head, mut download) = response.await?.into_parts();
    if !head.status.is_success() {
        return Err(Failure::Status(head.status));
    }
    let media_type = head.headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let essence = media_type.split(|&byte| byte == b';').next().unwrap_or_default();
    if !essence.trim_ascii().eq_ignore_ascii_case(MEDIA_TYPE.as_bytes()) {
        return Err(Failure::MediaType(media_type.into()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = download.data().await.transpose()? {
        if body.len() + chunk.len() > u16::MAX.into() {
            return Err(Failure::TooLong);
        }
        download.flow_control().release_capacity(chunk.len())?;
        body.extend(chunk);
    }
    Ok(body)
}

/// With the option of RFC 7830, so that its length does not give the name away.
fn padded(query: &Message) -> io::Result<Message> {
    let mut query = query.clone();
    query.edns.get_or_insert_with(Edns::new).set_max_payload(MAX_PAYLOAD);
    let len = query.to_vec().map_err(io::Error::other)?.len() + OPTION_HEADER_LEN;
    let padding = vec![0; len.next_multiple_of(QUERY_BLOCK) - len];
    let options = query.edns.get_or_insert_with(Edns::new).options_mut();
    options.insert(EdnsOption::Unknown(EdnsCode::Padding.into(), padding));
    Ok(query)
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::{Name, RecordType};

    use super::*;

    #[test]
    fn a_query_of_any_length_is_padded_to_whole_blocks() {
        for len in 0..250 {
            let letters = vec![b'a'; len];
            let name = Name::from_labels(letters.chunks(63)).unwrap();
            let wire = padded(&crate::stub::query(&name, RecordType::A)).unwrap().to_vec().unwrap();
            assert_eq!(wire.len() % QUERY_BLOCK, 0, "{len}");
        }
    }
}
