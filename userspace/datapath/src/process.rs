//! Tunes the process and its threads for handling packets.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Pins the calling thread to the `number`th CPU of those that it may use.
pub fn pin_thread(number: usize) {
    let this_thread = Pid::from_raw(0);
    let Ok(allowed) = sched_getaffinity(this_thread) else { return };
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let mut only = CpuSet::new();
    if cpus.cycle().nth(number).is_some_and(|cpu| only.set(cpu).is_ok()) {
        // An unpinned worker is slower, but works.
        let _ = sched_setaffinity(this_thread, &only);
    }
}

/// Makes large blocks go back to the system when they are freed. By default glibc stops doing so
/// after the first, and would keep 13 MiB that loading the programs needs for a moment.
pub fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take no pointer, and the allocator locks its own settings.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
    }
}
