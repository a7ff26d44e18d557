//! System calls, each wrapped so that the rest of the crate is safe code.

mod bell;
pub(crate) mod process;

pub(crate) use bell::Bell;
