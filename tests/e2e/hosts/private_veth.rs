//! What other programs send on the filter's private veth must stay there.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::time::Duration;

use etherparse::PacketBuilder;
use nix::libc::{ENOBUFS, ETH_P_ALL};
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Lab, Namespace, Wiring};
use socket2::{Domain, Protocol, Socket, Type};

use super::support::{assert_filtered, filter, private_veth};
use crate::mock::{Validator, answer, failing};
use crate::serve::client;

/// The source address of every stray frame.
const STRANGER: [u8; 6] = [2, 0, 0, 0, 0xee, 0xee];
const BROADCAST: [u8; 6] = [0xff; 6];

fn packet_socket(namespace: &Namespace, name: &str) -> Socket {
    namespace.enter(|| {
        let every_protocol = Protocol::from(i32::from((ETH_P_ALL as u16).to_be()));
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol)).unwrap();
        let link = nix::ifaddrs::getifaddrs()
            .unwrap()
            .filter(|interface| interface.interface_name == name)
            .find_map(|interface| interface.address?.as_link_addr().copied());
        nix::sys::socket::bind(socket.as_raw_fd(), &link.unwrap()).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        socket
    })
}

fn dhcp_discover() -> Vec<u8> {
    let mut message = vec![0; 236];
    message[..3].copy_from_slice(&[1, 1, 6]);
    message[28..34].copy_from_slice(&STRANGER);
    message.extend([99, 130, 83, 99, 53, 1, 1, 255]);
    let headers = PacketBuilder::ethernet2(STRANGER, BROADCAST).ipv4([0; 4], [255; 4], 64);
    let mut frame = Vec::new();
    headers.udp(68, 67).write(&mut frame, &message).unwrap();
    frame
}

fn arp_request() -> Vec<u8> {
    let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    [&BROADCAST[..], &STRANGER, &header, &STRANGER, &[192, 0, 2, 7], &[0; 6], &[192, 0, 2, 8]]
        .concat()
}

fn from_stranger(mut frame: Vec<u8>) -> Vec<u8> {
    frame[6..12].copy_from_slice(&STRANGER);
    frame
}

#[test]
fn a_stray_frame_on_either_end_never_reaches_the_wire() {
    let response = answer(&Ask::new("www.example.").wire());
    let strays = [
        ("a DHCP discover", dhcp_discover()),
        ("an ARP request", arp_request()),
        ("a DNS query", from_stranger(Route::default().query(&failing().wire()))),
        ("a DNS response", from_stranger(Route::default().response(&response))),
    ];
    let mut leaks = Vec::new();
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let _validator = Validator::start(&lab, 53);
        let _daemon = filter(&lab, &format!("--interface eth0 --tc-hook {hook}"));
        let mut wire = packet_socket(&lab.client, "eth0");
        for end in ['h', 'w'] {
            let sender = packet_socket(&lab.server, &private_veth(&lab, end));
            for (_, frame) in &strays {
                // A sender is told of a frame that tc drops as it leaves.
                if let Err(error) = sender.send(frame) {
                    assert_eq!(error.raw_os_error(), Some(ENOBUFS));
                }
            }
            // These replies follow the strays through the same veth and worker.
            assert_filtered(&client(&lab));
            let (mut buffer, mut frames) = ([0; 2048], 0);
            while let Ok(len) = wire.read(&mut buffer) {
                frames += 1;
                if buffer[6..12] == STRANGER {
                    let stray = strays.iter().find(|(_, frame)| *frame == buffer[..len]);
                    let what = stray.map_or("a changed frame", |(what, _)| what);
                    leaks.push(format!("{what} from end {end} under {hook}"));
                }
            }
            assert!(frames >= 6, "the capture missed the replies");
        }
    }
    assert!(leaks.is_empty(), "{leaks:#?}");
}
