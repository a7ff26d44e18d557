//! Results on standard output; warnings, errors and progress on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;
use tracing::info;

use super::log;
use crate::report::text::escape_control;

/// Why a command did not finish.
#[derive(Debug)]
pub(super) struct Failure {
    message: String,
    status: u8,
}

pub(super) type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    pub(super) fn new(message: impl Display) -> Failure {
        Failure {
            message: message.to_string(),
            status: 1,
        }
    }

    pub(super) fn usage(message: impl Display) -> Failure {
        Failure {
            message: message.to_string(),
            status: 2,
        }
    }

    /// The reader of the output has gone before the work was done. That needs no word, and has the status of SIGPIPE.
    pub(super) fn closed_pipe() -> Failure {
        Failure {
            message: String::new(),
            status: 128 + libc::SIGPIPE as u8,
        }
    }

    pub(super) fn message(&self) -> &str {
        &self.message
    }

    pub(super) fn report(self) -> ExitCode {
        // Any call can meet one of the process's limits, and the fix is the same wherever it does.
        let is_from = |errno: i32| self.message.contains(&format!("(os error {errno})"));
        let fix = match [libc::EMFILE, libc::ENFILE, libc::ENOMEM].map(is_from) {
            [true, ..] => {
                "\nThe limit on open files is too low; raise it with `ulimit -n` or LimitNOFILE=, or use fewer ports."
            }
            [_, true, _] => {
                "\nThe machine's limit on open files has been reached; raise fs.file-max."
            }
            [.., true] => {
                "\nMemory ran out; raise any limit on it, as `ulimit -v` shows, or lower table.max_slots."
            }
            _ => "",
        };
        if !self.message.is_empty() {
            log::write_line("error", &format!("{}{fix}", self.message));
        }
        ExitCode::from(self.status)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure::new(error)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    /// Prints `document` under `--json`, else `text`.
    pub(super) fn result(self, document: &impl Serialize, text: impl Display) -> Result {
        let text = if self.json {
            serde_json::to_string(document)? + "\n"
        } else {
            escape_control(&text.to_string())
        };
        print(text.as_bytes())
    }

    /// Like [`Output::result`], for a list that may be long.
    pub(super) fn listing(self, document: &impl Serialize, text: impl Display) -> Result {
        let mut out = io::BufWriter::new(io::stdout().lock());
        let written = if self.json {
            serde_json::to_writer(&mut out, document)
                .map_err(io::Error::from)
                .and_then(|()| writeln!(out))
        } else {
            out.write_all(escape_control(&text.to_string()).as_bytes())
        };
        checked(written.and_then(|()| out.flush()))
    }

    /// Adds a hint below the result, or beside it under `--json`.
    pub(super) fn advise(self, advice: String) -> Result {
        if self.json {
            info!(label = "hint", "{advice}");
            return Ok(());
        }
        print(escape_control(&format!("\nHint: {advice}\n")).as_bytes())
    }
}

pub(super) fn print(bytes: &[u8]) -> Result {
    let mut out = io::stdout().lock();
    checked(out.write_all(bytes).and_then(|()| out.flush()))
}

/// A reader such as `head` may close the pipe once it has seen enough.
fn checked(written: io::Result<()>) -> Result {
    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Failure::new(format!(
            "cannot write to standard output: {error}"
        ))),
        _ => Ok(()),
    }
}

/// A bar on a terminal's standard error, which appears only once the work proves long.
pub(super) struct Progress {
    bar: ProgressBar,
    due: Option<Instant>,
}

impl Progress {
    /// Without a `total`, only the amount done is shown.
    pub(super) fn bytes(total: Option<u64>) -> Progress {
        let template = match total {
            Some(_) => "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
            None => "{spinner} {decimal_bytes}, {decimal_bytes_per_sec}",
        };
        Progress::new(total, template)
    }

    pub(super) fn count(total: u64) -> Progress {
        Progress::new(
            Some(total),
            "{wide_bar} {human_pos} of {human_len}, {eta} left",
        )
    }

    fn new(total: Option<u64>, template: &str) -> Progress {
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        let bar =
            ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden()).with_style(style);
        Progress {
            bar,
            due: Some(Instant::now() + Duration::from_millis(400)),
        }
    }

    /// Runs `work` on another thread. `position` returns the amount done and the total, if known.
    pub(super) fn during<T: Send>(
        mut self,
        work: impl FnOnce() -> T + Send,
        position: impl Fn() -> (u64, Option<u64>),
    ) -> T {
        let (alive, ended) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let worker = scope.spawn(|| {
                let _alive = alive;
                work()
            });
            while ended.recv_timeout(Duration::from_millis(100))
                == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                let (done, total) = position();
                if let Some(total) = total {
                    self.bar.set_length(total);
                }
                self.set(done);
            }
            worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    pub(super) fn set(&mut self, done: u64) {
        if self.due.take_if(|due| Instant::now() >= *due).is_some() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.set_position(done);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
