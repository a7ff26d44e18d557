//! The switch's one kind of error.

use std::fmt::Display;

/// Why the switch refused a request, or stopped. The message names the cause and, where there is
/// one, the fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(message: impl Display) -> Error {
        Error(message.to_string())
    }
}
