//! Captures as a source of frames: merged by time, given their ingress ports, looped, and made ready for a link.

mod deal;
mod merge;
mod source;
mod timetable;

pub(crate) use source::{Ingress, Looping, Notes, Replay, open};
pub(crate) use timetable::{Edits, FixLength, Pace, Timetable};
