//! The workers' notices as lines of the log, without letting a storm of them fill it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tracing::warn;

use crate::bridge::{Fdb, Notice};
use crate::frame::PortId;

/// In each period, no notice is logged twice, and only so many in all.
const PERIOD: Duration = Duration::from_secs(60);
const MOST_A_KIND: usize = 10;

pub(crate) struct NoticeLog {
    since: Instant,
    logged: HashSet<Notice>,
}

impl NoticeLog {
    pub(crate) fn new() -> NoticeLog {
        NoticeLog {
            since: Instant::now(),
            logged: HashSet::new(),
        }
    }

    pub(crate) fn catch_up(&mut self, fdb: &Fdb, names: &[String]) {
        if self.since.elapsed() > PERIOD {
            *self = NoticeLog::new();
        }
        for notice in (0..fdb.notices.len()).map_while(|_| fdb.notices.pop()) {
            let alike = self
                .logged
                .iter()
                .filter(|other| std::mem::discriminant(*other) == std::mem::discriminant(&notice));
            if alike.count() < MOST_A_KIND && self.logged.insert(notice) {
                warn!("{}", describe(notice, names));
            }
        }
    }
}

fn describe(notice: Notice, names: &[String]) -> String {
    let name = |port: PortId| names.get(port.index()).map_or("", String::as_str);
    match notice {
        Notice::Flapping {
            address,
            vlan,
            ports,
        } => {
            let [one, other] = ports.map(name);
            format!(
                "{address} in VLAN {vlan} is flapping between {one} and {other}; there is probably a loop, or two stations have that address"
            )
        }
        Notice::Blocked(port) => format!(
            "{} sent a BPDU and is blocked until it has sent none for bridge.guard_time; is a switch plugged in there?",
            name(port)
        ),
        Notice::LearningLimit(port) => {
            format!("{} has its max_stations, and learns no more", name(port))
        }
        Notice::GroupLimit(Some(port)) => {
            format!("{} has its max_groups, so a join was refused", name(port))
        }
        Notice::GroupLimit(None) => {
            "the table of groups is full, so multicast is flooded; raise multicast.max_groups"
                .to_owned()
        }
    }
}
