//! The settings that a running switch has now, with all that was changed by hand.

use serde::{Deserialize, Serialize};

use super::handle::Handle;
use super::manager::Manager;
use crate::bridge::{Selector, StaticEntry};
use crate::frame::Vlan;
use crate::port::{Driver, PortSpec};

/// A row of `guira show vlans`. Lists of VLANs are ranges, each as its first and its last.
#[derive(Serialize, Deserialize)]
pub(crate) struct PortVlans {
    pub(crate) name: String,
    /// The VLAN that untagged frames join, unless the port drops them.
    pub(crate) pvid: Option<Vlan>,
    /// Whether tagged frames join it too, with their tags.
    pub(crate) tunnel: bool,
    /// The VLANs that leave without a tag, and those that leave with one.
    pub(crate) untagged: Vec<[Vlan; 2]>,
    pub(crate) tagged: Vec<[Vlan; 2]>,
    /// Each number on the wire with the VLAN that it stands for.
    pub(crate) translate: Vec<(Vlan, Vlan)>,
    /// Each VLAN that has a VNI of its own.
    pub(crate) vnis: Vec<(Vlan, u32)>,
}

impl Handle {
    /// A configuration file that would start this switch as it is now.
    pub(crate) fn config_in_force(&self) -> String {
        let driver = Manager::with(&self.manager, |manager| manager.default_driver());
        let mut layout = self.shared.snapshot().layout.clone();
        for port in layout.ports.iter_mut().flatten() {
            if let Some(PortSpec::Interface(_, own @ None)) = &mut port.spec {
                *own = Some(driver).filter(|driver| *driver != Driver::Auto);
            }
        }
        let all = self.shared.bridge.fdb.stations(Selector::ALL);
        let statics = all.into_iter().filter(|station| station.is_static());
        layout.settings.statics = statics
            .map(|station| StaticEntry {
                address: station.address,
                vlan: station.vlan,
                port: station.port,
            })
            .collect();
        layout.printout().to_string()
    }

    /// Works out the layout with one more port, and applies nothing. If there is one, it must print as a valid file.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn plan_port(&self, spec: &str, name: Option<&str>, keys: &[String]) {
        let mut layout = self.shared.snapshot().layout.clone();
        if let Ok(spec) = spec.parse::<PortSpec>()
            && layout
                .add_port_with_keys(name.unwrap_or(&spec.default_name()), spec, keys)
                .is_ok()
        {
            crate::config::Config::from_toml(&layout.printout().to_string()).expect("a valid file");
        }
    }

    /// The VLANs of each port that takes part in switching.
    pub(crate) fn vlans(&self) -> Vec<PortVlans> {
        let layout = &self.shared.snapshot().layout;
        let switching = layout
            .entries()
            .filter(|(id, _)| layout.settings.switches(*id));
        switching
            .map(|(id, port)| {
                let vlans = &layout.settings.ports[id.index()].vlans;
                let carried = (0..4095)
                    .map(Vlan::from_tci)
                    .filter(|vlan| vlans.carries(*vlan));
                let (untagged, tagged): (Vec<_>, Vec<_>) =
                    carried.partition(|vlan| vlans.leaves_untagged(*vlan));
                let vxlan = port.spec.as_ref().and_then(PortSpec::vxlan);
                PortVlans {
                    name: port.name.clone(),
                    pvid: Some(vlans.pvid()).filter(|pvid| vlans.carries(*pvid)),
                    tunnel: vlans.tunnel.is_some(),
                    untagged: Vlan::ranges(&untagged).collect(),
                    tagged: Vlan::ranges(&tagged).collect(),
                    translate: vlans.translate.pairs().to_vec(),
                    vnis: vxlan.map(|vxlan| vxlan.vnis.clone()).unwrap_or_default(),
                }
            })
            .collect()
    }
}
