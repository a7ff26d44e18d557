//! Unfinished checksums and unsegmented frames stay right between any two kinds of port, under tags.

use crate::harness::frames::{CUSTOMER_TAG, Frame, SERVICE_TAG, noise, sum, tagged};
use crate::harness::{Driver, Host, Offload, PATIENCE, Wire, assert_carries};

const TCP: u8 = 6;
const UDP: u8 = 17;
const SEGMENT: usize = 1001;
const FIRST_SEQUENCE: u32 = 0xffff_f000;
const ACK: u8 = 0x10;
const PUSH_AND_FIN: u8 = 0x09;

#[derive(Clone, Copy, Debug)]
struct Shape {
    tags: usize,
    ipv6: bool,
    protocol: u8,
    payload: usize,
}

fn be(value: usize) -> [u8; 2] {
    (value as u16).to_be_bytes()
}

impl Shape {
    fn network(self) -> usize {
        14 + 4 * self.tags
    }

    fn transport(self) -> usize {
        self.network() + if self.ipv6 { 40 } else { 20 }
    }

    fn data(self) -> usize {
        self.transport() + if self.protocol == TCP { 20 } else { 8 }
    }

    /// Where summing starts, and where the checksum goes from there.
    fn checksum(self) -> (u16, u16) {
        let offset = if self.protocol == TCP { 16 } else { 6 };
        (self.transport() as u16, offset)
    }

    fn pseudo_header(self, frame: &[u8]) -> Vec<u8> {
        let addresses = self.network() + if self.ipv6 { 8 } else { 12 }..self.transport();
        let len = be(frame.len() - self.transport());
        [&frame[addresses], &[0, self.protocol], &len].concat()
    }

    /// The frame as a kernel hands it to a device that does the rest.
    fn unfinished(self, from: &Host, to: &Host, payload: &[u8]) -> (Frame, Offload) {
        let len = self.data() - self.transport() + payload.len();
        let network = if self.ipv6 {
            let address = |host: &Host| [&[0x20, 1, 0x0d, 0xb8][..], &[host.number; 12]].concat();
            let start = [0x86, 0xdd, 0x60, 0, 0, 0];
            let next = [self.protocol, 64];
            [&start[..], &be(len), &next, &address(from), &address(to)].concat()
        } else {
            let middle = [0, 1, 0x40, 0, 64, self.protocol, 0, 0];
            let addresses = [192, 0, 2, from.number, 192, 0, 2, to.number];
            let mut header = [&[8, 0, 0x45, 0][..], &be(20 + len), &middle, &addresses].concat();
            let checksum = !sum(&header[2..]);
            header[12..14].copy_from_slice(&checksum.to_be_bytes());
            header
        };
        let rest = if self.protocol == TCP {
            let tail = [0, 0, 0, 1, 0x50, ACK | PUSH_AND_FIN, 1, 0, 0, 0, 0, 0];
            [&FIRST_SEQUENCE.to_be_bytes()[..], &tail].concat()
        } else {
            [be(len), [0, 0]].concat()
        };
        let ports = [0x30, 0x39, 0x30, 0x3a];
        let mut frame = [&to.mac[..], &from.mac, &network, &ports, &rest, payload].concat();
        for kind in &[CUSTOMER_TAG, SERVICE_TAG][..self.tags] {
            frame = tagged(&frame, *kind, 10);
        }
        let (start, offset) = self.checksum();
        let seed = sum(&self.pseudo_header(&frame));
        frame[usize::from(start + offset)..][..2].copy_from_slice(&seed.to_be_bytes());
        let kind = match (self.protocol, self.ipv6) {
            (TCP, false) => 1,
            (TCP, true) => 4,
            _ => 5,
        };
        let offload = Offload {
            checksum: Some((start, offset)),
            segments: (payload.len() > SEGMENT).then_some((kind, SEGMENT as u16)),
        };
        (frame, offload)
    }

    /// Checks the lengths, and that the checksums are right or will be once a device has done its part.
    fn assert_sound(self, frame: &[u8], offload: Offload) {
        let header = &frame[self.network()..self.transport()];
        let (pseudo, segment) = (self.pseudo_header(frame), &frame[self.transport()..]);
        if self.ipv6 {
            assert_eq!(header[4..6], be(segment.len()));
        } else {
            assert_eq!(header[2..4], be(20 + segment.len()));
            assert_eq!(sum(header), 0xffff);
        }
        if self.protocol == UDP {
            assert_eq!(segment[4..6], be(segment.len()));
        }
        if let Some((start, offset)) = offload.checksum {
            assert_eq!((start, offset), self.checksum());
            assert_eq!(segment[offset.into()..][..2], sum(&pseudo).to_be_bytes());
        } else {
            assert_eq!(sum(&[&pseudo, segment].concat()), 0xffff);
        }
        match offload.segments {
            Some((_, size)) => assert_eq!(usize::from(size), SEGMENT),
            None => assert!(frame.len() - self.data() <= SEGMENT),
        }
    }
}

fn assert_delivered(shape: Shape, from: (&Host, &Wire), to: (&Host, &Wire)) {
    println!("{:?} to {:?}: {shape:?}", from.0.driver, to.0.driver);
    let payload = noise(1, shape.payload);
    let (sent, offload) = shape.unfinished(from.0, to.0, &payload);
    from.1.try_send(&sent, offload).unwrap();
    let mut arrived = Vec::<u8>::new();
    while arrived.len() < payload.len() {
        let (frame, offload) = to.1.receive_within(PATIENCE).expect("no segment came");
        assert_eq!(frame[..shape.network()], sent[..shape.network()]);
        shape.assert_sound(&frame, offload);
        let sequence = FIRST_SEQUENCE.wrapping_add(arrived.len() as u32);
        arrived.extend(&frame[shape.data()..]);
        if shape.protocol == TCP {
            let (header, last) = (&frame[shape.transport()..], arrived.len() == payload.len());
            assert_eq!(header[4..8], sequence.to_be_bytes());
            assert_eq!(header[13], if last { ACK | PUSH_AND_FIN } else { ACK });
        }
    }
    assert!(arrived == payload);
}

test_drivers!(offloaded_frames_reach_every_kind_of_port_from: Packet, Xdp, Socket, Tap);
fn offloaded_frames_reach_every_kind_of_port_from(driver: Driver) {
    let lab = lab!();
    let (from, hosts) = (lab.host(driver), lab.hosts(Driver::MIX));
    let _switch = lab.start("");
    let sender = from.wire();
    for to in &hosts {
        let receiver = to.wire();
        for tags in 0..3 {
            for (ipv6, protocol) in [(false, TCP), (true, TCP), (false, UDP), (true, UDP)] {
                for payload in [1, 777, 2 * SEGMENT, 60_000] {
                    let shape = Shape {
                        tags,
                        ipv6,
                        protocol,
                        payload,
                    };
                    assert_delivered(shape, (&from, &sender), (to, &receiver));
                }
            }
        }
    }
}

test_drivers!(a_damaged_checksum_is_not_repaired: Packet, Xdp, Socket, Tap);
fn a_damaged_checksum_is_not_repaired(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let _switch = lab.start("");
    let shape = Shape {
        tags: 0,
        ipv6: false,
        protocol: TCP,
        payload: 100,
    };
    let (mut damaged, _) = shape.unfinished(&a, &b, &noise(1, shape.payload));
    damaged[shape.transport() + 16] ^= 0x55;
    assert_carries(&a.wire(), &[&b.wire()], &[damaged]);
}
