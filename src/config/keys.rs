//! Every section and key. A key is one row: its name, and how its value is read and stored.
//!
//! Defaults come from the `Default` of what the rows write to. Rules that span several keys are
//! checked in [`Draft::finish`](super::draft::Draft::finish).

use std::fmt;
use std::time::Duration;

use super::error::{Fault, Place};
use super::key::{Key, put};
use super::model::Config;
use super::ports::{self, Port};
use super::value::Value;
use super::{addresses, bonds, mirrors, peers, sflow, state, vlans, vxlan};
use crate::bridge::BondSettings;
use crate::cuckoo::Options;
use crate::frame::{Mac, Vlan};
use crate::port::PortSpec;

#[derive(Clone, Copy)]
pub(super) enum Section {
    /// A `[section]` that is written at most once.
    Single(&'static str, &'static [Key<Config>]),
    Port,
    Static,
    Mirror,
}

pub(super) const SECTIONS: &[Section] = &[
    Section::Single("table", TABLE),
    Section::Single("multicast", MULTICAST),
    Section::Single("bridge", BRIDGE),
    Section::Single("stp", STP),
    Section::Single("state", STATE),
    Section::Single("sflow", SFLOW),
    Section::Port,
    Section::Static,
    Section::Mirror,
];

#[rustfmt::skip]
const TABLE: &[Key<Config>] = &[
    ("slots", |c, v| v.integer(Options::SLOTS).map(|slots| c.bridge.fix_slots(slots))),
    ("max_slots", |c, v| put(&mut c.bridge.max_slots, v.integer(Options::SLOTS))),
    ("ways", |c, v| put(&mut c.bridge.table.ways, v.integer(Options::WAYS))),
    ("max_load", |c, v| put(&mut c.bridge.table.max_load, v.fraction())),
    ("queue_size", |c, v| v.integer(Options::QUEUE_SIZE).map(|size| c.bridge.fix_queue(size))),
    ("ops_per_packet", |c, v| put(&mut c.bridge.ops_per_packet, v.integer(1..=1024))),
    ("policy", |c, v| put(&mut c.bridge.table.policy, v.choice())),
    ("eviction", |c, v| put(&mut c.bridge.table.eviction, v.choice())),
    ("ageing", |c, v| put(&mut c.bridge.ageing, ageing(v))),
    ("seed", |c, v| put(&mut c.bridge.table.seed, v.integer(0..=u64::MAX).map(Some))),
];

#[rustfmt::skip]
const MULTICAST: &[Key<Config>] = &[
    ("mask_bits", |c, v| put(&mut c.bridge.multicast.mask_bits, v.power_of_two(2..=1 << 16))),
    ("hash", |c, v| put(&mut c.bridge.multicast.hash, v.choice())),
    ("exact", |c, v| put(&mut c.bridge.multicast.exact, v.boolean())),
    ("snooping", |c, v| put(&mut c.bridge.multicast.snooping, v.boolean())),
    ("querier", |c, v| put(&mut c.bridge.multicast.querier, v.boolean())),
    ("querier_address", |c, v| put(&mut c.bridge.multicast.querier_address, addresses::querier(v))),
    ("query_interval", |c, v| put(&mut c.bridge.multicast.query_interval, time(v))),
    ("leave_time", |c, v| put(&mut c.bridge.multicast.leave_time, time(v))),
    ("max_groups", |c, v| put(&mut c.bridge.multicast.max_groups, v.integer(1..=60_000))),
    ("max_sources", |c, v| put(&mut c.bridge.multicast.max_sources, v.integer(1..=60_000))),
];

#[rustfmt::skip]
const BRIDGE: &[Key<Config>] = &[
    ("pass_reserved", |c, v| put(&mut c.bridge.pass_reserved, addresses::reserved_bits(v))),
    ("guard_time", |c, v| put(&mut c.bridge.guard_time, time(v))),
    ("neighbour_suppression", |c, v| put(&mut c.bridge.neighbours.suppression, v.boolean())),
    ("neighbour_ageing", |c, v| put(&mut c.bridge.neighbours.ageing, time(v))),
    ("max_neighbours", |c, v| put(&mut c.bridge.neighbours.most, v.integer(1..=1 << 20))),
    ("address", |c, v| put(&mut c.bridge.address, addresses::station(v).map(Some))),
];

#[rustfmt::skip]
const STP: &[Key<Config>] = &[
    ("enabled", |c, v| put(&mut c.bridge.stp.enabled, v.boolean())),
    ("priority", |c, v| put(&mut c.bridge.stp.priority, v.priority(4096))),
    ("hello_time", |c, v| put(&mut c.bridge.stp.hello_time, whole_seconds(v, 1, 2))),
    ("max_age", |c, v| put(&mut c.bridge.stp.max_age, whole_seconds(v, 6, 40))),
    ("forward_delay", |c, v| put(&mut c.bridge.stp.forward_delay, whole_seconds(v, 4, 30))),
];

#[rustfmt::skip]
const STATE: &[Key<Config>] = &[
    ("save_interval", |c, v| put(&mut c.state.save_interval, time(v))),
    ("history_age", |c, v| put(&mut c.state.history_age, state::age(v))),
    ("history_size", |c, v| put(&mut c.state.history_size, state::bytes(v))),
    ("memory", |c, v| put(&mut c.state.memory, state::bytes(v))),
];

#[rustfmt::skip]
const SFLOW: &[Key<Config>] = &[
    ("collector", |c, v| put(&mut c.sflow.collector, sflow::collector(v))),
    ("sampling", |c, v| put(&mut c.sflow.sampling, v.integer(1..=1 << 24))),
    ("polling", |c, v| put(&mut c.sflow.polling, time(v))),
    ("agent", |c, v| put(&mut c.sflow.agent, sflow::agent(v))),
];

#[rustfmt::skip]
pub(super) const PORT: &[Key<Port>] = &[
    ("name", |p, v| put(&mut p.config.name, ports::name(v))),
    ("interface", |p, v| put(&mut p.config.interface, v.choice().map(Some))),
    ("driver", |p, v| put(&mut p.config.driver, v.choice().map(Some))),
    ("tap", |p, v| v.choice().map(|name| p.config.set_spec(PortSpec::Tap(name), v.place))),
    ("vxlan", |p, v| vxlan::spec(v).map(|spec| p.config.set_spec(spec, v.place))),
    ("vhost", |p, v| peers::vhost(v).map(|spec| p.config.set_spec(spec, v.place))),
    ("memif", |p, v| peers::memif(v).map(|spec| p.config.set_spec(spec, v.place))),
    ("stream", |p, v| peers::stream(v).map(|spec| p.config.set_spec(spec, v.place))),
    ("dgram", |p, v| peers::dgram(v).map(|spec| p.config.set_spec(spec, v.place))),
    ("learning", |p, v| put(&mut p.settings.learning, v.boolean())),
    ("groups", |p, v| put(&mut p.settings.groups, addresses::groups(v).map(Some))),
    ("access", |p, v| put(&mut p.settings.vlans.access, vlans::one(v))),
    ("trunk", |p, v| put(&mut p.settings.vlans.trunk, vlans::list(v))),
    ("native", |p, v| put(&mut p.settings.vlans.native, vlans::one(v))),
    ("native_tagged", |p, v| put(&mut p.settings.vlans.native_tagged, v.boolean())),
    ("untagged", |p, v| put(&mut p.settings.vlans.untagged, vlans::untagged(v))),
    ("translate", |p, v| put(&mut p.settings.vlans.translate, vlans::translation(v))),
    ("tunnel", |p, v| put(&mut p.settings.vlans.tunnel, vlans::one(v))),
    ("max_stations", |p, v| put(&mut p.settings.max_stations, v.integer(1..=1 << 30).map(Some))),
    ("sticky", |p, v| put(&mut p.settings.sticky, v.boolean())),
    ("locked", |p, v| put(&mut p.settings.locked, v.boolean())),
    ("flood", |p, v| put(&mut p.settings.flood, v.boolean())),
    ("isolated", |p, v| put(&mut p.settings.isolated, v.boolean())),
    ("hairpin", |p, v| put(&mut p.settings.hairpin, v.boolean())),
    ("storm_limit", |p, v| put(&mut p.settings.storm_limit, v.integer(1..=10_000_000).map(Some))),
    ("bpdu_guard", |p, v| put(&mut p.settings.bpdu_guard, v.boolean())),
    ("router", |p, v| put(&mut p.settings.router, automatic(v))),
    ("fast_leave", |p, v| put(&mut p.settings.fast_leave, v.boolean())),
    ("max_groups", |p, v| put(&mut p.settings.max_groups, v.integer(0..=60_000).map(Some))),
    ("max_neighbours", |p, v| put(&mut p.settings.max_neighbours, v.integer(0..=1 << 20))),
    ("stp", |p, v| put(&mut p.settings.stp.enabled, v.boolean().map(Some))),
    ("cost", |p, v| put(&mut p.settings.stp.cost, v.integer(1..=200_000_000).map(Some))),
    ("priority", |p, v| put(&mut p.settings.stp.priority, v.priority(16))),
    ("edge", |p, v| put(&mut p.settings.stp.edge, automatic(v))),
    ("point_to_point", |p, v| put(&mut p.settings.stp.point_to_point, automatic(v))),
    ("root_guard", |p, v| put(&mut p.settings.stp.root_guard, v.boolean())),
    ("members", |p, v| put(&mut p.config.bond_keys(v.place).members, bonds::members(v))),
    ("lacp", |p, v| put(&mut p.config.bond_keys(v.place).lacp, v.keyword(bonds::LACP).map(Some))),
    ("lacp_rate", |p, v| put(&mut p.bond(v).is_fast, v.keyword(bonds::IS_FAST))),
    ("lacp_fallback", |p, v| put(&mut p.bond(v).fallback, v.boolean())),
    ("bond_mode", |p, v| put(&mut p.bond(v).is_active_backup, v.keyword(bonds::IS_ACTIVE_BACKUP))),
    ("min_members", |p, v| put(&mut p.bond(v).min_members, v.integer(1..=BondSettings::MOST_MEMBERS))),
];

#[rustfmt::skip]
pub(super) const MIRROR: &[Key<mirrors::Written>] = &[
    ("ports", |m, v| put(&mut m.ports, v.list(port_name).map(Some))),
    ("vlans", |m, v| put(&mut m.vlans, vlans::list(v))),
    ("direction", |m, v| put(&mut m.direction, mirrors::direction(v))),
    ("to", |m, v| put(&mut m.to, port_name(v).map(Some))),
    ("file", |m, v| put(&mut m.file, mirrors::file(v))),
];

#[rustfmt::skip]
pub(super) const STATIC: &[Key<Static>] = &[
    ("address", |s, v| put(&mut s.address, addresses::station(v).map(|mac| Some((mac, v.place))))),
    ("port", |s, v| put(&mut s.port, port_name(v).map(Some))),
    ("vlan", |s, v| put(&mut s.vlan, v.integer(0..=4094).map(|id| Some(Vlan::from_tci(id))))),
];

/// A `[[static]]` as written, before its port is looked up.
#[derive(Default)]
pub(super) struct Static {
    pub(super) address: Option<(Mac, Place)>,
    pub(super) port: Option<(String, Place)>,
    pub(super) vlan: Option<Vlan>,
}

fn port_name(value: Value<'_>) -> Result<(String, Place), Fault> {
    Ok((value.text()?.to_owned(), value.place))
}

/// `None` leaves the choice to the switch.
fn automatic(value: Value<'_>) -> Result<Option<bool>, Fault> {
    if value
        .as_text()
        .is_some_and(|text| text.trim().eq_ignore_ascii_case("auto"))
    {
        return Ok(None);
    }
    value
        .boolean()
        .map(Some)
        .map_err(|_| value.expected(r#"true, false or "auto""#))
}

fn time(value: Value<'_>) -> Result<Duration, Fault> {
    const ALLOWED: std::ops::RangeInclusive<Duration> =
        Duration::from_millis(200)..=Duration::from_secs(365 * 86_400);
    value
        .as_duration()
        .filter(|time| ALLOWED.contains(time))
        .ok_or_else(|| value.expected(r#"a time from 200 ms to 365 days, such as "30s" or "5m""#))
}

fn whole_seconds(value: Value<'_>, least: u64, most: u64) -> Result<Duration, Fault> {
    value
        .as_duration()
        .filter(|time| time.subsec_nanos() == 0 && (least..=most).contains(&time.as_secs()))
        .ok_or_else(|| {
            value.expected(format!(
                r#"whole seconds from {least} to {most}, such as "{most}s""#
            ))
        })
}

fn ageing(value: Value<'_>) -> Result<Option<Duration>, Fault> {
    const SHORTEST: Duration = Duration::from_millis(1);
    /// A century, which leaves room to add it to a date in 64-bit nanoseconds.
    const LONGEST: Duration = Duration::from_secs(36_525 * 86_400);
    let text = value.as_text().unwrap_or_default();
    if text.trim().eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    match value.as_duration() {
        Some(Duration::ZERO) => Err(value.fault(
            "`ageing` cannot be 0, which means never on some switches and at once on others; \
             use \"never\", or a short time such as \"1ms\"",
        )),
        Some(time) if (SHORTEST..=LONGEST).contains(&time) => Ok(Some(time)),
        _ => Err(value
            .expected("a time from 1 ms to 100 years, such as \"300s\" or \"5m\", or \"never\"")),
    }
}

impl Section {
    pub(super) fn named(name: &str) -> Option<Section> {
        SECTIONS.iter().copied().find(|known| known.name() == name)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Section::Single(name, _) => name,
            Section::Port => "port",
            Section::Static => "static",
            Section::Mirror => "mirror",
        }
    }

    pub(super) fn is_repeated(self) -> bool {
        !matches!(self, Section::Single(..))
    }

    pub(super) fn key_names(self) -> Vec<&'static str> {
        fn names<T>(keys: &[Key<T>]) -> Vec<&'static str> {
            keys.iter().map(|(name, _)| *name).collect()
        }
        match self {
            Section::Single(_, keys) => names(keys),
            Section::Port => names(PORT),
            Section::Static => names(STATIC),
            Section::Mirror => names(MIRROR),
        }
    }
}

/// The heading, with its brackets.
impl fmt::Display for Section {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_repeated() {
            write!(out, "[[{}]]", self.name())
        } else {
            write!(out, "[{}]", self.name())
        }
    }
}
