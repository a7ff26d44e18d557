//! `guira check`.

use std::path::PathBuf;

use serde_json::json;
use tracing::warn;

use super::options;
use super::output::{Failure, Output, Result};
use crate::report::units::counted;
use crate::switch::dry_run;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The TOML configuration
    file: PathBuf,
    /// Override one key before checking; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    let config = options::load(Some(&arguments.file), &arguments.set, &Default::default());
    let config = config.and_then(|config| {
        let warnings = dry_run(&config)
            .map_err(|error| Failure::new(format!("{}: {error}", arguments.file.display())))?;
        warnings.iter().for_each(|warning| warn!("{warning}"));
        Ok(config)
    });
    let config = config.or_else(|failure| {
        output
            .result(&json!({"valid": false, "error": failure.message()}), "")
            .and(Err(failure))
    })?;
    let ports = config.port_names();
    let statics = config.bridge.statics.len();
    let slots = config.bridge.table_options().slots;
    let grows = config.bridge.table.grows;
    let text = format!(
        "{}: valid; {}, {}, {}{}\n",
        arguments.file.display(),
        counted(ports.len() as u64, "port"),
        counted(statics as u64, "static station"),
        if grows { "up to " } else { "" },
        counted(slots as u64, "slot")
    );
    output.result(
        &json!({"valid": true, "ports": ports, "statics": statics, "slots": slots, "grows": grows}),
        text,
    )
}
