//! What snooping needs from the worker that does it.

use crate::bridge::control::{ControlQueues, Punt, PuntKind};
use crate::bridge::counters::{FlawCounters, SnoopingCounters};
use crate::bridge::events::Events;
use crate::bridge::rules::{Rules, SnoopingRules};
use crate::frame::{Nanos, PortId};

/// The worker's rules, clock and counters, and the queues on which snooping reports.
pub(in crate::bridge) struct SnoopContext<'a> {
    pub(in crate::bridge) rules: &'a Rules,
    pub(in crate::bridge) snooping: &'a SnoopingRules,
    pub(in crate::bridge) now: Nanos,
    pub(in crate::bridge) counters: &'a mut SnoopingCounters,
    pub(in crate::bridge) malformed: &'a mut FlawCounters,
    pub(in crate::bridge) events: &'a Events,
    pub(in crate::bridge) control: &'a ControlQueues,
}

impl SnoopContext<'_> {
    /// Tells the querier, and returns whether the port's allowance admitted that.
    pub(super) fn punt(&self, port: PortId, kind: PuntKind) -> bool {
        let time = self.now;
        self.control.punt(Punt { port, time, kind }, || {})
    }
}
