//! The EVPN state machine over all VNIs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::segment::{Segment, Side, Step, Vni};
use crate::bridge::{Advertisement, Station};
use crate::frame::{Mac, Nanos, Vlan, VtepId, VtepTable};

/// The most stations settled in one call, so that news is read again meanwhile.
const STATIONS_A_ROUND: usize = 2048;
/// The time that a new `zebra` gets to put back what it still holds to be true.
const GRACE: Nanos = 3_000_000_000;
/// The seconds for which a new `zebra` is reminded of a VNI that stays empty, and how often.
const REMINDING: u32 = 90;
const BETWEEN_REMINDERS: u32 = 5;

/// A forwarding entry of one VNI's kernel devices.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KernelEntry {
    pub(crate) vni: u32,
    pub(crate) side: Side,
    /// All zeros in an entry of the flood list.
    pub(crate) address: Mac,
    /// Set in the VXLAN device's own entries, and not in its bridge's.
    pub(crate) endpoint: Option<IpAddr>,
}

/// The state of FRR's `zebra`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zebra {
    Absent,
    Running,
    /// It has ended since it was last looked for. Another may have started.
    Ended,
}

/// Actions must be carried out in order. Each `u32` is a [`Vni::id`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Action {
    SetVteps(u32, VtepTable),
    /// Adds a station to the VNI's veth, for FRR to advertise.
    Announce(u32, Mac),
    Retract(u32, Mac),
    /// Makes these changes in the table. Those that do not fit go to [`Evpn::postpone`].
    Advertise(u32, Vec<Advertisement>),
    /// Removes every entry of the VNI's VXLAN device.
    Purge(u32),
    /// Sets the VNI's VXLAN device down and up.
    Bounce(u32),
}

/// The sides whose news may have been missed, and which must be listed again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stale {
    pub(crate) kernel: bool,
    pub(crate) table: bool,
}

#[derive(Default)]
pub(crate) struct Evpn {
    segments: BTreeMap<u32, (Vni, Segment)>,
    by_vlan: BTreeMap<Vlan, u32>,
    pub(crate) stale: Stale,
    /// Until then, nothing is withdrawn from the table.
    grace_end: Option<Nanos>,
    /// The stations to try again, each with its VNI.
    postponed: Vec<(u32, Mac)>,
}

impl Evpn {
    pub(crate) fn set_vnis(&mut self, vnis: &[Vni]) {
        self.segments.retain(|_, (known, _)| vnis.contains(known));
        if self.segments.len() < vnis.len() {
            self.mark_all_stale();
        }
        for vni in vnis {
            self.segments
                .entry(vni.id)
                .or_insert_with(|| (*vni, Segment::default()));
        }
        self.by_vlan = vnis.iter().map(|vni| (vni.vlan, vni.id)).collect();
    }

    /// After an action has failed, nothing is known for sure.
    pub(crate) fn mark_all_stale(&mut self) {
        self.stale = Stale {
            kernel: true,
            table: true,
        };
    }

    fn segment(&mut self, vni: u32) -> Option<&mut Segment> {
        self.segments.get_mut(&vni).map(|(_, segment)| segment)
    }

    fn segment_of(&mut self, vlan: Vlan) -> Option<&mut Segment> {
        self.segment(*self.by_vlan.get(&vlan)?)
    }

    pub(crate) fn on_kernel_entry(&mut self, entry: KernelEntry, present: bool) {
        match (self.segment(entry.vni), entry.endpoint) {
            (Some(segment), Some(endpoint)) => {
                segment.on_vxlan_entry(entry.address, endpoint, present)
            }
            (Some(segment), None) => segment.on_bridge_entry(entry.address, entry.side, present),
            (None, _) => {}
        }
    }

    /// Replaces all that is known of the kernel's devices.
    pub(crate) fn on_kernel_listing(&mut self, entries: impl Iterator<Item = KernelEntry>) {
        self.stale.kernel = false;
        for (_, segment) in self.segments.values_mut() {
            segment.clear_kernel_state();
        }
        for entry in entries {
            self.on_kernel_entry(entry, true);
        }
    }

    /// In a VNI's first listing, a station counts as inherited until a change to it is reported.
    pub(crate) fn on_table_listing(&mut self, stations: &[Station]) {
        self.stale.table = false;
        for station in stations {
            if let Some(segment) = self.segment_of(station.vlan) {
                segment.on_listed(station.address);
            }
        }
        for (_, segment) in self.segments.values_mut() {
            segment.end_listing();
        }
    }

    pub(crate) fn on_table_change(&mut self, vlan: Vlan, address: Mac) {
        if let Some(segment) = self.segment_of(vlan) {
            segment.on_table_change(address);
        }
    }

    /// The table had no room for these stations. They are tried again at the next second.
    pub(crate) fn postpone(&mut self, vni: u32, refused: &[Advertisement]) {
        self.postponed
            .extend(refused.iter().map(|change| (vni, change.address)));
    }

    pub(crate) fn postponed(&self) -> usize {
        self.postponed.len()
    }

    /// Called once a second.
    pub(crate) fn on_second(&mut self, now: Nanos, zebra: Zebra, actions: &mut Vec<Action>) {
        for (vni, address) in std::mem::take(&mut self.postponed) {
            if let Some(segment) = self.segment(vni) {
                segment.unsettled.insert(address);
            }
        }
        if self.grace_end.take_if(|end| *end <= now).is_some() {
            self.mark_all_stale();
        }
        if zebra == Zebra::Ended {
            self.grace_end = Some(now.saturating_add(GRACE));
        }
        for (vni, segment) in self.segments.values_mut() {
            segment.tick();
            match zebra {
                // A killed zebra leaves its entries, and the next never removes those that are out of
                // date. But a running one puts back whichever of its own are removed.
                Zebra::Ended => {
                    segment.reminding = REMINDING;
                    actions.push(Action::Purge(vni.id));
                }
                // A bgpd that outlives its zebra gives the next one its routes only for a VNI that comes up.
                Zebra::Running if segment.reminding > 0 => {
                    segment.reminding = if segment.flood.is_empty() {
                        segment.reminding - 1
                    } else {
                        0
                    };
                    if segment.reminding % BETWEEN_REMINDERS == 1 {
                        actions.push(Action::Bounce(vni.id));
                    }
                }
                Zebra::Running | Zebra::Absent => {}
            }
        }
    }

    /// Settles some of the marked stations, and returns whether more may be left. `look_up` reads the table.
    pub(crate) fn poll(
        &mut self,
        look_up: impl Fn(Vlan, Mac) -> Option<Station>,
        actions: &mut Vec<Action>,
    ) -> bool {
        let in_grace = self.grace_end.is_some();
        let mut budget = STATIONS_A_ROUND;
        for (vni, segment) in self.segments.values_mut() {
            if !segment.endpoints_changed && segment.unsettled.is_empty() {
                continue;
            }
            // Endpoints come before their stations and go after them, so no entry has a number that is free.
            let wanted = segment.endpoints();
            let mut vteps = segment.vteps.clone();
            for endpoint in wanted
                .iter()
                .filter(|endpoint| endpoint.is_ipv4() == vni.ipv4)
            {
                vteps.add(*endpoint);
            }
            let floods = |endpoint: &IpAddr| {
                segment.flood.contains(endpoint) || in_grace && vteps.flood.contains(endpoint)
            };
            vteps.flood = vteps.all().into_iter().filter(floods).collect();
            set_vteps(vni, segment, vteps, actions);

            let due: Vec<Mac> = segment
                .unsettled
                .extract_if(|_| true)
                .take(budget)
                .collect();
            budget -= due.len();
            let mut changes = Vec::new();
            for address in due {
                let entry = look_up(vni.vlan, address);
                changes.extend(settle(vni, segment, (address, entry), in_grace, actions));
            }
            if !changes.is_empty() {
                actions.push(Action::Advertise(vni.id, changes));
            }

            if segment.unsettled.is_empty()
                && std::mem::take(&mut segment.endpoints_changed)
                && !in_grace
            {
                let mut vteps = segment.vteps.clone();
                vteps.retain(|endpoint| wanted.contains(endpoint));
                set_vteps(vni, segment, vteps, actions);
            }
        }
        budget == 0
    }
}

fn set_vteps(vni: &Vni, segment: &mut Segment, vteps: VtepTable, actions: &mut Vec<Action>) {
    if segment.vteps != vteps {
        segment.vteps = vteps.clone();
        actions.push(Action::SetVteps(vni.id, vteps));
    }
}

/// Adds the actions that a station needs in the kernel, and returns any change to its table entry.
fn settle(
    vni: &Vni,
    segment: &mut Segment,
    (address, entry): (Mac, Option<Station>),
    in_grace: bool,
    actions: &mut Vec<Action>,
) -> Option<Advertisement> {
    let is_local = entry.is_some_and(|entry| entry.port != vni.port);
    let advertise = |remote, moved| Advertisement {
        vlan: vni.vlan,
        address,
        remote,
        moved,
    };
    let mut change = None;
    for step in segment
        .settle(address, entry.as_ref(), is_local)
        .into_iter()
        .flatten()
    {
        match step {
            Step::Announce => actions.push(Action::Announce(vni.id, address)),
            Step::Retract => actions.push(Action::Retract(vni.id, address)),
            Step::Install { endpoint, moved } => {
                // Without a number the station is withdrawn, and its frames are flooded.
                let remote = segment.vteps.number(endpoint).unwrap_or(VtepId::NONE);
                let current = entry.map_or(VtepId::NONE, |entry| entry.remote);
                change = (remote != current).then(|| advertise(remote, moved));
            }
            Step::Withdraw => change = (!in_grace).then(|| advertise(VtepId::NONE, false)),
        }
    }
    change
}
