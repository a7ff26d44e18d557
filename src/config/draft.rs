//! A configuration under construction: the walk over the file, and the rules that span keys.
//!
//! Each value is checked as it is stored. Rules between keys wait for the last `--set`, which may
//! mend them, and blame whichever key was written last.

use std::collections::{HashMap, HashSet};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Fault, Place};
use super::key::Key;
use super::keys::{self, Section, Static};
use super::model::{Config, GivenPorts};
use super::ports::{Directory, Port};
use super::unknown;
use super::value::{Value, in_written_order};
use crate::bridge::StaticEntry;
use crate::frame::PortId;
use crate::hash::AddressHash;

type Node<'a> = Spanned<DeValue<'a>>;

#[derive(Default)]
pub(super) struct Draft {
    config: Config,
    ports: Directory,
    /// Where each `section.key` of the single sections was last written.
    written: HashMap<String, Place>,
    /// How each static entry was written, in the order of the entries.
    written_statics: Vec<WrittenStatic>,
}

struct WrittenStatic {
    heading: Place,
    address: Place,
    has_vlan: bool,
}

/// A key as it stands in the file or in an argument.
#[derive(Clone, Copy)]
pub(super) struct Assignment<'a> {
    pub(super) key_place: Place,
    pub(super) value: Value<'a>,
}

impl Assignment<'_> {
    fn store<T>(self, target: &mut T, section: Section, keys: &[Key<T>]) -> Result<(), Fault> {
        match keys.iter().find(|(name, _)| *name == self.value.key) {
            Some((_, store)) => store(target, self.value),
            None => Err(unknown::unknown_key(
                section,
                self.value.key,
                self.key_place,
            )),
        }
    }
}

impl Draft {
    pub(super) fn read_document(
        &mut self,
        document: &DeTable<'_>,
        given: &GivenPorts,
    ) -> Result<(), Fault> {
        self.ports.lead_with(&mut self.config, given.leading);
        let mut statics = Vec::new();
        let mut mirrors = Vec::new();
        for (name, place, node) in in_written_order(document, Place::File(0)) {
            let section =
                Section::named(name).ok_or_else(|| unknown::unknown_section(name, place))?;
            for (heading, table) in section_tables(section, place, node)? {
                match section {
                    Section::Single(_, keys) => assignments(table)
                        .try_for_each(|assignment| self.assign(section, keys, assignment))?,
                    Section::Port => self.read_port(heading, table)?,
                    Section::Static => statics.push((heading, table)),
                    Section::Mirror => mirrors.push((heading, table)),
                }
            }
        }
        for spec in &given.specs {
            self.ports.add_given(&mut self.config, spec);
        }
        // Mirrors and static entries are read last, because they may come before the ports they name.
        self.read_statics(&statics)?;
        mirrors.into_iter().try_for_each(|(heading, table)| {
            read_record(table, Section::Mirror, keys::MIRROR)?.add_to(
                &mut self.config,
                &mut self.ports,
                heading,
            )
        })
    }

    pub(super) fn assign(
        &mut self,
        section: Section,
        keys: &[Key<Config>],
        assignment: Assignment<'_>,
    ) -> Result<(), Fault> {
        assignment.store(&mut self.config, section, keys)?;
        let path = format!("{}.{}", section.name(), assignment.value.key);
        self.written.insert(path, assignment.value.place);
        Ok(())
    }

    pub(super) fn assign_port(
        &mut self,
        name: &str,
        assignment: Assignment<'_>,
    ) -> Result<(), Fault> {
        let change = |port: &mut Port| assignment.store(port, Section::Port, keys::PORT);
        self.ports
            .edit(&mut self.config, name, assignment.key_place, change)
    }

    fn read_port(&mut self, heading: Place, table: &DeTable<'_>) -> Result<(), Fault> {
        if self.config.ports.len() == PortId::LIMIT {
            return Err(heading.fault(format!(
                "a switch has at most {} ports; remove the ports from here on",
                PortId::LIMIT
            )));
        }
        let port = read_record(table, Section::Port, keys::PORT)?;
        let name = table
            .get("name")
            .ok_or_else(|| missing(heading, Section::Port, "name", "uplink"))?;
        self.ports
            .add(&mut self.config, port, Place::File(name.span().start))
    }

    fn read_statics(&mut self, tables: &[(Place, &DeTable<'_>)]) -> Result<(), Fault> {
        for &(heading, table) in tables {
            let Static {
                address,
                port,
                vlan,
            } = read_record(table, Section::Static, keys::STATIC)?;
            let lacks = |key, example| missing(heading, Section::Static, key, example);
            let (address, place) = address.ok_or_else(|| lacks("address", "02:00:00:00:00:01"))?;
            let (port, port_place) = port.ok_or_else(|| lacks("port", "p0"))?;
            let port = self.ports.find(&mut self.config, &port, port_place)?;
            self.config.bridge.statics.push(StaticEntry {
                address,
                vlan: vlan.unwrap_or_default(),
                port,
            });
            self.written_statics.push(WrittenStatic {
                heading,
                address: place,
                has_vlan: vlan.is_some(),
            });
        }
        Ok(())
    }

    /// A static entry with no `vlan` is in its port's untagged one.
    fn assign_static_vlans(&mut self) -> Result<(), Fault> {
        let mut seen = HashSet::new();
        let bridge = &mut self.config.bridge;
        for (entry, written) in bridge.statics.iter_mut().zip(&self.written_statics) {
            let vlans = &bridge.ports[entry.port.index()].vlans;
            if !written.has_vlan {
                entry.vlan = vlans.pvid();
            }
            let StaticEntry {
                address,
                vlan,
                port,
            } = *entry;
            if !seen.insert((vlan, address)) {
                return Err(written.address.fault(format!(
                    "{address} already has a static entry in VLAN {vlan}; remove one of them"
                )));
            }
            if !vlans.carries(vlan) {
                let port = &self.config.ports[port.index()].name;
                return Err(written.heading.fault(format!("port {port} does not carry VLAN {vlan}; give this [[static]] a `vlan` that it does")));
            }
        }
        Ok(())
    }

    fn check_querier_snoops(&self) -> Result<(), Fault> {
        let multicast = &self.config.bridge.multicast;
        match self.last_written(&["multicast.querier", "multicast.snooping"]) {
            Some(place) if multicast.querier && !multicast.snooping => {
                Err(place.fault("`querier` needs `snooping`; turn both on, or both off"))
            }
            _ => Ok(()),
        }
    }

    /// IEEE 802.1D-2004, 17.14: old information must be gone before a port that waits for it forwards.
    fn check_stp_times(&self) -> Result<(), Fault> {
        let stp = self.config.bridge.stp;
        let (max_age, most) = (stp.max_age.as_secs(), 2 * (stp.forward_delay.as_secs() - 1));
        match self.last_written(&["stp.max_age", "stp.forward_delay"]) {
            Some(place) if max_age > most => Err(place.fault(format!(
                "a `max_age` of {max_age} s needs a `forward_delay` of at least {} s; raise that, or lower `max_age` to {most} s",
                max_age.div_ceil(2) + 1
            ))),
            _ => Ok(()),
        }
    }

    fn check_memory_holds_index(&self) -> Result<(), Fault> {
        let least = self.config.state.history_size / super::state::SIZE_A_MEMORY;
        match self.last_written(&["state.memory", "state.history_size"]) {
            Some(place) if self.config.state.memory < least => Err(place.fault(format!("a history of this size needs a `memory` of at least {least} bytes; raise that, or lower `history_size`"))),
            _ => Ok(()),
        }
    }

    pub(super) fn finish(mut self) -> Result<Config, Fault> {
        self.check_memory_holds_index()?;
        self.check_stp_times()?;
        super::bonds::finish(&mut self.config, &mut self.ports)?;
        super::vxlan::finish(&mut self.config)?;
        self.assign_static_vlans()?;
        self.check_querier_snoops()?;
        self.check_hash_fits_address()?;
        self.check_statics_fit_table()?;
        Ok(self.config)
    }

    fn last_written(&self, paths: &[&str]) -> Option<Place> {
        paths
            .iter()
            .filter_map(|path| self.written.get(*path).copied())
            .max()
    }

    fn check_hash_fits_address(&self) -> Result<(), Fault> {
        let multicast = &self.config.bridge.multicast;
        let size = multicast.mask_bits;
        let width = multicast.mask_bits.trailing_zeros();
        let place = self.last_written(&["multicast.hash", "multicast.mask_bits"]);
        match (multicast.hash, place) {
            (AddressHash::Bits(start), Some(place)) if u32::from(start) + width > 48 => Err(place
                .fault(format!(
                    "a mask of {size} bits needs {width} address bits, and bits:{start} leaves \
                     {}; use bits:{} or lower, or a smaller `mask_bits`",
                    48 - start,
                    48 - width
                ))),
            _ => Ok(()),
        }
    }

    fn check_statics_fit_table(&self) -> Result<(), Fault> {
        let capacity = self.config.bridge.table_options().capacity();
        let slots = self.config.bridge.slots_key();
        let Some(first_excess) = self.written_statics.get(capacity) else {
            return Ok(());
        };
        let argument = self
            .last_written(&[slots, "table.ways", "table.max_load"])
            .filter(|place| place.is_set());
        Err(argument.unwrap_or(first_excess.heading).fault(format!(
            "{} static entries do not fit a table that holds {capacity}; raise `{slots}` or \
             `table.max_load`",
            self.written_statics.len()
        )))
    }
}

fn assignments<'a>(table: &'a DeTable<'a>) -> impl Iterator<Item = Assignment<'a>> {
    in_written_order(table, Place::File(0))
        .into_iter()
        .map(|(key, key_place, node)| Assignment {
            key_place,
            value: Value::parsed(key, node, key_place),
        })
}

/// The tables written for `section`, each with the place of its heading.
fn section_tables<'a>(
    section: Section,
    place: Place,
    node: &'a Node<'a>,
) -> Result<Vec<(Place, &'a DeTable<'a>)>, Fault> {
    let name = section.name();
    let body = |node: &'a Node<'a>| {
        let table = node.get_ref().as_table().ok_or_else(|| {
            place.fault(format!(
                "`{name}` is a section; write {section} with its keys below it"
            ))
        })?;
        Ok((Place::File(node.span().start), table))
    };
    match (node.get_ref(), section.is_repeated()) {
        (DeValue::Array(nodes), true) => nodes.iter().map(body).collect(),
        (DeValue::Table(_), true) => Err(place.fault(format!(
            "`{name}` is a list of sections; write {section}, with two brackets, above each one"
        ))),
        _ => Ok(vec![body(node)?]),
    }
}

fn read_record<T: Default>(
    table: &DeTable<'_>,
    section: Section,
    keys: &[Key<T>],
) -> Result<T, Fault> {
    let mut record = T::default();
    assignments(table).try_for_each(|assignment| assignment.store(&mut record, section, keys))?;
    Ok(record)
}

fn missing(heading: Place, section: Section, key: &str, example: &str) -> Fault {
    heading.fault(format!(
        "this {section} has no `{key}`; add a line like {key} = \"{example}\""
    ))
}
