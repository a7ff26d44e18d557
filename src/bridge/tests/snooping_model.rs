//! Snooping written plainly: each port keeps a router's state, by the tables of RFC 3376 section 6.

use std::collections::HashMap;
use std::net::IpAddr;

use super::SECOND;
use super::multicast_frames::Says;
use crate::bridge::Settings;
use crate::frame::{Nanos, ones};

const MEMBERSHIP: Nanos = 260 * SECOND;

/// The RFC's record for one group. A source whose timer has run out is in its list Y.
#[derive(Default)]
struct Filter {
    /// It is in exclude mode while this runs.
    group_timer: Nanos,
    sources: HashMap<usize, Nanos>,
    older_host: Nanos,
}

impl Filter {
    fn advance(&mut self, now: Nanos) {
        if self.group_timer <= now {
            self.sources.retain(|_, timer| *timer > now);
            self.older_host = 0;
        }
    }

    fn forwards(&self, source: usize, now: Nanos) -> bool {
        *self.sources.get(&source).unwrap_or(&self.group_timer) > now
    }

    /// `queried` is what a query lowers a timer to.
    fn hear(&mut self, kind: u8, listed: Vec<usize>, now: Nanos, queried: Nanos) {
        let (renewed, group_timer) = (now + MEMBERSHIP, self.group_timer);
        let excludes = group_timer > now;
        let mut asked = Vec::new();
        match kind {
            1 | 3 | 5 => {
                if kind == 3 {
                    asked.extend(
                        self.sources
                            .keys()
                            .filter(|source| !listed.contains(source)),
                    );
                    self.group_timer = group_timer.min(queried);
                }
                self.sources
                    .extend(listed.iter().map(|source| (*source, renewed)));
            }
            2 | 4 | 6 => {
                let start = match kind {
                    _ if !excludes => 0,
                    2 => renewed,
                    _ => group_timer,
                };
                for source in &listed {
                    self.sources.entry(*source).or_insert(start);
                }
                if kind != 6 {
                    self.sources.retain(|source, _| listed.contains(source));
                    self.group_timer = renewed;
                }
                if kind != 2 && self.older_host <= now {
                    asked = listed;
                }
            }
            _ => {}
        }
        for source in asked {
            self.sources
                .entry(source)
                .and_modify(|timer| *timer = queried.min(*timer));
        }
    }
}

#[derive(Default)]
pub(super) struct Model {
    /// By VLAN, group and port.
    filters: HashMap<(u8, IpAddr, usize), Filter>,
    /// By VLAN, family and port, when each of these ends.
    routers: HashMap<(u8, bool, usize), Nanos>,
    queriers: HashMap<(u8, bool, usize), Nanos>,
    filters_from: HashMap<(u8, bool), Nanos>,
}

impl Model {
    /// The ports that get the frame.
    pub(super) fn switch(
        &mut self,
        settings: &Settings,
        (now, vlan, port): (Nanos, u8, usize),
        says: Says,
        group: IpAddr,
    ) -> Vec<usize> {
        let (own, v4) = (&settings.ports[port], group.is_ipv4());
        self.filters
            .values_mut()
            .for_each(|filter| filter.advance(now));
        self.routers.retain(|_, end| *end > now);
        self.queriers.retain(|_, end| *end > now);
        let is_queried = |model: &Model| {
            model
                .queriers
                .keys()
                .any(|key| (key.0, key.1) == (vlan, v4))
        };
        if own.router != Some(false) {
            if matches!(says, Says::Query | Says::GroupQuery | Says::Hello) {
                self.routers.insert((vlan, v4, port), now + MEMBERSHIP);
            }
            if matches!(says, Says::Query | Says::ProxyQuery) {
                if !is_queried(self) {
                    let wait = if says == Says::Query {
                        0
                    } else {
                        5 * SECOND / 2
                    };
                    self.filters_from.insert((vlan, v4), now + wait);
                }
                self.queriers.insert((vlan, v4, port), now + MEMBERSHIP);
            }
        }
        let queried = now + if own.fast_leave { 0 } else { 2 * SECOND };
        let filter = self.filters.entry((vlan, group, port)).or_default();
        match says {
            Says::Join => {
                filter.hear(2, Vec::new(), now, queried);
                filter.older_host = now + MEMBERSHIP;
            }
            Says::Leave => {
                filter.hear(3, Vec::new(), now, queried);
                filter.older_host = 0;
            }
            Says::Record(kind, sources) => filter.hear(kind, ones(sources).collect(), now, queried),
            _ => {}
        }
        let takes = |other: &usize| {
            let routes = [&self.routers, &self.queriers]
                .iter()
                .any(|role| role.contains_key(&(vlan, v4, *other)))
                || settings.ports[*other].router == Some(true);
            let filter = self.filters.get(&(vlan, group, *other));
            match says {
                _ if routes || !is_queried(self) => true,
                Says::Query | Says::ProxyQuery | Says::GroupQuery | Says::Hello => true,
                Says::DataFrom(source) => {
                    now < self.filters_from[&(vlan, v4)]
                        || filter.is_some_and(|filter| filter.forwards(source.into(), now))
                }
                _ => false,
            }
        };
        (0..settings.ports.len())
            .filter(|other| *other != port)
            .filter(takes)
            .collect()
    }
}
