//! When the switch asks for reports itself.

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::bridge::rules::SnoopingRules;
use crate::frame::membership::Family;
use crate::frame::{Nanos, PortId, Vlan};

const MOST_WAITING: usize = 256;

#[derive(Clone, Copy)]
pub(in crate::bridge) struct Query {
    pub(in crate::bridge) vlan: Vlan,
    /// Unspecified in a general query, which goes to every port.
    pub(in crate::bridge) group: IpAddr,
    pub(in crate::bridge) port: Option<PortId>,
    pub(in crate::bridge) response_time: Nanos,
}

pub(super) struct Querier {
    /// A round is a general query in each VLAN and family.
    round_due: Nanos,
    sent_this_round: usize,
    first_round: bool,
    waiting: VecDeque<Query>,
}

impl Querier {
    pub(super) fn new() -> Querier {
        Querier {
            round_due: 0,
            sent_this_round: 0,
            first_round: true,
            waiting: VecDeque::with_capacity(MOST_WAITING),
        }
    }

    pub(super) fn due(&self) -> Nanos {
        if self.waiting.is_empty() {
            self.round_due
        } else {
            0
        }
    }

    /// Asks one port about a group that a host there has left.
    pub(super) fn ask(&mut self, vlan: Vlan, group: IpAddr, port: PortId, rules: &SnoopingRules) {
        if self.waiting.len() < MOST_WAITING && rules.queried.binary_search(&vlan).is_ok() {
            self.waiting.push_back(Query {
                vlan,
                group,
                port: Some(port),
                response_time: rules.leave_time / 2,
            });
        }
    }

    pub(super) fn next(&mut self, rules: &SnoopingRules, now: Nanos) -> Option<Query> {
        if !self.waiting.is_empty() || now < self.round_due {
            return self.waiting.pop_front();
        }
        let (vlan, family) = (
            rules.queried.get(self.sent_this_round / 2),
            [Family::V4, Family::V6][self.sent_this_round % 2],
        );
        self.sent_this_round += 1;
        if self.sent_this_round >= 2 * rules.queried.len() {
            // RFC 3376, section 8.6: the second query comes early, in case the first was lost.
            let pause = rules.query_interval / if self.first_round { 4 } else { 1 };
            (self.round_due, self.sent_this_round, self.first_round) =
                (now.saturating_add(pause), 0, false);
        }
        Some(Query {
            vlan: *vlan?,
            group: family.unspecified(),
            port: None,
            response_time: rules.response_time(),
        })
    }
}
