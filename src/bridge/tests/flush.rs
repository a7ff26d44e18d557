//! A flush takes effect at once, and its slots are freed later.

use super::*;
use crate::frame::Vlan;

const STATIONS: u64 = 20_000;

/// Even stations are on port 0, and odd ones on port 1.
fn filled() -> Bench {
    let mut bench = Bench::new(&settings(3, 1 << 15));
    let frames: Vec<_> = (0..STATIONS)
        .map(|host| sent(0, host as usize % 2, station(host), Mac::BROADCAST))
        .collect();
    bench.switch(&frames);
    while bench.forwarder.idle() {}
    bench
}

impl Bench {
    /// Like [`Bench::send`], but nothing is swept first.
    fn send_at_once(&mut self, ingress: u16, from: u64, to: u64) -> Vec<usize> {
        let sent = sent(0, ingress.into(), station(from), station(to));
        self.switch_batch(&[Frame::new(&sent.data, 0, PortId(ingress))])
            .remove(0)
            .unwrap()
    }
}

#[test]
fn a_port_s_stations_are_gone_before_one_slot_is_freed() {
    let mut bench = filled();
    bench.edit(Edit::FlushPort(PortId(0), Kinds::Ageing));
    assert_eq!(bench.fdb().table().len() as u64, STATIONS);
    assert_eq!(bench.send_at_once(1, 1, 2), [0, 2]);
    assert_eq!(bench.send_at_once(2, STATIONS, 1), [1]);
    assert_eq!(
        bench.fdb().stations(Selector::ALL).len() as u64,
        STATIONS / 2 + 1
    );

    let mut entries = bench.fdb().table().len();
    while bench.forwarder.advance(0) {
        assert!(entries - bench.fdb().table().len() <= 1024);
        entries = bench.fdb().table().len();
    }
    assert_eq!(
        (entries as u64, bench.fdb().stations_on(PortId(0))),
        (STATIONS / 2 + 1, 0)
    );
}

#[test]
fn a_flushed_station_is_learned_elsewhere_at_once_and_on_its_own_port_afterwards() {
    let mut bench = filled();
    bench.bridge.events.include_table();
    bench.edit(Edit::FlushPort(PortId(0), Kinds::Ageing));
    bench.send_at_once(2, 2, 1);
    let kinds = std::iter::from_fn(|| bench.bridge.events.pop()).map(|event| match event {
        Event::Station(change) => (change.kind, change.port.0),
        other => panic!("{other:?}"),
    });
    assert_eq!(
        kinds.collect::<Vec<_>>(),
        [(ChangeKind::Flushed, 0), (ChangeKind::Learned, 2)]
    );
    bench.send_at_once(0, 4, 1);
    assert_eq!(
        bench.forwarder.egress().outcome(0).learning,
        Learning::Flushing
    );

    assert_eq!(bench.send(0, 1, 1, 2), Ok(vec![2]));
    assert_eq!(bench.send(0, 1, 1, 4), Ok(vec![0, 2]));
    bench.send(0, 0, 4, 1).unwrap();
    assert_eq!(bench.send(0, 1, 1, 4), Ok(vec![0]));
}

#[test]
fn a_flush_that_starts_during_a_sweep_misses_nothing_that_the_sweep_had_passed() {
    let mut bench = filled();
    bench.edit(Edit::FlushPort(PortId(0), Kinds::Ageing));
    assert!((0..10).all(|_| bench.forwarder.advance(0)));
    let odd = Selector {
        port: Some(PortId(1)),
        vlan: Some(Vlan::default()),
        kinds: Kinds::Ageing,
    };
    assert_eq!(bench.edit(Edit::Flush(odd)), STATIONS / 2);
    assert_eq!(bench.fdb().table().len(), 0);
}

#[test]
fn a_flush_takes_stations_that_waited_before_it_and_no_entry_added_after_it() {
    let mut bench = three_ports(|_| {});
    let bridge = bench.bridge.clone();
    let descheduled = bridge.fdb.try_writer().unwrap();
    bench.send_at_once(0, 1, 9);
    drop(descheduled);
    bench.edit(Edit::FlushPort(PortId(0), Kinds::All));
    bench.edit(Edit::Add(StaticEntry {
        address: station(2),
        vlan: Vlan::default(),
        port: PortId(0),
    }));
    while bench.forwarder.advance(0) | bench.forwarder.idle() {}
    let stations = bench.fdb().stations(Selector::ALL);
    assert_eq!(
        stations
            .iter()
            .map(|station| station.address)
            .collect::<Vec<_>>(),
        [station(2)]
    );
}

#[test]
fn a_station_that_moves_to_a_port_during_its_flush_leaves_its_old_port() {
    let mut bench = filled();
    bench.edit(Edit::FlushPort(PortId(0), Kinds::Ageing));
    bench.send_at_once(0, 1, 3);
    assert_eq!(bench.send_at_once(2, STATIONS, 1), [0, 1]);
    while bench.forwarder.advance(0) {}
    assert!(bench.send_at_once(2, STATIONS, 1).contains(&0));
    assert_eq!(bench.fdb().stations_on(PortId(1)), STATIONS / 2 - 1);
}
