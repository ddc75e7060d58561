//! `rootsentry anchors`: shows and converts files, with no daemon.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use rootsentry_anchors::format::{self, Format};
use rootsentry_anchors::{AnchorSet, WithTags, doubts, outdated};

use crate::output::{anchor_table, print, print_json};

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// List the anchors in a file of any format, or in a validator's configuration, with their states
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
    let now = Timestamp::now();
    let whole = format::read_whole(file, now)?;
    let set = AnchorSet::from_iter(whole.anchors);
    let listed: Vec<_> = set.summaries().into_iter().map(WithTags::from).collect();
    match action {
        Action::Show { json: true, .. } => print_json(&listed)?,
        Action::Show { .. } => print(anchor_table(&listed))?,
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
    let missing = doubts::long_missing(set.anchors(), now);
    for warning in
        whole.warnings.into_iter().chain(missing).chain(outdated(&set, now).map(Into::into))
    {
        eprintln!("rootsentry: warning: {warning}");
    }
    Ok(ExitCode::SUCCESS)
}
