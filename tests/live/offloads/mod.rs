//! Unfinished checksums and unsegmented frames stay right between any two kinds of port, under tags and in tunnels.

mod ends;
mod kernel;

use self::ends::{End, KINDS, Kind};
use crate::harness::frames::{CUSTOMER_TAG, SERVICE_TAG, noise};
use crate::harness::samples::{
    ACK, FIN, Layer, PSH, Part, Shape, TCP, UDP, receive, sum_as_a_device,
};
use crate::harness::{Driver, Host, Offload, assert_carries};
use crate::support::number;

const SEGMENT: usize = 1001;
const FIRST_SEQUENCE: u32 = 0xffff_f000;

/// The headers above the innermost IP header.
const WRAPPINGS: [&[Layer]; 5] = [
    &[],
    &[Layer::Tag(CUSTOMER_TAG)],
    &[Layer::Tag(SERVICE_TAG), Layer::Tag(CUSTOMER_TAG)],
    &[Layer::Ipv4, Layer::Vxlan { checksum: false }],
    &[Layer::Ipv6, Layer::Vxlan { checksum: true }],
];

fn whole(payload: &[u8]) -> Part<'_> {
    Part {
        identification: 1,
        sequence: FIRST_SEQUENCE,
        flags: ACK | PSH | FIN,
        payload,
    }
}

fn between(from: &Host, to: &Host, layers: &[Layer], protocol: u8) -> Shape {
    Shape {
        addresses: [to.mac, from.mac],
        layers: layers.to_vec(),
        protocol,
    }
}

/// Takes frames until the payload is whole. Their checksums must be right, or become so once a device has done its part.
#[track_caller]
fn assert_arrives(
    shape: &Shape,
    payload: &[u8],
    size: Option<usize>,
    mut next: impl FnMut() -> (Vec<u8>, Offload),
) {
    let tags = shape
        .layers
        .iter()
        .filter(|layer| matches!(layer, Layer::Tag(_)))
        .count();
    let (link_header, mut arrived) = (
        shape.finished(Part::default())[..14 + 4 * tags].to_vec(),
        Vec::<u8>::new(),
    );
    while arrived.len() < payload.len() {
        let (mut frame, offload) = next();
        assert_eq!(frame[..link_header.len()], link_header);
        if let Some((start, offset)) = offload.checksum {
            sum_as_a_device(&mut frame, start.into(), offset.into());
        }
        let (protocol, part) = receive(&frame);
        let longest = offload
            .segments
            .map_or(part.payload.len(), |(_, size)| size.into());
        assert_eq!(protocol, shape.protocol);
        assert!(
            longest <= 1430
                && size.is_none_or(|size| longest == size.min(payload.len() - arrived.len())),
            "{longest}"
        );
        let sequence = FIRST_SEQUENCE.wrapping_add(arrived.len() as u32);
        arrived.extend(part.payload);
        if protocol == TCP {
            let flags = if arrived.len() == payload.len() {
                ACK | PSH | FIN
            } else {
                ACK
            };
            assert_eq!((part.sequence, part.flags), (sequence, flags));
        }
    }
    assert!(arrived == payload);
}

fn assert_crosses(from: &mut End, to: &mut End) {
    from.aim_tunnels_at(to.mac);
    for wrapping in WRAPPINGS {
        for (ip, protocol) in [
            (Layer::Ipv4, TCP),
            (Layer::Ipv6, TCP),
            (Layer::Ipv4, UDP),
            (Layer::Ipv6, UDP),
        ] {
            for len in [1, 777, 2 * SEGMENT, 60_000] {
                let shape = Shape {
                    addresses: [to.mac, from.mac],
                    layers: [wrapping, &[ip]].concat(),
                    protocol,
                };
                println!("{:?} to {:?}: {len} bytes, {shape:?}", from.kind, to.kind);
                let payload = noise(len as u64, len);
                from.send(&shape, whole(&payload), SEGMENT);
                // Over a virtual link, VXLAN does not carry TCP's segment size.
                let size = (from.kind != Kind::Vxlan || protocol == UDP).then_some(SEGMENT);
                assert_arrives(&shape, &payload, size, || to.receive());
            }
        }
    }
}

fn assert_every_egress_is_reached_from(ingress: Kind) {
    for offloads in [true, false] {
        let lab = lab!("ethtool");
        // Nothing that came from a fabric goes back into one.
        let egresses = KINDS
            .into_iter()
            .filter(|egress| (ingress, *egress) != (Kind::Vxlan, Kind::Vxlan));
        let (switch, mut ends) =
            ends::connect(&lab, [ingress].into_iter().chain(egresses), offloads);
        let (from, egresses) = ends.split_first_mut().unwrap();
        for to in egresses.iter_mut() {
            assert_crosses(from, to);
        }

        let sent = from.frames_sent();
        let summary = switch.stop();
        let count =
            |port: usize, counter: &str| number(&summary, &format!("/ports/{port}/{counter}"));
        // A VXLAN port splits trains of datagrams, and merges segments.
        assert!(
            count(0, "rx") == sent || ingress == Kind::Vxlan,
            "{sent}: {summary}"
        );
        assert_eq!(
            [count(0, "rx_dropped"), number(&summary, "/forwarded")],
            [0, count(0, "rx")]
        );
        for (port, to) in (1..).zip(egresses) {
            assert_eq!(count(port, "tx_dropped"), 0, "{:?}", to.kind);
            to.assert_received(count(port, "tx"));
        }
    }
}

#[allow(non_snake_case, reason = "named after the variants")]
mod every_shape_reaches_every_kind_of_port_from {
    macro_rules! from {
        ($($kind:ident),+) => {
            $(#[test]
            fn $kind() {
                super::assert_every_egress_is_reached_from(super::Kind::$kind);
            })+
        };
    }
    from!(Packet, Xdp, Tap, Socket, Vxlan, Vhost, Memif, Stream, Dgram);
}

test_drivers!(a_damaged_checksum_is_not_repaired: Packet, Xdp, Socket, Tap);
fn a_damaged_checksum_is_not_repaired(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let _switch = lab.start("");
    let (mut damaged, _) =
        between(&a, &b, &[Layer::Ipv4], TCP).unfinished(whole(&[7; 100]), SEGMENT);
    damaged[34 + 16] ^= 0x55;
    assert_carries(&a.wire(), &[&b.wire()], &[damaged]);
}
