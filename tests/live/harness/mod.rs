//! A switch and its hosts, each in a network namespace of its own.
//!
//! ```ignore
//! let lab = lab!();
//! let [a, b] = lab.hosts([Driver::Packet, Driver::Xdp]);
//! let switch = lab.start("--set table.ageing=1s");
//! assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 100));
//! switch.stop();
//! ```
//!
//! Hosts send nothing unless asked, so counts are exact. Everything is removed when dropped.

mod fabric;
pub mod frames;
pub mod guest;
mod lab;
mod namespace;
mod ovs;
pub mod peers;
mod process;
pub mod resolution;
#[path = "../../../src/frame/samples.rs"]
pub mod samples;
mod switch;
mod traffic;
mod wire;

use std::time::{Duration, Instant};

pub use fabric::{Frr, Spine, kernel_vxlan};
pub use lab::{Driver, Host, Lab, as_nobody};
pub use namespace::Namespace;
pub use ovs::OpenVswitch;
pub use process::Process;
pub use rustix::process::Signal;
pub use switch::Switch;
pub use traffic::{
    Finish, assert_carries, assert_connected, assert_transfer, await_path, streaming,
};
pub use wire::{Offload, Wire};

/// How long anything may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// A new [`Lab`]. Skips the test without root, or without the programs named.
macro_rules! lab {
    ($($program:literal),*) => {
        match $crate::harness::Lab::new(&[$($program),*]) {
            Some(lab) => lab,
            None => return,
        }
    };
}

/// Makes a test of `fn(Driver)` for each driver listed.
macro_rules! test_drivers {
    ($test:ident: $($driver:ident),+) => {
        #[allow(non_snake_case, reason = "named after the variants")]
        mod $test {
            $(#[test]
            fn $driver() {
                super::$test($crate::harness::Driver::$driver);
            })+
        }
    };
}

/// Polls until `check` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = (pause * 5 / 4).min(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Two cores that this process may use, as a list for `--cores`; one if there is no other.
pub fn two_cores() -> String {
    let cores = core_affinity::get_core_ids().unwrap();
    let ids: Vec<_> = cores.iter().take(2).map(|c| c.id.to_string()).collect();
    ids.join(",")
}
