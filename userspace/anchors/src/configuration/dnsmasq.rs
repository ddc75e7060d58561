//! dnsmasq, and Pi-hole, which embeds it. Neither has a built-in key.

use std::path::Path;

use super::reader::{Identity, Reader, refusal, setting, uncommented};
use super::{Error, Validation};
use crate::format::dnsmasq;

pub(super) const DEFAULT_FILE: &str = "/etc/dnsmasq.conf";
const PI_HOLE_6_FILE: &str = "/etc/pihole/dnsmasq.conf";
/// The short flags that take no value.
const SWITCHES: &str = "159DEKLNRZbdefhknoqvwyz";
/// The long flags that matter, each with its shortest abbreviation.
const LONG_FLAGS: [(&str, &str); 5] = [
    ("dnssec", "dnssec"),
    ("trust-anchor", "tr"),
    ("conf-file", "conf-f"),
    ("conf-dir", "conf-d"),
    ("conf-script", "conf-s"),
];
const FLAGS: &str = "dnsmasq's command line";

#[derive(Default)]
struct Options {
    dnssec: bool,
    /// Whether there is more than anchors, and so a whole configuration.
    has_others: bool,
    /// dnsmasq reads no file twice.
    read: Vec<Identity>,
}

pub(super) fn of_pi_hole(reader: &mut Reader, arguments: &[String]) -> Result<(), Error> {
    // Pi-hole's own arguments come before `--`, and none of them bears on keys.
    let flags = arguments.splitn(2, |argument| argument == "--").last().unwrap_or_default();
    let is_version_6 = reader.exists(PI_HOLE_6_FILE.as_ref())?;
    of_flags(reader, flags, if is_version_6 { PI_HOLE_6_FILE } else { DEFAULT_FILE })?;
    if let Validation::Lacking { remedy, .. } = &mut reader.found.validation {
        *remedy = "turn on \"Use DNSSEC\" in Pi-hole's DNS settings".into();
    }
    Ok(())
}

pub(super) fn of_flags(
    reader: &mut Reader,
    arguments: &[String],
    default_file: &str,
) -> Result<(), Error> {
    let (mut options, flags) = (Options::default(), flags(arguments));
    for &(name, value) in &flags {
        if name == "trust-anchor" {
            reader.add(FLAGS.as_ref(), dnsmasq::parse(&format!("{name}={value}")))?;
        }
        options.apply(reader, name, value, FLAGS.as_ref())?;
    }
    let names_file = flags.iter().any(|&(name, value)| name == "conf-file" && !value.is_empty());
    if !names_file && reader.exists(default_file.as_ref())? {
        options.include(reader, default_file.as_ref())?;
    }
    reader.found.validation = options.validation();
    Ok(())
}

pub(super) fn of_text(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    reader.advice_if_keyless = ", and dnsmasq has none built in; give the file with its \
        `trust-anchor` lines, or /usr/share/dns/root.ds where Debian's service passes that as flags"
        .into();
    let mut options = Options::default();
    options.read.extend(reader.identity(path).ok());
    options.read_text(reader, text, path)?;
    if options.has_others {
        reader.found.validation = options.validation();
    }
    Ok(())
}

/// The flags that matter, by their long names, as getopt_long reads them.
fn flags(arguments: &[String]) -> Vec<(&'static str, &str)> {
    let (mut flags, mut rest) = (Vec::new(), arguments.iter().map(String::as_str));
    while let Some(argument) = rest.next() {
        if let Some(long) = argument.strip_prefix("--") {
            let (given, value) = long.split_once('=').map_or((long, None), |(a, b)| (a, Some(b)));
            let known = LONG_FLAGS
                .iter()
                .find(|(name, shortest)| name.starts_with(given) && given.starts_with(shortest));
            let Some(&(name, _)) = known else { continue };
            // The value of --conf-file is optional, and so is never the next argument.
            let takes_next = !matches!(name, "dnssec" | "conf-file");
            let value = value.or_else(|| if takes_next { rest.next() } else { None });
            flags.push((name, value.unwrap_or_default()));
        } else if let Some(short) = argument.strip_prefix('-') {
            let mut letters = short.trim_start_matches(|flag| SWITCHES.contains(flag)).chars();
            let Some(letter) = letters.next() else { continue };
            let attached = Some(letters.as_str()).filter(|value| !value.is_empty());
            let value = attached.or_else(|| rest.next()).unwrap_or_default();
            match letter {
                'C' => flags.push(("conf-file", value)),
                '7' => flags.push(("conf-dir", value)),
                _ => {}
            }
        }
    }
    flags
}

impl Options {
    fn validation(&self) -> Validation {
        if self.dnssec {
            return Validation::Always;
        }
        Validation::lacking("no `dnssec` option, so it does not validate", "add the line `dnssec`")
    }

    fn include(&mut self, reader: &mut Reader, path: &Path) -> Result<(), Error> {
        if path != Path::new("/dev/null") {
            let identity = reader.identity(path)?;
            if !self.read.contains(&identity) {
                self.read.push(identity);
                reader.include(path, |reader, text, path| self.read_text(reader, text, path))?;
            }
        }
        Ok(())
    }

    fn read_text(&mut self, reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
        reader.add(path, dnsmasq::parse(text))?;
        text.lines().try_for_each(|line| {
            let (name, value) = setting(uncommented(line));
            self.apply(reader, &name, value, path)
        })
    }

    fn apply(
        &mut self,
        reader: &mut Reader,
        name: &str,
        value: &str,
        source: &Path,
    ) -> Result<(), Error> {
        self.has_others |= !matches!(name, "" | "trust-anchor");
        match (name, value.trim_matches('"')) {
            ("dnssec", _) => self.dnssec = true,
            ("conf-file" | "conf-dir", "") => {}
            ("conf-file", "-") | ("conf-script", _) => {
                let problem = format!(
                    "what `{name}={value}` gave dnsmasq cannot be read again; \
                     put those options in a file"
                );
                return Err(refusal(source, problem));
            }
            ("conf-file", file) => self.include(reader, file.as_ref())?,
            ("conf-dir", _) => {
                let mut fields = value.split(',').map(|field| field.trim().trim_matches('"'));
                let directory = fields.next().unwrap_or_default();
                let suffixes: Vec<&str> = fields.collect();
                for path in reader.list(directory.as_ref(), |name| is_read(name, &suffixes))? {
                    if reader.is_file(&path)? {
                        self.include(reader, &path)?;
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// `*SUFFIX` admits only such names, and `SUFFIX` bars them. Editors' leavings are never read.
fn is_read(name: &str, suffixes: &[&str]) -> bool {
    let has = |suffix: &str| name.len() > suffix.len() && name.ends_with(suffix);
    let suffixes = suffixes.iter().filter(|suffix| !matches!(**suffix, "" | "*"));
    let (admitted, barred): (Vec<&str>, Vec<&str>) =
        suffixes.partition(|suffix| suffix.starts_with('*'));
    let is_leaving =
        name.starts_with('.') || name.ends_with('~') || name.starts_with('#') && has("#");
    !is_leaving
        && (admitted.is_empty() || admitted.iter().any(|suffix| has(&suffix[1..])))
        && !barred.into_iter().any(has)
}
