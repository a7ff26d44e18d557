//! What a switch is meant to be: its settings, with each port at its index. Everything here is pure.
//!
//! Every change makes a new layout from the old one. A port keeps its index for as long as it lives,
//! and the index of a port that goes is not given to one that comes in the same change.

use super::error::{Error, Result};
use crate::bridge::{PortSettings, Settings};
use crate::config::{Config, Printout, SflowSettings, StateSettings, check_port_name};
use crate::frame::{PortId, Vlan, VtepTable};
use crate::history::HistoryPort;
use crate::port::PortSpec;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Layout {
    /// `settings.ports` is parallel to `ports`.
    pub(super) settings: Settings,
    pub(super) state: StateSettings,
    pub(super) sflow: SflowSettings,
    /// By port index; `None` where a port has been removed.
    pub(super) ports: Vec<Option<PortEntry>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct PortEntry {
    pub(super) name: String,
    /// `None` for a port whose device the caller has supplied.
    pub(super) spec: Option<PortSpec>,
    /// The VXLAN endpoints that the configuration lists, which hold in a replay too.
    pub(super) vteps: VtepTable,
    /// False for a port that was added by hand, which a reload leaves alone.
    pub(super) is_configured: bool,
}

impl PortEntry {
    /// A built-in port is known by what it occupies, and a supplied one by its name.
    fn is_same_port(&self, other: &PortEntry) -> bool {
        match (&self.spec, &other.spec) {
            (Some(own), Some(other)) => own.identity() == other.identity(),
            (None, None) => self.name == other.name,
            _ => false,
        }
    }
}

/// The configured ports, in their order. `has_device` picks those whose device the caller supplies.
fn configured_ports(config: &Config, has_device: impl Fn(&str) -> bool) -> Result<Vec<PortEntry>> {
    let mut entries: Vec<PortEntry> = Vec::new();
    for port in &config.ports {
        let entry = PortEntry {
            name: port.name.clone(),
            spec: (!has_device(&port.name))
                .then(|| port.spec())
                .transpose()
                .map_err(Error::new)?,
            vteps: VtepTable::of(port.vxlan().map_or(&[], |vxlan| &vxlan.remotes)),
            is_configured: true,
        };
        if let Some(spec) = &entry.spec
            && let Some(other) = entries.iter().find(|other| other.is_same_port(&entry))
        {
            return Err(Error::new(format!(
                "ports {} and {} both have the interface {}; remove one",
                other.name,
                entry.name,
                spec.identity()
            )));
        }
        entries.push(entry);
    }
    Ok(entries)
}

impl Layout {
    /// The layout that a switch starts with.
    pub(super) fn new(config: Config, has_device: impl Fn(&str) -> bool) -> Result<Layout> {
        let ports = configured_ports(&config, has_device)?
            .into_iter()
            .map(Some)
            .collect();
        Ok(Layout {
            settings: config.bridge,
            state: config.state,
            sflow: config.sflow,
            ports,
        })
    }

    /// The layout of a new bridge: it has its static entries, but no ports, mirrors or collector yet.
    pub(super) fn before_start(&self) -> Layout {
        Layout {
            settings: Settings {
                ports: Vec::new(),
                mirrors: Vec::new(),
                ..self.settings.clone()
            },
            state: self.state,
            sflow: SflowSettings::default(),
            ports: Vec::new(),
        }
    }

    pub(super) fn port(&self, id: PortId) -> Option<&PortEntry> {
        self.ports.get(id.index())?.as_ref()
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (PortId, &PortEntry)> {
        (0..)
            .map(PortId)
            .zip(&self.ports)
            .filter_map(|(id, port)| Some((id, port.as_ref()?)))
    }

    pub(super) fn find(&self, name: &str) -> Result<PortId> {
        let found = self.entries().find(|(_, port)| port.name == name);
        found.map(|(id, _)| id).ok_or_else(|| {
            Error::new(format!(
                "no port is named {name:?}; `guira show ports` lists them"
            ))
        })
    }

    /// By port index; empty where there is no port.
    pub(super) fn names(&self) -> Vec<String> {
        let name = |port: &Option<PortEntry>| {
            port.as_ref()
                .map(|port| port.name.clone())
                .unwrap_or_default()
        };
        self.ports.iter().map(name).collect()
    }

    /// Like [`Layout::find`], for a port that is to have stations.
    pub(super) fn find_logical(&self, name: &str) -> Result<PortId> {
        let id = self.find(name)?;
        match self.settings.bond_of(id).and_then(|bond| self.port(bond)) {
            Some(bond) => Err(Error::new(format!(
                "{name} is a member of {}, which has its stations; name that",
                bond.name
            ))),
            None => Ok(id),
        }
    }

    pub(super) fn history_ports(&self) -> Vec<Option<HistoryPort>> {
        let describe = |port: &PortEntry| HistoryPort {
            name: port.name.clone(),
            vteps: port.vteps.clone(),
        };
        self.ports
            .iter()
            .map(|port| port.as_ref().map(describe))
            .collect()
    }

    fn vacant_ids(&self) -> impl Iterator<Item = PortId> {
        (0..PortId::LIMIT as u16)
            .map(PortId)
            .filter(|id| self.port(*id).is_none())
    }

    fn set_port(&mut self, id: PortId, entry: Option<PortEntry>, settings: PortSettings) {
        let len = self.ports.len().max(id.index() + 1);
        self.ports.resize(len, None);
        self.settings.ports.resize(len, PortSettings::vacant());
        self.ports[id.index()] = entry;
        self.settings.ports[id.index()] = settings;
    }

    /// Adds a port by hand, with the default settings.
    pub(super) fn add_port(&mut self, name: &str, spec: Option<PortSpec>) -> Result<PortId> {
        check_port_name(name).map_err(Error::new)?;
        let entry = PortEntry {
            name: name.to_owned(),
            spec,
            vteps: VtepTable::default(),
            is_configured: false,
        };
        if let Some(spec) = &entry.spec
            && let Some((_, other)) = self.entries().find(|(_, other)| other.is_same_port(&entry))
        {
            return Err(Error::new(format!(
                "{} is already the interface of port {}",
                spec.identity(),
                other.name
            )));
        }
        if self.find(name).is_ok() {
            return Err(Error::new(format!(
                "a port is already named {name:?}; give another with --name"
            )));
        }
        let id = self.vacant_ids().next().ok_or_else(|| {
            Error::new(format!(
                "a switch takes at most {} ports; remove one first",
                PortId::LIMIT
            ))
        })?;
        self.set_port(id, Some(entry), PortSettings::default());
        Ok(id)
    }

    /// Adds a port by hand, with each `KEY=VALUE` of `keys` as if it stood in a `[[port]]`. A bond's members come with it.
    pub(super) fn add_port_with_keys(
        &mut self,
        name: &str,
        spec: PortSpec,
        keys: &[String],
    ) -> Result {
        // The keys are read among the other ports', since some rules span ports.
        let mut trial = self.clone();
        trial.settings.statics.clear();
        trial.add_port(name, Some(spec))?;
        let config = Config::with_port_keys(&trial.printout(), name, keys).map_err(Error::new)?;
        let (mut ids, mut added) = (Vec::new(), Vec::new());
        for (entry, settings) in configured_ports(&config, |name| self.has_device(name))?
            .into_iter()
            .zip(&config.bridge.ports)
        {
            let known = self.find(&entry.name).ok();
            if known.is_some_and(|id| self.settings.bond_of(id).is_none())
                && settings.member_of.is_some()
            {
                return Err(Error::new(format!(
                    "{0} is a port already; remove it first, with `guira port del {0}`",
                    entry.name
                )));
            }
            let id = known.map_or_else(|| self.add_port(&entry.name, entry.spec.clone()), Ok)?;
            ids.push(id);
            added.extend(known.is_none().then_some((id, entry, settings.clone())));
        }
        for (id, entry, mut settings) in added {
            if let Some(place) = &mut settings.member_of {
                place.bond = ids[place.bond.index()];
            }
            self.set_port(
                id,
                Some(PortEntry {
                    is_configured: false,
                    ..entry
                }),
                settings,
            );
        }
        self.check_overlays()
    }

    /// A file's own VXLAN ports share no VLAN, but one that was added by hand might share one of theirs.
    fn check_overlays(&self) -> Result {
        let settings = |id: PortId| &self.settings.ports[id.index()];
        let overlays: Vec<_> = self
            .entries()
            .filter(|(id, _)| settings(*id).overlay && settings(*id).member_of.is_none())
            .collect();
        if overlays.iter().all(|(_, port)| port.is_configured) {
            return Ok(());
        }
        for vlan in (0..4096).map(Vlan::from_tci) {
            let mut carriers = overlays
                .iter()
                .filter(|(id, _)| settings(*id).vlans.carries(vlan));
            if let (Some((_, one)), Some((_, other))) = (carriers.next(), carriers.next()) {
                return Err(Error::new(format!(
                    "ports {} and {} would both give VLAN {vlan} a VNI; remove one, or change its VLANs",
                    one.name, other.name
                )));
            }
        }
        Ok(())
    }

    fn has_device(&self, name: &str) -> bool {
        self.entries()
            .any(|(_, port)| port.spec.is_none() && port.name == name)
    }

    pub(super) fn printout(&self) -> Printout<'_> {
        let ports = self.ports.iter().map(|port| {
            port.as_ref()
                .map(|port| (port.name.as_str(), port.spec.as_ref()))
        });
        Printout {
            bridge: &self.settings,
            state: self.state,
            sflow: &self.sflow,
            ports: ports.collect(),
        }
    }

    /// Removes a port, with its static entries and its part in any mirror. A bond's members go with it, since as
    /// ports of their own they would make a loop.
    pub(super) fn remove_port(&mut self, id: PortId) {
        for member in self.settings.members_of(id) {
            self.remove_port(member);
        }
        self.set_port(id, None, PortSettings::vacant());
        self.settings.statics.retain(|entry| entry.port != id);
        for mirror in &mut self.settings.mirrors {
            mirror.renumber(|port| (port != id).then_some(port));
        }
    }

    /// The layout that `config` describes, beside the ports that were added by hand.
    pub(super) fn reloaded(&self, config: Config) -> Result<Layout> {
        let wanted = configured_ports(&config, |name| self.has_device(name))?;
        let mut vacant = self.vacant_ids();
        let mut id_for = |entry: &PortEntry| {
            let known = self.entries().find(|(_, port)| port.is_same_port(entry));
            known
                .map(|(id, _)| id)
                .or_else(|| vacant.next())
                .ok_or_else(|| {
                    Error::new(format!(
                        "the old and new ports together are over {}; remove the old ones first",
                        PortId::LIMIT
                    ))
                })
        };
        let ids = wanted.iter().map(&mut id_for).collect::<Result<Vec<_>>>()?;

        let mut settings = config.bridge;
        let mut port_settings = std::mem::replace(&mut settings.ports, self.settings.ports.clone());
        for place in port_settings
            .iter_mut()
            .filter_map(|port| port.member_of.as_mut())
        {
            place.bond = ids[place.bond.index()];
        }
        for entry in &mut settings.statics {
            entry.port = ids[entry.port.index()];
        }
        for mirror in &mut settings.mirrors {
            mirror.renumber(|port| Some(ids[port.index()]));
        }
        let mut new = Layout {
            settings,
            state: config.state,
            sflow: config.sflow,
            ports: self.ports.clone(),
        };
        for (id, port) in self.entries().filter(|(id, _)| !ids.contains(id)) {
            if port.is_configured && port.spec.is_none() {
                // No configuration could bring the caller's device back, so the port stays.
                let entry = PortEntry {
                    vteps: VtepTable::default(),
                    is_configured: false,
                    ..port.clone()
                };
                new.set_port(id, Some(entry), PortSettings::default());
            } else if port.is_configured {
                new.set_port(id, None, PortSettings::vacant());
            } else if wanted.iter().any(|entry| entry.name == port.name) {
                return Err(Error::new(format!(
                    "a port named {0:?} was added by hand; rename the configured one, or run `guira port del {0}`",
                    port.name
                )));
            }
        }
        for ((id, entry), settings) in ids.into_iter().zip(wanted).zip(port_settings) {
            new.set_port(id, Some(entry), settings);
        }
        new.check_overlays().map(|()| new)
    }
}
