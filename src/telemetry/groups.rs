//! The multicast groups and masks of a switch. The JSON form is a contract.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::bridge::{Counters, Group, Membership, Settings, Sources};
use crate::frame::{Family, Mac, Nanos, PortId, Vlan};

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
    #[serde(default)]
    pub(crate) mode: FilterMode,
    #[serde(default)]
    pub(crate) sources: Vec<IpAddr>,
}

/// Whether a port gets only the sources that it lists, or all but those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FilterMode {
    Include,
    #[default]
    Exclude,
}

/// The mode and the list that a membership's parts come to. They are in order, so any source is first.
fn filter_of(parts: &[Membership]) -> (FilterMode, Vec<IpAddr>) {
    let mode = match parts[0].sources {
        Sources::Any => FilterMode::Exclude,
        _ => FilterMode::Include,
    };
    let listed = parts.iter().filter_map(|part| match (mode, part.sources) {
        (FilterMode::Include, Sources::Included(source))
        | (FilterMode::Exclude, Sources::Excluded(source)) => Some(source),
        _ => None,
    });
    (mode, listed.collect())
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
        let owner = |part: &Membership| (part.vlan, part.group, part.port);
        memberships.dedup_by_key(|part| (owner(part), part.sources));
        memberships.retain(|part| part.expires > now);
        for parts in memberships.chunk_by(|one, other| owner(one) == owner(other)) {
            let member = parts[0];
            let wanted = parts
                .iter()
                .filter(|part| !matches!(part.sources, Sources::Excluded(_)));
            let Some(end) = wanted.map(|part| part.expires).max() else {
                continue;
            };
            let port = names.get(member.port.index()).cloned().unwrap_or_default();
            let (vlan, expires) = (Some(member.vlan), Some((end - now) as f64 / 1e9));
            let (list, family) = match member.group {
                Group::Routers(family) => (&mut all.routers, family),
                Group::Queriers(family) => (&mut all.queriers, family),
                Group::Ip(group) => {
                    joined
                        .entry(member.port)
                        .or_default()
                        .extend(Mac::of_group(group));
                    let (mode, sources) = filter_of(parts);
                    all.groups.push(Member {
                        group: group.to_string(),
                        vlan,
                        port,
                        expires,
                        mode,
                        sources,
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
                mode: FilterMode::Exclude,
                sources: Vec::new(),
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
