//! `guira diff` and `guira sketch`.

mod http;
mod source;

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::value_parser;
use serde::Serialize;
use serde_json::json;

use self::source::Source;
use super::export::check_file;
use super::operate::Control;
use super::output::{Failure, Output, Result, print};
use crate::bridge::station_of;
use crate::frame::{Mac, Vlan, mac_as_text};
use crate::report::units::{self, count};
use crate::sketch::{Method, Parameters, Sketch};

#[derive(clap::Args)]
struct SketchOptions {
    /// The kind of sketch [default: a sketch file's, or wrapped]
    #[arg(long, value_enum)]
    method: Option<Method>,
    /// More give a longer message and a smaller error [default: a sketch file's, or 16384]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(16..=1 << 20))]
    cells: Option<u32>,
    /// Of the hash [default: a sketch file's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

#[derive(clap::Args)]
pub(super) struct Diff {
    /// A state folder, a control socket, a sketch file, or a switch's metrics address
    a: PathBuf,
    /// Another
    b: PathBuf,
    /// End with status 1 if more than this many entries differ
    #[arg(long, value_name = "N")]
    threshold: Option<u64>,
    /// Fetch all the addresses, and list those that differ
    #[arg(long, conflicts_with_all = ["method", "cells", "seed"])]
    exact: bool,
    #[command(flatten)]
    shape: SketchOptions,
}

#[derive(clap::Args)]
pub(super) struct Save {
    /// A state folder, a control socket or a switch's metrics address [default: this machine's switch]
    source: Option<PathBuf>,
    /// The file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    control: Control,
    #[command(flatten)]
    shape: SketchOptions,
}

#[derive(Serialize)]
struct Comparison {
    estimate: u64,
    only_a: u64,
    only_b: u64,
    /// The size of the longer of the two messages.
    bytes: usize,
    entries_a: u64,
    entries_b: u64,
    method: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    entries: Option<Vec<DifferingEntry>>,
}

/// An entry that only one of the two tables has.
#[derive(Serialize)]
struct DifferingEntry {
    #[serde(with = "mac_as_text")]
    address: Mac,
    vlan: Vlan,
    only: char,
}

impl SketchOptions {
    fn for_sources(&self, sources: &[&Source]) -> Parameters {
        let usual = sources
            .iter()
            .find_map(|source| source.parameters())
            .unwrap_or_default();
        Parameters {
            method: self.method.unwrap_or(usual.method),
            cells: self.cells.unwrap_or(usual.cells),
            seed: self.seed.unwrap_or(usual.seed),
        }
    }
}

fn estimate(a: &Source, b: &Source, parameters: Parameters) -> Result<Comparison> {
    let (a, b) = (a.sketch(parameters)?, b.sketch(parameters)?);
    let difference = a.compare(&b)?;
    Ok(Comparison {
        estimate: difference.only_a + difference.only_b,
        only_a: difference.only_a,
        only_b: difference.only_b,
        bytes: a.encode().len().max(b.encode().len()),
        entries_a: a.keys(),
        entries_b: b.keys(),
        method: parameters.method.to_string(),
        entries: None,
    })
}

fn list(a: &Source, b: &Source) -> Result<Comparison> {
    let [a, b] = [a.keys()?, b.keys()?].map(BTreeSet::from_iter);
    let differing = |key: &u64| {
        let (vlan, address) = station_of(*key);
        DifferingEntry {
            address,
            vlan,
            only: if a.contains(key) { 'a' } else { 'b' },
        }
    };
    let entries: Vec<DifferingEntry> = a.symmetric_difference(&b).map(differing).collect();
    let [only_a, only_b] =
        ['a', 'b'].map(|side| entries.iter().filter(|entry| entry.only == side).count() as u64);
    Ok(Comparison {
        estimate: only_a + only_b,
        only_a,
        only_b,
        bytes: crate::sketch::keys::message_len(a.len().max(b.len())),
        entries_a: a.len() as u64,
        entries_b: b.len() as u64,
        method: "exact".to_owned(),
        entries: Some(entries),
    })
}

impl Diff {
    fn describe(&self, compared: &Comparison) -> String {
        let mut text = match (compared.estimate, self.exact) {
            (0, _) => "The tables have the same entries".to_owned(),
            (differing, true) => format!("Entries that differ: {}", count(differing)),
            (differing, false) => format!("Entries that differ: about {}", count(differing)),
        };
        text += &format!(
            " ({}, a message of {})\n",
            compared.method,
            units::bytes(compared.bytes as u64)
        );
        for (side, name, alone, all) in [
            ('A', &self.a, compared.only_a, compared.entries_a),
            ('B', &self.b, compared.only_b, compared.entries_b),
        ] {
            text += &format!(
                "{side}  {} of {} only in {}\n",
                count(alone),
                count(all),
                name.display()
            );
        }
        if let Some(entries) = compared
            .entries
            .as_ref()
            .filter(|entries| !entries.is_empty())
        {
            text += "\nAddress            VLAN  only in\n";
            for entry in entries {
                text += &format!(
                    "{}  {:>4}  {}\n",
                    entry.address,
                    entry.vlan,
                    entry.only.to_ascii_uppercase()
                );
            }
        }
        text
    }

    pub(super) fn run(&self, output: Output) -> Result {
        let (a, b) = (Source::find(&self.a)?, Source::find(&self.b)?);
        let compared = if self.exact {
            list(&a, &b)?
        } else {
            estimate(&a, &b, self.shape.for_sources(&[&a, &b]))?
        };
        output.listing(&compared, self.describe(&compared))?;
        match self.threshold {
            Some(most) if compared.estimate > most => Err(Failure::new(format!(
                "the tables differ by {}, which is over the threshold of {}",
                count(compared.estimate),
                count(most)
            ))),
            _ => Ok(()),
        }
    }
}

impl Save {
    pub(super) fn run(&self, output: Output) -> Result {
        let piped = self.out.as_os_str() == "-";
        if piped && (output.json || std::io::IsTerminal::is_terminal(&std::io::stdout())) {
            return Err(Failure::usage(
                "a sketch is binary, so --out - needs a pipe and no --json; name a file",
            ));
        } else if !piped {
            check_file(&self.out, "--out", Sketch::MAGIC)?;
        }
        let source = self
            .source
            .as_deref()
            .map_or_else(|| Ok(Source::switch(self.control.client())), Source::find)?;
        let sketch = source.sketch(self.shape.for_sources(&[&source]))?;
        let (
            message,
            Parameters {
                method,
                cells,
                seed,
            },
        ) = (sketch.encode(), sketch.parameters());
        if piped {
            return print(&message);
        }
        std::fs::write(&self.out, &message).map_err(|error| match error.kind() {
            std::io::ErrorKind::BrokenPipe => Failure::closed_pipe(),
            _ => Failure::new(format!("{}: {error}", self.out.display())),
        })?;
        let text = format!(
            "{}: {} for a table of {}\n",
            self.out.display(),
            units::bytes(message.len() as u64),
            count(sketch.keys())
        );
        output.result(&json!({"entries": sketch.keys(), "bytes": message.len(), "method": method, "cells": cells, "seed": seed}), text)
    }
}
