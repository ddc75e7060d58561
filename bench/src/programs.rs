//! The benchmark's own eBPF programs, and the cost of the daemon's beside them.

use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::XskMap;
use aya::programs::{SchedClassifier, Xdp, XdpMode};
use rootsentry_datapath::XdpSocket;
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Rig, mock_answer};
use rootsentry_sentinel::{Dialects, TagSet};
use serde::Serialize;

use crate::report::median;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../xdp-prog/objects/bench.o");

#[derive(Serialize)]
pub(crate) struct Cost {
    pub(crate) program: &'static str,
    pub(crate) packet: &'static str,
    pub(crate) nanoseconds: f64,
}

/// Attaches the named program to an interface of the current namespace, until dropped.
pub(crate) fn attach(name: &str, interface: &str) -> Result<Ebpf> {
    let mut ebpf = Ebpf::load(OBJECT)?;
    let program: &mut Xdp = ebpf.program_mut(name).context("no such program")?.try_into()?;
    program.load()?;
    program
        .attach(interface, XdpMode::Default)
        .with_context(|| format!("cannot attach to {interface}"))?;
    Ok(ebpf)
}

/// A socket that gets all DNS arriving on the interface's first queue, while the program lives.
pub(crate) fn capture(interface: &str) -> Result<(Ebpf, XdpSocket)> {
    let mut ebpf = attach("capture", interface)?;
    let index = nix::net::if_::if_nametoindex(interface)?;
    let socket = XdpSocket::bind(index, 0, 1024)?;
    let mut sockets: XskMap<_> = ebpf.map_mut("SOCKETS").context("no such map")?.try_into()?;
    sockets.set(0, socket.as_fd().as_raw_fd(), 0)?;
    Ok((ebpf, socket))
}

/// Runs each program on one frame many times. A program that changes its frame would meet the
/// changed one from the second time on, so these are the cases that leave it as it is.
pub(crate) fn measure() -> Result<Vec<Cost>> {
    const REPEAT: u32 = 200_000;
    eprintln!("eBPF programs");
    let route = Route::default();
    let ordinary = Ask::new("www.example.").edns(1232);
    let [passes, fails] =
        ["is", "not"].map(|sense| Ask::sentinel(sense, 20326, "example.").ad().edns(1232));
    let query = |ask: &Ask| route.query(&ask.wire());
    let response = |ask: &Ask| route.response(&mock_answer(&ask.wire()));

    let mut costs = Vec::new();
    let mut time = |program, packet, run: &mut dyn FnMut() -> rootsentry_lab::Ran| {
        let nanoseconds = median((0..5).map(|_| run().duration.as_nanos() as f64));
        costs.push(Cost { program, packet, nanoseconds });
    };
    let mut baselines = Ebpf::load(OBJECT)?;
    let mut rig = Rig::new(Dialects::RFC_8509, &TagSet::from_iter([20326]));

    let empty: &mut Xdp =
        baselines.program_mut("empty_xdp").context("no such program")?.try_into()?;
    empty.load()?;
    time("empty XDP", "any", &mut || Rig::run(empty, &query(&ordinary), REPEAT));
    for (program, packet, frame) in [
        ("rootsentry_in", "ordinary query", query(&ordinary)),
        ("rootsentry_in", "sentinel query", query(&passes)),
        ("rootsentry_xsk", "response for a worker", response(&fails)),
    ] {
        time(program, packet, &mut || {
            rig.programs.shared().credits[0].granted.set(u64::MAX);
            rig.xdp(program, &frame, REPEAT)
        });
    }

    let empty: &mut SchedClassifier =
        baselines.program_mut("empty_tc").context("no such program")?.try_into()?;
    empty.load()?;
    time("empty tc", "any", &mut || Rig::run(empty, &response(&ordinary), REPEAT));
    for (program, packet, frame) in [
        ("rootsentry_out", "ordinary response", response(&ordinary)),
        ("rootsentry_out", "sentinel response, kept", response(&passes)),
        ("rootsentry_out", "sentinel response, diverted", response(&fails)),
        ("rootsentry_back", "response from a worker", response(&fails)),
    ] {
        time(program, packet, &mut || rig.tc(program, &frame, REPEAT));
    }
    Ok(costs)
}
