//! A query to one server.

use std::net::SocketAddr;
use std::sync::Arc;

use hickory_proto::rr::DNSClass;
use rootsentry_dnssec::{Question, names};
use rootsentry_sentinel::dns::{CD, DO, EDNS_SIZE, RD, TYPE_OPT};
use rootsentry_sentinel::signal::OPTION_KEY_TAG;

const OPTION_PADDING: u16 = 12;
/// An encrypted query's length is a multiple of this (RFC 8467 §4.1).
const PADDING_BLOCK: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Query {
    pub(crate) server: SocketAddr,
    /// With this it goes over TLS, and never in any other way.
    pub(crate) tls_name: Option<Arc<str>>,
    pub(crate) question: Question,
    pub(crate) recursion_desired: bool,
    pub(crate) checking_disabled: bool,
    /// Each list goes in an edns-key-tag option of its own.
    pub(crate) key_tags: Vec<Vec<u16>>,
}

impl Query {
    /// For an authority, with no signal.
    pub(crate) fn new(server: SocketAddr, question: Question) -> Self {
        Self {
            server,
            tls_name: None,
            question,
            recursion_desired: false,
            checking_disabled: false,
            key_tags: Vec::new(),
        }
    }

    pub(super) fn to_wire(&self, id: u16, edns: bool) -> Vec<u8> {
        let put = |wire: &mut Vec<u8>, words: &[u16]| {
            words.iter().for_each(|word| wire.extend_from_slice(&word.to_be_bytes()));
        };
        let flags =
            (RD * u16::from(self.recursion_desired)) | (CD * u16::from(self.checking_disabled));
        let mut wire = Vec::with_capacity(self.question.name.len() + 32);
        put(&mut wire, &[id, flags, 1, 0, 0, edns.into()]);
        names::write(&self.question.name, &mut wire);
        put(&mut wire, &[self.question.qtype.into(), DNSClass::IN.into()]);
        if edns {
            wire.push(0);
            put(&mut wire, &[TYPE_OPT, EDNS_SIZE, 0, DO, 0]);
            let options = wire.len();
            for tags in &self.key_tags {
                put(&mut wire, &[OPTION_KEY_TAG, 2 * tags.len() as u16]);
                put(&mut wire, tags);
            }
            if self.tls_name.is_some() {
                let unpadded = wire.len() + 4;
                let padded = unpadded.next_multiple_of(PADDING_BLOCK);
                put(&mut wire, &[OPTION_PADDING, (padded - unpadded) as u16]);
                wire.resize(padded, 0);
            }
            let options_len = (wire.len() - options) as u16;
            wire[options - 2..options].copy_from_slice(&options_len.to_be_bytes());
        }
        wire
    }
}
