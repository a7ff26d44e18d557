//! Log lines that wait until the lock under which they were made has been released.
//!
//! Writing a line can block, as on a full pipe. That must hold up only the thread that logs.

use tracing::{debug, info, warn};

enum Line {
    Port(String),
    Warning(String),
    Debug(String),
}

#[derive(Default)]
pub(super) struct DeferredLog(Vec<Line>);

impl DeferredLog {
    pub(super) fn port(&mut self, text: String) {
        self.0.push(Line::Port(text));
    }

    pub(super) fn warning(&mut self, text: String) {
        self.0.push(Line::Warning(text));
    }

    pub(super) fn debug(&mut self, text: String) {
        self.0.push(Line::Debug(text));
    }

    pub(super) fn write(self) {
        for line in self.0 {
            match line {
                Line::Port(text) => info!(label = "port", "{text}"),
                Line::Warning(text) => warn!("{text}"),
                Line::Debug(text) => debug!("{text}"),
            }
        }
    }
}
