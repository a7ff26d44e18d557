//! Taking up a new layout: all of it or none, and without disturbing the ports that stay.
//!
//! Whatever can fail is done first, and undone by being dropped.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::state::Manager;
use crate::bridge::{Edit, Kinds, Rules};
use crate::engine::Clock;
use crate::frame::PortId;
use crate::port::{Device, Queues};
use crate::switch::error::{Error, Result};
use crate::switch::layout::Layout;
use crate::switch::mirrors::PreparedMirrors;
use crate::switch::plan::{Plan, PortChanges};
use crate::switch::port::Port;
use crate::switch::sflow::Exporter;
use crate::switch::shared::Snapshot;

/// The devices that the caller supplies, by the names of their ports.
pub(in crate::switch) type SuppliedDevices = HashMap<String, Box<dyn Device>>;

/// A device for a port that is new or is opened again. Dropping this closes it.
struct NewDevice {
    id: PortId,
    /// `None` once its port has it.
    device: Option<Box<dyn Device>>,
    /// The serial number of its opening, and its queues.
    opened: Option<(u64, Queues)>,
}

impl Drop for NewDevice {
    fn drop(&mut self) {
        if let (Some(device), Some(opened)) = (&mut self.device, self.opened.take()) {
            drop(opened);
            device.close();
        }
    }
}

impl Manager {
    /// Applies the layout that `change` makes from the present one.
    pub(in crate::switch) fn change(
        &mut self,
        supplied: SuppliedDevices,
        change: impl FnOnce(&Layout) -> Result<Layout>,
    ) -> Result<PortChanges> {
        if self.is_closed {
            return Err(Error::new("the switch is stopping"));
        }
        let old = self.shared.snapshot();
        let layout = change(&old.layout)?;
        let plan = Plan::between(&old.layout, &layout)?;
        let rules = Arc::new(Rules::new(&layout.settings).map_err(Error::new)?);
        self.shared
            .bridge
            .prepare(&layout.settings)
            .map_err(Error::new)?;
        let arriving = plan.statics_added.len();
        if arriving > 0
            && self.shared.bridge.fdb.table().len() + arriving > layout.settings.table.capacity()
        {
            return Err(Error::new(format!(
                "the table has no room for {arriving} more static entries; flush some entries first"
            )));
        }

        let mut devices = self.check_devices(&plan, &layout, supplied)?;
        check_interfaces(&old, &layout, &devices)?;
        let mirrors = self.mirrors.prepare(
            &layout.settings.mirrors,
            self.clock,
            self.shared.workers.len(),
            &self.shared.worker_cores,
        )?;
        let exporter = plan
            .changes_sflow
            .then(|| Exporter::prepare(&self.shared, &layout, self.clock == Clock::Captured))
            .transpose()?;
        let opened = self.open_devices(&old, &layout, &mut devices);
        if let Err(error) = opened.and_then(|()| mirrors.empty_replaced_files()) {
            drop(devices);
            for id in &plan.reopened {
                self.reopen_if_absent(&old, *id);
            }
            return Err(error);
        }

        if let Some(exporter) = exporter {
            self.replace_exporter(exporter);
        }
        let mut report = plan.report(&old.layout, &layout);
        report.warnings = self.commit(&old, layout, &plan, (&rules, mirrors), devices);
        Ok(report)
    }

    /// Finds a wrong name or address before any interface is touched. The devices of new ports come first.
    fn check_devices(
        &self,
        plan: &Plan,
        layout: &Layout,
        mut supplied: SuppliedDevices,
    ) -> Result<Vec<NewDevice>> {
        let mut devices = Vec::new();
        for (id, entry) in plan
            .added
            .iter()
            .chain(&plan.reopened)
            .filter_map(|id| Some((*id, layout.port(*id)?)))
        {
            let device = entry
                .spec
                .as_ref()
                .map(|spec| self.drivers.device(spec))
                .or_else(|| supplied.remove(&entry.name));
            let mut device =
                device.ok_or_else(|| Error::new(format!("port {} has no device", entry.name)))?;
            device.check().map_err(Error::new)?;
            devices.push(NewDevice {
                id,
                device: Some(device),
                opened: None,
            });
        }
        Ok(devices)
    }

    /// An interface must be let go before another driver can have it, so a port that is opened again
    /// is closed first. That is why those come last.
    fn open_devices(
        &mut self,
        old: &Snapshot,
        layout: &Layout,
        devices: &mut [NewDevice],
    ) -> Result {
        for NewDevice { id, device, opened } in devices {
            if let Some(mut port) = old.port(*id) {
                self.close(*id, &mut port);
            }
            if let (Some(device), Some(entry)) = (device, layout.port(*id)) {
                let (serial, queues) = self.open((*id, entry), &layout.settings, &mut **device);
                *opened = Some((serial, queues.map_err(Error::new)?));
            }
        }
        Ok(())
    }

    /// Frames can leave by a new port before any is taken from it. Returns the warnings.
    fn commit(
        &mut self,
        old: &Snapshot,
        layout: Layout,
        plan: &Plan,
        (rules, mirrors): (&Arc<Rules>, PreparedMirrors),
        devices: Vec<NewDevice>,
    ) -> Vec<String> {
        let shared = self.shared.clone();
        shared.protocols.prepare(&layout.settings);
        // A member that leaves its bond must still be open when its last LACPDU is sent.
        shared.workers.await_pass();
        for id in &plan.removed {
            if let Some(mut port) = old.port(*id) {
                self.close(*id, &mut port);
            }
        }
        let mut new = successor(old, layout);
        let mut queues = Vec::new();
        for mut new_device in devices {
            let (id, Some(device), Some((serial, mut opened))) = (
                new_device.id,
                new_device.device.take(),
                new_device.opened.take(),
            ) else {
                continue;
            };
            // Readers of the old snapshot must not see the new device beside the old settings.
            let counts = old.port(id).map(|mut port| port.device_counts());
            let mut port = Port::new(id, device, counts.unwrap_or_default());
            port.serial = serial;
            port.attach_senders(&shared.workers, &mut opened);
            new.ports[id.index()] = Some(Arc::new(Mutex::new(port)));
            queues.push((id, opened));
        }

        let new = Arc::new(new);
        let settings = &new.layout.settings;
        if let Some(history) = &shared.history {
            history.configure(new.layout.history_ports(), &settings.statics);
        }
        // The entries of a closed VXLAN port must be gone before its VLANs pass to another.
        if !plan.removed.is_empty() || !plan.reopened.is_empty() {
            shared.edit_infallibly(Edit::AwaitFlushes);
        }
        shared.bridge.fdb.overlays.configure(settings);
        if plan.changes_ageing {
            shared.edit_infallibly(Edit::SetAgeing(settings.ageing));
        }
        self.mirrors
            .replace(mirrors, rules, &shared.workers, &mut self.log);
        shared.protocols.configure(settings);
        let vteps = new.layout.ports.iter().map(|port| {
            port.as_ref()
                .map(|port| port.vteps.clone())
                .unwrap_or_default()
        });
        shared
            .events
            .set_ports(new.last_names.clone(), vteps.collect());
        shared.snapshot.store(new.clone());

        let mut warnings = self.update_tables(&new, plan);
        for id in &plan.removed {
            self.vacate(old, *id);
        }
        // An active-backup bond keeps to the first member that comes up.
        queues.sort_by_key(|(id, _)| settings.ports[id.index()].member_of.map(|of| of.position));
        for (id, opened) in queues {
            if let (Some(mut port), Some(entry)) = (new.port(id), new.layout.port(id)) {
                warnings.extend(self.start_receiving((id, &mut port), entry, opened));
            }
        }
        shared.protocols.settle();
        warnings
    }

    /// Removes what was learned under rules that no longer hold, and changes the static entries.
    fn update_tables(&self, new: &Arc<Snapshot>, plan: &Plan) -> Vec<String> {
        let shared = &self.shared;
        for (ports, kinds) in [
            (&plan.removed, Kinds::All),
            (&plan.flushed, Kinds::AllButStatic),
        ] {
            for id in ports {
                shared.edit_infallibly(Edit::FlushPort(*id, kinds));
            }
        }
        for id in plan.storm_control_reset.iter().chain(&plan.removed) {
            shared.bridge.ports.reset_storm_control(*id);
        }
        if plan.prunes_groups {
            let new = new.clone();
            shared.retain_memberships(move |member| {
                let settings = &new.layout.settings;
                settings.multicast.snooping
                    && settings.switches(member.port)
                    && settings.ports[member.port.index()]
                        .vlans
                        .carries(member.vlan)
            });
        }
        if plan.stops_suppression || !plan.removed.is_empty() || !plan.flushed.is_empty() {
            shared.remove_bindings(|binding| {
                plan.stops_suppression
                    || plan.removed.contains(&binding.port)
                    || plan.flushed.contains(&binding.port)
            });
        }
        // A port learns nothing while it is being flushed, and should be ready when the change returns.
        if !plan.removed.is_empty() || !plan.flushed.is_empty() {
            shared.edit_infallibly(Edit::AwaitFlushes);
        }
        for (vlan, address) in &plan.statics_removed {
            shared.edit_infallibly(Edit::Remove(*vlan, *address));
        }
        // There was room a moment ago, but new stations may have taken it since.
        let failures = plan
            .statics_added
            .iter()
            .filter_map(|entry| Some((entry, shared.edit(Edit::Add(*entry)).err()?)));
        failures
            .map(|(entry, error)| {
                format!("the static entry {} was not added: {error}", entry.address)
            })
            .collect()
    }

    /// Frees the index of a closed port that the rules no longer have.
    fn vacate(&mut self, old: &Snapshot, id: PortId) {
        self.shared
            .remove_observers(move |slot| slot.port == Some(id));
        if let Some(port) = old.port(id) {
            port.vacate(&self.shared.workers);
        }
        self.log.port(format!("{}: removed", old.name(id)));
    }
}

/// Refuses two ports on one interface, which they may know by different names.
fn check_interfaces(old: &Snapshot, layout: &Layout, devices: &[NewDevice]) -> Result {
    let mut owners = HashMap::new();
    for (id, entry) in layout.entries() {
        let info = match devices.iter().find(|new| new.id == id) {
            Some(new) => new.device.as_ref().map(|device| device.info()),
            None => old.port(id).map(|port| port.device.info()),
        };
        if let Some(index) = info.and_then(|info| info.interface)
            && let Some(other) = owners.insert(index, &entry.name)
        {
            return Err(Error::new(format!(
                "ports {other} and {} are the same interface under two names; remove one",
                entry.name
            )));
        }
    }
    Ok(())
}

/// A snapshot of `layout` that has those of `old`'s ports which stay.
fn successor(old: &Snapshot, layout: Layout) -> Snapshot {
    let ids = || (0..layout.ports.len() as u16).map(PortId);
    Snapshot {
        ports: ids()
            .map(|id| layout.port(id).and(old.ports.get(id.index())?.clone()))
            .collect(),
        last_names: ids()
            .map(|id| {
                layout
                    .port(id)
                    .map_or_else(|| old.name(id), |port| port.name.as_str().into())
            })
            .collect(),
        layout,
    }
}
