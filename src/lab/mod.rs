//! Traffic generation, benchmarks and sizing experiments. They measure the switch's real parts, not
//! models of them.

pub(crate) mod analysis;
pub(crate) mod history;
pub(crate) mod pipeline;
pub(crate) mod sizing;
pub(crate) mod table;
mod trace;
pub(crate) mod traffic;
pub(crate) mod trials;
pub(crate) mod wire;
pub(crate) mod worst;

/// Why a measurement could not be made, with its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct LabError(String);

impl LabError {
    fn new(reason: impl std::fmt::Display) -> LabError {
        LabError(reason.to_string())
    }
}
