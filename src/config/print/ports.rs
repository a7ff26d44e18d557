//! The keys of a port that depend on no other port.

use std::net::IpAddr;

use super::values::{Keys, inline, list, numbered, plain, text, vlan_list};
use crate::bridge::{PortSettings, StpPortSettings, VlanSettings};
use crate::config::vxlan::IANA_PORT;
use crate::port::vxlan::VxlanSettings;
use crate::port::{DgramSettings, MemifSettings, PortSpec, SocketSettings};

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
            plain(local.port()).filter(|_| local.port() != IANA_PORT),
        ),
        ("evpn", plain(evpn).filter(|_| *evpn)),
        ("offload", plain(offload).filter(|_| !offload)),
    ]
}

/// The keys that name a port and say what it is attached to.
pub(super) fn identity_keys(name: &str, spec: Option<&PortSpec>) -> Keys {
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

pub(super) fn switching_keys(port: &PortSettings) -> Keys {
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
