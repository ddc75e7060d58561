//! Checks of the data path: capabilities, the kernel, and each interface.

use rootsentry_datapath::{Error, requirements};

use super::host;
use super::report::{Grade, Report};
use crate::control::Status;
use crate::settings::{PathChoice, Role, Settings};

pub(super) fn examine(
    role: Role,
    settings: &Settings,
    running: Option<&Status>,
    report: &mut Report,
) {
    let (config, is_serving) = (settings.datapath_config(), role == Role::Serve);
    let is_vital = !is_serving || settings.datapath == Some(PathChoice::Xdp);
    let grade = if is_vital { Grade::Error } else { Grade::Warning };
    match requirements::check_capabilities() {
        Ok(()) => {
            report.add("capabilities", Grade::Ok, "enough for XDP");
            let release = host::kernel_release();
            match requirements::kernel_fallback(is_serving) {
                Ok(None) => report.add(
                    "kernel",
                    Grade::Ok,
                    format!("Linux {release}, which accepts the eBPF programs"),
                ),
                Ok(Some(fallback)) => report.add("kernel", Grade::Warning, fallback),
                Err(error) => report.add("kernel", grade, error),
            }
        }
        Err(missing) => {
            report.add("capabilities", grade, missing);
            report.judge("kernel", grade, host::kernel_version());
        }
    }
    for name in &config.interfaces {
        // Its fallbacks are among the daemon's warnings.
        if running.is_some_and(|status| status.interfaces.iter().any(|own| own.name == *name)) {
            report.add("interface", Grade::Ok, format!("{name}, which the daemon is attached to"));
            continue;
        }
        match requirements::prospect(name, &config, is_serving) {
            Ok(prospect) => {
                report.add("interface", Grade::Ok, format!("{name}, queues: {}", prospect.queues));
                prospect
                    .fallbacks
                    .iter()
                    .for_each(|each| report.add("interface", Grade::Warning, each));
            }
            Err(error @ Error::NoInterface(_)) => report.add("interface", Grade::Error, error),
            Err(error) => report.add("interface", grade, error),
        }
    }
}
