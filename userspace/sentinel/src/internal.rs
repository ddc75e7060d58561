//! Not offered: what rootsentry's own crates need of this one. It may change in any release.

use crate::frame::Datagram;

/// Like [`Datagram::turn_around`], for a query that XDP has given the hop limit and the traffic
/// class of its reply.
#[inline]
pub fn turn_around_as_marked(datagram: Datagram, frame: &mut [u8]) {
    datagram.turn_around_as_marked(frame);
}
