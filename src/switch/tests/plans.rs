//! What a reload does, worked out with no switch.

use super::super::layout::Layout;
use super::super::plan::Plan;
use super::*;
use crate::bridge::{MirrorTarget, StaticEntry};
use crate::frame::{PortId, Vlan};

/// A `[[port]]` for each name and its keys, then `rest`.
fn ports(ports: &[(&str, &str)], rest: &str) -> Config {
    let ports: String = ports
        .iter()
        .map(|(name, keys)| format!("[[port]]\nname = '{name}'\n{keys}\n"))
        .collect();
    Config::from_toml(&(ports + rest)).unwrap()
}

fn layout(config: Config) -> Layout {
    Layout::new(config, |_| false).unwrap()
}

fn plan(old: &Layout, config: Config) -> Result<(Plan, Layout), String> {
    let new = old.reloaded(config).map_err(|error| error.to_string())?;
    Ok((
        Plan::between(old, &new).map_err(|error| error.to_string())?,
        new,
    ))
}

fn ids<const N: usize>(ids: [u16; N]) -> Vec<PortId> {
    ids.map(PortId).into()
}

#[test]
fn the_same_ports_in_another_order_change_nothing() {
    let entry = "[[static]]\naddress = '02:00:00:00:00:09'\nport = 'a'\n[[mirror]]\nports = ['a']\nto = 'b'";
    let old = layout(ports(&[("a", "access = 5"), ("b", "")], entry));
    assert_eq!(
        plan(&old, ports(&[("b", ""), ("a", "access = 5")], entry)),
        Ok((Plan::default(), old.clone()))
    );
}

#[test]
fn a_port_is_known_by_its_interface_and_no_index_is_reused_at_once() {
    let old = layout(ports(&[("a", ""), ("b", ""), ("c", "")], ""));
    let (first, new) = plan(
        &old,
        ports(
            &[("d", ""), ("second", "interface = 'b'"), ("c", "")],
            "[[mirror]]\nto = 'd'",
        ),
    )
    .unwrap();
    assert_eq!(
        first.report(&old, &new).to_string(),
        "added d; changed second; removed a"
    );
    assert_eq!(
        (first.added, first.removed, first.reopened),
        (ids([3]), ids([0]), ids([]))
    );
    assert_eq!(
        new.settings.mirrors[0].target,
        MirrorTarget::Port(PortId(3))
    );
    assert_eq!(
        plan(&new, ports(&[("e", "")], "")).unwrap().0.added,
        ids([0])
    );
}

#[test]
fn each_key_of_a_port_does_only_what_it_must() {
    const VXLAN: &str = "vxlan = { vni = 1, local = '192.0.2.1', remotes = ['192.0.2.2'] }";
    // Whether the port is flushed, opened again, and has its storm control reset.
    for (was, is, expected) in [
        ("", "access = 10", [true, false, false]),
        ("", "learning = false", [true, false, false]),
        ("", "sticky = true", [true, false, false]),
        ("", "locked = true", [true, false, false]),
        ("", "max_stations = 1", [false; 3]),
        ("", "isolated = true", [false; 3]),
        ("", "bpdu_guard = true", [false; 3]),
        ("", "storm_limit = 5", [false, false, true]),
        ("", "driver = 'xdp'", [false, true, false]),
        ("", "tap = 'a'", [false, true, false]),
        (VXLAN, &VXLAN.replace("2.2", "2.3"), [false, true, false]),
        (VXLAN, &format!("{VXLAN}\naccess = 7"), [true, true, false]),
    ] {
        let old = layout(ports(&[("other", ""), ("a", was)], ""));
        let (plan, _) = plan(&old, ports(&[("other", ""), ("a", is)], "")).unwrap();
        assert_eq!(plan.changed, ids([1]), "{is}");
        assert_eq!(
            [plan.flushed, plan.reopened, plan.storm_control_reset],
            expected.map(|listed| ids([1])[..listed.into()].to_vec()),
            "{is}"
        );
    }
}

#[test]
fn a_port_that_becomes_a_mirror_s_is_flushed_and_groups_go_with_snooping() {
    let two = [("a", ""), ("b", "")];
    let old = layout(ports(&two, ""));
    let after = |rest| plan(&old, ports(&two, rest)).unwrap().0;
    assert_eq!(
        after("[[mirror]]\nto = 'b'"),
        Plan {
            flushed: ids([1]),
            prunes_groups: true,
            ..Plan::default()
        }
    );
    assert_eq!(
        after("[multicast]\nsnooping = false"),
        Plan {
            prunes_groups: true,
            ..Plan::default()
        }
    );
    assert_eq!(
        after("[table]\nageing = '1h'"),
        Plan {
            changes_ageing: true,
            ..Plan::default()
        }
    );
    assert_eq!(after("[multicast]\nquery_interval = '1s'"), Plan::default());
}

#[test]
fn keys_that_shape_the_memory_are_refused_by_name() {
    let old = layout(ports(&[("a", "")], ""));
    for (section, key, value) in [
        ("table", "slots", "4096"),
        ("table", "ways", "3"),
        ("table", "max_load", "0.5"),
        ("table", "queue_size", "9"),
        ("table", "policy", "'pq-age'"),
        ("table", "eviction", "'least-worn'"),
        ("table", "seed", "1"),
        ("multicast", "mask_bits", "64"),
        ("multicast", "hash", "'fletcher'"),
        ("multicast", "max_groups", "9"),
        ("state", "save_interval", "'1s'"),
    ] {
        let error = plan(
            &old,
            ports(&[("a", "")], &format!("[{section}]\n{key} = {value}")),
        )
        .unwrap_err();
        let named = if section == "state" {
            "[state]".to_owned()
        } else {
            format!("{section}.{key}")
        };
        assert!(
            error.starts_with(&format!("{named} cannot change")),
            "{error}"
        );
    }
}

#[test]
fn only_static_entries_that_differ_are_edited() {
    let statics = |entries: &[(u8, &str)]| -> String {
        entries
            .iter()
            .map(|(host, port)| {
                format!("[[static]]\naddress = '02:00:00:00:00:0{host}'\nport = '{port}'\n")
            })
            .collect()
    };
    let old = layout(ports(
        &[("a", ""), ("b", ""), ("c", "")],
        &statics(&[(1, "a"), (2, "a"), (3, "a"), (4, "c")]),
    ));
    let (plan, _) = plan(
        &old,
        ports(&[("b", ""), ("a", "")], &statics(&[(1, "a"), (2, "b")])),
    )
    .unwrap();
    assert_eq!(plan.statics_removed, [(Vlan::default(), station(3))]);
    assert_eq!(
        plan.statics_added,
        [StaticEntry {
            address: station(2),
            vlan: Vlan::default(),
            port: PortId(1)
        }]
    );
}

#[test]
fn a_port_added_by_hand_stays_is_adopted_or_is_in_the_way() {
    let mut old = layout(ports(&[("a", "")], ""));
    old.add_port("guest", Some("tap:t0".parse().unwrap()))
        .unwrap();
    assert_eq!(
        plan(&old, ports(&[("a", "")], "")).unwrap().0,
        Plan::default()
    );
    assert!(
        plan(&old, ports(&[("guest", "")], ""))
            .unwrap_err()
            .contains("was added by hand")
    );

    let (adopting, adopted) = plan(&old, ports(&[("a", ""), ("guest", "tap = 't0'")], "")).unwrap();
    assert_eq!(adopting, Plan::default());
    assert_eq!(
        plan(&adopted, ports(&[("a", "")], "")).unwrap().0.removed,
        ids([1])
    );
}

#[test]
fn an_interface_or_a_name_is_taken_once() {
    let mut old = layout(ports(&[("a", "")], ""));
    assert!(
        plan(&old, ports(&[("a", ""), ("b", "interface = 'a'")], ""))
            .unwrap_err()
            .contains("both have the interface a")
    );
    let mut refusal = |name, spec: &str| {
        old.add_port(name, Some(spec.parse().unwrap()))
            .unwrap_err()
            .to_string()
    };
    assert!(refusal("b", "xdp:a").contains("already the interface of port a"));
    assert!(refusal("a", "b").contains("already named"));
}
