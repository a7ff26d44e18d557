//! A network namespace, and running code or commands in it.
#![allow(
    unsafe_code,
    reason = "a child enters the namespace before it executes"
)]

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;

use super::Process;
use crate::support::{Folder, Ran};

pub struct Namespace {
    pub name: String,
    handle: File,
    folder: Arc<Folder>,
}

fn enter(handle: &File) -> std::io::Result<()> {
    Ok(move_into_link_name_space(
        handle.as_fd(),
        Some(LinkNameSpaceType::Network),
    )?)
}

impl Namespace {
    pub fn new(folder: Arc<Folder>) -> Namespace {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let serial = MADE.fetch_add(1, Ordering::Relaxed);
        let name = format!("guira-test-{}-{serial}", std::process::id());
        folder.run(&format!("ip netns add {name}")).ok();
        let namespace = Namespace {
            handle: File::open(format!("/run/netns/{name}")).unwrap(),
            name,
            folder,
        };
        // IPv6 would announce every interface that comes up.
        namespace.sysctl("net/ipv6/conf/default/disable_ipv6", "1");
        namespace
    }

    /// Runs `work` on a thread in this namespace. Sockets that it makes stay there.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| {
                enter(&self.handle).unwrap();
                work()
            });
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    pub fn sysctl(&self, key: &str, value: &str) {
        self.within(|| std::fs::write(format!("/proc/sys/{key}"), value).unwrap());
    }

    /// Starts a shell script in the lab's folder, where `guira` talks to the lab's switch.
    pub fn spawn(&self, script: &str) -> Process {
        let mut command = self.folder.command(script);
        command.env("GUIRA_CONTROL", self.folder.path("control.sock"));
        let handle = self.handle.try_clone().unwrap();
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe {
            command.pre_exec(move || {
                // A test run that is interrupted drops nothing.
                set_parent_process_death_signal(Some(Signal::KILL))?;
                enter(&handle)
            });
        }
        Process::spawn(script, command)
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Ran {
        self.spawn(script).wait()
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).ok().out
    }

    /// What `ip` knows of an interface, statistics included.
    #[track_caller]
    pub fn link(&self, name: &str) -> Value {
        let script = format!("ip -json -details -stats link show dev {name}");
        self.run(&script).json()[0].take()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let script = format!("ip netns del {}", self.name);
        let _ = self.folder.command(&script).output();
    }
}
