//! Requests and dumps over netlink.

use std::io;
use std::ops::ControlFlow;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

const HEADER_LEN: usize = 16;

pub(crate) const REMEDY: &str = "allow AF_NETLINK sockets";

pub(crate) fn request(message: Route, flags: u16) -> io::Result<Option<Route>> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.send_to(&serialized(message, flags), &SocketAddr::new(0, 0), 0)?;
    let reply = NetlinkMessage::<Route>::deserialize(&socket.recv_from_full()?.0);
    match reply.map_err(io::Error::other)?.payload {
        NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
        NetlinkPayload::InnerMessage(reply) => Ok(Some(reply)),
        _ => Ok(None),
    }
}

/// The first `most` objects that match `filter`. One that cannot be parsed is left out.
pub(crate) fn list(filter: Route, most: usize) -> io::Result<Vec<Route>> {
    let mut found = Vec::new();
    dump(NETLINK_ROUTE, &serialized(filter, NLM_F_DUMP), |message| {
        found.extend(parse(message));
        if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(found)
}

/// Shows `visit` every object that matches `filter` and can be parsed, however many there are.
pub(crate) fn each(filter: Route, mut visit: impl FnMut(Route)) -> io::Result<()> {
    dump(NETLINK_ROUTE, &serialized(filter, NLM_F_DUMP), |message| {
        parse(message).map(&mut visit);
        ControlFlow::Continue(())
    })
}

/// Shows `visit` the body of each object, until it breaks off. This is for objects that hold
/// other tools' settings, which must not be missed because a part of them is unknown.
pub(crate) fn scan(
    protocol: isize,
    kind: u16,
    filter: &[u8],
    mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> io::Result<()> {
    let mut bytes = [&[0; HEADER_LEN], filter].concat();
    let len = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes);
    header.set_length(len);
    header.set_message_type(kind);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    dump(protocol, &bytes, |message| visit(&message[HEADER_LEN..]))
}

fn dump(
    protocol: isize,
    request: &[u8],
    mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> io::Result<()> {
    let socket = Socket::new(protocol)?;
    // Without this the kernel ignores the filter.
    socket.set_netlink_get_strict_chk(true)?;
    socket.send_to(request, &SocketAddr::new(0, 0), 0)?;
    loop {
        for message in messages(&socket.recv_from_full()?.0) {
            let header = NetlinkBuffer::new(message);
            if matches!(header.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                return match header.payload().first_chunk().map(|code| i32::from_ne_bytes(*code)) {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(()),
                };
            }
            if visit(message).is_break() {
                return Ok(());
            }
        }
    }
}

/// The messages of a datagram, each with its header.
pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = datagram.get(..len)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

pub(crate) fn parse(message: &[u8]) -> Option<Route> {
    match NetlinkMessage::<Route>::deserialize(message).ok()?.payload {
        NetlinkPayload::InnerMessage(message) => Some(message),
        _ => None,
    }
}

/// The values of the attributes of one kind.
pub(crate) fn attributes(bytes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    let all = NlasIterator::new(bytes).map_while(Result::ok);
    all.filter(move |attribute| attribute.kind() == kind).filter_map(|attribute| {
        let len = attribute.length().into();
        attribute.into_inner().get(4..len)
    })
}

pub(crate) fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes, kind).next()
}

/// Without its closing zero.
pub(crate) fn text(bytes: &[u8], kind: u16) -> Option<&str> {
    std::ffi::CStr::from_bytes_until_nul(attribute(bytes, kind)?).ok()?.to_str().ok()
}

fn serialized(message: Route, flags: u16) -> Vec<u8> {
    let mut message = NetlinkMessage::from(message);
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}
