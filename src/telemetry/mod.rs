//! Watching a switch: its counters added up, the summary made from them, its events, and its frames.

mod events;
pub(crate) mod groups;
mod interval;
mod observer;
mod rate_limit;
pub(crate) mod sflow;
mod stats;
mod summary;
pub(crate) mod traffic;

pub(crate) use events::{EventHub, Interest, Location, Subscription};
pub(crate) use observer::Observer;
pub(crate) use rate_limit::RateLimit;
pub(crate) use stats::{Stats, latency_histogram};
pub(crate) use summary::{Bins, HistoryCounts, Latency, Run, SflowCounts};
pub use summary::{PortSummary, Summary};
