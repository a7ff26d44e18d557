//! The log on standard error: one line for each `tracing` event, as `label: message`.
//!
//! Scripts wait for lines such as `ready: …`, so an event names its label in a `label` field. Without
//! one, the level is the label.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::sync::OnceLock;

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, reload};

use crate::report::text::escape_control;

#[derive(clap::Args)]
pub(super) struct Verbosity {
    /// Log more detail. RUST_LOG sets a level for each module
    #[arg(long, short, global = true, display_order = 901, action = clap::ArgAction::Count)]
    verbose: u8,
    /// Log only warnings and errors; twice, only errors
    #[arg(long, short, global = true, display_order = 902, action = clap::ArgAction::Count)]
    quiet: u8,
}

impl Verbosity {
    /// The flags override the bare level in `rust_log`. Levels that it sets for other programs'
    /// modules leave Guira's lines alone, and an unreadable value is ignored.
    fn filter(&self, rust_log: &str) -> Targets {
        let directives = rust_log.split(',').map(str::trim).filter(|d| !d.is_empty());
        let directives = directives.collect::<Vec<_>>().join(",");
        let targets: Targets = match directives.as_str() {
            "" => Targets::new(),
            directives => directives.parse().unwrap_or_default(),
        };
        let level = match i16::from(self.verbose) - i16::from(self.quiet) {
            ..=-2 => LevelFilter::ERROR,
            -1 => LevelFilter::WARN,
            0 => targets.default_level().unwrap_or(LevelFilter::INFO),
            1 => LevelFilter::DEBUG,
            2.. => LevelFilter::TRACE,
        };
        targets.with_default(level)
    }
}

/// Sends `tracing` events to standard error, unless the program has a subscriber of its own.
pub(super) fn install(verbosity: &Verbosity) {
    /// A program may run several commands, each with its own flags.
    static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();
    let filter = FILTER.get_or_init(|| {
        let (filter, handle) = reload::Layer::new(Targets::new());
        let _ =
            tracing::subscriber::set_global_default(Registry::default().with(filter).with(Lines));
        handle
    });
    let _ = filter.reload(verbosity.filter(&std::env::var("RUST_LOG").unwrap_or_default()));
}

/// Writes the line in one piece, so that threads do not interleave. A closed stderr is ignored.
pub(super) fn write_line(label: &str, message: &str) {
    let line = format!("{label}: {}\n", escape_control(message));
    let _ = io::stderr().write_all(line.as_bytes());
}

struct Lines;

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line::default();
        event.record(&mut line);
        let level = match *event.metadata().level() {
            Level::ERROR => "error",
            Level::WARN => "warning",
            Level::INFO => "info",
            Level::DEBUG => "debug",
            Level::TRACE => "trace",
        };
        write_line(line.label.as_deref().unwrap_or(level), &line.text);
    }
}

#[derive(Default)]
struct Line {
    label: Option<String>,
    text: String,
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "label" => self.label = Some(value.to_owned()),
            _ => self.record_debug(field, &value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.text, "{value:?}"),
            name => write!(self.text, " {name}={value:?}"),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_and_rust_log_choose_the_most_detailed_level_shown() {
        for (verbose, quiet, rust_log, most) in [
            (0, 0, "", Level::INFO),
            (1, 0, "", Level::DEBUG),
            (0, 1, "", Level::WARN),
            (0, 2, "", Level::ERROR),
            (0, 0, "warn", Level::WARN),
            (1, 0, "warn", Level::DEBUG),
            (0, 0, "other_program=error", Level::INFO),
            (0, 0, "guira=what", Level::INFO),
            (0, 0, "error, guira::switch=debug,", Level::DEBUG),
        ] {
            let filter = Verbosity { verbose, quiet }.filter(rust_log);
            let levels = [
                Level::TRACE,
                Level::DEBUG,
                Level::INFO,
                Level::WARN,
                Level::ERROR,
            ];
            let shown = levels
                .into_iter()
                .find(|level| filter.would_enable("guira::switch::ports", level));
            assert_eq!(shown, Some(most), "{verbose} {quiet} {rust_log}");
        }
    }
}
