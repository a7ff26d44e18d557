//! The command line. Commands only gather arguments, call the layers below and print.

mod check;
mod generate;
mod output;
mod replay;
mod switch;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::output::{Failure, Output};

/// A userspace Ethernet switch whose work per frame has a fixed bound
#[derive(Parser)]
#[command(name = "guira", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document on standard output, and all else on standard error
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Switch the frames of capture files
    Replay(replay::Arguments),
    /// Write synthetic traffic to a capture file
    Gen(generate::Arguments),
    /// Validate a configuration file
    Check(check::Arguments),
}

/// Runs the `guira` command with these arguments, the first being the program's name.
///
/// The status is 0 when done, 1 when it failed and 2 for wrong usage.
pub fn run_command(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let Arguments { command, json } = match Arguments::try_parse_from(arguments) {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    let output = Output { json };
    let result = match command {
        Command::Replay(arguments) => replay::run(&arguments, output),
        Command::Gen(arguments) => generate::run(&arguments, output),
        Command::Check(arguments) => check::run(&arguments, output),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
