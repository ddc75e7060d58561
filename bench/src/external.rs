//! Runs the generator against an operator's own server.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use serde_json::Value;

use crate::check::Expect;
use crate::field::Plan;
use crate::generator::{Generator, Load};
use crate::programs;
use crate::report::{Pace, Report, Sample};
use crate::workload::{Names, Queries, Workload};

#[derive(clap::Args)]
#[group(id = "external")]
#[command(next_help_heading = "Against a server of your own")]
pub(crate) struct Args {
    /// The interface to send from, set to one queue. While this runs, it takes all DNS there
    #[arg(long, requires_all = ["target", "zone"])]
    interface: Option<String>,
    /// The server's address
    #[arg(long, requires = "interface")]
    target: Option<Ipv4Addr>,
    /// A signed zone of yours with a wildcard that has one A record
    #[arg(long, requires = "interface")]
    zone: Option<String>,
    /// A root key that the server trusts
    #[arg(long, default_value_t = 38696)]
    key_tag: u16,
    /// The names to ask for
    #[arg(long, default_value = "sentinel")]
    workload: Workload,
}

/// Returns whether a target was given.
pub(crate) fn measure(args: &Args, plan: &Plan, report: &mut Report) -> Result<bool> {
    let Args { interface: Some(interface), target: Some(target), zone: Some(zone), .. } = args
    else {
        return Ok(false);
    };
    ensure!(zone.len() < 200, "the zone's name is too long to have names under it");
    let headers = headers(interface, *target)?;
    let (_capture, socket) = programs::capture(interface)?;
    let (mut generator, mut names) =
        (Generator::new(socket, headers), Names::new(args.workload, zone, args.key_tag));
    let replies = generator.run(
        &mut names,
        Expect::Verdicts,
        Load { most_queries: 1, ..Load::closed(plan.duration) },
    );
    let warm_up = Load { most_queries: args.workload.warm_up(), ..Load::closed(plan.warm_up) };
    ensure!(
        replies.right + replies.wrong > 0,
        "{target} did not answer; check its --allow, and run `ethtool -L {interface} combined 1`"
    );
    generator.run(&mut names, Expect::Verdicts, warm_up);
    names.end_warm_up();
    for _ in 0..plan.rounds {
        let load = Load::closed(plan.duration);
        report.add(
            "the target",
            (args.workload, Pace::Peak),
            Sample::of(&generator.run(&mut names, Expect::Verdicts, load), load),
        );
    }
    Ok(true)
}

/// The first object that `ip -json` prints.
fn ip(arguments: &[&str]) -> Result<Value> {
    let output =
        Command::new("ip").arg("-json").args(arguments).output().context("cannot run `ip`")?;
    ensure!(
        output.status.success(),
        "`ip {}`: {}",
        arguments.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(serde_json::from_slice::<Value>(&output.stdout)?[0].take())
}

fn headers(interface: &str, target: Ipv4Addr) -> Result<Vec<u8>> {
    let mac = |text: &Value| -> Option<[u8; 6]> {
        text.as_str()?
            .split(':')
            .flat_map(|byte| u8::from_str_radix(byte, 16))
            .collect::<Vec<_>>()
            .try_into()
            .ok()
    };
    let route = ip(&["route", "get", &target.to_string(), "oif", interface])?;
    let source: Ipv4Addr =
        route["prefsrc"].as_str().context("the interface has no IPv4 address")?.parse()?;
    let hop = route["gateway"].as_str().map_or(target.to_string(), String::from);
    let theirs = mac(&ip(&["neighbour", "show", &hop, "dev", interface])?["lladdr"]);
    let theirs =
        theirs.with_context(|| format!("the MAC address of {hop} is not known; ping it first"))?;
    let ours =
        mac(&ip(&["link", "show", interface])?["address"]).context("not an Ethernet interface")?;
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(ours, theirs)
        .ipv4(source.octets(), target.octets(), 64)
        .udp(1, 53)
        .write(&mut frame, &[])?;
    Ok(frame)
}
