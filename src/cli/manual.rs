//! `guira manual` and `guira completions`, both made from the definition of the arguments.

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use serde_json::json;

use super::output::{Output, Result};

const ENDING: &str = "\
.SH \"EXIT STATUS\"
0 when done, 1 when it failed, 2 for wrong usage.
.SH ENVIRONMENT
.TP
.B GUIRA_CONTROL
The control socket, in place of \\fB\\-\\-control\\fR.
.TP
.B GUIRA_SIMD
Forces the vector path: portable, avx2 or avx512.
.TP
.B RUST_LOG
A log level, or levels by module, such as warn or guira::switch=debug.
.SH \"SEE ALSO\"
.BR bridge (8),
.BR tcpdump (1),
.BR setcap (8)
";

/// Renders one section of the manual page, without its heading and preamble.
fn body(render: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> Result<String> {
    let mut bytes = Vec::new();
    render(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes).into_owned();
    Ok(text
        .lines()
        .skip_while(|line| !line.starts_with(".SH"))
        .skip(1)
        .map(|line| format!("{line}\n"))
        .collect())
}

fn describe(command: &Command, page: &mut String) -> Result {
    if !command.has_subcommands() {
        let man = Man::new(command.clone());
        *page += &format!(".SS \"{}\"\n", command.get_bin_name().unwrap_or_default());
        *page += &body(|out| man.render_description_section(out))?;
        *page += ".PP\n";
        *page += &body(|out| man.render_synopsis_section(out))?;
        *page += &body(|out| man.render_options_section(out))?;
    }
    command
        .get_subcommands()
        .try_for_each(|command| describe(command, page))
}

pub(super) fn manual(command: Command, output: Output) -> Result {
    let mut command = command
        .disable_help_subcommand(true)
        .disable_help_flag(true);
    command.build();
    let man = Man::new(command.clone());
    let mut start = Vec::new();
    man.render_title(&mut start)?;
    man.render_name_section(&mut start)?;
    let mut page = String::from_utf8_lossy(&start).into_owned()
        + ".SH SYNOPSIS\n.B guira\n.I COMMAND\n[\\fIOPTIONS\\fR]\n.SH COMMANDS\n";
    describe(&command, &mut page)?;
    page += ENDING;
    output.result(&json!({"text": page}), &page)
}

pub(super) fn completions(mut command: Command, shell: Shell, output: Output) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "guira", &mut script);
    let script = String::from_utf8_lossy(&script);
    output.result(&json!({"text": script}), &script)
}
