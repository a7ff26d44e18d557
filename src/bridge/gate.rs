//! Port states and bonds for a switch whose rules filter nothing else.
//!
//! The filtering path checks each run of frames against masks. Here every port carries every VLAN, so it is
//! enough to check a batch's ingress before it is switched, and the ports that it uses afterwards.

use super::batch::BatchState;
use super::port_states::PortStates;
use super::rules::Rules;
use super::verdict::{DropReason, Learning, Outcome, Verdict};
use crate::frame::{BATCH, FrameSet, PortId, Vlan};
use crate::simd::mask_of;

/// Whether a flood from any port that forwards has somewhere to go.
#[inline(always)]
pub(super) fn has_two_open_ports(rules: &Rules, states: &PortStates) -> bool {
    let open = |word| rules.members.word(Vlan::default(), word) & states.forwarding(word);
    let mut ports = (0..rules.members.words()).flat_map(|word| open(word).positions());
    ports.next().is_some() && ports.next().is_some()
}

impl BatchState {
    /// Gives members' frames their bond, and keeps off the fast path those from a port that is not forwarding.
    #[inline(always)]
    pub(super) fn gate_ingress(&mut self, rules: &Rules, count: usize) {
        let mut left = self.received;
        while let Some(first) = left.positions().next() {
            let link = self.ingress[first % BATCH];
            let own = left & FrameSet(mask_of(count, |i| self.ingress[i] == link));
            let port = rules.logical(link);
            if port != link && own == self.received {
                self.ingress.fill(port);
            } else if port != link {
                own.positions().for_each(|i| self.ingress[i % BATCH] = port);
            }
            if !(self.forwarding.contains(link) && self.forwarding.contains(port)) {
                self.open = self.open & !own;
            }
            left = left & !own;
        }
    }

    /// Takes `floods` and the fast path's frames back from members, and from ports that are not forwarding.
    #[inline(always)]
    pub(super) fn gate_egress(&mut self, rules: &Rules, floods: FrameSet) {
        let is_open = |port: PortId| self.forwarding.contains(port) && rules.logical(port) == port;
        let stopped =
            self.egress.take_back(floods | self.fast.forwarded, is_open) & self.fast.forwarded;
        if stopped.is_empty() {
            return;
        }
        self.fast.forwarded = self.fast.forwarded & !stopped;
        self.counters.forwarded -= stopped.len();
        self.counters.dropped[DropReason::StpBlocked as usize] += stopped.len();
        for i in stopped.positions() {
            self.outcomes[i] = Outcome {
                verdict: Verdict::Drop(DropReason::StpBlocked),
                learning: Learning::Unchanged,
            };
        }
    }
}
