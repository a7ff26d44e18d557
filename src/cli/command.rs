//! The list of commands, and running the one that the arguments name.

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::output::{Failure, Output};
use super::{
    analyze, bench, check, diff, generate, history, log, manual, operate, replay, run, size,
};
use crate::report::text::{escape_control, escape_whole};

/// A userspace Ethernet switch whose work per frame has a fixed bound
#[derive(Parser)]
#[command(name = "guira", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document on standard output, and all else on standard error
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(flatten)]
    verbosity: log::Verbosity,
}

#[derive(Subcommand)]
enum Command {
    /// Switch the frames of capture files
    Replay(replay::Arguments),
    /// Switch between live interfaces until interrupted
    Run(run::Arguments),
    /// Show a running switch's counters, ports, VLANs, stations, groups, protocols or configuration
    Show(operate::Arguments<operate::Show>),
    /// Change a running switch's table
    Fdb(operate::Arguments<operate::Fdb>),
    /// Add or remove a running switch's ports
    Port(operate::Arguments<operate::Port>),
    /// Have a running switch read its configuration again
    Reload(operate::Control),
    /// Watch a running switch's rates, drops and histograms
    Top(operate::top::Arguments),
    /// Record the frames of a running switch's port
    Capture(operate::capture::Arguments),
    /// Tell where an address has been, or list stations, from a state folder
    History(history::Arguments),
    /// Estimate how many entries two switches' tables do not share
    Diff(diff::Diff),
    /// Save the sketch of a table, for diff
    Sketch(diff::Save),
    /// Write synthetic traffic to a capture file
    Gen(generate::Arguments),
    /// Measure Guira, or any switch
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Judge address hashes and mask sizes on a capture
    Analyze(analyze::Arguments),
    /// Size a mask, a queue, a table's wear or a sketch
    #[command(subcommand)]
    Size(size::Size),
    /// Validate a configuration file
    Check(check::Arguments),
    /// Print the manual page
    Manual,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the `guira` command with these arguments, the first being the program's name.
///
/// The status is 0 when done, 1 when it failed and 2 for wrong usage.
pub fn run_command(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
    let texts: Vec<_> = arguments
        .iter()
        .map(|argument| argument.to_string_lossy())
        .collect();
    // A message may have a whole argument, its value or a file's name alone.
    escape_whole(texts.iter().flat_map(|text| text.split(['=', '/'])));
    let Arguments {
        command,
        json,
        verbosity,
    } = match Arguments::try_parse_from(&arguments) {
        Ok(arguments) => arguments,
        Err(error) => {
            // clap would echo an argument as it is.
            match texts.iter().any(|text| escape_control(text) != *text) && error.use_stderr() {
                true => {
                    _ = std::io::stderr()
                        .write_all(escape_control(&error.render().to_string()).as_bytes())
                }
                false => _ = error.print(),
            }
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    log::install(&verbosity);
    let output = Output { json };
    let result = match command {
        Command::Replay(arguments) => replay::run(&arguments, output),
        Command::Run(arguments) => run::run(&arguments, output),
        Command::Show(arguments) => operate::show(arguments, output),
        Command::Fdb(arguments) => operate::fdb(arguments, output),
        Command::Port(arguments) => operate::port(arguments, output),
        Command::Reload(control) => operate::reload(&control, output),
        Command::Top(arguments) => operate::top::run(&arguments, output),
        Command::Capture(arguments) => operate::capture::run(arguments, output),
        Command::Bench(bench) => bench::run(bench, output),
        Command::Analyze(arguments) => analyze::run(&arguments, output),
        Command::Size(size) => size::run(size, output),
        Command::History(arguments) => history::run(arguments, output),
        Command::Diff(diff) => diff.run(output),
        Command::Sketch(save) => save.run(output),
        Command::Manual => manual::manual(Arguments::command(), output),
        Command::Completions { shell } => manual::completions(Arguments::command(), shell, output),
        Command::Gen(arguments) => generate::run(&arguments, output),
        Command::Check(arguments) => check::run(&arguments, output),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
