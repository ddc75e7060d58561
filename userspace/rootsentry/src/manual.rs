//! Writes the man pages and shell completions, for packages.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap_complete::Shell;

/// `share` stands for /usr/share.
pub(crate) fn write(mut command: clap::Command, share: &Path) -> Result<ExitCode> {
    let directory = |name: &str| {
        let path = share.join(name);
        fs::create_dir_all(&path)
            .with_context(|| format!("cannot make {}", path.display()))
            .map(|()| path)
    };
    clap_mangen::generate_to(command.clone(), directory("man/man1")?)?;
    for (shell, place, name) in [
        (Shell::Bash, "bash-completion/completions", "rootsentry"),
        (Shell::Fish, "fish/vendor_completions.d", "rootsentry.fish"),
        (Shell::Zsh, "zsh/vendor-completions", "_rootsentry"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "rootsentry", &mut script);
        fs::write(directory(place)?.join(name), script)?;
    }
    Ok(ExitCode::SUCCESS)
}
