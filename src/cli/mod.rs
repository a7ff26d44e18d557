//! The command line. Commands only gather arguments, call the layers below and print.

mod analyze;
mod bench;
mod check;
mod command;
mod diff;
mod export;
mod generate;
mod history;
mod log;
mod manual;
mod operate;
mod options;
mod output;
mod replay;
mod run;
mod size;

pub use command::run_command;
