//! Works out whose file or directory lies behind a "Permission denied".

use std::ffi::CString;
use std::fs::{File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::unistd::{Gid, Group, Uid, User, getgrouplist, getgroups, setfsgid, setfsuid, setgroups};

use crate::output::quoted;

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

    /// With these groups too, as far as they exist.
    pub(crate) fn also_in(mut self, groups: &[&str]) -> Self {
        let id = |name: &&str| match name.parse() {
            Ok(id) => Some(Gid::from_raw(id)),
            Err(_) => Some(Group::from_name(name).ok()??.gid),
        };
        self.groups.extend(groups.iter().filter_map(id));
        self
    }

    /// What keeps this account from reading `path`, if that exists. Only for a process with one
    /// thread, since root tries it with the account's groups.
    pub(crate) fn obstacle_to_reading(&self, path: &Path) -> Option<Obstacle> {
        let path = path.canonicalize().ok()?;
        self.obstacle(&path, READ).filter(|_| !self.is_seen_to_open(&path))
    }

    /// An access list may allow what the mode does not.
    fn is_seen_to_open(&self, path: &Path) -> bool {
        let (Ok(own_groups), Some(&group)) = (getgroups(), self.groups.first()) else {
            return false;
        };
        if !Uid::effective().is_root() || setgroups(&self.groups).is_err() {
            return false;
        }
        let (own_group, own_user) = (setfsgid(group), setfsuid(self.uid));
        let opened = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path);
        setfsuid(own_user);
        setfsgid(own_group);
        setgroups(&own_groups).is_ok() && opened.is_ok()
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
            is_directory: file.is_dir(),
            group: Gid::from_raw(file.gid()),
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
    is_directory: bool,
    group: Gid,
    pub(crate) owner: String,
    pub(crate) user: String,
}

impl Obstacle {
    /// Why this process got `error` when it tried to make `path`, if an owner is the reason.
    pub(crate) fn to_creating(path: &Path, error: &io::Error) -> Option<Self> {
        let is_denied = error.kind() == io::ErrorKind::PermissionDenied;
        is_denied.then(|| Account::current().obstacle_to_creating(path))?
    }

    /// A command that lets the user read past this. The file's group comes first, because a
    /// program that writes its file anew, as Pi-hole does, keeps the group and nothing else.
    pub(crate) fn remedy_for_reading(&self) -> String {
        let wanted = if self.is_directory { READ | SEARCH } else { READ };
        let is_open_to_group = self.mode >> 3 & wanted == wanted && self.group.as_raw() != 0;
        match Group::from_gid(self.group).ok().flatten().filter(|_| is_open_to_group) {
            Some(group) => format!("usermod -aG {} {}", group.name, self.user),
            None => {
                format!("setfacl -m u:{}:rX {}", self.user, quoted(&self.path.to_string_lossy()))
            }
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, mode, owner, user, .. } = self;
        write!(
            f,
            "permission is denied, as {} belongs to user {owner} with mode {mode:04o}, \
             and the daemon runs as {user}",
            path.display()
        )
    }
}
