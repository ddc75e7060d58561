//! `rootsentry anchors`: shows and converts files, with no daemon.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use rootsentry_anchors::AnchorSet;
use rootsentry_anchors::format::{self, Format};

use crate::output::{anchor_table, print, print_json};

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// List the anchors in a file of any format, with their states
    Show {
        file: PathBuf,
        /// Print JSON, for programs
        #[arg(long)]
        json: bool,
    },
    /// Print the anchors of a file in another format
    Convert {
        file: PathBuf,
        /// zone, ds, unbound, bind, knot, dnsmasq, systemd, pdns-lua, pdns-yaml or xml
        #[arg(long, value_name = "FORMAT")]
        to: Format,
    },
}

pub(crate) fn run(action: Action) -> Result<ExitCode> {
    let (Action::Show { file, .. } | Action::Convert { file, .. }) = &action;
    let set = AnchorSet::from_iter(format::read(file, Timestamp::now())?);
    match action {
        Action::Show { json: true, .. } => print_json(&set.summaries())?,
        Action::Show { .. } => print(anchor_table(&set.summaries()))?,
        Action::Convert { to, .. } => {
            let text = to
                .write(&set)
                .map_err(|problem| anyhow!("cannot convert {}: {problem}", file.display()))?;
            print(text.trim_end())?;
            for anchor in set.anchors().iter().filter(|anchor| !to.holds(anchor)) {
                eprintln!(
                    "rootsentry: left out key {}, whose state is {}",
                    anchor.key_tag(),
                    anchor.state
                );
            }
        }
    }
    if let Some(warning) = rootsentry_anchors::outdated(&set, Timestamp::now()) {
        eprintln!("rootsentry: warning: {warning}");
    }
    Ok(ExitCode::SUCCESS)
}
