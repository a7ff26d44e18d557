//! vhost-user's features one by one, with a front end that checks all that the switch does to its rings.

use std::collections::BTreeMap;
use std::time::Duration;

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};

use super::{assorted, await_up, launch};
use crate::harness::frames::{
    BROADCAST, CUSTOMER_TAG, Frame, frame, noise, numbered, station, sum, tagged,
};
use crate::harness::peers::vhost::*;
use crate::harness::peers::{Link, MemifClient, StreamPeer, assert_gets, assert_passes};
use crate::harness::{Lab, PATIENCE, Signal, Switch, two_cores, wait_until};
use crate::support::number;

const LAYOUTS: [u64; 3] = [MODERN, MODERN | PACKED, MODERN | PACKED | IN_ORDER];

/// A switch with the port `vm` for a guest, and a `stream` port with its far end.
fn start<'a>(lab: &'a Lab, options: &str) -> (Switch<'a>, StreamPeer) {
    let switch = lab.launch(&format!(
        "guira run vhost:vm.sock stream:far.sock {options}"
    ));
    let far = StreamPeer::connect(lab, "far.sock");
    await_up(&switch, &["far"]);
    (switch, far)
}

fn plug(lab: &Lab, switch: &Switch<'_>, features: u64, ring_size: usize) -> FrontEnd {
    switch.await_port("vm", "/state", "down");
    let guest = FrontEnd::start(lab, "vm.sock", features, ring_size);
    await_up(switch, &["vm"]);
    guest
}

#[track_caller]
fn exchange(guest: &mut FrontEnd, far: &mut StreamPeer, count: u32) {
    assert_passes(guest, &mut [far], &numbered(station(1), station(2), count));
    assert_passes(far, &mut [guest], &numbered(station(2), station(1), count));
}

#[test]
fn every_set_of_ring_features_carries_every_size_in_any_chain() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    let options = [PACKED, IN_ORDER, MERGEABLE, INDIRECT_TABLES, EVENT_INDEX];
    let chosen = |set: u64| {
        (0..5)
            .map(|bit| (set >> bit & 1) * options[bit])
            .sum::<u64>()
    };
    for features in (0..32)
        .map(|set| MODERN | chosen(set))
        .chain([0, MERGEABLE])
    {
        println!("features {features:#x}");
        // Only a packed ring may have any size.
        let size = if features & PACKED != 0 { 37 } else { 32 };
        let mut guest = plug(&lab, &switch, features, size);
        assert_passes(
            &mut guest,
            &mut [&mut far],
            &assorted(station(1), station(2), 9000),
        );
        assert_passes(
            &mut far,
            &mut [&mut guest],
            &assorted(station(2), station(1), 9000),
        );
    }
    assert_eq!(switch.port("vm")["peer"]["faults"], 0);
    switch.stop();
}

#[test]
fn indices_wrap_and_a_busy_ring_is_rarely_kicked() {
    let lab = lab!();
    // A worker that polls never asks for a signal.
    let (switch, mut far) = start(&lab, "--busy-poll");
    for features in [MODERN | EVENT_INDEX, MODERN | PACKED | EVENT_INDEX] {
        let mut guest = plug(&lab, &switch, features, 256);
        for _ in 0..1100 {
            let frames = numbered(station(1), station(2), 64);
            frames.iter().for_each(|frame| guest.put(frame));
            assert_gets(&mut far, &frames);
            let frames = numbered(station(2), station(1), 64);
            frames.iter().for_each(|frame| far.put(frame));
            assert_gets(&mut guest, &frames);
        }
        assert!(guest.queues[1].kicks <= 2, "{}", guest.queues[1].kicks);
    }
}

#[test]
fn jumbo_frames_are_flooded_and_retagged_from_chain_to_chain() {
    let lab = lab!();
    let switch = launch(
        &lab,
        &[
            "name = 'a', access = 10, vhost = { path = 'a.sock' }",
            "name = 'b', access = 10, memif = { path = 'b.sock' }",
            "name = 'c', trunk = [10], vhost = { path = 'c.sock' }",
            "name = 'd', trunk = [10], memif = { path = 'd.sock' }",
        ],
    );
    let features = MODERN | MERGEABLE | INDIRECT_TABLES;
    let mut links: [Box<dyn Link>; 4] = [
        Box::new(FrontEnd::start(&lab, "a.sock", features, 64)),
        Box::new(MemifClient::connect(&lab, "b.sock", 0, "").unwrap()),
        Box::new(FrontEnd::start(&lab, "c.sock", features | PACKED, 64)),
        Box::new(MemifClient::connect(&lab, "d.sock", 0, "").unwrap()),
    ];
    await_up(&switch, &["a", "b", "c", "d"]);
    for from in 0..4 {
        for (serial, len) in (0..).zip([60, 124, 128, 129, 1514, 4000, 9000]) {
            for to in [BROADCAST, station(99)] {
                let plain = frame(station(from as u32), to, serial, len);
                let forms = [plain.clone(), tagged(&plain, CUSTOMER_TAG, 10)];
                links[from].put(&forms[from / 2]);
                for port in (0..4).filter(|port| *port != from) {
                    assert_gets(&mut *links[port], &forms[port / 2..][..1]);
                }
            }
        }
    }
    switch.stop();
}

#[test]
fn a_new_switch_resumes_where_the_rings_stand() {
    let lab = lab!();
    for features in LAYOUTS {
        let (mut switch, mut far) = start(&lab, "");
        let mut guest = plug(&lab, &switch, features | MERGEABLE, 32);
        for count in [0, 1, 15, 16, 40] {
            exchange(&mut guest, &mut far, count);
            guest.await_room(32);
            switch.process.signal(Signal::KILL);
            switch.process.wait();
            // The guest's signal for these goes to nobody.
            let waiting = numbered(station(1), station(2), 3);
            waiting.iter().for_each(|frame| guest.put(frame));
            (switch, far) = start(&lab, "");
            guest.queues[1].kick = crate::harness::peers::event();
            guest.connect(&lab, "vm.sock");
            guest.await_room(32);
            await_up(&switch, &["vm"]);
            // Those frames may have come before the link was up, but none comes twice.
            let last = frame(station(1), station(2), 3, 60);
            guest.put(&last);
            let got: Vec<_> = std::iter::repeat_with(|| far.get())
                .take_while(|got| *got != last)
                .collect();
            assert!(waiting.ends_with(&got), "{got:?}");
        }
        exchange(&mut guest, &mut far, 40);
    }
}

#[test]
fn a_batch_that_a_crash_cut_short_is_returned() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    for features in [MODERN | PACKED, MODERN | PACKED | IN_ORDER] {
        for before in [0, 9, 15, 31] {
            let mut guest = plug(&lab, &switch, features, 32);
            exchange(&mut guest, &mut far, before);
            guest.await_room(32);
            guest.stop_ring(1);
            let first = guest.queues[1].slots_offered;
            numbered(station(1), station(2), 4)
                .iter()
                .for_each(|frame| guest.put(frame));
            let slots = guest.queues[1].slots_offered - first;
            guest.queues[1].mark_newest_used(if features & IN_ORDER != 0 {
                slots as u32
            } else {
                0
            });
            guest.start_ring(1);
            guest.await_room(32);
            exchange(&mut guest, &mut far, 40);
        }
    }
}

#[test]
fn stopping_a_ring_keeps_its_place_and_a_reset_does_not() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    for features in LAYOUTS {
        let mut guest = plug(&lab, &switch, features, 64);
        exchange(&mut guest, &mut far, 5);
        let position = match features & PACKED {
            0 => 5,
            _ => guest.queues[1].slots_offered as u16 | 1 << 15,
        };
        assert_eq!(guest.stop_ring(1), position);
        guest.start_ring(1);
        exchange(&mut guest, &mut far, 50);

        guest.tell(RESET_DEVICE, &[], &[]);
        switch.await_port("vm", "/state", "down");
        guest.reset_rings(32);
        (0..2).for_each(|index| guest.start_ring(index));
        await_up(&switch, &["vm"]);
        exchange(&mut guest, &mut far, 50);
    }
}

#[test]
fn memory_changes_under_traffic_and_buffers_may_span_regions() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    for features in LAYOUTS {
        let mut guest = plug(&lab, &switch, features | MERGEABLE, 64);
        for round in 0..100 {
            let [out, back] = [(1, 2), (2, 1)]
                .map(|(from, to)| vec![frame(station(from), station(to), round, 9000); 2]);
            out.iter().for_each(|frame| guest.put(frame));
            back.iter().for_each(|frame| far.put(frame));
            // Both cuts fall among the buffers that are in use.
            let cut = 0x3_0000 + 18_000 * round as usize + 5000;
            guest.share_memory(&[cut, cut + (4 << 20)]);
            assert_gets(&mut far, &out);
            assert_gets(&mut guest, &back);
        }
    }
}

#[test]
fn offloads_are_finished_only_for_a_guest_that_did_not_negotiate_them() {
    let lab = lab!();
    let switch = lab.launch("guira run vhost:a.sock vhost:b.sock vhost:c.sock");
    let [mut sender, mut able, mut plain] =
        [("a", SENDS_OFFLOADS), ("b", TAKES_OFFLOADS), ("c", 0)].map(|(name, more)| {
            FrontEnd::start(
                &lab,
                &format!("{name}.sock"),
                MODERN | MERGEABLE | more,
                256,
            )
        });
    await_up(&switch, &["a", "b", "c"]);

    let (payload, mut long) = (noise(1, 60_000), Vec::new());
    PacketBuilder::ethernet2(station(1), station(2))
        .ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
        .tcp(1, 2, 1000, 512)
        .write(&mut long, &payload)
        .unwrap();
    let pseudo_header = |frame: &[u8]| {
        [
            &frame[26..34],
            &[0, 6],
            &(frame.len() as u16 - 34).to_be_bytes(),
        ]
        .concat()
    };
    let partial = sum(&pseudo_header(&long));
    long[50..52].copy_from_slice(&partial.to_be_bytes());
    // A checksum from byte 34, stored 16 further on, and segments of 1,000 bytes.
    sender.put_with([1, 1, 54, 0, 0xe8, 3, 34, 0, 16, 0], &long);

    let (header, whole) = able.get_with(PATIENCE).unwrap();
    assert_eq!(
        (&header[..2], &header[4..]),
        (&[1, 1][..], &[0xe8, 3, 34, 0, 16, 0][..])
    );
    assert!(whole == long);
    for (sequence, wanted) in (1000..).step_by(1000).zip(payload.chunks(1000)) {
        let segment = plain.get();
        let Some(TransportSlice::Tcp(tcp)) =
            SlicedPacket::from_ethernet(&segment).unwrap().transport
        else {
            panic!("it is not TCP");
        };
        assert_eq!((tcp.sequence_number(), tcp.payload()), (sequence, wanted));
        assert_eq!(
            sum(&[&pseudo_header(&segment), &segment[34..]].concat()),
            0xffff
        );
        assert_eq!(sum(&segment[14..34]), 0xffff);
    }

    // A checksum that would be stored behind the frame.
    sender.put_with([1, 0, 0, 0, 0, 0, 58, 0, 16, 0], &long[..60]);
    switch.await_port("a", "/rx_dropped", 1);
    switch.stop();
}

#[test]
fn each_flow_keeps_to_one_enabled_queue() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    let mut guest = plug(&lab, &switch, MODERN | MULTIQUEUE, 256);
    assert_eq!(switch.port("vm")["mode"], "split, 2 queues");
    let flow = |port: u16| {
        let mut frame = Vec::new();
        let packet = PacketBuilder::ethernet2(station(2), station(1)).ipv4(
            [192, 0, 2, 2],
            [192, 0, 2, 1],
            64,
        );
        packet.udp(port, 7).write(&mut frame, &[0; 30]).unwrap();
        frame
    };
    let mut queue_of = BTreeMap::<Frame, usize>::new();
    for frame in (0..96).map(|serial| flow(serial % 32)) {
        far.put(&frame);
        wait_until("the frame", || {
            guest.pair ^= 1;
            guest
                .get_within(Duration::ZERO)
                .is_some_and(|got| got == frame)
        });
        assert_eq!(*queue_of.entry(frame).or_insert(guest.pair), guest.pair);
    }
    assert!((4..=28).contains(&queue_of.values().sum::<usize>()));

    guest.tell(SET_VRING_ENABLE, &ring_state(0, 0), &[]);
    guest.pair = 1;
    assert_passes(
        &mut far,
        &mut [&mut guest],
        &(0..32).map(flow).collect::<Vec<_>>(),
    );
}

#[test]
fn two_workers_serve_a_queue_each() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, &format!("--cores {}", two_cores()));
    let mut guest = plug(&lab, &switch, MODERN | PACKED | MULTIQUEUE, 256);
    for pair in [0, 1, 0, 1] {
        guest.pair = pair;
        assert_passes(
            &mut guest,
            &mut [&mut far],
            &assorted(station(1), station(2), 9000),
        );
    }
    assert_eq!(switch.port("vm")["workers"], serde_json::json!([0, 1]));
}

#[test]
fn a_paused_guest_and_a_small_mtu_are_counted_losses() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    let mut guest = plug(&lab, &switch, MODERN, 32);
    guest.tell(NET_SET_MTU, &[1500], &[]);
    far.put(&frame(station(2), station(1), 0, 1519));
    switch.await_port("vm", "/tx_dropped_by/too_big", 1);

    let frames = numbered(station(2), station(1), 3000);
    frames.iter().for_each(|frame| far.put(frame));
    wait_until("every frame to be sent or lost", || {
        let port = switch.port("vm");
        number(&port, "/tx") + number(&port, "/tx_dropped_by/full") == 3000
    });
    let sent = number(&switch.port("vm"), "/tx") as usize;
    assert!((10..=32).contains(&sent), "{sent}");
    assert_gets(&mut guest, &frames[..sent]);
    exchange(&mut guest, &mut far, 8);
    exchange(&mut guest, &mut far, 100);
}

#[test]
fn a_guest_that_is_paused_in_the_middle_of_a_chain_goes_on() {
    let lab = lab!();
    let (switch, mut far) = start(&lab, "");
    let mut guest = plug(&lab, &switch, MODERN | PACKED, 32);
    guest.queues[1].start_chain();
    guest.start_ring_at(1, guest.stop_ring(1));
    let sent = frame(station(1), station(2), 0, 60);
    let pieces = [&[0; 12][..], &sent].map(|bytes| {
        let buffer = guest.queues[1].allocate(bytes.len());
        guest.memory.write(buffer.0, bytes);
        buffer
    });
    guest.queues[1].offer(pieces.into(), 0, false);
    assert_gets(&mut far, &[sent]);
}

#[test]
fn frames_on_a_disabled_queue_are_counted() {
    let lab = lab!();
    let (switch, _far) = start(&lab, "");
    let mut guest = plug(&lab, &switch, MODERN, 32);
    guest.tell(SET_VRING_ENABLE, &ring_state(1, 0), &[]);
    std::thread::sleep(Duration::from_millis(600));
    numbered(station(1), station(2), 5)
        .iter()
        .for_each(|frame| guest.put(frame));
    switch.await_port("vm", "/rx_dropped", 5);
    assert_eq!(switch.port("vm")["rx"], 0);
}
