//! Whole switches with spanning tree and bonds, cabled to each other in memory.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use etherparse::PacketBuilder;

use super::*;
use crate::bridge::PortState;
use crate::protocol::Role;

/// Runs `test` while a thread carries frames along each cable. It counts the data frames that leave each first end.
fn cabled<const N: usize>(
    cables: [(&MemoryLink, &MemoryLink); N],
    test: impl FnOnce(&Mutex<[Vec<Vec<u8>>; N]>),
) {
    let (is_done, seen) = (
        AtomicBool::new(false),
        Mutex::new(std::array::from_fn(|_| Vec::new())),
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                for (number, (one, other)) in cables.iter().enumerate() {
                    while let Some(frame) = one.recv_timeout(Duration::ZERO) {
                        seen.lock().unwrap()[number]
                            .extend((frame[..3] != [1, 0x80, 0xc2]).then(|| frame.clone()));
                        assert!(other.send(&frame));
                    }
                    while let Some(frame) = other.recv_timeout(Duration::ZERO) {
                        assert!(one.send(&frame));
                    }
                }
                std::thread::sleep(Duration::from_micros(200));
            }
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(&seen)));
        is_done.store(true, Ordering::Relaxed);
        result.unwrap();
    });
}

/// The next frame that is neither a BPDU nor an LACPDU.
fn data(link: &MemoryLink, patience: Duration) -> Option<Vec<u8>> {
    let end = Instant::now() + patience;
    std::iter::from_fn(|| link.recv_timeout(end.saturating_duration_since(Instant::now())))
        .find(|frame| frame[..3] != [1, 0x80, 0xc2])
}

#[track_caller]
fn assert_passes_once(from: &MemoryLink, to: &MemoryLink, frame: &[u8]) {
    assert!(from.send(frame));
    assert_eq!(data(to, PATIENCE).as_deref(), Some(frame));
    assert_eq!(
        [to, from].map(|link| data(link, Duration::from_millis(20))),
        [None, None]
    );
}

#[track_caller]
fn await_roles<const N: usize>(switch: &Handle, roles: [Role; N]) {
    wait_until(&format!("the roles {roles:?}"), || {
        let ports = switch.tree().ports;
        let is_open = |role| matches!(role, Role::Root | Role::Designated);
        ports.iter().map(|port| port.role).eq(roles)
            && ports
                .iter()
                .all(|port| (port.state == PortState::Forwarding) == is_open(port.role))
    });
}

#[track_caller]
fn await_members(switch: &Handle, count: usize) {
    wait_until(&format!("{count} members"), || {
        switch.bonds()[0].in_use() == count
    });
}

fn flow(port: u16) -> Vec<u8> {
    let mut frame = Vec::new();
    let link = PacketBuilder::ethernet2(station(1).octets(), station(2).octets());
    link.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9)
        .udp(port, 53)
        .write(&mut frame, &[])
        .unwrap();
    frame
}

fn tree(priority: u16) -> String {
    format!("[stp]\nenabled = true\npriority = {priority}\n[[port]]\nname = 'host'\nedge = true\n")
}

fn bond(members: &str, keys: &str) -> String {
    format!("[[port]]\nname = 'bond'\nmembers = {members}\n{keys}\n")
}

#[test]
fn two_links_make_no_loop_and_a_silent_station_follows_the_change() {
    let (root, [a, a1, a2]) = start(&tree(0), ["host", "one", "two"]);
    let (leaf, [b, b1, b2]) = start(&tree(4096), ["host", "one", "two"]);
    cabled([(&a1, &b1), (&a2, &b2)], |_| {
        await_roles(&leaf, [Role::Designated, Role::Root, Role::Alternate]);
        await_roles(&root, [Role::Designated; 3]);
        assert_passes_once(&b, &a, &frame(2, Mac::BROADCAST));
        assert_passes_once(&a, &b, &frame(1, Mac::PVST));
        assert_eq!(status(&leaf, "two").state, PortCondition::Blocked);

        // No link goes down, so only the topology change can make the root forget the old way.
        leaf.reload(config(&(tree(4096) + "[[port]]\nname = 'two'\ncost = 1")))
            .unwrap();
        await_roles(&leaf, [Role::Designated, Role::Alternate, Role::Root]);
        wait_until("the flush", || entries(&root) == ["1 host"]);
        assert_passes_once(&a, &b, &frame(1, station(2)));
    });
    assert!(leaf.stop().unwrap().dropped["stp_blocked"] > 0);
}

#[test]
fn turning_spanning_tree_on_closes_the_ports_and_turning_it_off_floods_bpdus_again() {
    let (switch, [a, b]) = start("", ["host", "other"]);
    assert_passes(&a, &b, &frame(1, Mac::BPDU));
    switch
        .reload(config(
            &(tree(0) + "[[port]]\nname = 'other'\nedge = false"),
        ))
        .unwrap();
    for to in [Mac::BPDU, Mac::BROADCAST] {
        assert!(a.send(&frame(1, to)));
    }
    wait_until("both verdicts", || switch.summary().frames == 3);
    let dropped = switch.summary().dropped;
    assert_eq!([dropped["malformed_control"], dropped["no_egress"]], [1, 1]);
    switch.reload(config("")).unwrap();
    assert!(a.send(&frame(1, Mac::BPDU)));
    wait_until("the BPDU", || {
        b.recv_timeout(PATIENCE) == Some(frame(1, Mac::BPDU))
    });
}

#[test]
fn a_bond_is_one_port_and_a_lost_member_moves_only_its_own_flows() {
    let toml = bond("['m0', 'm1', 'm2']", "native = 10") + &tree(0) + "access = 10";
    let names = ["host", "m0", "m1", "m2"];
    let ((near, [a, a0, a1, a2]), (far, [b, b0, b1, b2])) =
        (start(&toml, names), start(&toml, names));
    cabled([(&a0, &b0), (&a1, &b1), (&a2, &b2)], |seen| {
        for switch in [&near, &far] {
            await_members(switch, 3);
            wait_until("the tree", || {
                status(switch, "bond").state == PortCondition::Up
            });
        }
        assert_eq!(near.tree().ports[0].cost, 666);
        assert_passes_once(&b, &a, &frame(2, Mac::BROADCAST));
        let shares = || {
            for frame in (0..150).map(flow) {
                assert!(a.send(&frame));
                assert_eq!(data(&b, PATIENCE), Some(frame));
            }
            seen.lock().unwrap().each_mut().map(std::mem::take)
        };
        let before = shares();
        assert!(before.iter().all(|share| share.len() > 25));
        assert_eq!(shares(), before);
        // The topology change of the start flushes the bond for a few seconds.
        wait_until("the stations", || {
            assert_passes_once(&a, &b, &flow(0));
            entries(&far) == ["1 bond", "2 host"]
        });
        seen.lock().unwrap().fill(Vec::new());

        a1.set_up(false);
        await_members(&near, 2);
        let after = shares();
        assert!(after[1].is_empty());
        assert!(
            [0, 2]
                .iter()
                .all(|kept| before[*kept].iter().all(|flow| after[*kept].contains(flow)))
        );
    });
    let summary = far.stop().unwrap();
    assert!(
        summary
            .ports
            .iter()
            .map(|port| &port.name)
            .eq(["bond", "host"])
    );
    assert_eq!(
        summary.frames,
        summary
            .ports
            .iter()
            .map(|port| port.counters.rx)
            .sum::<u64>()
    );
}

#[test]
fn a_member_passes_nothing_before_it_collects() {
    let (switch, [a, member]) = start(&bond("['m0']", ""), ["host", "m0"]);
    assert!(member.send(&frame(2, Mac::BROADCAST)) && a.send(&frame(1, Mac::BROADCAST)));
    wait_until("both verdicts", || switch.summary().frames == 2);
    assert_eq!(
        [&a, &member].map(|link| data(link, Duration::from_millis(20))),
        [None, None]
    );
    assert_eq!(switch.summary().dropped["bond_standby"], 1);
    let bond = status(&switch, "bond");
    assert_eq!(
        (bond.state, bond.counters.tx_dropped),
        (PortCondition::Down, 1)
    );
    let refusal = switch
        .add_entry(station(1), None, "m0")
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("m0 is a member of bond"), "{refusal}");
}

#[test]
fn a_reload_changes_the_members_and_the_partner_hears_at_once() {
    // At this rate the partner would take a minute and a half to miss a member.
    let toml = |members| bond(members, "lacp_rate = 'slow'");
    let (near, [a, a0, a1]) = start(&toml("['m0']"), ["host", "m0", "m1"]);
    let (far, [b, b0, b1]) = start(&toml("['m0', 'm1']"), ["host", "m0", "m1"]);
    cabled([(&a0, &b0), (&a1, &b1)], |_| {
        for (members, count) in [("['m0', 'm1']", 2), ("['m1']", 1)] {
            near.reload(config(&toml(members))).unwrap();
            await_members(&near, count);
            await_members(&far, count);
            assert_passes_once(&a, &b, &frame(1, Mac::BROADCAST));
        }
        assert_eq!(near.bonds()[0].members[0].changes, 1);
    });
    near.remove_port("bond").unwrap();
    assert!(
        near.ports()
            .iter()
            .map(|port| &port.name)
            .eq(["m0", "host"])
    );
}

#[test]
fn a_bpdu_waits_for_room_in_a_full_queue() {
    let (switch, [a, b]) = start(
        &(tree(0) + "[[port]]\nname = 'full'\nedge = true"),
        ["host", "full"],
    );
    wait_until("the queue to fill", || {
        (0..100).for_each(|_| _ = a.send(&frame(1, Mac::BROADCAST)));
        status(&switch, "full").counters.tx_dropped > 0
    });
    let sent = || switch.tree().ports[1].bpdus_sent;
    let before = sent();
    wait_until("the next BPDU", || sent() > before);
    std::thread::sleep(Duration::from_millis(50));
    let frames = std::iter::from_fn(|| b.recv_timeout(Duration::from_millis(100)));
    assert_eq!(
        frames
            .filter(|frame| frame[..6] == Mac::BPDU.octets())
            .count() as u64,
        sent()
    );
}
