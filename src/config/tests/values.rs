//! What accepted files and arguments mean.

use std::time::Duration;

use super::*;
use crate::bridge::StaticEntry;
use crate::cuckoo::{Eviction, Policy};
use crate::frame::{PortId, Vlan};
use crate::hash::AddressHash;

fn groups(config: &Config, port: usize) -> Option<Vec<String>> {
    let groups = config.bridge.ports[port].groups.as_ref()?;
    Some(groups.iter().map(ToString::to_string).collect())
}

#[test]
fn every_key_reaches_its_field() {
    let text = r#"
        [[static]]
        address = "0200.0000.00AB"
        port = "<script>"
        vlan = 4094
        [table]
        slots = 0x1_000
        ways = 3
        max_load = 1
        queue_size = 8
        ops_per_packet = 1024
        policy = "rotating:2"
        eviction = "least-worn"
        ageing = "never"
        seed = 18446744073709551615
        [multicast]
        mask_bits = 256
        hash = "bits:40"
        exact = false
        [bridge]
        pass_reserved = ["LLDP", "lacp", "802.1X", "01-80-C2-00-00-0F"]
        [[port]]
        name = "a"
        groups = ["239.129.2.3", "01:00:5e:01:02:03", "ff05::1:3"]
        [[port]]
        name = "<script>"
        groups = []
    "#;
    let config = load(text, &[]).unwrap();
    let (bridge, table) = (&config.bridge, &config.bridge.table);
    assert_eq!((table.slots, table.ways, table.queue_size), (4096, 3, 8));
    assert_eq!((table.max_load, table.seed), (1.0, Some(u64::MAX)));
    assert_eq!(
        (table.policy, table.eviction),
        (Policy::Rotating(2), Eviction::LeastWorn)
    );
    assert_eq!((bridge.ops_per_packet, bridge.ageing), (1024, None));
    assert_eq!(
        (bridge.multicast.mask_bits, bridge.multicast.exact),
        (256, false)
    );
    assert_eq!(bridge.multicast.hash, AddressHash::Bits(40));
    assert_eq!(bridge.pass_reserved, 0xc00c);
    assert_eq!(names(&config), ["a", "<script>"]);
    assert_eq!(
        groups(&config, 0).unwrap(),
        ["01:00:5e:01:02:03", "33:33:00:01:00:03"]
    );
    assert_eq!(groups(&config, 1), Some(Vec::new()));
    let entry = StaticEntry {
        address: "02:00:00:00:00:ab".parse().unwrap(),
        vlan: Vlan::from_tci(4094),
        port: PortId(1),
    };
    assert_eq!(bridge.statics, [entry]);
}

#[test]
fn ageing_has_many_spellings_and_two_limits() {
    let ageing = |text| load(format!("table.ageing = {text}"), &[]).map(|c| c.bridge.ageing);
    for (text, millis) in [
        ("'300s'", 300_000),
        ("'5M'", 300_000),
        ("'1h 30m'", 5_400_000),
        ("'1.5s'", 1500),
        ("'20'", 20_000),
        ("20", 20_000),
        ("0.001", 1),
        ("'1ms'", 1),
    ] {
        assert_eq!(
            ageing(text),
            Ok(Some(Duration::from_millis(millis))),
            "{text}"
        );
    }
    for text in [
        "'0s'", "'999us'", "-1", "nan", "inf", "1e30", "'101y'", "''", "true",
    ] {
        assert!(ageing(text).is_err(), "{text}");
    }
    assert!(ageing("'18446744073709551615s 1000ms'").is_err());
}

#[test]
fn arguments_override_the_file_and_each_other() {
    let sets = [
        "table.slots=64",
        "table.slots = 4096",
        "table.policy=pq-age",
        "table.eviction=\"least-worn\"",
        "table.ageing=10s",
        "multicast.mask_bits=2",
        "bridge.pass_reserved=all",
    ];
    let bridge = load("table.slots = 32\nmulticast.hash = 'bits:47'", &sets)
        .unwrap()
        .bridge;
    assert_eq!(
        (bridge.table.slots, bridge.table.policy),
        (4096, Policy::PqAge)
    );
    assert_eq!(bridge.table.eviction, Eviction::LeastWorn);
    assert_eq!(bridge.ageing, Some(Duration::from_secs(10)));
    assert_eq!(bridge.pass_reserved, 0xfffc);
}

#[test]
fn lists_in_arguments_need_no_quotes() {
    for list in [
        r#"["239.0.0.1", "ff02::fb"]"#,
        "[239.0.0.1, ff02::fb]",
        "239.0.0.1,ff02::fb",
        "'239.0.0.1','ff02::fb'",
        "01005e000001,3333.0000.00fb",
    ] {
        let config = load("", &[&format!("port.p1.groups={list}")]).unwrap();
        assert_eq!(groups(&config, 0), None);
        assert_eq!(
            groups(&config, 1).unwrap(),
            ["01:00:5e:00:00:01", "33:33:00:00:00:fb"]
        );
    }
}

#[test]
fn arguments_reach_ports_with_awkward_names() {
    let text = "port = [{ name = 'eth0.100' }, { name = 'a=b' }]";
    let sets = [
        "port.eth0.100.groups=[]",
        "port.\"a=b\".name=7",
        "port.7.groups=[]",
    ];
    let config = load(text, &sets).unwrap();
    assert_eq!(names(&config), ["eth0.100", "7"]);
    assert_eq!(
        [0, 1].map(|port| groups(&config, port)),
        [Some(vec![]), Some(vec![])]
    );
}

#[test]
fn default_ports_avoid_configured_names() {
    let text = "port = [{ name = 'p2' }, { name = 'p2-1' }]
        static = [{ address = '020000000001', port = 'p3' }, { address = '020000000001', port = 'p2', vlan = 1 }]";
    let mut config = load(text, &[]).unwrap();
    let ports: Vec<PortId> = config
        .bridge
        .statics
        .iter()
        .map(|entry| entry.port)
        .collect();
    assert_eq!(ports, [PortId(3), PortId(0)]);
    config.ensure_ports(5);
    config.ensure_ports(1);
    assert_eq!(names(&config), ["p2", "p2-1", "p2-2", "p3", "p4"]);
}

#[test]
fn the_largest_switch_loads() {
    let config = load(ports(1024) + &statics(100_000), &[]).unwrap();
    assert_eq!(
        (config.ports.len(), config.bridge.statics.len()),
        (1024, 100_000)
    );
}

#[test]
fn the_examples_say_what_they_claim() {
    let default = include_str!("../../../configs/default.toml");
    assert_eq!(load(default, &[]), Ok(Config::default()));
    assert_eq!(
        Config::load(None, &[], &Default::default()),
        Ok(Config::default())
    );

    let multicast = load(include_str!("../../../configs/multicast.toml"), &[]).unwrap();
    let counts = [0, 1, 2, 3].map(|port| groups(&multicast, port).map(|list| list.len()));
    assert_eq!(counts, [None, Some(4), Some(3), Some(2)]);

    let vlans = load(include_str!("../../../configs/vlans.toml"), &[]).unwrap();
    assert_eq!((vlans.ports.len(), vlans.bridge.mirrors.len()), (4, 1));

    let redundant = load(include_str!("../../../configs/redundant.toml"), &[]).unwrap();
    assert_eq!(
        names(&redundant),
        ["uplink", "spare", "hosts", "eth0", "eth1"]
    );
    assert_eq!(
        redundant.bridge.members_of(PortId(0)),
        [PortId(3), PortId(4)]
    );

    let small = load(include_str!("../../../configs/small-table.toml"), &[]).unwrap();
    assert_eq!(
        (small.bridge.table.slots, small.bridge.statics.len()),
        (8192, 1)
    );
}

#[test]
fn every_key_is_in_the_default_file_and_the_reference() {
    let default = include_str!("../../../configs/default.toml");
    let reference = include_str!("../../../docs/configuration.md");
    for section in crate::config::keys::SECTIONS {
        for key in section.key_names() {
            assert!(default.contains(&format!("{key} = ")), "{key}");
            assert!(
                reference.contains(&format!("| `{}.{key}` |", section.name())),
                "{key}"
            );
        }
    }
}

#[test]
fn vlan_maps_count_up_and_keys_that_contradict_each_other_are_refused() {
    let port = |keys: &str| format!("[[port]]\nname = 'a'\n{keys}");
    let config = load(port("translate = { '200-201' = 20, 20 = 200 }"), &[]).unwrap();
    let vlans = &config.bridge.ports[0].vlans;
    let pairs = vlans
        .translate
        .pairs()
        .iter()
        .map(|(wire, own)| (wire.id(), own.id()));
    assert_eq!(pairs.collect::<Vec<_>>(), [(20, 200), (200, 20), (201, 21)]);
    assert_eq!(
        [20, 21, 200, 201].map(|id| vlans.carries(crate::frame::Vlan::from_tci(id))),
        [true, true, true, false]
    );

    let vxlan = |keys| format!("vxlan = {{ {keys}, local = '192.0.2.1', evpn = true }}");
    for (keys, fault) in [
        ("translate = { 1 = 5, '2-3' = 4 }", "maps both 1 and 3 to 5"),
        ("translate = { '1-3' = 5, 2 = 9 }", "has VLAN 2 twice"),
        (
            "translate = { '1-3' = 4093 }",
            "a whole number from 1 to 4092",
        ),
        ("translate = { 0 = 5 }", "where a VLAN from 1 to 4094"),
        ("translate = [100, 10]", "use a table like"),
        (
            "translate = { 1 = 5 }\naccess = 5",
            "both `access` and `translate`",
        ),
        ("translate = { 1 = 5 }\nnative = 5", "VLAN 5 in `translate`"),
        ("untagged = [0]", "cannot have VLAN 0"),
        ("untagged = [5]\ntunnel = 6", "both `tunnel` and `untagged`"),
        ("native_tagged = true", "no `native`"),
        (
            "native_tagged = true\nnative = 5\nuntagged = [5]",
            "VLAN 5 in `untagged` too",
        ),
        (&vxlan("vni = 1, vnis = { 1 = 2 }"), "both `vni` and `vnis`"),
        (&vxlan("vnis = { '1-257' = 1 }"), "at most 256"),
        (
            &(vxlan("vnis = { 1 = 2 }") + "\naccess = 1"),
            "no other VLAN key",
        ),
        (&(vxlan("vni = 1") + "\nhairpin = true"), "has `hairpin`"),
        (
            &(vxlan("vnis = { 1 = 2 }") + "\nstp = true"),
            "BPDUs have no VNI",
        ),
    ] {
        let message = first_line(port(keys));
        assert!(message.contains(fault), "{keys}: {message}");
    }
}
