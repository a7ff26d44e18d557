//! Every section and key. A key is one row: its name, and how its value is read and stored.
//!
//! Defaults come from the `Default` of what the rows write to. Rules that span several keys are
//! checked in [`Draft::finish`](super::draft::Draft::finish).

use std::fmt;
use std::time::Duration;

use super::error::{Fault, Place};
use super::ports::{self, Port};
use super::value::Value;
use super::{Config, addresses};
use crate::cuckoo::Options;
use crate::frame::{Mac, Vlan};

pub(super) type Key<T> = (&'static str, fn(&mut T, Value<'_>) -> Result<(), Fault>);

#[derive(Clone, Copy)]
pub(super) enum Section {
    /// A `[section]` that is written at most once.
    Single(&'static str, &'static [Key<Config>]),
    Port,
    Static,
}

pub(super) const SECTIONS: &[Section] = &[
    Section::Single("table", TABLE),
    Section::Single("multicast", MULTICAST),
    Section::Single("bridge", BRIDGE),
    Section::Port,
    Section::Static,
];

#[rustfmt::skip]
const TABLE: &[Key<Config>] = &[
    ("slots", |c, v| put(&mut c.bridge.table.slots, v.integer(Options::SLOTS))),
    ("ways", |c, v| put(&mut c.bridge.table.ways, v.integer(Options::WAYS))),
    ("max_load", |c, v| put(&mut c.bridge.table.max_load, v.fraction())),
    ("queue_size", |c, v| put(&mut c.bridge.table.queue_size, v.integer(Options::QUEUE_SIZE))),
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
];

#[rustfmt::skip]
const BRIDGE: &[Key<Config>] = &[
    ("pass_reserved", |c, v| put(&mut c.bridge.pass_reserved, addresses::reserved_bits(v))),
];

#[rustfmt::skip]
pub(super) const PORT: &[Key<Port>] = &[
    ("name", |p, v| put(&mut p.config.name, ports::name(v))),
    ("interface", |p, v| put(&mut p.config.interface, v.choice().map(Some))),
    ("driver", |p, v| put(&mut p.config.driver, v.choice().map(Some))),
    ("tap", |p, v| put(&mut p.config.tap, v.choice().map(Some))),
    ("learning", |p, v| put(&mut p.settings.learning, v.boolean())),
    ("groups", |p, v| put(&mut p.settings.groups, addresses::groups(v).map(Some))),
];

#[rustfmt::skip]
pub(super) const STATIC: &[Key<Static>] = &[
    ("address", |s, v| put(&mut s.address, addresses::station(v).map(|mac| Some((mac, v.place))))),
    ("port", |s, v| put(&mut s.port, v.text().map(|name| Some((name.to_owned(), v.place))))),
    ("vlan", |s, v| put(&mut s.vlan, v.integer(0..=4094).map(Vlan::from_tci))),
];

/// A `[[static]]` as written, before its port is looked up.
#[derive(Default)]
pub(super) struct Static {
    pub(super) address: Option<(Mac, Place)>,
    pub(super) port: Option<(String, Place)>,
    pub(super) vlan: Vlan,
}

fn put<T>(field: &mut T, value: Result<T, Fault>) -> Result<(), Fault> {
    *field = value?;
    Ok(())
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
