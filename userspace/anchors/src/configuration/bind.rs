//! named.conf, and the managed keys of a running BIND.

use std::path::{Path, PathBuf};

use super::reader::{Reader, in_file};
use super::{Error, Validation, short_flag};
use crate::format::tokens::Token;
use crate::format::{bind, zone};
use crate::{Anchor, AnchorSet};

#[derive(Default)]
struct Named {
    /// Whether there is more than anchors, and so a whole configuration.
    is_whole: bool,
    options: Options,
    views: Vec<NamedView>,
    /// How many braces are open, and whether the outermost is the last view's.
    depth: usize,
    is_in_view: bool,
    has_initial_keys: bool,
    has_initial_root_key: bool,
    managed_keys_directory: PathBuf,
}

/// What a view may set for itself.
#[derive(Default)]
struct Options {
    validation: Option<String>,
    sentinel: Option<bool>,
    recursion: Option<bool>,
}

struct NamedView {
    name: String,
    is_internet: bool,
    has_keys: bool,
    options: Options,
}

fn is_yes(value: &str) -> bool {
    !["no", "false", "0"].iter().any(|no| value.eq_ignore_ascii_case(no))
}

pub(super) fn of_flags(reader: &mut Reader, arguments: &[String]) -> Result<(), Error> {
    let file = match short_flag(arguments, 'c', "46Ffgs") {
        Some(file) => file,
        None if reader.exists("/etc/bind/named.conf".as_ref())? => "/etc/bind/named.conf",
        None => "/etc/named.conf",
    };
    let mut named = Named { is_whole: true, ..Named::default() };
    reader.include(file.as_ref(), |reader, text, path| named.read_main(reader, text, path))?;
    if named.differs_by_view() {
        reader.details.uncertainty = Some("its views have keys or settings of their own".into());
    } else if reader.found.keeps_built_in_keys || named.has_initial_root_key {
        named.follow_managed_keys(reader);
    }
    Ok(())
}

pub(super) fn of_text(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    Named::default().read_main(reader, text, path)
}

impl Named {
    fn read_main(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        self.read(reader, text, path)?;
        if !self.is_whole {
            reader.advice_if_keyless = "; give BIND's whole named.conf".into();
            return Ok(());
        }
        let has_views = !self.views.is_empty();
        self.views.retain(|view| {
            view.is_internet && view.options.recursion.or(self.options.recursion) != Some(false)
        });
        let modes = self.modes();
        let is_auto = modes.contains(&"auto");
        reader.found.keeps_built_in_keys = is_auto;
        if !modes.into_iter().all(is_yes) {
            reader.found.validation =
                Validation::lacking("dnssec-validation no", "set dnssec-validation auto");
        }
        let sentinels = self.in_each_view(|it| it.sentinel, true);
        reader.details.has_sentinel = sentinels.contains(&true);
        reader.details.has_sentinel_in_some_views =
            sentinels.contains(&true) && sentinels.contains(&false);
        let name = if has_views { "VIEW.mkeys" } else { "managed-keys.bind" };
        let state = reader.view.absolute(&self.managed_keys_directory).join(name);
        let remedy = format!("give {}, after `rndc managed-keys sync`", state.display());
        reader.advice_if_keyless = if is_auto {
            format!(
                ": with dnssec-validation auto, BIND starts from its built-in root keys and \
                 follows their rollovers itself; {remedy}"
            )
        } else {
            ", so BIND validates nothing; set dnssec-validation auto".into()
        };
        if is_auto {
            let warning = "with dnssec-validation auto, BIND trusts its built-in root keys too";
            reader.warn(path, format!("{warning}; {remedy}"));
        } else if self.has_initial_keys {
            let warning = "BIND only starts from these keys, and may trust others by now";
            reader.warn(path, format!("{warning}; {remedy}"));
        } else if has_views {
            reader.warn(path, "the anchors of all views are taken together; give one view's file");
        }
        Ok(())
    }

    /// With no view, there is the one that BIND makes of `options`.
    fn in_each_view<'a, T: Copy>(
        &'a self,
        setting: impl Fn(&'a Options) -> Option<T>,
        default: T,
    ) -> Vec<T> {
        let global = setting(&self.options).unwrap_or(default);
        if self.views.is_empty() {
            return vec![global];
        }
        self.views.iter().map(|view| setting(&view.options).unwrap_or(global)).collect()
    }

    fn modes(&self) -> Vec<&str> {
        self.in_each_view(|options| options.validation.as_deref(), "auto")
    }

    fn differs_by_view(&self) -> bool {
        self.views.len() > 1 && self.views.iter().any(|view| view.has_keys)
            || self.modes().array_windows().any(|[one, next]| one != next)
    }

    /// Once BIND has fetched the root's keys, what it has saved counts, and not what it started from.
    fn follow_managed_keys(&self, reader: &mut Reader) {
        let mut names: Vec<_> = self.views.iter().map(|it| format!("{}.mkeys", it.name)).collect();
        if names.is_empty() {
            names.push("managed-keys.bind".into());
        }
        let directory = reader.view.absolute(&self.managed_keys_directory);
        let files: Vec<_> = names.iter().map(|name| directory.join(name)).collect();
        let saved: Result<Vec<_>, _> = files.iter().map(|it| saved_root_keys(reader, it)).collect();
        let is_of_root = |anchor: &Anchor| anchor.zone.is_root();
        match saved.as_deref() {
            Ok([first, rest @ ..]) if rest.iter().all(|it| it.root_tags() == first.root_tags()) => {
                reader.found.keeps_built_in_keys = false;
                reader.found.anchors.retain(|anchor| !is_of_root(anchor));
                reader.found.anchors.extend_from_slice(first.anchors());
                reader.found.anchor_files = files.iter().take(1).cloned().collect();
            }
            Ok(_) => reader.details.uncertainty = Some("its views trust different keys".into()),
            Err(why) => reader.details.uncertainty = Some(why.clone()),
        }
        reader.details.tracked =
            reader.found.anchors.iter().filter(|it| is_of_root(it)).cloned().collect();
        reader.details.state_files = files;
    }

    fn read(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        reader.add(path, bind::parse(text))?;
        let tokens = bind::SYNTAX.scan(text).0;
        for (at, [word, value]) in tokens.array_windows().enumerate() {
            if value.is("initial-key") || value.is("initial-ds") {
                self.has_initial_keys = true;
                self.has_initial_root_key |= word.text == ".";
            } else if word.is("include") {
                for file in reader.expand(value.text.as_ref())? {
                    reader.include(&file, |reader, text, path| self.read(reader, text, path))?;
                }
            } else if word.is("directory") && value.quoted {
                reader.view.working_directory = reader.view.absolute(value.text.as_ref());
            } else if !word.quoted {
                self.take_in(word, value, &tokens[at..]);
            }
        }
        Ok(())
    }

    /// `rest` starts with `word` and `value`.
    fn take_in(&mut self, word: &Token<'_>, value: &Token<'_>, rest: &[Token<'_>]) {
        let options = match self.views.last_mut().filter(|_| self.is_in_view) {
            Some(view) => {
                view.has_keys |= bind::opens_block(rest);
                &mut view.options
            }
            None => &mut self.options,
        };
        match word.text.to_ascii_lowercase().as_str() {
            "{" => self.depth += 1,
            "}" => {
                self.depth = self.depth.saturating_sub(1);
                self.is_in_view &= self.depth > 0;
            }
            "options" => self.is_whole = true,
            "view" if self.depth == 0 => {
                self.is_in_view = true;
                self.views.push(NamedView {
                    name: value.text.into(),
                    is_internet: rest.get(2).is_some_and(|class| class.is("{") || class.is("in")),
                    has_keys: false,
                    options: Options::default(),
                });
            }
            "dnssec-validation" => options.validation = Some(value.text.to_ascii_lowercase()),
            "root-key-sentinel" => options.sentinel = Some(is_yes(value.text)),
            "recursion" => options.recursion = Some(is_yes(value.text)),
            "managed-keys-directory" => self.managed_keys_directory = value.text.into(),
            _ => {}
        }
    }
}

/// Or why they are not known.
fn saved_root_keys(reader: &mut Reader, file: &Path) -> Result<AnchorSet, String> {
    let mut saved = Vec::new();
    if reader.exists(file).map_err(|error| error.to_string())? {
        let read = |reader: &mut Reader, text: &str, path: &Path| {
            zone::parse(text, reader.now).map_err(in_file(path))
        };
        saved = reader.include(file, read).map_err(|error| error.to_string())?;
    }
    saved.retain(|anchor| anchor.zone.is_root());
    if saved.is_empty() {
        return Err(format!(
            "it has not yet saved the root's keys in {}; wait a minute, or run \
             `rndc managed-keys sync`",
            file.display()
        ));
    }
    Ok(saved.into_iter().collect())
}
