//! The handle through which a switch is read and changed.

use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::error::{Error, Result};
use super::fdb_sketch::FdbSketch;
use super::manager::{Manager, SuppliedDevices};
use super::plan::PortChanges;
use super::port::PortStatus;
use super::shared::Shared;
use crate::config::Config;
use crate::history::HistoryHandle;
use crate::port::{Device, PortSpec};
use crate::protocol::{BondStatus, TreeStatus};
use crate::sys::clock;
use crate::telemetry::Summary;
use crate::telemetry::groups::Groups;

/// Reads and changes a switch from any thread. None of its methods pauses forwarding.
///
/// Clones are cheap. They do not keep the switch running; once it has stopped, they still read its
/// last figures, and refuse to change its ports.
#[derive(Clone)]
pub struct Handle {
    pub(super) shared: Arc<Shared>,
    pub(super) manager: Arc<Mutex<Manager>>,
    pub(super) sketch: Arc<FdbSketch>,
    /// Held through a flush that counts its entries, since the table counts for one at a time.
    pub(super) flush_turn: Arc<Mutex<()>>,
}

impl Handle {
    /// What the switch has done so far.
    pub fn summary(&self) -> Summary {
        self.shared.summary()
    }

    /// Each port as it is now.
    pub fn ports(&self) -> Vec<PortStatus> {
        self.shared.statuses()
    }

    /// Adds a built-in port with the default settings. `spec` is spelled as for `guira run`, such as
    /// `eth0`, `xdp:eth0` or `tap:tap0`. Without a `name`, the port is named after its interface.
    pub fn add_port(&self, spec: &str, name: Option<&str>) -> Result<PortChanges> {
        let spec: PortSpec = spec.parse().map_err(Error::new)?;
        self.add(
            &name.map_or_else(|| spec.default_name(), str::to_owned),
            Some(spec),
            SuppliedDevices::new(),
        )
    }

    /// Like [`Handle::add_port`], with a `KEY=VALUE` for any of a port's keys.
    pub(crate) fn add_port_with_keys(
        &self,
        spec: &str,
        name: Option<&str>,
        keys: &[String],
    ) -> Result<PortChanges> {
        if keys.is_empty() {
            return self.add_port(spec, name);
        }
        let spec: PortSpec = spec.parse().map_err(Error::new)?;
        let name = name.map_or_else(|| spec.default_name(), str::to_owned);
        Manager::with(&self.manager, |manager| {
            manager.change(SuppliedDevices::new(), |old| {
                let mut new = old.clone();
                new.add_port_with_keys(&name, spec, keys).map(|()| new)
            })
        })
    }

    /// Adds a port with the default settings on a device of the caller's. A later reload can give it
    /// others, in a `[[port]]` of the same name.
    pub fn add_device(&self, name: &str, device: impl Device) -> Result<PortChanges> {
        self.add(
            name,
            None,
            SuppliedDevices::from([(name.to_owned(), Box::new(device) as _)]),
        )
    }

    fn add(
        &self,
        name: &str,
        spec: Option<PortSpec>,
        supplied: SuppliedDevices,
    ) -> Result<PortChanges> {
        Manager::with(&self.manager, |manager| {
            manager.change(supplied, |old| {
                let mut new = old.clone();
                new.add_port(name, spec).map(|_| new)
            })
        })
    }

    /// Closes a port, and removes its entries from the table. A bond's members go with it.
    pub fn remove_port(&self, name: &str) -> Result {
        let removed = Manager::with(&self.manager, |manager| {
            manager.change(SuppliedDevices::new(), |old| {
                let mut new = old.clone();
                new.remove_port(old.find(name)?);
                Ok(new)
            })
        });
        removed.map(drop)
    }

    /// Takes up a new configuration: all of it or, with an error, none. Ports whose keys are unchanged
    /// lose no frame. Ports that no configuration named stay, and so do those on the caller's devices.
    pub fn reload(&self, config: Config) -> Result<PortChanges> {
        Manager::with(&self.manager, |manager| {
            manager.change(SuppliedDevices::new(), |old| old.reloaded(config))
        })
    }

    pub(crate) fn groups(&self) -> Groups {
        self.shared.groups(clock::now())
    }

    pub(crate) fn tree(&self) -> TreeStatus {
        self.shared.tree()
    }

    pub(crate) fn bonds(&self) -> Vec<BondStatus> {
        self.shared.bonds()
    }

    pub(crate) fn fdb_sketch(&self) -> &FdbSketch {
        &self.sketch
    }

    /// `None` without a state folder.
    pub(crate) fn history(&self) -> Option<&HistoryHandle> {
        self.shared.history.as_deref()
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.shared.has_stopped.load(Ordering::Acquire)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Handle")
            .field("ports", &self.shared.snapshot().layout.names())
            .finish_non_exhaustive()
    }
}
