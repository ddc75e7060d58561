//! Checks of the state directory.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use jiff::Timestamp;
use nix::unistd::Uid;
use rootsentry_anchors::store::{Error, Saved, Store};

use super::{Grade, PACKAGED_CONFIG, Report};
use crate::daemon::find_user;
use crate::permissions::Account;
use crate::settings::Settings;
use crate::state_dir;

pub(super) fn examine(
    directory: &Path,
    settings: &Settings,
    is_running: bool,
    report: &mut Report,
) {
    let shown = directory.display();
    // These daemons do not start as the user who is checking.
    let starts_as_another = is_running
        || settings.user.is_some()
        || settings.config.as_deref() == Some(Path::new(PACKAGED_CONFIG));
    match Store::read(directory) {
        Ok((_, Some(recovery))) => {
            report.add("state", Grade::Warning, state_dir::explain_recovery(directory, recovery));
        }
        Ok((saved, None)) => {
            let account = saving_account(directory, settings, starts_as_another);
            match account.and_then(|account| state_dir::refusal(directory, &account)) {
                Some(refusal) => report.add("state", Grade::Warning, refusal),
                None => report.add("state", Grade::Ok, &shown),
            }
            examine_history(&saved, report);
        }
        Err(Error::Save { .. }) if starts_as_another && !Uid::effective().is_root() => {
            report.add("state", Grade::Warning, format!("cannot look into {shown}; check as root"));
        }
        Err(error) => report.add("state", Grade::Error, state_dir::explain(&error)),
    }
    if fs::metadata(directory).is_ok_and(|directory| directory.permissions().mode() & 0o002 != 0) {
        report.add(
            "state",
            Grade::Warning,
            format!("any user could put a trust anchor into {shown}; run `chmod o-w {shown}`"),
        );
    }
}

/// Who will save the state, if that is known and the directory's present owner could stop them.
fn saving_account(
    directory: &Path,
    settings: &Settings,
    starts_as_another: bool,
) -> Option<Account> {
    let Some(name) = &settings.user else {
        return (!starts_as_another && !Uid::effective().is_root()).then(Account::current);
    };
    let user = find_user(name).ok().filter(|user| !user.uid.is_root())?;
    // Root hands over a directory that holds only the state.
    let is_handed_over = user.uid != Uid::effective() && !Store::own_paths(directory).is_empty();
    (!is_handed_over).then(|| Account::of(&user))
}

fn examine_history(saved: &Saved, report: &mut Report) {
    if let Some(last) = saved.tracker.history().back().filter(|last| last.at > Timestamp::now()) {
        let problem = format!(
            "the state was changed at {:.0}, which is still to come; set the clock",
            last.at
        );
        report.add("clock", Grade::Warning, problem);
    }
}
