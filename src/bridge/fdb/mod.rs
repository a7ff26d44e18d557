//! The forwarding table: which port each station is on, and for how much longer.
//!
//! Any worker refreshes or moves a station in place. New stations, queue steps, edits and sweeps need
//! the table's one writer, which is whichever worker wins a try-lock. A loser lists its station for later.

mod edit;
mod entry;
mod flush;
mod learn;
mod listing;
mod overlay;
mod restore;
mod table;
mod waiting;
mod writer;

pub(crate) use edit::{Advertisement, Edit};
pub(super) use entry::{Entry, Epoch, location};
pub(crate) use entry::{key, station_of};
pub(super) use flush::Generation;
pub(crate) use flush::{Kinds, Selector};
pub(crate) use listing::Station;
pub(crate) use restore::{Restored, Saved, Standing};
pub(super) use table::Sighting;
pub(crate) use table::{Fdb, FdbError};
pub(super) use waiting::WaitingList;
pub(super) use writer::FdbWriter;
