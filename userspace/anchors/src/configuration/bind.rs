//! named.conf.

use std::path::{Path, PathBuf};

use super::reader::Reader;
use super::{Error, Validation, short_flag};
use crate::format::bind;

#[derive(Default)]
struct Named {
    /// Whether there is more than anchors, and so a whole configuration.
    is_whole: bool,
    /// Of `dnssec-validation`, in `options` and in each view.
    modes: Vec<String>,
    has_views: bool,
    has_initial_keys: bool,
    managed_keys_directory: PathBuf,
}

pub(super) fn of_flags(reader: &mut Reader, arguments: &[String]) -> Result<(), Error> {
    let file = match short_flag(arguments, 'c', "46fgs") {
        Some(file) => file,
        None if reader.exists("/etc/bind/named.conf".as_ref())? => "/etc/bind/named.conf",
        None => "/etc/named.conf",
    };
    reader.include(file.as_ref(), |reader, text, path| {
        Named { is_whole: true, ..Named::default() }.read_main(reader, text, path)
    })
}

pub(super) fn of_text(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    Named::default().read_main(reader, text, path)
}

impl Named {
    fn read_main(mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        self.read(reader, text, path)?;
        if !self.is_whole {
            reader.advice_if_keyless = "; give BIND's whole named.conf".into();
            return Ok(());
        }
        let has_mode = |modes: &[&str]| self.modes.iter().any(|mode| modes.contains(&&**mode));
        let is_auto = self.modes.is_empty() || has_mode(&["auto"]);
        reader.found.keeps_built_in_keys = is_auto;
        if has_mode(&["no", "false", "0"]) {
            reader.found.validation =
                Validation::lacking("dnssec-validation no", "set dnssec-validation auto");
        }
        let name = if self.has_views { "VIEW.mkeys" } else { "managed-keys.bind" };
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
        } else if self.has_views {
            reader.warn(path, "the anchors of all views are taken together; give one view's file");
        }
        Ok(())
    }

    fn read(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        reader.add(path, bind::parse(text))?;
        for [word, value] in bind::SYNTAX.scan(text).0.array_windows() {
            if word.quoted {
                continue;
            }
            match word.text.to_ascii_lowercase().as_str() {
                "include" => {
                    for file in reader.expand(value.text.as_ref())? {
                        reader
                            .include(&file, |reader, text, path| self.read(reader, text, path))?;
                    }
                }
                "options" => self.is_whole = true,
                "view" => self.has_views = true,
                "initial-key" | "initial-ds" => self.has_initial_keys = true,
                "dnssec-validation" => self.modes.push(value.text.to_ascii_lowercase()),
                "managed-keys-directory" => self.managed_keys_directory = value.text.into(),
                "directory" if value.quoted => {
                    reader.view.working_directory = reader.view.absolute(value.text.as_ref());
                }
                _ => {}
            }
        }
        Ok(())
    }
}
