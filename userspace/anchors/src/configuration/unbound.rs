//! unbound.conf. Unbound has no built-in key.

use std::path::{Path, PathBuf};

use super::reader::{Reader, at_line, in_file};
use super::{Error, Validation, short_flag};
use crate::format::tokens::Syntax;
use crate::format::{ParseError, bind, zone};

const SYNTAX: Syntax =
    Syntax { comments: &[("#", "\n")], quotes: &[("\"", "\""), ("'", "'")], punctuation: ":#" };

#[derive(Default)]
struct Server {
    /// Each with the option that names it. They are opened once `directory` and `chroot` hold.
    anchor_files: Vec<(String, PathBuf)>,
    chroot: PathBuf,
    lacks_validator: bool,
    is_permissive: bool,
    lacks_sentinel: bool,
}

pub(super) fn of_flags(reader: &mut Reader, arguments: &[String]) -> Result<(), Error> {
    let file = short_flag(arguments, 'c', "dpv").unwrap_or("/etc/unbound/unbound.conf");
    reader.include(file.as_ref(), of_text)
}

pub(super) fn of_text(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    reader.advice_if_keyless =
        ", and Unbound has none built in; add auto-trust-anchor-file to it".into();
    let mut server = Server::default();
    server.read(reader, text, path)?;
    for (option, file) in &server.anchor_files {
        let mut file = reader.view.absolute(file);
        if !file.starts_with(&server.chroot) {
            file = server.chroot.join(file.strip_prefix("/").unwrap_or(&file));
        }
        match option.as_str() {
            "trust-anchor-file" => reader.add_records(&file)?,
            "auto-trust-anchor-file" => reader.include(&file, |reader, text, path| {
                let anchors = zone::parse(text, reader.now);
                reader.details.state_files.push(path.into());
                reader.details.tracked.extend(anchors.iter().flatten().cloned());
                reader.add(path, anchors)
            })?,
            _ => {
                for file in reader.expand(&file)? {
                    reader
                        .include(&file, |reader, text, path| reader.add(path, bind::parse(text)))?;
                }
            }
        }
    }
    reader.details.has_sentinel = !server.lacks_sentinel;
    if server.lacks_validator {
        reader.found.validation =
            Validation::lacking("a module-config without validator", "add that module");
    } else if server.is_permissive {
        let setting = "val-permissive-mode: yes, which passes bogus answers on";
        reader.found.validation = Validation::lacking(setting, "remove that line");
    }
    Ok(())
}

impl Server {
    fn read(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        let (tokens, outcome) = SYNTAX.scan(text);
        outcome.map_err(in_file(path))?;
        for [name, colon, value] in tokens.array_windows() {
            if name.quoted || !colon.is(":") {
                continue;
            }
            let option = name.text.to_ascii_lowercase();
            match option.as_str() {
                _ if value.text.is_empty() && option != "chroot" => {}
                "include" | "include-toplevel" => {
                    for file in reader.expand(value.text.as_ref())? {
                        reader
                            .include(&file, |reader, text, path| self.read(reader, text, path))?;
                    }
                }
                "directory" => {
                    reader.view.working_directory = reader.view.absolute(value.text.as_ref());
                }
                "chroot" => self.chroot = value.text.into(),
                "trust-anchor" if !value.quoted => {
                    return Err(at_line(path, name.line, "the record needs quotes around it"));
                }
                "trust-anchor" => {
                    let anchors =
                        zone::parse(value.text, reader.now).map_err(|error| match error {
                            ParseError::Line { problem, .. } => ParseError::at(name.line)(problem),
                            other => other,
                        });
                    reader.add(path, anchors)?;
                }
                "trust-anchor-file" | "auto-trust-anchor-file" | "trusted-keys-file" => {
                    self.anchor_files.push((option, value.text.into()));
                }
                "module-config" => self.lacks_validator = !value.text.contains("validator"),
                "root-key-sentinel" => self.lacks_sentinel = value.text == "no",
                "val-permissive-mode" => self.is_permissive = value.text == "yes",
                _ => {}
            }
        }
        Ok(())
    }
}
