//! Writing settings out as a file that gives the same settings again. Keys at their defaults are left out.
//!
//! Every settings struct is destructured whole, so a new key does not compile until it is printed.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;
use std::time::Duration;

use super::sflow::SflowSettings;
use super::state::StateSettings;
use crate::bridge::{
    BondSettings, Mirror, MirrorTarget, MulticastSettings, NeighbourSettings, PortSettings,
    Settings, StaticEntry, StpPortSettings, StpSettings, VlanSettings,
};
use crate::cuckoo::Options;
use crate::frame::{PortId, Vlan};
use crate::port::vxlan::VxlanSettings;
use crate::port::{DgramSettings, MemifSettings, PortSpec, SocketSettings};

/// A switch's settings, which display as TOML.
pub(crate) struct Printout<'a> {
    pub(crate) bridge: &'a Settings,
    pub(crate) state: StateSettings,
    pub(crate) sflow: &'a SflowSettings,
    /// Each port's name and what it is attached to, by index. A removed port is `None`.
    pub(crate) ports: Vec<Option<(&'a str, Option<&'a PortSpec>)>>,
}

/// Keys with their values as TOML. A key whose value is `None` is not written.
type Keys = Vec<(&'static str, Option<String>)>;

fn plain(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

/// All but printable ASCII and letters is escaped, so the text is inert and on one line.
fn text(value: impl Display) -> Option<String> {
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        ' '..='~' => c.into(),
        _ if c.is_alphanumeric() => c.into(),
        _ => format!("\\U{:08X}", u32::from(c)),
    };
    Some(format!(
        "\"{}\"",
        value.to_string().chars().map(escaped).collect::<String>()
    ))
}

fn time(time: Duration) -> Option<String> {
    match (time.as_secs(), time.subsec_nanos()) {
        (seconds, 0) => text(format!("{seconds}s")),
        (0, nanos) if nanos % 1_000_000 == 0 => text(format!("{}ms", nanos / 1_000_000)),
        _ => plain(time.as_secs_f64()),
    }
}

fn list(items: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    Some(format!(
        "[{}]",
        items.into_iter().flatten().collect::<Vec<_>>().join(", ")
    ))
}

fn inline(keys: impl IntoIterator<Item = (impl Display, Option<String>)>) -> Option<String> {
    let fields: Vec<_> = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}", value?)))
        .collect();
    (!fields.is_empty()).then(|| format!("{{ {} }}", fields.join(", ")))
}

fn range(first: Vlan, last: Vlan) -> Option<String> {
    if first == last {
        plain(first)
    } else {
        text(format!("{first}-{last}"))
    }
}

fn vlan_list(vlans: &[Vlan]) -> Option<String> {
    list(Vlan::ranges(vlans).map(|[first, last]| range(first, last)))
}

fn numbered(pairs: &[(Vlan, u32)]) -> Option<String> {
    let runs = pairs.chunk_by(|one, next| (one.0.id() + 1, one.1 + 1) == (next.0.id(), next.1));
    inline(runs.filter_map(|run| Some((range(run[0].0, run.last()?.0)?, plain(run[0].1)))))
}

fn changed(mut keys: Keys, defaults: &Keys) -> Keys {
    keys.retain(|key| !defaults.contains(key));
    keys
}

fn single_sections(
    bridge: &Settings,
    state: StateSettings,
    sflow: &SflowSettings,
) -> [(&'static str, Keys); 6] {
    let Settings {
        table:
            Options {
                slots,
                ways,
                max_load,
                queue_size,
                policy,
                eviction,
                seed,
                grows,
            },
        max_slots,
        refuses_on_full_queue,
        ops_per_packet,
        ageing,
        multicast:
            MulticastSettings {
                mask_bits,
                hash,
                exact,
                snooping,
                querier,
                querier_address,
                query_interval,
                leave_time,
                max_groups,
                max_sources,
            },
        neighbours:
            NeighbourSettings {
                suppression,
                ageing: neighbour_ageing,
                most,
            },
        pass_reserved,
        guard_time,
        address,
        stp:
            StpSettings {
                enabled,
                priority,
                hello_time,
                max_age,
                forward_delay,
            },
        ports: _,
        mirrors: _,
        statics: _,
        verbatim: _,
    } = *bridge;
    let StateSettings {
        save_interval,
        history_age,
        history_size,
        memory,
    } = state;
    let SflowSettings {
        ref collector,
        sampling,
        polling,
        agent,
    } = *sflow;
    let reserved = (0..16)
        .filter(|bit| pass_reserved >> bit & 1 != 0)
        .map(|bit| text(format!("01:80:c2:00:00:{bit:02x}")));
    let table = vec![
        ("slots", plain(slots).filter(|_| !grows)),
        ("max_slots", plain(max_slots)),
        ("ways", plain(ways)),
        ("max_load", plain(max_load)),
        (
            "queue_size",
            plain(queue_size).filter(|_| refuses_on_full_queue),
        ),
        ("ops_per_packet", plain(ops_per_packet)),
        ("policy", text(policy)),
        ("eviction", text(eviction)),
        ("ageing", ageing.map_or(text("never"), time)),
        ("seed", seed.and_then(plain)),
    ];
    let multicast = vec![
        ("mask_bits", plain(mask_bits)),
        ("hash", text(hash)),
        ("exact", plain(exact)),
        ("snooping", plain(snooping)),
        ("querier", plain(querier)),
        ("querier_address", text(querier_address)),
        ("query_interval", time(query_interval)),
        ("leave_time", time(leave_time)),
        ("max_groups", plain(max_groups)),
        ("max_sources", plain(max_sources)),
    ];
    let bridge = vec![
        ("pass_reserved", list(reserved)),
        ("guard_time", time(guard_time)),
        ("neighbour_suppression", plain(suppression)),
        ("neighbour_ageing", time(neighbour_ageing)),
        ("max_neighbours", plain(most)),
        ("address", address.and_then(text)),
    ];
    let stp = vec![
        ("enabled", plain(enabled)),
        ("priority", plain(priority)),
        ("hello_time", time(hello_time)),
        ("max_age", time(max_age)),
        ("forward_delay", time(forward_delay)),
    ];
    let state = vec![
        ("save_interval", time(save_interval)),
        ("history_age", history_age.and_then(time)),
        ("history_size", plain(history_size)),
        ("memory", plain(memory)),
    ];
    let sflow = vec![
        ("collector", collector.as_ref().and_then(text)),
        ("sampling", plain(sampling)),
        ("polling", time(polling)),
        ("agent", agent.and_then(text)),
    ];
    [
        ("[table]", table),
        ("[multicast]", multicast),
        ("[bridge]", bridge),
        ("[stp]", stp),
        ("[state]", state),
        ("[sflow]", sflow),
    ]
}

fn socket_keys(
    key: &'static str,
    SocketSettings {
        address,
        client,
        group,
    }: &SocketSettings,
) -> Keys {
    vec![
        (key, text(address)),
        ("client", plain(client).filter(|_| *client)),
        ("group", group.as_ref().and_then(text)),
    ]
}

fn vxlan_keys(
    VxlanSettings {
        vni,
        vnis,
        local,
        remotes,
        evpn,
        zone,
        offload,
    }: &VxlanSettings,
) -> Keys {
    let zoned = |ip: IpAddr| {
        zone.as_ref()
            .map_or(text(ip), |zone| text(format!("{ip}%{zone}")))
    };
    vec![
        ("vni", plain(vni).filter(|_| vnis.is_empty())),
        ("vnis", numbered(vnis)),
        ("local", zoned(local.ip())),
        ("remotes", list(remotes.iter().map(text)).filter(|_| !evpn)),
        (
            "port",
            plain(local.port()).filter(|_| local.port() != super::vxlan::IANA_PORT),
        ),
        ("evpn", plain(evpn).filter(|_| *evpn)),
        ("offload", plain(offload).filter(|_| !offload)),
    ]
}

/// The keys that name a port and say what it is attached to.
fn identity_keys(name: &str, spec: Option<&PortSpec>) -> Keys {
    let mut keys = vec![("name", text(name))];
    let Some(spec) = spec else { return keys };
    let value = match spec {
        PortSpec::Interface(interface, driver) => {
            keys.push(("driver", driver.and_then(text)));
            text(interface).filter(|_| interface.to_string() != name)
        }
        PortSpec::Tap(interface) => text(interface),
        PortSpec::Vxlan(settings) => inline(vxlan_keys(settings)),
        PortSpec::Vhost(socket) => inline(socket_keys("path", socket)),
        PortSpec::Stream(socket) => inline(socket_keys("address", socket)),
        PortSpec::Memif(MemifSettings {
            socket,
            id,
            secret,
            queues,
        }) => inline(socket_keys("path", socket).into_iter().chain([
            ("id", plain(id)),
            ("secret", text(secret).filter(|_| !secret.is_empty())),
            ("queues", plain(queues).filter(|_| socket.client)),
        ])),
        PortSpec::Dgram(DgramSettings { local, remote }) => inline(
            socket_keys("local", local)
                .into_iter()
                .chain([("remote", text(remote))]),
        ),
        PortSpec::Bond(_) => None,
    };
    keys.insert(1, (spec.key(), value));
    keys
}

fn switching_keys(port: &PortSettings) -> Keys {
    let PortSettings {
        vlans:
            VlanSettings {
                access,
                tunnel,
                ref trunk,
                native,
                native_tagged,
                ref untagged,
                ref translate,
            },
        learning,
        max_stations,
        sticky,
        locked,
        flood,
        isolated,
        hairpin,
        storm_limit,
        bpdu_guard,
        ref groups,
        router,
        fast_leave,
        max_groups,
        max_neighbours,
        stp:
            StpPortSettings {
                enabled,
                cost,
                priority,
                edge,
                point_to_point,
                root_guard,
            },
        // These follow from the port's kind, and from its bond's keys.
        present: _,
        overlay: _,
        bond: _,
        member_of: _,
    } = *port;
    let translate: Vec<_> = translate
        .pairs()
        .iter()
        .map(|(wire, own)| (*wire, own.id().into()))
        .collect();
    vec![
        ("access", access.and_then(plain)),
        ("tunnel", tunnel.and_then(plain)),
        ("trunk", trunk.as_deref().and_then(vlan_list)),
        ("native", native.and_then(plain)),
        ("native_tagged", plain(native_tagged)),
        ("untagged", vlan_list(untagged)),
        ("translate", numbered(&translate)),
        ("learning", plain(learning)),
        ("max_stations", max_stations.and_then(plain)),
        ("sticky", plain(sticky)),
        ("locked", plain(locked)),
        ("flood", plain(flood)),
        ("isolated", plain(isolated)),
        ("hairpin", plain(hairpin)),
        ("storm_limit", storm_limit.and_then(plain)),
        ("bpdu_guard", plain(bpdu_guard)),
        (
            "groups",
            groups
                .as_ref()
                .and_then(|groups| list(groups.iter().map(text))),
        ),
        ("router", router.and_then(plain)),
        ("fast_leave", plain(fast_leave)),
        ("max_groups", max_groups.and_then(plain)),
        ("max_neighbours", plain(max_neighbours)),
        ("stp", enabled.and_then(plain)),
        ("cost", cost.and_then(plain)),
        ("priority", plain(priority)),
        ("edge", edge.and_then(plain)),
        ("point_to_point", point_to_point.and_then(plain)),
        ("root_guard", plain(root_guard)),
    ]
}

fn section(out: &mut String, heading: &str, keys: Keys) {
    let lines: String = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)))
        .collect();
    if !lines.is_empty() {
        *out += &format!("\n{heading}\n{lines}");
    }
}

impl Printout<'_> {
    /// `None` too for a bond whose members have all been removed, which no file can describe.
    fn name(&self, port: PortId) -> Option<String> {
        let is_empty_bond = self.bridge.ports.get(port.index())?.bond.is_some()
            && self.bridge.members_of(port).is_empty();
        text((*self.ports.get(port.index())?)?.0).filter(|_| !is_empty_bond)
    }

    fn bond_keys(&self, bond: PortId, settings: BondSettings) -> Keys {
        let BondSettings {
            lacp,
            is_fast,
            is_active_backup,
            min_members,
            fallback,
        } = settings;
        let members = self.bridge.members_of(bond);
        vec![
            (
                "members",
                list(members.iter().map(|member| self.name(*member))),
            ),
            ("lacp", text(lacp)),
            ("lacp_rate", text("slow").filter(|_| !is_fast)),
            ("lacp_fallback", plain(fallback).filter(|_| fallback)),
            (
                "bond_mode",
                text("active-backup").filter(|_| is_active_backup),
            ),
            (
                "min_members",
                plain(min_members.min(members.len())).filter(|_| min_members > 1),
            ),
        ]
    }

    fn port_keys(&self, id: PortId) -> Option<Keys> {
        self.name(id)?;
        let ((name, spec), mut settings) = (
            self.ports[id.index()]?,
            self.bridge.ports[id.index()].clone(),
        );
        // The loader derives these from `vxlan`.
        if let Some(vxlan) = spec.and_then(PortSpec::vxlan) {
            settings.learning |= vxlan.evpn;
            if !vxlan.vnis.is_empty() || settings.member_of.is_some() {
                settings.vlans = VlanSettings::default();
            }
        }
        let bond = settings
            .bond
            .map(|bond| self.bond_keys(id, bond))
            .unwrap_or_default();
        let switching = changed(
            switching_keys(&settings),
            &switching_keys(&PortSettings::default()),
        );
        Some([identity_keys(name, spec), bond, switching].concat())
    }

    fn static_keys(
        &self,
        StaticEntry {
            address,
            vlan,
            port,
        }: StaticEntry,
    ) -> Option<Keys> {
        // An entry that was added by hand can outlast its VLAN on the port.
        self.bridge
            .ports
            .get(port.index())
            .filter(|own| own.vlans.carries(vlan) && own.member_of.is_none())?;
        Some(vec![
            ("address", text(address)),
            ("port", Some(self.name(port)?)),
            ("vlan", plain(vlan)),
        ])
    }

    fn mirror_keys(
        &self,
        Mirror {
            ports,
            vlans,
            inbound,
            outbound,
            target,
        }: &Mirror,
    ) -> Option<Keys> {
        let target = match target {
            MirrorTarget::Port(port) => ("to", Some(self.name(*port)?)),
            MirrorTarget::File(path) => ("file", text(path.display())),
            MirrorTarget::Nowhere => return None,
        };
        Some(vec![
            (
                "ports",
                ports
                    .as_ref()
                    .and_then(|ports| list(ports.iter().map(|port| self.name(*port)))),
            ),
            ("vlans", vlans.as_deref().and_then(vlan_list)),
            (
                "direction",
                text(if *inbound { "in" } else { "out" }).filter(|_| inbound != outbound),
            ),
            target,
        ])
    }
}

impl Display for Printout<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut file = String::from("# Every other key has its default.\n");
        let defaults = single_sections(
            &Settings::default(),
            StateSettings::default(),
            &SflowSettings::default(),
        );
        for ((heading, keys), (_, defaults)) in single_sections(self.bridge, self.state, self.sflow)
            .into_iter()
            .zip(&defaults)
        {
            section(&mut file, heading, changed(keys, defaults));
        }
        for keys in (0..self.ports.len() as u16).filter_map(|id| self.port_keys(PortId(id))) {
            section(&mut file, "[[port]]", keys);
        }
        for keys in self
            .bridge
            .mirrors
            .iter()
            .filter_map(|mirror| self.mirror_keys(mirror))
        {
            section(&mut file, "[[mirror]]", keys);
        }
        for keys in self
            .bridge
            .statics
            .iter()
            .filter_map(|entry| self.static_keys(*entry))
        {
            section(&mut file, "[[static]]", keys);
        }
        out.write_str(&file)
    }
}

#[cfg(any(test, fuzzing))]
impl super::Config {
    /// Prints the configuration, and panics unless that loads as the same. `None` if only a replay can have its ports.
    pub(crate) fn round_trip(&self) -> Option<String> {
        let specs = |config: &Self| {
            config
                .ports
                .iter()
                .map(|port| port.spec().ok())
                .collect::<Option<Vec<_>>>()
        };
        let own = specs(self)?;
        let ports = self
            .ports
            .iter()
            .zip(&own)
            .map(|(port, spec)| Some((port.name.as_str(), Some(spec))));
        let printed = Printout {
            bridge: &self.bridge,
            state: self.state,
            sflow: &self.sflow,
            ports: ports.collect(),
        }
        .to_string();
        let again = Self::parse(&printed).unwrap_or_else(|error| panic!("{error}\n{printed}"));
        assert_eq!(
            (&again.bridge, again.state, &again.sflow),
            (&self.bridge, self.state, &self.sflow),
            "{printed}"
        );
        assert_eq!(
            (again.port_names(), specs(&again)),
            (self.port_names(), Some(own)),
            "{printed}"
        );
        Some(printed)
    }
}
