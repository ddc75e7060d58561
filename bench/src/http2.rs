//! As much of an HTTP/2 client (RFC 9113) as it takes to POST queries. A general client spends about
//! as long on a request as a server does, so on one core it would be what is measured.

use std::collections::HashMap;
use std::io::{self, Read, Write};

use rootsentry_lab::CertificateAuthority;

use crate::tcp::Framing;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_LEN: usize = 9;

// Frame types and flags (§6).
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 0x01;
const ACK: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

const MAX_CONCURRENT_STREAMS: [u8; 2] = [0, 3];
const FIRST_WINDOW: u32 = 65_535;
/// How many bytes of replies the server is allowed at a time.
const GRANT: u32 = 1 << 30;
const MAX_QUERY_LEN: u32 = 300;

// Header fields, by their places in HPACK's tables (RFC 7541 §2.3 and Appendix A).
const INDEXED: u8 = 0x80;
const ADD_TO_TABLE: u8 = 0x40;
const POST: u8 = INDEXED | 3;
const HTTPS: u8 = INDEXED | 7;
const STATUS_200: u8 = INDEXED | 8;
const FIRST_DYNAMIC: u8 = 62;
const MEDIA_TYPE: &str = "application/dns-message";
/// `:authority`, `:path`, `accept` and `content-type`.
const FIELDS: [(u8, &str); 4] =
    [(1, CertificateAuthority::HOST), (4, "/dns-query"), (19, MEDIA_TYPE), (31, MEDIA_TYPE)];
const CONTENT_LENGTH: u8 = 28;

pub(crate) struct Http2 {
    next_stream: u32,
    /// The header block for a query of `query_len` bytes, with every field taken from a table.
    headers: Vec<u8>,
    query_len: usize,
    /// How many bytes of queries the server will still take.
    send_window: u32,
    /// Bytes of replies since the last grant.
    received: u32,
    most_streams: u32,
    /// The bodies so far of the responses that have status 200 and have not ended.
    bodies: HashMap<u32, Vec<u8>>,
}

struct Frame<'a> {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<FRAME_HEADER_LEN>()?;
        let payload = rest.get(..(be32(header) >> 8) as usize)?;
        Some(Self { kind: header[3], flags: header[4], stream: be32(&header[5..]), payload })
    }
}

impl Http2 {
    /// Exchanges settings on a blocking stream. The server must allow `streams` requests at once.
    pub(crate) fn open(stream: &mut (impl Read + Write), streams: u32) -> io::Result<Self> {
        let mut out = PREFACE.to_vec();
        put(&mut out, SETTINGS, 0, 0, &[]);
        put(&mut out, WINDOW_UPDATE, 0, 0, &GRANT.to_be_bytes());
        stream.write_all(&out)?;
        out.clear();

        // The server's first frame is its settings (§3.4).
        let mut settings = vec![0; FRAME_HEADER_LEN];
        stream.read_exact(&mut settings)?;
        settings.resize(FRAME_HEADER_LEN + (be32(&settings) >> 8) as usize, 0);
        stream.read_exact(&mut settings[FRAME_HEADER_LEN..])?;
        let mut this = Self::new();
        this.receive(&settings, &mut out, &mut |_, _| {})?;
        stream.write_all(&out)?;
        if this.most_streams < streams {
            return Err(io::Error::other(format!("it allows only {} streams", this.most_streams)));
        }
        Ok(this)
    }

    fn new() -> Self {
        Self {
            next_stream: 1,
            headers: Vec::new(),
            query_len: 0,
            send_window: FIRST_WINDOW,
            received: 0,
            most_streams: u32::MAX,
            bodies: HashMap::new(),
        }
    }

    /// Spells the fields out and has the server remember them, as a browser's first request does.
    fn first_headers(&mut self, query_len: usize) -> Vec<u8> {
        let length = query_len.to_string();
        let fields = FIELDS.into_iter().chain([(CONTENT_LENGTH, length.as_str())]);
        let mut block = vec![POST, HTTPS];
        self.headers = block.clone();
        for ((name, value), age) in fields.zip((0..=FIELDS.len() as u8).rev()) {
            block.extend([ADD_TO_TABLE | name, value.len() as u8]);
            block.extend(value.bytes());
            self.headers.push(INDEXED | (FIRST_DYNAMIC + age));
        }
        self.query_len = query_len;
        block
    }

    /// A response that fails, or whose status is not 200, is settled with an empty reply.
    fn take(
        &mut self,
        Frame { kind, flags, stream, payload }: Frame<'_>,
        out: &mut Vec<u8>,
        settle: &mut dyn FnMut(u32, &[u8]),
    ) -> io::Result<()> {
        match kind {
            DATA | HEADERS if flags & (PADDED | PRIORITY) != 0 => {
                return Err(io::Error::other("the generator reads no padded or prioritised frame"));
            }
            // The status comes first, and every encoder takes 200 from the static table.
            HEADERS if payload.first() == Some(&STATUS_200) => {
                self.bodies.insert(stream, Vec::new());
            }
            DATA => {
                self.bodies.entry(stream).and_modify(|body| body.extend(payload));
                self.received += payload.len() as u32;
                if self.received >= GRANT / 2 {
                    put(
                        out,
                        WINDOW_UPDATE,
                        0,
                        0,
                        &std::mem::take(&mut self.received).to_be_bytes(),
                    );
                }
            }
            RST_STREAM => {
                self.bodies.remove(&stream);
                settle(stream, &[]);
            }
            SETTINGS if flags & ACK == 0 => {
                let mut settings = payload.chunks_exact(6);
                let limit = settings.rfind(|setting| setting.starts_with(&MAX_CONCURRENT_STREAMS));
                self.most_streams = limit.map_or(self.most_streams, |setting| be32(&setting[2..]));
                put(out, SETTINGS, ACK, 0, &[]);
            }
            PING if flags & ACK == 0 => put(out, PING, ACK, 0, payload),
            WINDOW_UPDATE if stream == 0 => self.send_window += be32(payload),
            GOAWAY => {
                let code = be32(payload.get(4..).unwrap_or_default());
                return Err(io::Error::other(format!("the server sent GOAWAY, with code {code}")));
            }
            _ => {}
        }
        if matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0 {
            settle(stream, &self.bodies.remove(&stream).unwrap_or_default());
        }
        Ok(())
    }
}

impl Framing for Http2 {
    fn has_room(&self) -> bool {
        self.send_window >= MAX_QUERY_LEN
    }

    fn send(&mut self, query: &[u8], out: &mut Vec<u8>) -> u32 {
        let stream = self.next_stream;
        if query.len() == self.query_len {
            put(out, HEADERS, END_HEADERS, stream, &self.headers);
        } else {
            put(out, HEADERS, END_HEADERS, stream, &self.first_headers(query.len()));
        }
        put(out, DATA, END_STREAM, stream, query);
        self.send_window -= query.len() as u32;
        self.next_stream += 2;
        stream
    }

    fn receive(
        &mut self,
        received: &[u8],
        out: &mut Vec<u8>,
        settle: &mut dyn FnMut(u32, &[u8]),
    ) -> io::Result<usize> {
        let mut at = 0;
        while let Some(frame) = Frame::parse(&received[at..]) {
            at += FRAME_HEADER_LEN + frame.payload.len();
            self.take(frame, out, settle)?;
        }
        Ok(at)
    }
}

fn put(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}

fn be32(bytes: &[u8]) -> u32 {
    bytes.first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_response_with_status_200_gives_a_reply_however_it_is_cut() {
        const STATUS_404: u8 = INDEXED | 13;
        let mut wire = Vec::new();
        put(&mut wire, HEADERS, END_HEADERS, 1, &[STATUS_200]);
        put(&mut wire, HEADERS, END_HEADERS, 3, &[STATUS_404]);
        put(&mut wire, HEADERS, END_HEADERS, 5, &[STATUS_200]);
        put(&mut wire, DATA, 0, 1, b"re");
        put(&mut wire, DATA, END_STREAM, 3, b"reply");
        put(&mut wire, DATA, 0, 5, b"reply");
        put(&mut wire, RST_STREAM, 0, 5, &[0; 4]);
        put(&mut wire, DATA, END_STREAM, 1, b"ply");
        for cut in 0..wire.len() {
            let (mut client, mut replies) = (Http2::new(), Vec::new());
            let mut settle = |stream, reply: &[u8]| replies.push((stream, reply.to_vec()));
            let used = client.receive(&wire[..cut], &mut Vec::new(), &mut settle).unwrap();
            client.receive(&wire[used..], &mut Vec::new(), &mut settle).unwrap();
            assert_eq!(replies, [(3, vec![]), (5, vec![]), (1, b"reply".to_vec())]);
        }
    }
}
