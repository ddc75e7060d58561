//! Whether the daemon's user can read the files that root, who is checking, can.

use std::fs;
use std::path::{Path, PathBuf};

use super::PACKAGED_CONFIG;
use super::report::{Grade, Report};
use crate::daemon::find_user;
use crate::permissions::{Account, Obstacle};
use crate::settings::Settings;

/// As the packaged unit has it.
const SERVICE_USER: &str = "rootsentry";
const SERVICE_DROP_INS: &str = "/etc/systemd/system/rootsentry.service.d";

/// The user that the daemon will run as, where that is neither root nor whoever starts it.
pub(super) struct Runner {
    account: Account,
    /// With `user`, it reads its files once before it becomes that user.
    starts_as_root: bool,
}

impl Runner {
    pub(super) fn of(settings: &Settings) -> Option<Self> {
        let is_packaged = settings.config.as_deref() == Some(Path::new(PACKAGED_CONFIG));
        let service = is_packaged.then(service_account).flatten();
        let starts_as_root = service.is_none();
        let named = || find_user(settings.user.as_ref()?).ok().filter(|user| !user.uid.is_root());
        let account = service.or_else(|| named().map(|user| Account::of(&user)))?;
        Some(Self { account, starts_as_root })
    }

    /// What keeps it from the first of `files` that it cannot read.
    pub(super) fn obstacle(&self, files: &[PathBuf]) -> Option<Obstacle> {
        files.iter().find_map(|file| self.account.obstacle_to_reading(file))
    }

    /// `anchor_sources` has the anchor files with all that they include.
    pub(super) fn examine(
        &self,
        settings: &Settings,
        anchor_sources: &[PathBuf],
        report: &mut Report,
    ) {
        let mut add = |grade, files: &[PathBuf], verb: &str| {
            for file in files {
                if let Some(obstacle) = self.account.obstacle_to_reading(file) {
                    let (file, remedy) = (file.display(), obstacle.remedy_for_reading());
                    let problem =
                        format!("the daemon cannot {verb} {file}: {obstacle}; run `{remedy}`");
                    report.add("files", grade, problem);
                }
            }
        };
        if self.starts_as_root {
            return add(Grade::Warning, anchor_sources, "follow");
        }
        let Settings { config, root_hints, tls_cert, tls_key, tls_ca, cookie_secret, .. } =
            settings;
        let single = [config, root_hints, tls_cert, tls_key, tls_ca, cookie_secret];
        let lists = [&settings.anchors, &settings.hosts, &settings.local_zone];
        let named = single.into_iter().flatten().chain(lists.into_iter().flatten());
        add(Grade::Error, &named.cloned().collect::<Vec<_>>(), "read");
        let included = anchor_sources.iter().filter(|file| !settings.anchors.contains(file));
        add(Grade::Warning, &included.cloned().collect::<Vec<_>>(), "read");
    }
}

/// `None` if a drop-in makes it root, or the package has not made its user.
fn service_account() -> Option<Account> {
    let entries = fs::read_dir(SERVICE_DROP_INS).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
    files.retain(|file| file.extension().is_some_and(|suffix| suffix == "conf"));
    files.sort();
    let texts: Vec<_> = files.iter().filter_map(|file| fs::read_to_string(file).ok()).collect();
    let (mut user, mut groups) = (SERVICE_USER, Vec::new());
    for (key, value) in
        texts.iter().flat_map(|text| text.lines()).filter_map(|it| it.split_once('='))
    {
        match (key.trim(), value.trim()) {
            ("User", name) => user = name,
            ("Group" | "SupplementaryGroups", names) => groups.extend(names.split_whitespace()),
            _ => {}
        }
    }
    let user = find_user(user).ok().filter(|user| !user.uid.is_root())?;
    Some(Account::of(&user).also_in(&groups))
}
