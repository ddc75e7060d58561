//! `rootsentry measure`: the measurement site and its report.

mod tables;

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Subcommand;
use rootsentry_survey::measure::report::Report;
use rootsentry_survey::measure::{Collector, Config, Directory, RootWatch};

use crate::output::{list, print, print_json};
use crate::settings::{Domain, Endpoint};
use crate::{logging, process};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory with the key, the zone and the database
    #[arg(long, global = true, default_value = "measurement")]
    dir: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Make a key and a signed test zone, or sign that again, and print the parent's records
    Init {
        /// A zone that you can have delegated to this server
        #[arg(long)]
        zone: Domain,
        /// This server's public address; repeat for several
        #[arg(long, value_name = "IP", required = true)]
        address: Vec<IpAddr>,
    },
    /// Answer for the zone, serve the test page, and store the results
    Serve(ServeArgs),
    /// Add up the results
    Report(ReportArgs),
}

#[derive(clap::Args)]
struct ServeArgs {
    /// The key that is being replaced [default: from the root's DNSKEY set]
    #[arg(long, value_name = "TAG")]
    current: Option<u16>,
    /// The key that replaces it [default: from the root's DNSKEY set]
    #[arg(long, value_name = "TAG")]
    new: Option<u16>,
    /// Where to ask for the root's DNSKEY set; repeat for several [default: those in /etc/resolv.conf]
    #[arg(long, value_name = "ADDR:PORT")]
    resolver: Vec<Endpoint>,
    /// Where to answer DNS; repeat for several [default: the zone's addresses, port 53]
    #[arg(long, value_name = "ADDR:PORT")]
    dns: Vec<Endpoint>,
    /// Where to serve the page; repeat for several [default: the zone's addresses, port 80 or 443]
    #[arg(long, value_name = "ADDR:PORT")]
    web: Vec<SocketAddr>,
    /// Where to serve the live report, to anyone who can connect
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:8509")]
    admin: SocketAddr,
    /// Serve HTTPS with this certificate chain, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The most visits a minute from one /24 or /48
    #[arg(long, value_name = "N", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
    rate_limit: u32,
    /// The most UDP queries a second from one /24 or /56, past which it must use TCP; 0 for no limit
    #[arg(long, value_name = "N", default_value_t = 200)]
    dns_rate_limit: u32,
}

#[derive(clap::Args)]
struct ReportArgs {
    /// Databases to merge, or their directories [default: the one in --dir]
    #[arg(value_name = "DATABASE")]
    databases: Vec<PathBuf>,
    /// Group by AS and country with this MaxMind-format file; repeat for several
    #[arg(long, value_name = "FILE")]
    mmdb: Vec<PathBuf>,
    /// Print JSON
    #[arg(long, group = "format")]
    json: bool,
    /// Print CSV
    #[arg(long, group = "format")]
    csv: bool,
    /// Print a page with charts, which needs no other file
    #[arg(long, group = "format")]
    html: bool,
}

pub(crate) fn run(Args { dir, action }: Args) -> Result<ExitCode> {
    match action {
        Action::Init { zone, address } => init(&Directory::init(&dir, &zone.0, &address)?),
        Action::Serve(args) => serve(Directory::open(&dir)?, args),
        Action::Report(args) if args.databases.is_empty() => report(&[dir], &args),
        Action::Report(args) => report(&args.databases, &args),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// What it prints can be pasted into a zone file whole.
fn init(directory: &Directory) -> Result<()> {
    print(format_args!(
        "; Signed {}. Add these records to the parent zone,\n; then run `rootsentry measure serve`.\n{}",
        directory.zone_file().display(),
        directory.delegation()?
    ))
}

fn serve(directory: Directory, args: ServeArgs) -> Result<()> {
    ensure!(
        args.current.is_none() || args.current != args.new,
        "--current and --new are the same key; give two tags"
    );
    logging::start(logging::Level::Info, logging::Format::Text);
    process::raise_descriptor_limit();
    let or_own = |given: Vec<SocketAddr>, port: u16| match given.is_empty() {
        true => directory.addresses.iter().map(|&address| (address, port).into()).collect(),
        false => given,
    };
    let resolvers = match args.resolver.as_slice() {
        [] => crate::probe::host_resolvers().unwrap_or_else(|error| {
            tracing::warn!("/etc/resolv.conf gives no resolver to ask for the root's keys ({}); give --resolver", error.root_cause());
            Vec::new()
        }),
        given => given.iter().map(|resolver| resolver.0).collect(),
    };
    let runtime = tokio::runtime::Runtime::new()?;
    let watch =
        runtime.block_on(RootWatch::start(&directory, resolvers, args.current, args.new))?;
    let config = Config {
        rollover: watch.rollover(),
        dns: or_own(args.dns.iter().map(|dns| dns.0).collect(), 53),
        web: or_own(args.web, if args.tls_cert.is_some() { 443 } else { 80 }),
        admin: args.admin,
        certificate: args.tls_cert.zip(args.tls_key),
        visits_a_minute: args.rate_limit,
    };
    let summary = format!(
        "DNS is on {}, the page on {}, and the report at http://{}/",
        list(&config.dns),
        list(&config.web),
        config.admin
    );
    runtime.block_on(async {
        let stop = process::stop_signal()?;
        let mut collector = Collector::start_watching(directory, config, watch).await?;
        collector.limit_dns_rate(NonZeroU32::new(args.dns_rate_limit));
        tracing::info!("{summary}");
        tokio::select! {
            () = collector.maintain() => {}
            () = stop => {}
        }
        Ok(())
    })
}

fn report(paths: &[PathBuf], args: &ReportArgs) -> Result<()> {
    let database =
        |path: &PathBuf| if path.is_dir() { Directory::database_in(path) } else { path.clone() };
    let report = Report::read_with_places(&Vec::from_iter(paths.iter().map(database)), &args.mmdb)?;
    match args {
        ReportArgs { json: true, .. } => print_json(&report),
        ReportArgs { csv: true, .. } => print(report.csv()?),
        ReportArgs { html: true, .. } => print(report.html(false)),
        _ if report.rollovers.is_empty() => print("no visits yet"),
        _ => report
            .surveys()
            .try_for_each(|(survey, places)| print(tables::for_people(survey, places))),
    }
}
