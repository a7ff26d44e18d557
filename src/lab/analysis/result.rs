//! The result of an analysis. Its field names are those of `guira analyze --json`.

use serde::Serialize;

use super::information::HashQuality;
use super::masks::MaskAnalysis;

/// The hashes are judged only on this many addresses or more. With fewer, most of an octet's 256
/// values would be empty under any hash.
pub(crate) const MIN_ADDRESSES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Field {
    #[value(alias = "dst")]
    Destination,
    #[value(alias = "src")]
    Source,
    Both,
}

#[derive(Serialize)]
pub(crate) struct Analysis {
    pub(crate) field: Field,
    pub(crate) frames: u64,
    /// The number of distinct addresses in the chosen field.
    pub(crate) addresses: usize,
    /// The number of distinct pairs of a VLAN and a source.
    pub(crate) stations: usize,
    pub(crate) enough_addresses: bool,
    pub(crate) hashes: Vec<HashQuality>,
    pub(crate) best_octet: Octet,
    pub(crate) masks: MaskAnalysis,
    pub(crate) recommendation: Recommendation,
}

#[derive(Serialize)]
pub(crate) struct Octet {
    /// The octet's position in the address, counted from 1.
    pub(crate) number: usize,
    pub(crate) information: f64,
}

#[derive(Default, Serialize)]
pub(crate) struct Recommendation {
    pub(crate) text: Vec<String>,
    /// The recommended settings, as TOML.
    pub(crate) config: String,
}
