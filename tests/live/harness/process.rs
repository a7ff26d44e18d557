//! A child process that never outlives its test.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::{wait_for, wait_until};
use crate::support::Ran;

pub struct Process {
    child: Child,
    label: String,
    // Files, since a pipe that nobody reads would stop the child.
    out: File,
    err: File,
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

impl Process {
    pub(super) fn spawn(label: &str, mut command: Command) -> Process {
        let [out, err] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .process_group(0)
            .stdout(out.try_clone().unwrap())
            .stderr(err.try_clone().unwrap());
        Process {
            child: command.spawn().unwrap(),
            label: label.to_owned(),
            out,
            err,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard error so far.
    pub fn log(&self) -> String {
        contents(&self.err)
    }

    /// Waits for `phrase` on standard error, failing at once if the process ends without it.
    #[track_caller]
    pub fn await_log(&mut self, phrase: &str) {
        wait_until(phrase, || {
            let ended = self.child.try_wait().unwrap();
            let found = self.log().contains(phrase);
            assert!(found || ended.is_none(), "{ended:?}: {}", self.log());
            found
        });
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(mut self) -> Ran {
        let what = format!("the end of `{}`", self.label);
        Ran {
            status: wait_for(&what, || self.child.try_wait().unwrap()).code(),
            out: contents(&self.out),
            err: self.log(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once a child has been reaped, its number may be another's.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!("`{}` said:\n{}", self.label, self.log());
        }
    }
}
