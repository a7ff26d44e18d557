//! What snooping needs from the worker that does it.

use crate::bridge::control::ControlQueues;
use crate::bridge::counters::SnoopingCounters;
use crate::bridge::events::Events;
use crate::bridge::rules::{Rules, SnoopingRules};
use crate::frame::Nanos;

/// The worker's rules, clock and counters, and the queues on which snooping reports.
pub(in crate::bridge) struct SnoopContext<'a> {
    pub(in crate::bridge) rules: &'a Rules,
    pub(in crate::bridge) snooping: &'a SnoopingRules,
    pub(in crate::bridge) now: Nanos,
    pub(in crate::bridge) counters: &'a mut SnoopingCounters,
    pub(in crate::bridge) events: &'a Events,
    pub(in crate::bridge) control: &'a ControlQueues,
}
