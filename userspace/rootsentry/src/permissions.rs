//! Works out whose file or directory lies behind a "Permission denied".

use std::ffi::CString;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::unistd::{Gid, Uid, User, getgrouplist, getgroups};

pub(crate) const READ: u32 = 0o4;
pub(crate) const WRITE: u32 = 0o2;
pub(crate) const SEARCH: u32 = 0o1;
const STICKY: u32 = 0o1000;

/// Who the daemon runs as.
pub(crate) struct Account {
    uid: Uid,
    groups: Vec<Gid>,
}

impl Account {
    pub(crate) fn current() -> Self {
        let groups = getgroups().into_iter().flatten().chain([Gid::effective()]).collect();
        Self { uid: Uid::effective(), groups }
    }

    pub(crate) fn of(user: &User) -> Self {
        let name = CString::new(user.name.as_str()).unwrap_or_default();
        Self { uid: user.uid, groups: getgrouplist(&name, user.gid).unwrap_or_default() }
    }

    /// What keeps this account from using `path` as `wanted`, or from making it if it is absent.
    /// Only owners and modes count, so capabilities and access lists may yet decide otherwise.
    pub(crate) fn obstacle(&self, path: &Path, wanted: u32) -> Option<Obstacle> {
        let mut existing = path.ancestors().filter_map(|each| {
            let each = if each.as_os_str().is_empty() { Path::new(".") } else { each };
            Some((each, each.metadata().ok()?))
        });
        let (nearest, file) = existing.next()?;
        let wanted = if nearest == path { wanted } else { WRITE | SEARCH };
        let closed = existing.filter(|(_, above)| !self.may(above, SEARCH)).last();
        let (path, file) = closed.or((!self.may(&file, wanted)).then_some((nearest, file)))?;
        Some(self.blocked_by(path, &file))
    }

    /// What keeps this account from making `path`, or from putting another file in its place.
    pub(crate) fn obstacle_to_creating(&self, path: &Path) -> Option<Obstacle> {
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let directory = directory.unwrap_or(Path::new("."));
        self.obstacle(directory, WRITE | SEARCH).or_else(|| {
            let (directory, file) = (directory.metadata().ok()?, path.symlink_metadata().ok()?);
            let is_guarded =
                directory.mode() & STICKY != 0 && !self.owns(&directory) && !self.owns(&file);
            is_guarded.then(|| self.blocked_by(path, &file))
        })
    }

    fn owns(&self, file: &Metadata) -> bool {
        file.uid() == self.uid.as_raw()
    }

    fn may(&self, file: &Metadata, wanted: u32) -> bool {
        let granted = if self.owns(file) {
            file.mode() >> 6
        } else if self.groups.contains(&Gid::from_raw(file.gid())) {
            file.mode() >> 3
        } else {
            file.mode()
        };
        granted & wanted == wanted
    }

    fn blocked_by(&self, path: &Path, file: &Metadata) -> Obstacle {
        Obstacle {
            path: path.into(),
            mode: file.mode() & 0o7777,
            owner: name(Uid::from_raw(file.uid())),
            user: name(self.uid),
        }
    }
}

/// A container's users often have only numbers.
fn name(uid: Uid) -> String {
    User::from_uid(uid).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name)
}

/// A file or directory whose owner and mode keep `user` out.
pub(crate) struct Obstacle {
    pub(crate) path: PathBuf,
    mode: u32,
    pub(crate) owner: String,
    pub(crate) user: String,
}

impl Obstacle {
    /// Why this process got `error` when it tried to make `path`, if an owner is the reason.
    pub(crate) fn to_creating(path: &Path, error: &io::Error) -> Option<Self> {
        let is_denied = error.kind() == io::ErrorKind::PermissionDenied;
        is_denied.then(|| Account::current().obstacle_to_creating(path))?
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, mode, owner, user } = self;
        write!(
            f,
            "permission is denied, as {} belongs to user {owner} with mode {mode:04o}, \
             and the daemon runs as {user}",
            path.display()
        )
    }
}
