//! What `fuzz/` runs on VXLAN datagrams. No socket is opened.
//!
//! An input is a list of messages: two bytes of length, two of segment size, and what the socket would give.

use std::net::IpAddr;
use std::sync::Arc;

use super::receive::Receiver;
use super::tunnel::{Tunnel, VxlanSettings};
use super::underlay::Underlay;
use crate::frame::finish::Segments;
use crate::frame::{Batch, OffloadSet, PortId, Vlan, vxlan};
use crate::port::Receive;
use crate::sys::udp::{AT_ONCE, Local};

const REMOTE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

/// Returns the number of frames.
pub fn run(mut input: &[u8]) -> usize {
    let local = Local {
        ip: [192, 0, 2, 1].into(),
        interface: None,
    };
    let underlay = Arc::new(Underlay::without_sockets(local));
    let tunnels = [
        (1, vec![]),
        (2, vec![(Vlan::from_tci(20), 2), (Vlan::from_tci(30), 3)]),
    ]
    .map(|(vni, vnis)| {
        let settings = VxlanSettings {
            vni,
            vnis,
            local: (local.ip, 4789).into(),
            remotes: vec![REMOTE],
            evpn: false,
            zone: None,
            offload: true,
        };
        Arc::new(Tunnel::new(&settings, local, PortId(vni as u16), &[]))
    });
    tunnels.iter().for_each(|tunnel| underlay.join(tunnel));
    // The second port is not the one that reads the socket.
    let (mut receiver, room) = (Receiver::new(&underlay, 0, &tunnels[1]), input.len());
    for _ in 0..AT_ONCE {
        let Some((&[a, b, c, d], rest)) = input.split_first_chunk() else {
            break;
        };
        let message;
        (message, input) = rest.split_at(rest.len().min(u16::from_be_bytes([a, b]).into()));
        receiver.add_message(
            REMOTE,
            Some(u16::from_be_bytes([c, d])).filter(|size| *size > 0),
            message,
        );
    }
    let (mut frames, mut bytes) = (0, 0);
    // Each call takes at least one byte.
    for _ in 0..=room {
        let mut batch = Batch::new();
        let status = receiver.receive(0, &mut batch).expect("no error");
        for frame in batch.iter() {
            let is_tagged =
                frame.data.len() < 18 || matches!(frame.data[12..16], [0x81, 0, 0, 20 | 30]);
            assert!(frame.ingress == PortId(1) || is_tagged);
            if let Some(segments) =
                Segments::for_device(frame.data, frame.offload, OffloadSet::default())
            {
                (0..segments.count().min(8)).for_each(|segment| {
                    segments.write(segment, &mut vec![0; segments.len_of(segment)])
                });
            }
            (frames, bytes) = (frames + 1, bytes + frame.data.len());
        }
        if !matches!(status, crate::port::RxStatus::More) {
            assert!(bytes <= room);
            return frames;
        }
    }
    panic!("the receiver makes no progress");
}

/// Frames of every shape, in each VNI: alone, and two to a message.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(number, offloaded): (u32, Vec<u8>)| {
        let datagram = [
            &vxlan::header(1 + number % 3)[..],
            &offloaded[crate::frame::OFFLOAD_HEADER..],
        ]
        .concat();
        let len = datagram.len() as u16;
        let message = |count: u16, size: u16| {
            [
                [count * len, size].map(u16::to_be_bytes).concat(),
                datagram.repeat(count.into()),
            ]
            .concat()
        };
        [message(1, 0), message(2, len)].concat()
    };
    (0..)
        .zip(crate::frame::fuzzing::seeds())
        .map(seed)
        .collect()
}

#[test]
fn every_seed_has_frames() {
    assert!(seeds().iter().all(|seed| run(seed) > 0));
}
