//! The protocols together, by the states that they give the bridge.

use super::{Link, Protocols};
use crate::bridge::PortState::{Discarding, Forwarding};
use crate::bridge::{BondSettings, Bridge, Lacp, MemberOf, PortSettings, Settings};
use crate::frame::bpdu::{Bpdu, BridgeId, Configuration, Times, Vector};
use crate::frame::{Mac, Nanos, PortId};
use crate::simd::Simd;

const SECOND: Nanos = 1_000_000_000;

fn with_tree(ports: usize) -> Settings {
    let mut settings = Settings {
        ports: vec![PortSettings::default(); ports],
        ..Settings::default()
    };
    settings.stp.enabled = true;
    settings
}

/// The first two ports have links.
fn start(settings: &Settings) -> (Bridge, Protocols) {
    let bridge = Bridge::new(settings, Simd::select().unwrap()).unwrap();
    let mut protocols = Protocols::new(Some(1));
    protocols.prepare(&bridge, settings, 0);
    protocols.configure(&bridge, settings, 0);
    for port in [0, 1].map(PortId) {
        protocols.set_link(&bridge, port, Some(Link::default()), 0);
    }
    protocols.step(&bridge, 0);
    (bridge, protocols)
}

#[test]
fn a_bond_that_may_lead_to_another_switch_now_starts_afresh_in_the_tree() {
    for (is_active_backup, after_failure) in [(true, Discarding), (false, Forwarding)] {
        let (mut settings, bond) = (with_tree(3), PortId(2));
        for position in 0..2 {
            settings.ports[position].member_of = Some(MemberOf { bond, position });
        }
        settings.ports[2].bond = Some(BondSettings {
            lacp: Lacp::Off,
            is_active_backup,
            ..BondSettings::default()
        });
        let (bridge, mut protocols) = start(&settings);
        protocols.step(&bridge, 4 * SECOND);
        assert_eq!(bridge.ports.get(bond), Forwarding);
        protocols.set_link(&bridge, PortId(0), None, 4 * SECOND);
        assert_eq!(bridge.ports.get(bond), after_failure);
        protocols.step(&bridge, 8 * SECOND);
        assert_eq!(bridge.ports.get(bond), Forwarding);
    }
}

#[test]
fn guarding_an_alternate_port_does_not_open_it() {
    let mut settings = with_tree(2);
    let (bridge, mut protocols) = start(&settings);
    let root = BridgeId::new(0, Mac::from_bits(0x0200_0000_0001));
    for port in [0, 1] {
        let message = Configuration {
            vector: Vector {
                root,
                cost: 0,
                bridge: root,
                port: 0x8001 + port,
            },
            times: Times {
                max_age: settings.stp.max_age,
                hello_time: settings.stp.hello_time,
                forward_delay: settings.stp.forward_delay,
                ..Times::default()
            },
            ..Configuration::default()
        };
        protocols
            .tree
            .on_bpdu(PortId(port), &Bpdu::Configuration(message), 0);
    }
    settings.ports[1].bpdu_guard = true;
    protocols.prepare(&bridge, &settings, 0);
    protocols.configure(&bridge, &settings, 0);
    assert_eq!(
        [0, 1].map(|port| bridge.ports.get(PortId(port))),
        [Forwarding, Discarding]
    );
}
