//! Running the `guira` command on files in a folder of the target's own.

use std::path::Path;
use std::process::ExitCode;

/// The words of `line`, with `@` standing for `folder`. Any failure but wrong usage is a fair answer to a bad file.
pub fn run(folder: &Path, line: &str) {
    let folder = folder.to_str().expect("a plain path");
    let words = line
        .split_whitespace()
        .map(|word| word.replace('@', folder));
    assert_ne!(guira::run_command(words), ExitCode::from(2), "{line}");
}
