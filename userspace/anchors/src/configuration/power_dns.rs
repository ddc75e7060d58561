//! PowerDNS Recursor: recursor.conf, recursor.yml, their include directory, and flags on top.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::details::RecursorBuild;
use super::lua::Script;
use super::reader::{Reader, in_file, refusal, setting, uncommented};
use super::{Error, Validation};
use crate::Anchor;
use crate::format::yaml;

const SECTIONS: [&str; 12] = [
    "carbon",
    "dnssec",
    "ecs",
    "incoming",
    "logging",
    "nod",
    "outgoing",
    "packetcache",
    "recordcache",
    "recursor",
    "snmp",
    "webservice",
];

/// By their old-style names.
type Values = HashMap<String, String>;

#[derive(Default)]
struct Settings<'a> {
    build: Option<&'a RecursorBuild>,
    values: Values,
    is_yaml: bool,
    /// Each YAML file's `trustanchors`.
    lists: Vec<(PathBuf, yaml::Document)>,
}

pub(super) fn of_flags(
    reader: &mut Reader,
    arguments: &[String],
    build: Option<&RecursorBuild>,
) -> Result<(), Error> {
    let flags: Values = (arguments.iter().filter(|argument| argument.starts_with("--")))
        .map(|argument| setting(argument))
        .map(|(name, value)| (name, value.into()))
        .collect();
    let mut settings = Settings { build, values: flags.clone(), ..Settings::default() };
    let main_file = main_file(reader, &flags, build)?;
    if let Some(path) = &main_file {
        reader
            .include(path, |reader, text, path| settings.read_main(reader, text, path, &flags))?;
    }
    if settings.is_yaml && flags.get("lua-config-file").is_some_and(|file| !file.is_empty()) {
        reader.details.uncertainty = Some(
            "many YAML settings make it ignore --lua-config-file; set recursor.lua_config_file"
                .into(),
        );
    }
    settings.values.extend(flags);
    settings.conclude(reader)?;
    reader.found.validation = settings.validation();
    Ok(())
}

pub(super) fn of_text(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    let mut settings = Settings::default();
    settings.read_main(reader, text, path, &Values::new())?;
    settings.conclude(reader)?;
    // A file of nothing but anchors is a part, and says nothing of the mode.
    if settings.values.keys().any(|name| name != "trustanchorfile") {
        reader.found.validation = settings.validation();
    }
    explain_built_in_keys(reader, path);
    Ok(())
}

pub(super) fn of_lua(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    reader.found.keeps_built_in_keys = true;
    Script::default().play(reader, text, path)?;
    explain_built_in_keys(reader, path);
    Ok(())
}

fn explain_built_in_keys(reader: &mut Reader, path: &Path) {
    if !reader.found.keeps_built_in_keys {
        reader.advice_if_keyless = ", so PowerDNS Recursor validates nothing; add one".into();
        return;
    }
    reader.advice_if_keyless = ", so PowerDNS Recursor trusts its built-in root keys, which \
        depend on its version (`rec_control get-tas` lists them); name a file such as \
        /usr/share/dns/root.key in readTrustAnchorsFromFile or dnssec.trustanchorfile, or give a \
        file with those keys"
        .into();
    let warning = if reader.found.anchors.iter().any(|anchor| anchor.zone.is_root()) {
        "without clearTA('.') before addTA, PowerDNS Recursor keeps its built-in root keys too, \
         and the sentinel does not report them; add that call, and every root key to be trusted"
    } else {
        "it names no root key, so PowerDNS Recursor keeps its built-in root keys, and the \
         sentinel does not report them; name the root keys there"
    };
    reader.warn(path, warning);
}

/// `None` if the directory has no such file, when the defaults hold.
fn main_file(
    reader: &mut Reader,
    flags: &Values,
    build: Option<&RecursorBuild>,
) -> Result<Option<PathBuf>, Error> {
    let flag = |name| flags.get(name).filter(|value| !value.is_empty());
    let stem = flag("config-name").map_or("recursor".into(), |name| format!("recursor-{name}"));
    let known = flag("config-dir").map(String::as_str).or(build.and_then(|it| it.directory));
    let directories = known.map_or(RecursorBuild::DIRECTORIES.into(), |known| vec![known]);
    if known.is_none() {
        reader.details.uncertainty = Some(
            "its program does not show where its files are; start it with --config-dir".into(),
        );
    }
    let reads_yaml = build.is_none_or(|build| build.reads_yaml);
    for directory in &directories {
        for extension in ["yml", "conf"].into_iter().skip((!reads_yaml).into()) {
            let path = Path::new(directory).join(format!("{stem}.{extension}"));
            if reader.exists(&path)? {
                if build.is_none() && extension == "yml" {
                    reader.details.uncertainty = Some(format!(
                        "only version 5 reads {}, and its program cannot be read",
                        path.display()
                    ));
                }
                return Ok(Some(path));
            }
        }
    }
    let directory = Path::new(directories[0]);
    let flags_decide = flags.contains_key("dnssec") && flags.contains_key("lua-config-file");
    if flags_decide || reader.exists(directory)? {
        return Ok(None);
    }
    let problem = "PowerDNS Recursor's directory is not there; start it with --config-dir";
    Err(refusal(directory, problem))
}

pub(super) fn is_yaml(text: &str) -> bool {
    yaml::detect(text)
        || text.lines().map(uncommented).any(|line| {
            line.split_once(':').is_some_and(|(section, _)| SECTIONS.contains(&section.trim()))
        })
}

impl Settings<'_> {
    fn value(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn read_main(
        &mut self,
        reader: &mut Reader,
        text: &str,
        path: &Path,
        flags: &Values,
    ) -> Result<(), Error> {
        self.is_yaml = is_yaml(text) || path.extension().is_some_and(|suffix| suffix == "yml");
        self.read(reader, text, path)?;
        // The flag outranks a YAML file, but an old-style file is followed before flags apply.
        let flag = flags.get("include-dir").filter(|_| self.is_yaml).map(String::as_str);
        let Some(directory) = flag.or(self.value("include-dir")) else { return Ok(()) };
        let suffix = if self.is_yaml { ".yml" } else { ".conf" };
        let mut files = reader
            .list(directory.as_ref(), |name| name.ends_with(suffix) && !name.starts_with('.'))?;
        files.sort_by_key(|file| file.as_os_str().to_ascii_lowercase());
        files.iter().try_for_each(|file| {
            reader.include(file, |reader, text, path| self.read(reader, text, path))
        })
    }

    fn read(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        if self.is_yaml {
            let mut document = yaml::document(text).map_err(in_file(path))?;
            let values = std::mem::take(&mut document.values);
            self.values.extend(values.into_iter().map(|(name, _, value)| (name.into(), value)));
            // A list is added to the earlier ones, unless they come to the default.
            if document.overrides || document.has_list && self.is_default_list(reader) {
                let given = self.lists.drain(..).filter(|(_, earlier)| !earlier.anchors.is_empty());
                reader.details.overridden.extend(given.map(|(file, _)| (file, path.into())));
            }
            self.lists.push((path.into(), document));
            return Ok(());
        }
        let lines: Vec<&str> = text.lines().map(str::trim_end).collect();
        for line in lines.join("\n").replace("\\\n", "").lines().map(uncommented) {
            if !line.is_empty() {
                let (name, value) = setting(line);
                self.values.insert(name, value.into());
            }
        }
        Ok(())
    }

    fn entries(&self) -> impl Iterator<Item = &yaml::Entry> {
        self.lists.iter().flat_map(|(_, document)| &document.entries)
    }

    fn is_default_list(&self, reader: &mut Reader) -> bool {
        let entries: Vec<_> = self.entries().collect();
        let [yaml::Entry { name, records }] = entries[..] else { return false };
        if let Some(build) = self.build {
            return name == "." && *records == build.root_keys;
        }
        let spelt = |anchor: &Anchor| anchor.ds().to_string().to_ascii_lowercase();
        let published: Vec<String> = crate::built_in().iter().map(spelt).collect();
        if name == "." && records.iter().all(|record| published.contains(record)) {
            reader.details.uncertainty =
                Some("it drops a list that is its default, and its program cannot be read".into());
        }
        name == "." && *records == published
    }

    /// The Recursor takes a list for its default if it is as long, and has only built-in keys.
    fn repeats_a_built_in_key(&self) -> bool {
        let is_built_in = |key| self.build.is_none_or(|build| build.root_keys.contains(key));
        self.entries().any(|entry| {
            entry.records.array_windows().any(|[key, next]| key == next && is_built_in(key))
        })
    }

    fn conclude(&self, reader: &mut Reader) -> Result<(), Error> {
        reader.found.keeps_built_in_keys = true;
        for (path, document) in &self.lists {
            document.zones.iter().for_each(|zone| reader.clear(path, Some(zone)));
        }
        for (path, document) in &self.lists {
            reader.add(path, Ok(document.anchors.clone()))?;
        }
        if self.repeats_a_built_in_key() {
            reader.details.uncertainty = Some(
                "`trustanchors` names a key twice, which can pass for its default; name it once"
                    .into(),
            );
        }
        if let Some(file) = self.value("trustanchorfile") {
            reader.replace_by_records(file.as_ref())?;
        }
        let Some(file) = self.value("lua-config-file") else { return Ok(()) };
        let mut script = Script::default();
        script.include(reader, file.as_ref())?;
        script.conclude(reader, self.build)
    }

    fn validation(&self) -> Validation {
        match Validation::of_power_dns(self.value("dnssec").unwrap_or("process")) {
            Validation::Lacking { setting, .. } if self.is_yaml => Validation::lacking(
                setting.replacen("dnssec=", "dnssec.validation: ", 1),
                "set dnssec.validation: validate",
            ),
            validation => validation,
        }
    }
}
