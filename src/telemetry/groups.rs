//! The multicast groups and masks of a switch. The JSON form is a contract.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::bridge::{Counters, Group, Membership, Settings};
use crate::frame::membership::Family;
use crate::frame::{Mac, Nanos, PortId, Vlan};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Groups {
    pub(crate) groups: Vec<Member>,
    pub(crate) routers: Vec<Router>,
    pub(crate) queriers: Vec<Router>,
    pub(crate) masks: Vec<PortMask>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Member {
    /// An IP address; or, from a port's list, an Ethernet address, with no VLAN and no end.
    pub(crate) group: String,
    pub(crate) vlan: Option<Vlan>,
    pub(crate) port: String,
    /// The seconds left.
    pub(crate) expires: Option<f64>,
}

/// A router or querier. A configured router has only its port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Router {
    pub(crate) ip_version: Option<u8>,
    pub(crate) vlan: Option<Vlan>,
    pub(crate) port: String,
    pub(crate) expires: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PortMask {
    pub(crate) port: String,
    /// The number of distinct Ethernet addresses among the port's groups.
    pub(crate) groups: usize,
    pub(crate) rejected: u64,
    pub(crate) false_accepts: u64,
    /// Shares of the frames that the port did not want; `None` before the first.
    pub(crate) predicted_rejection: f64,
    pub(crate) measured_rejection: Option<f64>,
}

impl Groups {
    /// `names` is empty where a port has been removed.
    pub(crate) fn new(
        mut memberships: Vec<Membership>,
        settings: &Settings,
        names: &[String],
        counters: &Counters,
        now: Nanos,
    ) -> Groups {
        let mut all = Groups::default();
        let mut joined: BTreeMap<PortId, BTreeSet<Mac>> = BTreeMap::new();
        memberships.sort();
        // A membership that ended and began again during the listing can be in it twice.
        memberships.dedup_by_key(|member| (member.vlan, member.group, member.port));
        for member in memberships
            .into_iter()
            .filter(|member| member.expires > now)
        {
            let port = names.get(member.port.index()).cloned().unwrap_or_default();
            let (vlan, expires) = (Some(member.vlan), Some((member.expires - now) as f64 / 1e9));
            let (list, family) = match member.group {
                Group::Routers(family) => (&mut all.routers, family),
                Group::Queriers(family) => (&mut all.queriers, family),
                Group::Ip(group) => {
                    joined
                        .entry(member.port)
                        .or_default()
                        .extend(Mac::of_group(group));
                    all.groups.push(Member {
                        group: group.to_string(),
                        vlan,
                        port,
                        expires,
                    });
                    continue;
                }
            };
            list.push(Router {
                ip_version: Some(if family == Family::V4 { 4 } else { 6 }),
                vlan,
                port,
                expires,
            });
        }
        for ((id, port), name) in (0..)
            .map(PortId)
            .zip(&settings.ports)
            .zip(names)
            .filter(|(_, name)| !name.is_empty())
        {
            let listed = port.groups.iter().flatten();
            all.groups.extend(listed.map(|group| Member {
                group: group.to_string(),
                vlan: None,
                port: name.clone(),
                expires: None,
            }));
            if port.router == Some(true) {
                all.routers.push(Router {
                    ip_version: None,
                    vlan: None,
                    port: name.clone(),
                    expires: None,
                });
            }
            let groups = port
                .groups
                .as_ref()
                .map_or_else(|| joined.get(&id).map_or(0, BTreeSet::len), Vec::len);
            let (rejected, false_accepts) = (
                counters.rejected_by.of(id),
                counters.falsely_accepted_by.of(id),
            );
            let unwanted = rejected + false_accepts;
            if groups > 0 || unwanted > 0 {
                all.masks.push(PortMask {
                    port: name.clone(),
                    groups,
                    rejected,
                    false_accepts,
                    predicted_rejection: crate::mask::rejection(
                        groups as u64,
                        settings.multicast.mask_bits as u64,
                    ),
                    measured_rejection: (unwanted > 0).then(|| rejected as f64 / unwanted as f64),
                });
            }
        }
        all
    }
}
