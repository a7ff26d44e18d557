//! The fast path and the plain flood give the verdicts of the full rules, whatever the settings.

use fastrand::Rng;
use proptest::prelude::*;

use super::multicast_frames::{Says, frame};
use super::*;
use crate::frame::Vlan;
use crate::testing::seeded;

const HOSTS: u64 = 12;

/// Sets one key at a time away from its default, so that no other can hide a shortcut's mistake.
/// Every field is named, so a new key does not compile until it is here too.
fn random_port(random: &mut Rng, key: u32) -> PortSettings {
    let mut keys = 0..;
    let mut on = || keys.next() == Some(key) && random.bool();
    let ten = Vlan::from_tci(10);
    let port = PortSettings {
        // The plain flood includes vacant ports, which have no sender.
        present: true,
        // A frame from an overlay always has an endpoint, and so takes the full rules.
        overlay: false,
        vlans: VlanSettings {
            access: on().then_some(ten),
            tunnel: on().then_some(ten),
            trunk: on().then(|| vec![ten]),
            native: on().then_some(ten),
            // These two change only how a frame leaves.
            native_tagged: false,
            untagged: Vec::new(),
            translate: Translation::new(Vec::from_iter(on().then_some((ten, Vlan::from_tci(20))))),
        },
        learning: !on(),
        max_stations: on().then_some(2),
        sticky: on(),
        locked: on(),
        flood: !on(),
        isolated: on(),
        hairpin: on(),
        storm_limit: on().then_some(1),
        bpdu_guard: on(),
        groups: on().then(Vec::new),
        router: on().then_some(true),
        fast_leave: on(),
        max_groups: on().then_some(0),
        // `tests::neighbours` covers this.
        max_neighbours: 1,
        // Such a port is a host's at once, and the others after three seconds.
        stp: StpPortSettings {
            edge: on().then_some(true),
            ..StpPortSettings::default()
        },
        // `make_bonds` gives these.
        bond: None,
        member_of: None,
    };
    assert_eq!(keys.start, KEYS);
    port
}

const KEYS: u32 = 19;
const STP_KEY: u32 = KEYS - 1;

/// Adds a bond of two ports, of which only one collects.
fn make_bonds(settings: &mut Settings) {
    let bond = PortId(settings.ports.len() as u16);
    let own = BondSettings {
        lacp: Lacp::Off,
        is_active_backup: true,
        ..BondSettings::default()
    };
    settings.ports.push(PortSettings {
        bond: Some(own),
        ..PortSettings::default()
    });
    for (position, port) in [1, 3].into_iter().enumerate() {
        settings.ports[port].member_of = Some(MemberOf { bond, position });
    }
}

fn random_frame(random: &mut Rng, time: Nanos, ports: usize) -> Sent {
    let host = random.u64(..HOSTS);
    let ingress = if random.u8(..20) == 0 {
        random.usize(..ports)
    } else {
        host as usize * 7 % ports
    };
    let destination = match random.u8(..100) {
        0 => Mac::BPDU,
        1..5 => Mac::BROADCAST,
        5..10 => Mac::from_bits(0x0100_5e01_0101),
        _ => station(random.u64(..=HOSTS)),
    };
    let mut frame = sent(time, ingress, station(host), destination);
    frame.data.resize(60, 0);
    if random.bool() {
        frame.data.splice(12..12, [0x81, 0, 0, 10]);
    }
    frame
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn shortcuts_change_no_verdict(seed: u64) {
        let mut random = Rng::with_seed(seed);
        // The last two rounds have a bond, alone and beside VLANs.
 for key in 0..KEYS + 2 {
            let mut settings = settings([4, 70][random.usize(..2)], 256);
            settings.ports.fill_with(|| random_port(&mut random, if key > KEYS { 0 } else { key }));
            settings.stp.enabled = key == STP_KEY;
            if key >= KEYS {
                make_bonds(&mut settings);
            }
            settings.statics.push(StaticEntry { address: station(0), vlan: Vlan::default(), port: PortId(0) });
            let (mut quick, mut full) = (Bench::new(&settings), Bench { fast_path: false, ..Bench::new(&settings) });
            for batch in 0..40 {
                let frames: Vec<_> = (0..64).map(|i| random_frame(&mut random, (batch * 64 + i) * SECOND / 2, settings.ports.len())).collect();
                if key >= STP_KEY && batch > 0 {
                    // Stations stay on a port whose state is set from here.
                    let port = PortId(random.u16(..settings.ports.len() as u16));
                    let state = [PortState::Discarding, PortState::Learning, PortState::Forwarding, PortState::Forwarding][random.usize(..4)];
                    [&quick, &full].iter().for_each(|bench| bench.bridge.ports.set(port, state));
                }
                prop_assert_eq!(quick.switch(&frames), full.switch(&frames), "key {}", key);
            }
            let [ours, theirs] = [&quick, &full].map(|bench| bench.forwarder.counters());
            prop_assert_eq!((ours.forwarded, ours.flooded, ours.dropped), (theirs.forwarded, theirs.flooded, theirs.dropped));
            prop_assert!(quick.forwarder.slow_path_frames() < full.forwarder.slow_path_frames());
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    /// Control frames are rare here, so that most batches' streams take the fast path.
    #[test]
    fn streams_on_the_fast_path_reach_the_ports_of_the_full_rules(seed: u64, ports in prop_oneof![Just(4usize), Just(70usize)]) {
        let mut random = Rng::with_seed(seed);
        let mut settings = settings(ports, 4096);
        (settings.multicast.mask_bits, settings.multicast.exact) = (4, random.bool());
        settings.multicast.max_groups = [6, 100][random.usize(..2)];
        settings.ports[0].groups = random.bool().then(|| vec![Mac::from_bits(0x0100_5e01_0101)]);
        settings.ports[1].isolated = random.bool();
        let groups = ["239.1.1.1", "238.1.1.1", "239.1.1.2", "224.0.0.5", "ff05::1:1", "ff05::1:2", "ff02::2"];
        let (mut quick, mut full) = (Bench::new(&settings), Bench { fast_path: false, ..Bench::new(&settings) });
        for batch in 0..150 {
            let frames: Vec<_> = (0..32).map(|i| {
                let rare = [Says::Query, Says::Join, Says::Join, Says::Leave];
                let says = if random.u8(..50) == 0 { rare[random.usize(..4)] } else { Says::Data };
                let (port, group) = (random.usize(..4) * (ports - 1) / 3, groups[random.usize(..groups.len())]);
                let mut frame = frame((batch * 32 + i) * SECOND / 8, port, says, group.parse().unwrap());
                if says == Says::Data && group.contains(':') {
                    // UDP in place of the hop-by-hop header, which only MLD usually has.
                    frame.data[20] = 17;
                }
                frame.data[6..12].copy_from_slice(&station(port as u64).octets());
                if random.u8(..4) == 0 {
                    frame.data.splice(12..12, [0x81, 0, 0, 10]);
                }
                frame
            }).collect();
            prop_assert_eq!(quick.switch(&frames), full.switch(&frames));
        }
        let [ours, theirs] = [&quick, &full].map(|bench| bench.forwarder.counters());
        prop_assert_eq!((ours.flooded, ours.dropped, &ours.mask), (theirs.flooded, theirs.dropped, &theirs.mask));
        // After an overflow no stream takes the fast path.
        let fast = full.forwarder.slow_path_frames() - quick.forwarder.slow_path_frames();
        prop_assert!(fast > 1000 || settings.multicast.max_groups == 6, "{}", fast);
    }
}
