//! PowerDNS Recursor's two forms of settings.

use std::io::Write;
use std::process::Command;

use crate::{Debian, Run};

/// Old-style `name=value` lines as YAML, by the Recursor's own converter. A Lua file is left to be
/// named by `lua_config_file`.
pub(crate) fn to_yaml(old_style: &str) -> String {
    let output = show_yaml(old_style);
    let converted = output.split_once("# Validation result: OK");
    let (yaml, _) = converted.unwrap_or_else(|| panic!("cannot convert {old_style}\n{output}"));
    yaml.into()
}

/// The converter drops such a line in silence, where Recursor 4.8 would refuse to start.
pub(crate) fn assert_are_known(old_style: &str) {
    for line in old_style.lines().filter(|line| !line.is_empty()) {
        assert!(show_yaml(line).contains("\n  "), "Recursor 5 has no setting like `{line}`");
    }
}

fn show_yaml(old_style: &str) -> String {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(old_style.as_bytes()).unwrap();
    Command::new(Debian::Trixie.program("rec_control")).arg("show-yaml").arg(file.path()).run()
}
