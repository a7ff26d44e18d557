//! Single features, in the smallest networks that show them.

use std::time::Duration;

use super::network::{MILLISECOND, Network, SECOND, address};
use crate::bridge::PortState::{Discarding, Forwarding, Learning};
use crate::frame::bpdu::{Bpdu, BridgeId, Configuration, Times, Vector};
use crate::protocol::stp::Role::{Alternate, Backup, Designated, Root};

/// Bridge 0 is the root. A segment with one end leads to a host, or to a neighbour that the test plays.
fn network(segments: &[&[usize]], configure: impl FnOnce(&mut Network)) -> Network {
    let mut network = Network::new(segments.concat().into_iter().max().unwrap() + 1, 1);
    segments.iter().for_each(|ends| network.join(ends, 1000));
    configure(&mut network);
    network.start();
    network.run(20 * MILLISECOND);
    network
}

const RING: &[&[usize]] = &[&[0, 1], &[0, 2], &[1, 2]];

fn classic(priority: u16) -> Configuration {
    let bridge = BridgeId::new(priority, address(9));
    let [max_age, hello_time, forward_delay] = [20, 2, 15].map(Duration::from_secs);
    Configuration {
        vector: Vector {
            root: bridge,
            cost: 0,
            bridge,
            port: 0x8001,
        },
        times: Times {
            max_age,
            hello_time,
            forward_delay,
            ..Times::default()
        },
        ..Configuration::default()
    }
}

/// Plays a neighbour that repeats `message` on a port of bridge 0.
fn repeat(network: &mut Network, port: usize, message: Configuration, times: usize) {
    for _ in 0..times {
        network.deliver((0, port), &Bpdu::Configuration(message).encode(address(9)));
        network.run(2 * SECOND);
    }
}

#[test]
fn a_ring_settles_and_mends_by_handshakes_with_no_timer() {
    let mut ring = network(RING, |_| {});
    let roles = [(1, 0), (1, 1), (2, 0), (2, 1)];
    assert_eq!(
        roles.map(|end| ring.role(end)),
        [
            (Root, Forwarding),
            (Designated, Forwarding),
            (Root, Forwarding),
            (Alternate, Discarding)
        ]
    );
    assert_eq!(ring.port((2, 1)).cost, 20_000);
    ring.run(10 * SECOND);
    ring.set_up(0, false);
    ring.run(5 * MILLISECOND);
    assert_eq!(
        [ring.role((1, 1)), ring.role((2, 1))],
        [(Root, Forwarding), (Designated, Forwarding)]
    );
}

#[test]
fn a_topology_change_flushes_every_other_port_but_the_edges() {
    let mut ring = network(&[RING, &[&[0], &[2]]].concat(), |_| {});
    ring.run(10 * SECOND);
    ring.bridges
        .iter_mut()
        .for_each(|bridge| bridge.flushed.clear());
    ring.set_up(3, false);
    ring.run(SECOND);
    ring.set_up(3, true);
    ring.run(10 * SECOND);
    assert_eq!(
        [&ring.bridges[1].flushed, &ring.bridges[2].flushed],
        [&[0; 0]; 2],
        "a host is no change"
    );

    ring.bridges[0].flushed.clear();
    ring.set_up(0, false);
    ring.run(10 * SECOND);
    // Bridge 2 opens its port 1, and so doubts its port 0. The root loses only the dead port's stations.
    assert_eq!(ring.bridges[0].flushed, [0]);
    assert!(ring.bridges[2].flushed.contains(&0) && !ring.bridges[2].flushed.contains(&2));
}

#[test]
fn an_edge_forwards_at_once_after_silence_or_after_the_delay_as_configured() {
    let mut hosts = network(&[&[0], &[0], &[0]], |network| {
        network.bridges[0].settings.ports[0].stp.edge = Some(true);
        network.bridges[0].settings.ports[2].stp.edge = Some(false);
    });
    for (milliseconds, states) in [
        (2970, [Forwarding, Discarding, Discarding]),
        (20, [Forwarding, Forwarding, Discarding]),
        (17_000, [Forwarding, Forwarding, Learning]),
        (2000, [Forwarding; 3]),
    ] {
        hosts.run(milliseconds * MILLISECOND);
        assert_eq!([0, 1, 2].map(|port| hosts.role((0, port)).1), states);
    }
    repeat(&mut hosts, 0, classic(0), 1);
    assert!(!hosts.port((0, 0)).edge && hosts.port((0, 1)).edge);
}

#[test]
fn two_edge_ports_that_are_cabled_together_find_that_out() {
    let looped = network(&[&[0, 0]], |network| {
        network.bridges[0]
            .settings
            .ports
            .iter_mut()
            .for_each(|port| port.stp.edge = Some(true));
    });
    assert_eq!(
        [looped.role((0, 0)), looped.role((0, 1))],
        [(Designated, Forwarding), (Backup, Discarding)]
    );
    assert_eq!(
        looped.port((0, 1)).reason,
        "it hears this switch's own port p0"
    );
}

#[test]
fn a_port_discards_while_its_own_bpdus_come_back() {
    let mut host = network(&[&[0]], |_| {});
    host.run(5 * SECOND);
    for _ in 0..30 {
        let (.., last) = *host.sent.last().unwrap();
        host.deliver((0, 0), &last.encode(address(0)));
        host.run(2 * SECOND);
        assert_eq!(host.role((0, 0)), (Designated, Discarding));
    }
    assert!(host.port((0, 0)).inconsistent);
    host.run(5 * SECOND);
    assert_eq!(host.role((0, 0)), (Designated, Forwarding));
}

#[test]
fn root_guard_blocks_a_better_root_until_that_is_silent() {
    let mut guarded = network(&[&[0]], |network| {
        network.bridges[0].settings.ports[0].stp.root_guard = true
    });
    repeat(&mut guarded, 0, classic(0), 20);
    assert_eq!(
        (guarded.role((0, 0)), guarded.bridges[0].tree.root),
        ((Alternate, Discarding), guarded.id(0))
    );
    assert!(
        guarded
            .port((0, 0))
            .reason
            .starts_with("root guard: 0000.02000000000a offers")
    );
    guarded.run(40 * SECOND);
    assert_eq!(guarded.role((0, 0)), (Designated, Forwarding));
}

#[test]
fn a_link_that_carries_bpdus_one_way_stays_closed() {
    let mut ring = network(RING, |_| {});
    ring.run(10 * SECOND);
    ring.segments[2].muted.push((1, 1));
    ring.run(15 * SECOND);
    for _ in 0..100 {
        ring.run(SECOND);
        assert_eq!(
            [ring.role((1, 1)), ring.role((2, 1))],
            [(Designated, Discarding), (Designated, Forwarding)]
        );
    }
}

#[test]
fn only_the_port_of_a_classic_neighbour_falls_back_and_waits_out_the_delays() {
    let mut mixed = network(&[&[0], &[0, 1]], |_| {});
    repeat(&mut mixed, 0, classic(0xf000), 9);
    assert_eq!(
        [mixed.port((0, 0)).protocol, mixed.port((0, 1)).protocol],
        ["stp", "rstp"]
    );
    // A classic bridge says nothing on its root port.
    for (seconds, state) in [(1, Discarding), (15, Learning), (2, Forwarding)] {
        mixed.run(seconds * SECOND);
        assert_eq!(mixed.role((0, 0)), (Designated, state));
    }
    mixed.run(40 * SECOND);
    mixed.sent.clear();
    mixed.deliver((0, 0), &Bpdu::Notification.encode(address(9)));
    let flags = |(_, end, bpdu): &(_, _, Bpdu)| match bpdu {
        Bpdu::Configuration(own) => (*end, own.is_rapid, own.topology_change, own.acknowledgement),
        Bpdu::Notification => panic!("the root notifies nobody"),
    };
    let mut answers: Vec<_> = mixed.sent.iter().map(flags).collect();
    answers.sort();
    assert_eq!(
        answers,
        [((0, 0), false, true, true), ((0, 1), true, true, false)]
    );

    repeat(
        &mut mixed,
        0,
        Configuration {
            is_rapid: true,
            ..classic(0xf000)
        },
        1,
    );
    assert_eq!(mixed.port((0, 0)).protocol, "rstp");
}

#[test]
fn a_classic_root_is_notified_until_it_acknowledges() {
    let mut leaf = network(&[&[0], &[0, 1]], |_| {});
    repeat(&mut leaf, 0, classic(0), 10);
    let notifications = |leaf: &mut Network| {
        leaf.sent
            .drain(..)
            .filter(|(.., bpdu)| *bpdu == Bpdu::Notification)
            .count()
    };
    notifications(&mut leaf);
    leaf.set_up(1, true);
    repeat(&mut leaf, 0, classic(0), 3);
    assert_eq!(notifications(&mut leaf), 3);
    repeat(
        &mut leaf,
        0,
        Configuration {
            acknowledgement: true,
            ..classic(0)
        },
        3,
    );
    assert_eq!(notifications(&mut leaf), 0);
}

#[test]
fn no_neighbour_makes_a_port_send_over_six_bpdus_a_second() {
    let mut pair = network(&[&[0], &[0, 1]], |_| {});
    for cost in 0..5000 {
        let mut message = Configuration {
            is_rapid: true,
            proposal: true,
            ..classic(0)
        };
        message.vector.cost = cost;
        pair.deliver((0, 0), &Bpdu::Configuration(message).encode(address(9)));
        pair.run(MILLISECOND);
    }
    for end in [(0, 0), (0, 1)] {
        let times: Vec<_> = pair
            .sent
            .iter()
            .filter(|sent| sent.1 == end)
            .map(|sent| sent.0)
            .collect();
        assert!(times.len() > 20 && times.windows(7).all(|seven| seven[6] - seven[0] >= SECOND));
    }
}

#[test]
fn the_roots_information_lasts_for_as_many_bridges_as_max_age_has_seconds() {
    let links: Vec<_> = (0..22).map(|bridge| [bridge, bridge + 1]).collect();
    let mut chain = network(
        &links.iter().map(|link| &link[..]).collect::<Vec<_>>(),
        |_| {},
    );
    chain.run(60 * SECOND);
    assert_eq!(
        [20, 21].map(|bridge| chain.bridges[bridge].tree.root),
        [chain.id(0), chain.id(21)]
    );
}

#[test]
fn a_flood_of_topology_changes_flushes_six_times_a_second_and_once_after_it() {
    let mut line = network(&[&[0], &[0, 1]], |_| {});
    repeat(&mut line, 0, classic(0), 20);
    line.bridges[0].flushed.clear();
    let message = Configuration {
        topology_change: true,
        ..classic(0)
    };
    for _ in 0..500 {
        line.deliver((0, 0), &Bpdu::Configuration(message).encode(address(9)));
        line.run(MILLISECOND);
    }
    assert_eq!(line.bridges[0].flushed, [1; 6]);
    line.run(3 * SECOND);
    assert_eq!(line.bridges[0].flushed, [1; 7]);
}
