//! `--report`, `--csv`, `--svg` and `--hlog`: the files that are written beside a command's result.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tracing::warn;

use super::output::{Failure, Result};
use crate::report::page::Page;

#[derive(clap::Args)]
#[command(next_help_heading = "Reports")]
pub(super) struct Exports {
    /// Write a page with plots, which works offline
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write each table, and each plot's data, to DIR/NAME.csv
    #[arg(long, value_name = "DIR")]
    csv: Option<PathBuf>,
    /// Write each plot to DIR/NAME.svg
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
    /// Write the histograms in HdrHistogram's log format
    #[arg(long, value_name = "FILE.hlog")]
    hlog: Option<PathBuf>,
}

fn unwritable(path: &Path, error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::closed_pipe(),
        _ => Failure::new(format!("{}: cannot write it: {error}", path.display())),
    }
}

/// Checks that `path` can be written and, if it has contents, that they begin with `start`. An
/// option that has swallowed the next argument must not cost the user that file.
pub(super) fn check_file(path: &Path, option: &str, start: &str) -> Result {
    let mut head = Vec::new();
    if path.is_file() {
        fs::File::open(path)
            .and_then(|file| file.take(start.len() as u64).read_to_end(&mut head))
            .map_err(|error| unwritable(path, error))?;
    }
    let problem = if path == Path::new("-") || path.is_dir() {
        "is not a file"
    } else if !head.is_empty() && !head.eq_ignore_ascii_case(start.as_bytes()) {
        "exists, and is something else"
    } else if path
        .parent()
        .is_some_and(|folder| folder != Path::new("") && !folder.is_dir())
    {
        "is in a folder that does not exist"
    } else {
        return Ok(());
    };
    Err(Failure::new(format!(
        "{}: {problem}; give {option} the name of a file to write",
        path.display()
    )))
}

impl Exports {
    pub(super) fn are_wanted(&self) -> bool {
        [&self.report, &self.csv, &self.svg, &self.hlog]
            .iter()
            .any(|path| path.is_some())
    }

    /// Makes the folders and checks the files. It is called before the work, so that a mistyped
    /// path does not waste it.
    pub(super) fn check(&self) -> Result {
        for folder in self.csv.iter().chain(&self.svg) {
            fs::create_dir_all(folder).map_err(|error| {
                Failure::new(format!(
                    "{}: cannot make this folder: {error}",
                    folder.display()
                ))
            })?;
        }
        self.check_files()
    }

    fn check_files(&self) -> Result {
        if let Some(path) = &self.report {
            check_file(path, "--report", "<!doctype html")?;
        }
        if let Some(path) = &self.hlog {
            check_file(path, "--hlog", "#[Histogram log")?;
        }
        Ok(())
    }

    pub(super) fn write(&self, page: &Page) -> Result {
        // The files are checked again, in case the command itself has written one of them.
        self.check_files()?;
        let mut files: Vec<_> = self
            .report
            .iter()
            .map(|path| (path.clone(), page.html().into_bytes()))
            .collect();
        if let Some(folder) = &self.csv {
            files.extend(
                page.csv_files()?
                    .into_iter()
                    .map(|(name, contents)| (folder.join(name), contents)),
            );
        }
        if let Some(folder) = &self.svg {
            files.extend(
                page.svg_files()
                    .into_iter()
                    .map(|(name, contents)| (folder.join(name), contents)),
            );
        }
        match &self.hlog {
            Some(path) if page.has_histograms() => {
                files.push((path.clone(), page.histogram_log()?))
            }
            Some(path) => warn!(
                "this result has no histograms, so {} is not written",
                path.display()
            ),
            None => {}
        }
        files.iter().try_for_each(|(path, contents)| {
            fs::write(path, contents).map_err(|error| unwritable(path, error))
        })
    }
}

/// Names a page's input files without their folders, since pages get passed around.
pub(super) fn input_name(files: &[PathBuf]) -> String {
    let name = |path: &PathBuf| match path.file_name().unwrap_or_default().to_string_lossy() {
        name if name == "-" => "standard input".to_owned(),
        name => name.into_owned(),
    };
    match files {
        [first, _, _, _, ..] => format!("{} and {} more", name(first), files.len() - 1),
        few => few.iter().map(name).collect::<Vec<_>>().join(", "),
    }
}
