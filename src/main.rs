//! The `guira` command.

fn main() -> std::process::ExitCode {
    guira::run_command(std::env::args_os())
}
