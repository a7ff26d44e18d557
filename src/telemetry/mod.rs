//! Watching a switch: its counters added up, the summary made from them, its events, and its frames.

mod events;
pub(crate) mod groups;
mod interval;
mod observer;
mod rate_limit;
mod stats;
mod summary;
pub(crate) mod traffic;

pub(crate) use events::{EventHub, Interest, Location, Subscription};
pub(crate) use observer::Observer;
pub(crate) use rate_limit::RateLimit;
pub(crate) use stats::{Stats, latency_histogram};
pub(crate) use summary::{Bins, HistoryCounts, Latency, Run};
pub use summary::{PortSummary, Summary};
