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

/// Gives freed pages back to the system. The allocator does so only while it is in use, so an idle
/// daemon would keep what loading the programs needed for a moment.
pub(crate) fn return_freed_memory() {
    // SAFETY: the call takes no pointer, and any thread may make it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
