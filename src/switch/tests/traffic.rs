//! Frames through an embedded switch: the protocols on their own thread, offloads, and saved state.

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};

use super::super::device::*;
use super::*;
use crate::frame::Offload;

#[test]
fn bpdu_guard_blocks_a_port_and_its_thread_reopens_it() {
    let (switch, [a, b]) = start(
        "[bridge]\nguard_time = '200ms'\n[[port]]\nname = 'a'\nbpdu_guard = true",
        ["a", "b"],
    );
    let mut events = switch.events();
    assert!(a.send(&frame(1, Mac::BPDU)));
    assert_eq!(
        events.recv_timeout(PATIENCE),
        Some(Event::Blocked { port: "a".into() })
    );
    wait_until("the guard time", || {
        status(&switch, "a").state == PortCondition::Up
    });
    assert_passes(&a, &b, &frame(1, Mac::BROADCAST));
    assert_eq!(switch.stop().unwrap().dropped["bpdu_guard"], 1);
}

#[test]
fn a_round_of_queries_longer_than_the_injection_queue_is_sent_whole() {
    let (switch, [a]) = start(
        "[multicast]\nquerier = true\n[[port]]\nname = 'a'\ntrunk = ['1-1000']",
        ["a"],
    );
    let mut vlans: Vec<u16> = (0..2000)
        .map(|_| a.recv_timeout(PATIENCE).unwrap())
        .map(|query| u16::from_be_bytes([query[14], query[15]]))
        .collect();
    vlans.sort();
    assert!(vlans.into_iter().eq((1..=1000).flat_map(|vlan| [vlan; 2])));
    assert_eq!(switch.stop().unwrap().snooping.counters.queries, 2000);
}

/// Receives one TCP frame that is still to be cut, between two plain ones.
struct Offloading {
    frames: Vec<(Vec<u8>, Offload)>,
    is_done: bool,
}

impl Receive for Offloading {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if std::mem::replace(&mut self.is_done, true) {
            return Ok(RxStatus::Waiting);
        }
        batch.extend(self.frames.iter().map(|(data, offload)| Frame {
            offload: *offload,
            ..Frame::new(data, now, PortId(0))
        }));
        Ok(RxStatus::More)
    }
}

#[test]
fn a_supplied_device_gets_finished_segments_in_order() {
    let payload: Vec<u8> = (0..2500).map(|byte| byte as u8).collect();
    let mut large = Vec::new();
    let packet = PacketBuilder::ethernet2(station(1).octets(), station(2).octets()).ipv4(
        [192, 0, 2, 1],
        [192, 0, 2, 2],
        64,
    );
    packet
        .tcp(1, 2, 0, 999)
        .write(&mut large, &payload)
        .unwrap();
    let offload = Offload {
        segment_size: 1000,
        kind: 1,
        ..Offload::default()
    };
    let plain = (frame(1, station(2)), Offload::default());

    let (switch, [_a, b]) = start("", ["a", "b"]);
    switch.add_input(
        0,
        Box::new(Offloading {
            frames: vec![plain.clone(), (large, offload), plain.clone()],
            is_done: false,
        }),
    );
    let frames = [(); 5].map(|()| b.recv_timeout(PATIENCE).unwrap());
    assert_eq!([&frames[0], &frames[4]], [&plain.0; 2]);
    for (frame, expected) in frames[1..4].iter().zip(payload.chunks(1000)) {
        let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ethernet(frame).unwrap().transport
        else {
            panic!("not TCP");
        };
        assert_eq!(tcp.payload(), expected);
        assert_eq!(
            tcp.checksum(),
            tcp.calc_checksum_ipv4([192, 0, 2, 1], [192, 0, 2, 2])
                .unwrap()
        );
    }
}

#[test]
fn a_state_folder_carries_the_table_to_the_next_switch() {
    let folder = tempfile::tempdir().unwrap();
    for expected in [&["1 a"][..], &["1 a", "2 a"]] {
        let (device, a) = MemoryDevice::pair().unwrap();
        let switch = Switch::builder(config(""))
            .device("a", device)
            .state_folder(folder.path())
            .start()
            .unwrap();
        assert!(a.send(&frame(expected.len() as u64, Mac::BROADCAST)));
        let handle = switch.handle().clone();
        assert_eq!(switch.stop().unwrap().frames, 1);
        assert_eq!(entries(&handle), expected);
    }
}
