//! Captures as a source of frames: merged by time, given their ingress ports, and looped.

mod deal;
mod merge;
mod source;

pub(crate) use source::{Ingress, Replay, is_rereadable, open};
