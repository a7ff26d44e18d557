//! Results as people read them.

pub(crate) mod advice;
pub(crate) mod bench;
pub(crate) mod chart;
pub(crate) mod columns;
pub(crate) mod history;
pub(crate) mod listing;
pub(crate) mod page;
pub(crate) mod pages;
pub(crate) mod redundancy;
pub(crate) mod summary;
pub(crate) mod text;
pub(crate) mod top;
pub(crate) mod trace;
pub(crate) mod units;
pub(crate) mod vlans;
