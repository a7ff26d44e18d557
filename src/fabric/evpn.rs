//! Keeping the table and the kernel devices that FRR watches in line, in both directions.
//!
//! News from either side only marks a station. What is done about it follows from how both sides
//! are then, so news may come twice, and after any is lost it is enough to mark them all.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::Daemon;
use super::segment::{Segment, Side, Step};
use crate::bridge::{Advertisement, Fdb, Reader, Selector};
use crate::frame::{Mac, PortId, Vlan, VtepId};
use crate::port::live::Tunnel;
use crate::sys::link::Link;
use crate::sys::neighbour::Neighbour;
use crate::sys::netlink::Netlink;
use crate::sys::socket::enlarge_buffers;

/// Some 20,000 notifications.
const NEWS_BUFFER: usize = 8 << 20;
/// So that commands, which wait for a round, do not wait long.
const STATIONS_A_ROUND: usize = 2048;
const SLOW_PERIOD: Duration = Duration::from_secs(1);
/// The time that a daemon gets to put back what it still holds to be true.
const GRACE: Duration = Duration::from_secs(3);

/// The seconds for which a new daemon is reminded of a VNI that stays empty, and how often.
const REMINDING: u32 = 90;
const BETWEEN_REMINDERS: u32 = 5;

/// A port with `evpn`.
pub(crate) struct Member {
    pub(crate) port: PortId,
    pub(crate) vlan: Vlan,
    pub(crate) tunnel: Arc<Tunnel>,
    /// The indexes of its shadow's veth and VXLAN device.
    pub(crate) devices: [u32; 2],
}

/// Makes the changes in the table, and gives back those that it has no room for.
type Advertise<'a> = &'a mut dyn FnMut(Vec<Advertisement>) -> Vec<Advertisement>;

/// The sides whose news the segments lack, and which must be listed again.
struct Missed {
    kernel: bool,
    table: bool,
}

const BOTH: Missed = Missed {
    kernel: true,
    table: true,
};

pub(crate) struct Evpn {
    news: Netlink,
    requests: Netlink,
    /// By the index of their VXLAN device.
    segments: HashMap<u32, Segment>,
    missed: Missed,
    daemon: Daemon,
    looked: Instant,
    /// Until then, nothing is withdrawn from the table.
    grace: Option<Instant>,
    /// Stations to try again, with their segment.
    postponed: Vec<(u32, Mac)>,
}

impl Evpn {
    pub(crate) fn new() -> io::Result<Evpn> {
        let news = Netlink::open(libc::RTMGRP_NEIGH as u32)?;
        enlarge_buffers(&news, NEWS_BUFFER);
        Ok(Evpn {
            news,
            requests: Netlink::open(0)?,
            segments: HashMap::new(),
            missed: BOTH,
            daemon: Daemon::default(),
            looked: Instant::now(),
            grace: None,
            postponed: Vec::new(),
        })
    }

    /// Does some of what is due, and says whether more is. After an error it starts afresh.
    pub(crate) fn round(
        &mut self,
        members: &[Member],
        fdb: &Fdb,
        advertise: Advertise<'_>,
    ) -> io::Result<bool> {
        self.segments
            .retain(|device, _| members.iter().any(|member| member.devices[1] == *device));
        if self.segments.len() < members.len() {
            members
                .iter()
                .for_each(|member| _ = self.segments.entry(member.devices[1]).or_default());
            self.missed = BOTH;
        }
        let mut work = || {
            self.hear_kernel(members)?;
            self.hear_table(members, fdb);
            if self.looked.elapsed() >= SLOW_PERIOD {
                self.look_around(members)?;
            }
            let mut budget = STATIONS_A_ROUND;
            // One VNI's fault must not hold up the others.
            let settled: Vec<_> = members
                .iter()
                .map(|member| self.settle(member, fdb, advertise, &mut budget))
                .collect();
            settled
                .into_iter()
                .collect::<io::Result<()>>()
                .map(|()| budget == 0)
        };
        work().inspect_err(|_| self.missed = BOTH)
    }

    /// The stations that the table has no room for.
    pub(crate) fn postponed(&self) -> usize {
        self.postponed.len()
    }

    fn hear_kernel(&mut self, members: &[Member]) -> io::Result<()> {
        let sides = members.iter().flat_map(|member| {
            member
                .devices
                .into_iter()
                .zip([Side::Here, Side::There].map(|side| (side, member.devices[1])))
        });
        let sides: HashMap<u32, (Side, u32)> = sides.collect();
        let hear = |segments: &mut HashMap<u32, Segment>, news: Neighbour, present| {
            let found = sides
                .get(&news.device)
                .and_then(|(side, segment)| Some((*side, segments.get_mut(segment)?)));
            match (found, news.endpoint) {
                (Some((_, segment)), Some(endpoint)) => {
                    segment.hear_endpoint(news.address, endpoint, present)
                }
                (Some((side, segment)), None) => segment.hear_side(news.address, side, present),
                (None, _) => {}
            }
        };
        let mut any_removed = false;
        let mut listen = |segments: &mut HashMap<u32, Segment>| {
            any_removed = false;
            self.news.notifications(|kind, body| {
                for news in Neighbour::parse(body)
                    .into_iter()
                    .filter(|news| sides.contains_key(&news.device))
                {
                    any_removed |= kind == libc::RTM_DELNEIGH;
                    hear(segments, news, kind == libc::RTM_NEWNEIGH);
                }
            })
        };
        if listen(&mut self.segments) | self.missed.kernel {
            let all = Neighbour::all()?;
            self.segments.values_mut().for_each(Segment::forget);
            all.into_iter()
                .for_each(|news| hear(&mut self.segments, news, true));
            // A listing goes by position, so a removal during it can hide another entry.
            self.missed.kernel = listen(&mut self.segments) | any_removed;
        }
        Ok(())
    }

    fn hear_table(&mut self, members: &[Member], fdb: &Fdb) {
        let devices: HashMap<Vlan, u32> = members
            .iter()
            .map(|member| (member.vlan, member.devices[1]))
            .collect();
        let mut tell = |vlan, address, hear: fn(&mut Segment, Mac)| {
            devices
                .get(&vlan)
                .and_then(|device| self.segments.get_mut(device))
                .into_iter()
                .for_each(|segment| hear(segment, address));
        };
        let changed = fdb.feed(Reader::Evpn).take();
        let listing = changed.is_none() | std::mem::take(&mut self.missed.table);
        if listing {
            fdb.stations(Selector::ALL)
                .iter()
                .for_each(|station| tell(station.vlan, station.address, Segment::hear_listed));
        }
        changed
            .iter()
            .flatten()
            .for_each(|(vlan, address)| tell(*vlan, *address, Segment::hear_change));
        if listing {
            self.segments.values_mut().for_each(Segment::end_listing);
        }
    }

    fn look_around(&mut self, members: &[Member]) -> io::Result<()> {
        self.looked = Instant::now();
        for (device, address) in self.postponed.drain(..) {
            self.segments
                .entry(device)
                .and_modify(|segment| _ = segment.unsettled.insert(address));
        }
        if self.grace.take_if(|end| *end <= self.looked).is_some() {
            self.missed = BOTH;
        }
        self.segments.values_mut().for_each(Segment::tick);
        if !self.daemon.has_ended() {
            return self.remind();
        }
        self.segments
            .values_mut()
            .for_each(|segment| segment.reminding = REMINDING);
        // A killed zebra leaves its entries, and the next never removes those that are out of date.
        // But a running one puts back whichever of its own are removed.
        let is_remote = |entry: &&Neighbour| {
            members
                .iter()
                .any(|member| member.devices[1] == entry.device)
        };
        let mut all = Neighbour::all()?;
        all.sort_by_key(|entry| entry.endpoint.is_none());
        all.iter()
            .filter(is_remote)
            .try_for_each(|entry| entry.remove(&self.requests))?;
        self.grace = Some(Instant::now() + GRACE);
        Ok(())
    }

    /// A `bgpd` that outlives its `zebra` gives the next one its routes only for a VNI that comes up.
    fn remind(&mut self) -> io::Result<()> {
        for (device, segment) in self
            .segments
            .iter_mut()
            .filter(|(_, segment)| segment.reminding > 0 && self.daemon.is_running())
        {
            segment.reminding = if segment.flood.is_empty() {
                segment.reminding - 1
            } else {
                0
            };
            if segment.reminding % BETWEEN_REMINDERS == 1
                && let Some(link) = Link::numbered(*device)?
            {
                link.set_enabled(false)
                    .and_then(|()| link.set_enabled(true))?;
            }
        }
        Ok(())
    }

    fn settle(
        &mut self,
        member: &Member,
        fdb: &Fdb,
        advertise: Advertise<'_>,
        budget: &mut usize,
    ) -> io::Result<()> {
        let (Member { vlan, tunnel, .. }, [here, there]) = (member, member.devices);
        let Some(segment) = self
            .segments
            .get_mut(&there)
            .filter(|segment| segment.endpoints_changed || !segment.unsettled.is_empty())
        else {
            return Ok(());
        };
        // Endpoints come before their stations and go after them, so no entry has a number that is free.
        let (mut endpoints, wanted) = (tunnel.endpoints(), segment.endpoints());
        wanted
            .iter()
            .filter(|endpoint| endpoint.is_ipv4() == tunnel.settings.local.is_ipv4())
            .for_each(|endpoint| _ = endpoints.add(*endpoint));
        let floods = |endpoint: &&_| {
            segment.flood.contains(*endpoint)
                || self.grace.is_some() && endpoints.flood.contains(endpoint)
        };
        endpoints.flood = endpoints.all().iter().filter(floods).copied().collect();
        tunnel.set_endpoints(endpoints.clone());

        let (due, mut changes): (Vec<Mac>, _) = (
            segment
                .unsettled
                .extract_if(|_| true)
                .take(*budget)
                .collect(),
            Vec::new(),
        );
        *budget -= due.len();
        for address in due {
            let entry = fdb.station(*vlan, address);
            let own = Neighbour {
                address,
                device: here,
                endpoint: None,
            };
            let change = |remote, moved| Advertisement {
                vlan: *vlan,
                address,
                remote,
                moved,
            };
            for step in segment
                .settle(
                    address,
                    entry.as_ref(),
                    entry.is_some_and(|entry| entry.port != member.port),
                )
                .into_iter()
                .flatten()
            {
                match step {
                    Step::Announce => own.add(&self.requests)?,
                    Step::Retract => own.remove(&self.requests)?,
                    Step::Install { endpoint, moved } => {
                        // Without a number the station is withdrawn, and its frames are flooded.
                        let remote = endpoints.number(endpoint).unwrap_or_default();
                        changes.extend(
                            (entry.map_or(VtepId::NONE, |entry| entry.remote) != remote)
                                .then(|| change(remote, moved)),
                        );
                    }
                    Step::Withdraw => {
                        changes.extend(self.grace.is_none().then(|| change(VtepId::NONE, false)))
                    }
                }
            }
        }
        self.postponed.extend(
            advertise(changes)
                .into_iter()
                .map(|change| (there, change.address)),
        );
        if segment.unsettled.is_empty()
            && std::mem::take(&mut segment.endpoints_changed)
            && self.grace.is_none()
        {
            endpoints.retain(|endpoint| wanted.contains(endpoint));
            tunnel.set_endpoints(endpoints);
        }
        Ok(())
    }
}
