//! Running the command, and saying so when a test cannot run.
#![allow(dead_code, reason = "each test binary uses its own part")]

pub mod browser;
pub mod released;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub const GUIRA: &str = env!("CARGO_BIN_EXE_guira");

/// Passes `available` through. When it is false the test is announced as skipped or, under
/// `tests/run` and in CI, fails.
pub fn needs(what: &str, available: bool) -> bool {
    let strict = std::env::var_os("GUIRA_TEST_ALL").is_some() || std::env::var_os("CI").is_some();
    assert!(available || !strict, "this test needs {what}");
    available || skip(what)
}

pub fn skip(what: &str) -> bool {
    // Straight to the descriptor, since the harness hides what a passing test prints.
    let line = format!(
        "SKIPPED {}: needs {what}\n",
        std::thread::current().name().unwrap_or("a test")
    );
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    false
}

pub fn needs_program(name: &str) -> bool {
    needs(
        name,
        std::env::split_paths(&std::env::var_os("PATH").unwrap())
            .any(|folder| folder.join(name).is_file()),
    )
}

pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A finished command.
pub struct Ran {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Ran {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            status: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Ran {
        assert_eq!(self.status, Some(0), "{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok().out).unwrap()
    }

    /// Checks the status, and that the message has each of `phrases`.
    #[track_caller]
    pub fn fails(self, status: i32, phrases: &[&str]) -> Ran {
        assert_eq!(self.status, Some(status), "{}{}", self.out, self.err);
        assert!(
            phrases.iter().all(|phrase| self.err.contains(phrase)),
            "{phrases:?} not all in: {}",
            self.err
        );
        self
    }
}

/// An empty folder in which to run shell commands, with `guira` on the path.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn command(&self, script: &str) -> Command {
        let binary = std::env::var("GUIRA_TEST_BINARY").unwrap_or(GUIRA.to_owned());
        let path = format!(
            "{}:{}",
            Path::new(&binary).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("bash");
        command
            .args(["-o", "pipefail", "-ec", script])
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command.env("PATH", path).env("PROJECT", in_project(""));
        // The caller's log level and service manager are not the tests'.
        command.env_remove("RUST_LOG").env_remove("NOTIFY_SOCKET");
        command
    }

    pub fn run(&self, script: &str) -> Ran {
        self.command(script).output().unwrap().into()
    }
}

/// The number at a JSON pointer.
#[track_caller]
pub fn number(document: &Value, pointer: &str) -> u64 {
    document
        .pointer(pointer)
        .and_then(Value::as_u64)
        .unwrap_or_else(|| panic!("no {pointer} in {document}"))
}

/// One counter of every port.
pub fn per_port(summary: &Value, counter: &str) -> Vec<u64> {
    summary["ports"]
        .as_array()
        .unwrap()
        .iter()
        .map(|port| port[counter].as_u64().unwrap())
        .collect()
}

#[track_caller]
pub fn assert_adds_up(summary: &Value) {
    let frames = number(summary, "/frames");
    let dropped: u64 = summary["dropped"]
        .as_object()
        .unwrap()
        .values()
        .map(|count| count.as_u64().unwrap())
        .sum();
    assert_eq!(
        frames,
        number(summary, "/forwarded") + number(summary, "/flooded") + dropped
    );
    assert_eq!(frames, per_port(summary, "rx").iter().sum::<u64>());
    for histogram in [
        &summary["queue"]["histogram"],
        &summary["latency_ns"]["histogram"],
    ] {
        assert_eq!(
            frames,
            histogram
                .as_array()
                .unwrap()
                .iter()
                .map(|bin| bin[1].as_u64().unwrap())
                .sum::<u64>()
        );
    }
}
