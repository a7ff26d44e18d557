//! Two workers, or a worker and another thread, on one bridge under loom. `tests/loom` runs these.

use std::iter;
use std::net::IpAddr;

use super::multicast_frames::{Says, frame};
use super::neighbours::{asking, claiming};
use super::*;
use crate::frame::{Vlan, VtepId};
use crate::sync::AtomicBool;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::model::{Limits, check, portable, race};

const PORTS: usize = 4;

/// Gives `model` two workers of a new bridge, for each interleaving.
fn with_workers(
    preemptions: usize,
    change: impl FnOnce(&mut Settings),
    model: impl Fn(&Arc<Bridge>, Bench, Bench) + Send + Sync + 'static,
) {
    // This is the smallest table in which a slot is one word.
    let mut settings = settings(PORTS, 1 << 14);
    (settings.table.ways, settings.table.queue_size) = (2, 2);
    (settings.ops_per_packet, settings.multicast.max_groups) = (1, 4);
    change(&mut settings);
    let rules = Arc::new(Rules::new(&settings).unwrap());
    let limits = Limits {
        preemptions,
        atomics: 128,
    };
    check(limits, move || {
        let bridge = Arc::new(Bridge::new(&settings, portable()).unwrap());
        bridge.events.include_table();
        let worker = || {
            let mut bench = Bench {
                bridge: bridge.clone(),
                forwarder: Forwarder::new(bridge.clone(), rules.clone()),
                protocols: Protocols::new(Some(1)),
                fast_path: true,
                provides_memory: false,
            };
            bench.protocols.prepare(&bridge, &settings, 0);
            bench.protocols.configure(&bridge, &settings, 0);
            bench.forwarder.advance(0);
            bench
        };
        model(&bridge, worker(), worker());
    });
}

impl Bench {
    /// Switches one frame, and does nothing else that may be due.
    fn only(&mut self, sent: Sent) -> Result<Vec<usize>, &'static str> {
        let frame = Frame::new(&sent.data, sent.time, PortId(sent.ingress as u16));
        self.switch_batch(&[frame]).remove(0)
    }

    fn hear(&mut self, number: u64, port: usize) {
        let broadcast = sent(0, port, station(number), Mac::BROADCAST);
        self.only(broadcast).unwrap();
    }

    /// Enters whatever waits, and places it.
    fn settle(&mut self) {
        while self.forwarder.idle() {}
    }
}

fn port_of(bridge: &Bridge, number: u64) -> Option<usize> {
    let found = bridge.fdb.station(Vlan::default(), station(number));
    found.map(|station| station.port.index())
}

fn changes(bridge: &Bridge) -> Vec<ChangeKind> {
    let kind = |event| match event {
        Event::Station(change) => Some(change.kind),
        _ => None,
    };
    iter::from_fn(|| bridge.events.pop())
        .filter_map(kind)
        .collect()
}

/// The ports' counts must agree with the table, which may hold only stations 1 and 2.
fn assert_counted(bridge: &Bridge) {
    let found = [1, 2].map(|number| bridge.fdb.station(Vlan::default(), station(number)));
    let stations = || found.iter().flatten();
    assert_eq!(bridge.fdb.table().len(), stations().count());
    for port in (0..PORTS as u16).map(PortId) {
        let learned = stations().filter(|station| station.port == port && !station.is_static());
        assert_eq!(bridge.fdb.stations_on(port), learned.count() as u64);
    }
}

/// Station 1 is on port 0, and moves to port 1 while another worker does `other`.
fn against_a_move(other: fn(&mut Bench), after: fn(&Bridge)) {
    with_workers(
        3,
        |_| {},
        move |bridge, mut first, mut second| {
            first.hear(1, 0);
            changes(bridge);
            let (mut first, mut second) = race(
                bridge,
                move |_| {
                    first.hear(1, 1);
                    first
                },
                move |_| {
                    other(&mut second);
                    second
                },
            );
            first.settle();
            second.settle();
            first.edit(Edit::AwaitFlushes);
            assert_counted(bridge);
            after(bridge);
        },
    );
}

/// Gives an edit one attempt, since waiting for the other worker would never end under loom.
fn try_edit(bench: &mut Bench, edit: Edit) -> bool {
    bench.forwarder.edit(edit, 0).is_some()
}

#[test]
fn two_workers_that_move_one_station_count_it_once() {
    against_a_move(
        |bench| bench.hear(1, 2),
        |bridge| {
            assert!(matches!(port_of(bridge, 1), Some(1 | 2)));
            assert_eq!(changes(bridge), [ChangeKind::Moved; 2]);
        },
    );
}

#[test]
fn a_station_that_moves_as_it_is_removed_is_counted_where_it_ends() {
    against_a_move(
        |bench| assert!(try_edit(bench, Edit::Remove(Vlan::default(), station(1)))),
        |bridge| assert!(matches!(port_of(bridge, 1), None | Some(1))),
    );
}

#[test]
fn a_static_entry_wins_against_a_move() {
    against_a_move(
        |bench| {
            let entry = StaticEntry {
                address: station(1),
                vlan: Vlan::default(),
                port: PortId(2),
            };
            assert!(try_edit(bench, Edit::Add(entry)));
        },
        |bridge| assert_eq!(port_of(bridge, 1), Some(2)),
    );
}

#[test]
fn a_station_that_moves_as_it_is_advertised_is_counted_where_it_ends() {
    against_a_move(
        |bench| {
            let advertisement = Advertisement {
                vlan: Vlan::default(),
                address: station(1),
                remote: VtepId(1),
                moved: true,
            };
            try_edit(bench, Edit::Advertise(advertisement));
        },
        |bridge| assert!(port_of(bridge, 1).is_some()),
    );
}

#[test]
fn a_station_that_leaves_a_port_survives_the_sweep_of_that_port() {
    against_a_move(
        |bench| {
            try_edit(bench, Edit::FlushPort(PortId(0), Kinds::Ageing));
            try_edit(bench, Edit::AwaitFlushes);
        },
        |bridge| assert_eq!(port_of(bridge, 1), Some(1)),
    );
}

/// Two workers each hear a new station, so one's station may have to wait.
fn both_hear(stations: [u64; 2], distinct: usize) {
    with_workers(
        2,
        |_| {},
        move |bridge, first, second| {
            let hear = |mut bench: Bench, number| {
                move |_: &Bridge| {
                    bench.hear(number, number as usize);
                    bench
                }
            };
            let (mut first, mut second) =
                race(bridge, hear(first, stations[0]), hear(second, stations[1]));
            first.settle();
            second.settle();
            for number in stations {
                assert_eq!(port_of(bridge, number), Some(number as usize));
            }
            assert_eq!(changes(bridge), vec![ChangeKind::Learned; distinct]);
            assert_counted(bridge);
        },
    );
}

#[test]
fn no_station_is_lost_while_another_worker_writes() {
    both_hear([1, 2], 2);
}

#[test]
fn a_station_that_two_workers_hear_is_learned_once() {
    both_hear([1, 1], 1);
}

/// `is_used` must not find station 1 once the flush of its port has returned.
fn after_a_flush(is_used: fn(&mut Bench) -> bool) {
    with_workers(
        3,
        |_| {},
        move |_, mut first, mut second| {
            first.hear(1, 1);
            first.hear(2, 2);
            assert!(is_used(&mut second));
            race(
                &Arc::new(AtomicBool::new(false)),
                move |returned| {
                    assert!(try_edit(
                        &mut first,
                        Edit::FlushPort(PortId(1), Kinds::Ageing)
                    ));
                    returned.store(true, Release);
                    try_edit(&mut first, Edit::AwaitFlushes);
                    assert!(!first.fdb().is_flushing());
                },
                move |returned| assert!(!returned.load(Acquire) || !is_used(&mut second)),
            );
        },
    );
}

#[test]
fn no_batch_uses_a_flushed_entry() {
    after_a_flush(|bench| bench.only(sent(0, 2, station(2), station(1))) == Ok(vec![1]));
}

#[test]
fn no_query_shows_a_flushed_entry() {
    after_a_flush(|bench| port_of(&bench.bridge, 1).is_some());
}

#[test]
fn a_reader_sees_a_ports_old_state_or_its_new_one() {
    use PortState::{Discarding, Forwarding, Learning};
    let states = [Discarding, Learning, Forwarding];
    let limits = Limits {
        preemptions: 3,
        atomics: 2,
    };
    // The state before the old one matters, since a forwarding port keeps its learning bit.
    for i in 0..27 {
        let [earlier, old, new] = [i / 9, i / 3 % 3, i % 3].map(|i| states[i]);
        check(limits, move || {
            let ports = Arc::new(port_states::PortStates::new());
            ports.set(PortId(0), earlier);
            ports.set(PortId(0), old);
            let (_, seen) = race(
                &ports,
                move |ports| ports.set(PortId(0), new),
                |ports| {
                    ports.set(PortId(1), Discarding);
                    ports.get(PortId(0))
                },
            );
            assert!(seen == old || seen == new, "{old:?}, {seen:?}, {new:?}");
            assert_eq!(
                [0, 1].map(|port| ports.get(PortId(port))),
                [new, Discarding]
            );
        });
    }
}

fn guarded(settings: &mut Settings) {
    (settings.ports[0].bpdu_guard, settings.ports[1].bpdu_guard) = (true, true);
}

fn bpdu(time: Nanos, port: usize) -> Sent {
    sent(time, port, station(1), Mac::BPDU)
}

#[test]
fn a_port_that_reopens_as_a_bpdu_comes_ends_closed_with_its_timer_running() {
    with_workers(3, guarded, |bridge, mut worker, mut other| {
        other.switch_one(bpdu(0, 0)).unwrap_err();
        let (mut protocols, now) = (other.protocols, 300 * SECOND);
        assert_eq!(protocols.deadline(), now);
        bridge.control.take_wakeup();
        let (_, mut protocols) = race(
            bridge,
            move |_| worker.only(bpdu(now, 0)),
            move |bridge| {
                protocols.step(bridge, now);
                protocols
            },
        );
        assert!(bridge.control.take_wakeup());
        protocols.step(bridge, now);
        assert_eq!(bridge.ports.get(PortId(0)), PortState::Discarding);
        assert_eq!(protocols.deadline(), 2 * now);
    });
}

#[test]
fn a_port_that_has_just_lost_its_guard_is_not_left_closed() {
    with_workers(3, guarded, |bridge, mut worker, other| {
        let mut protocols = other.protocols;
        protocols.configure(bridge, &settings(PORTS, 16), 0);
        let (_, mut protocols) = race(
            bridge,
            move |_| worker.only(bpdu(0, 0)),
            move |bridge| {
                protocols.step(bridge, 0);
                protocols
            },
        );
        protocols.step(bridge, 0);
        assert_eq!(bridge.ports.get(PortId(0)), PortState::Forwarding);
    });
}

#[test]
fn no_punt_is_left_without_a_wakeup() {
    with_workers(2, guarded, |bridge, first, second| {
        // A worker that takes the wakeup stands in for the protocols that it would wake.
        let punt = |mut bench: Bench, port| {
            move |bridge: &Bridge| {
                bench.only(bpdu(0, port)).unwrap_err();
                let woken = bridge.control.take_wakeup();
                iter::from_fn(|| woken.then(|| bridge.control.next_punt())?).count()
            }
        };
        let (first, second) = race(bridge, punt(first, 0), punt(second, 1));
        assert_eq!(first + second, 2);
    });
}

/// Port 1 is in one group, whose stream goes on while port 2 says this of another.
fn stream_against(says: Says) {
    // The groups have one Ethernet address, so they share a bit of the masks.
    let [ours, theirs] = [238, 239].map(|first| IpAddr::from([first, 1, 1, 1]));
    let change = |settings: &mut Settings| {
        for port in &mut settings.ports {
            (port.learning, port.fast_leave) = (false, true);
        }
    };
    with_workers(1, change, move |bridge, mut first, mut second| {
        first.only(frame(0, 0, Says::Query, ours)).unwrap();
        first.only(frame(0, 1, Says::Join, ours)).unwrap();
        if says == Says::Leave {
            first.only(frame(0, 2, Says::Join, theirs)).unwrap();
        }
        let (_, (mut second, reached)) = race(
            bridge,
            move |_| first.only(frame(0, 2, says, theirs)),
            move |_| {
                let reached = second.only(frame(0, 3, Says::Data, ours));
                (second, reached)
            },
        );
        assert_eq!(reached, Ok(vec![0, 1]));
        let expected = if says == Says::Leave {
            vec![0]
        } else {
            vec![0, 2]
        };
        assert_eq!(
            second.switch_one(frame(0, 3, Says::Data, theirs)),
            Ok(expected)
        );
    });
}

#[test]
fn a_join_does_not_disturb_another_group() {
    stream_against(Says::Join);
}

#[test]
fn a_leave_does_not_disturb_another_group() {
    stream_against(Says::Leave);
}

#[test]
fn a_request_gets_a_whole_binding_or_is_flooded_while_its_address_moves() {
    let address = IpAddr::from([192, 0, 2, 77]);
    let suppressing = |settings: &mut Settings| {
        (settings.neighbours.suppression, settings.neighbours.most) = (true, 2)
    };
    with_workers(2, suppressing, move |bridge, mut one, mut other| {
        one.only(claiming(0, 1, address)).unwrap();
        one.hear(2, 2);
        one.only(asking(0, 4, [192, 0, 2, 9].into())).unwrap();
        one.settle();
        let (mut one, mut other) = race(
            bridge,
            move |_| {
                one.only(claiming(0, 2, address)).unwrap();
                one
            },
            move |_| {
                let is_flooded = other.only(asking(0, 4, address)).is_ok();
                let answer = other.answer().map(|claim| (claim.ip, claim.mac));
                assert!(
                    is_flooded
                        || [1, 2]
                            .map(|host| Some((address, station(host))))
                            .contains(&answer)
                );
                other
            },
        );
        while one.forwarder.advance(0) | other.forwarder.advance(0) {}
        assert_eq!(
            bridge
                .neighbours
                .get()
                .unwrap()
                .get(Vlan::default(), address)
                .unwrap()
                .mac,
            station(2)
        );
    });
}
