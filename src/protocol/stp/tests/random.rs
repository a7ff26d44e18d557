//! Random networks, against the tree that Dijkstra's algorithm gives.

use std::time::Duration;

use super::network::{End, MILLISECOND, Network, SECOND};
use crate::bridge::PortState;
use crate::frame::bpdu::BridgeId;
use crate::protocol::stp::Role;

fn random_network(seed: u64) -> Network {
    let mut random = fastrand::Rng::with_seed(seed);
    let count = random.usize(2..=30);
    let mut network = Network::new(count, seed);
    // Some are long chains and rings, and some are dense.
    let reach = [1, 3, 30][random.usize(..3)];
    let speed = |random: &mut fastrand::Rng| [100, 1000, 1000, 10_000][random.usize(..4)];
    for bridge in 1..count {
        network.join(
            &[bridge, random.usize(bridge.saturating_sub(reach)..bridge)],
            speed(&mut random),
        );
    }
    for _ in 0..=random.usize(..=count) {
        let ends = if random.u8(..12) == 0 {
            random.usize(3..5)
        } else {
            2
        };
        let bridges: Vec<_> = (0..ends).map(|_| random.usize(..count)).collect();
        network.join(&bridges, speed(&mut random));
    }
    for bridge in &mut network.bridges {
        let stp = &mut bridge.settings.stp;
        stp.priority = 4096 * random.u16(7..10);
        // The root's information lasts for as many bridges as this has seconds.
        (stp.max_age, stp.forward_delay) = (Duration::from_secs(32), Duration::from_secs(17));
        for port in &mut bridge.settings.ports {
            port.stp.cost = (random.u8(..4) == 0).then(|| 10_000 * random.u32(1..5));
            port.stp.priority = 16 * random.u8(7..9);
        }
    }
    network.longest_delay =
        [MILLISECOND / 10, 5 * MILLISECOND, 100 * MILLISECOND][random.usize(..3)];
    network.start();
    network
}

/// Each bridge's root, its cost and its root port, with no use of the protocol.
fn shortest_paths(network: &Network) -> Vec<(BridgeId, u32, Option<usize>)> {
    let count = network.bridges.len();
    // A bridge's offer is its root and cost, and then what breaks ties: the neighbour, its port and the own port.
    let mut offers: Vec<_> = (0..count)
        .map(|bridge| (network.id(bridge), 0, None))
        .collect();
    let mut open: Vec<usize> = (0..count).collect();
    while let Some(nearest) = open.iter().copied().min_by_key(|bridge| offers[*bridge]) {
        open.retain(|bridge| *bridge != nearest);
        let (root, cost, _) = offers[nearest];
        for (port, segment) in network.bridges[nearest].segments.iter().enumerate() {
            let segment = &network.segments[*segment];
            for &(bridge, own) in segment
                .ends
                .iter()
                .filter(|end| segment.is_up && open.contains(&end.0))
            {
                let step = network.bridges[bridge].settings.ports[own].stp.cost;
                let ties = (
                    network.id(nearest),
                    rank(network, (nearest, port)),
                    rank(network, (bridge, own)),
                );
                let offer = (
                    root,
                    cost + step.unwrap_or(20_000_000 / segment.link.speed),
                    Some(ties),
                );
                offers[bridge] = offers[bridge].min(offer);
            }
        }
    }
    let result = offers.into_iter();
    result
        .map(|(root, cost, ties)| (root, cost, ties.map(|(.., (_, own))| own)))
        .collect()
}

fn rank(network: &Network, (bridge, port): End) -> (u8, usize) {
    (
        network.bridges[bridge].settings.ports[port].stp.priority,
        port,
    )
}

#[track_caller]
fn assert_is_shortest_path_tree(network: &Network, seed: u64) {
    let paths = shortest_paths(network);
    for (bridge, (root, cost, _)) in network.bridges.iter().zip(&paths) {
        assert_eq!(
            (bridge.tree.root, bridge.tree.root_cost),
            (*root, *cost),
            "seed {seed}"
        );
    }
    for segment in &network.segments {
        let offer = |end: &End| (paths[end.0].1, network.id(end.0), rank(network, *end));
        let designated = segment.ends.iter().copied().min_by_key(offer).unwrap();
        for &end in &segment.ends {
            let wanted = match end {
                _ if !segment.is_up => (Role::Disabled, PortState::Discarding),
                _ if end == designated => (Role::Designated, PortState::Forwarding),
                (bridge, port) if paths[bridge].2 == Some(port) => {
                    (Role::Root, PortState::Forwarding)
                }
                (bridge, _) if bridge == designated.0 => (Role::Backup, PortState::Discarding),
                _ => (Role::Alternate, PortState::Discarding),
            };
            assert_eq!(network.role(end), wanted, "seed {seed}, port {end:?}");
        }
    }
}

/// Fails and returns links, cuts whole bridges off and changes priorities, often before the last change has settled.
fn disturb(network: &mut Network) {
    for _ in 0..12 {
        let bridge = match network.random.bool() {
            true => (0..network.bridges.len())
                .min_by_key(|bridge| network.id(*bridge))
                .unwrap(),
            false => network.random.usize(..network.bridges.len()),
        };
        let segments = match network.random.u8(..8) {
            0 => {
                network.bridges[bridge].settings.stp.priority = 4096 * network.random.u16(6..11);
                network.reconfigure(bridge);
                Vec::new()
            }
            1 | 2 => network.bridges[bridge].segments.clone(),
            _ => vec![network.random.usize(..network.segments.len())],
        };
        for segment in segments {
            network.set_up(segment, !network.segments[segment].is_up);
        }
        let longest = [MILLISECOND, SECOND / 5, 8 * SECOND][network.random.usize(..3)];
        let pause = network.random.u64(..longest);
        network.run(pause);
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("GUIRA_TEST_NETWORKS").map_or(300, |count| count.parse().unwrap())
}

#[test]
fn with_bpdus_in_time_there_is_never_a_loop_and_the_tree_is_the_shortest() {
    for seed in seeds() {
        let mut network = random_network(seed);
        for _ in 0..3 {
            network.run(70 * SECOND);
            assert_is_shortest_path_tree(&network, seed);
            disturb(&mut network);
        }
        assert_eq!(network.first_loop, None, "seed {seed}");
    }
}

#[test]
fn after_lost_bpdus_the_tree_is_the_shortest() {
    for seed in seeds() {
        let mut network = random_network(seed);
        for loss in [0.1, 0.5] {
            network.loss = loss;
            disturb(&mut network);
            network.loss = 0.0;
            network.run(70 * SECOND);
            assert_is_shortest_path_tree(&network, seed);
        }
    }
}

#[test]
fn a_ring_of_up_to_twelve_mends_any_link_by_handshakes_alone() {
    for (count, lost) in (3..=12).flat_map(|count| (0..count).map(move |lost| (count, lost))) {
        let mut ring = Network::new(count, 1);
        (0..count).for_each(|bridge| ring.join(&[bridge, (bridge + 1) % count], 1000));
        ring.start();
        ring.run(10 * SECOND + SECOND / 2);
        ring.set_up(lost, false);
        ring.run(3 * count as u64 * MILLISECOND);
        assert_is_shortest_path_tree(&ring, lost as u64);
    }
}
