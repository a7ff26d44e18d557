//! What this process may use: cores and descriptors.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The cores that this thread may run on, in ascending order.
pub(crate) fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids()
        .unwrap_or_default()
        .into_iter()
        .map(|core| core.id)
        .collect()
}

/// A core for each of `workers`, starting where the scheduler put this thread, so that several
/// switches on one machine do not all take core 0.
pub(crate) fn spread_over_cores(workers: usize) -> Vec<usize> {
    let allowed = allowed_cores();
    let current = rustix::thread::sched_getcpu();
    let first = allowed
        .iter()
        .position(|core| *core == current)
        .unwrap_or(0);
    allowed
        .into_iter()
        .cycle()
        .skip(first)
        .take(workers)
        .collect()
}

/// Pins this thread to `core`, and returns whether the system allowed it.
pub(crate) fn pin_to(core: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id: core })
}

/// Raises the limit on open files as far as allowed: the usual 1,024 is less than a file a port.
pub(crate) fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    // If this is refused, the first file too many reports it.
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    );
}

/// Keeps this thread, and those that it starts, off `cores`, if that leaves it any.
pub(crate) fn keep_off(cores: &[usize]) {
    let mut others = rustix::thread::CpuSet::new();
    for core in allowed_cores() {
        if !cores.contains(&core) {
            others.set(core);
        }
    }
    // An empty set is refused, which leaves the thread as it was.
    let _ = rustix::thread::sched_setaffinity(None, &others);
}
