//! The VXLAN header of RFC 7348.

use std::net::IpAddr;

use super::payload_of;

pub(crate) const HEADER: usize = 8;
pub(crate) const LAST_VNI: u32 = (1 << 24) - 1;
const HAS_VNI: u8 = 0x08;

pub(crate) fn header(vni: u32) -> [u8; HEADER] {
    (u64::from(HAS_VNI) << 56 | u64::from(vni) << 8).to_be_bytes()
}

/// Returns the VNI and the inner frame. Reserved bits are ignored, as the RFC demands.
pub(crate) fn open(datagram: &[u8]) -> Option<(u32, &[u8])> {
    let (header, frame) = datagram.split_first_chunk::<HEADER>()?;
    (header[0] & HAS_VNI != 0)
        .then(|| ((u64::from_be_bytes(*header) >> 8) as u32 & LAST_VNI, frame))
}

/// What the underlay's MTU must exceed the hosts' by: IP, UDP, VXLAN and the frame's own header.
pub(crate) fn overhead(underlay: IpAddr) -> u32 {
    (if underlay.is_ipv4() { 20 } else { 40 }) + 8 + HEADER as u32 + 14
}

/// The length of a frame by its IP header.
pub(crate) fn stated_len(frame: &[u8]) -> Option<usize> {
    let (kind, start) = payload_of(frame)?;
    let word = |at: usize| {
        Some(usize::from(u16::from_be_bytes(
            *frame.get(start + at..)?.first_chunk()?,
        )))
    };
    match kind {
        0x0800 => Some(start + word(2)?),
        0x86dd => Some(start + 40 + word(4)?),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use etherparse::PacketBuilder;

    use super::*;
    use crate::frame::flow_hash;

    #[test]
    fn the_header_is_the_rfcs() {
        assert_eq!(header(0x12_3456), [8, 0, 0, 0, 0x12, 0x34, 0x56, 0]);
        assert_eq!(
            open(&[0xff, 1, 2, 3, 0x12, 0x34, 0x56, 4, 9]),
            Some((0x12_3456, &[9][..]))
        );
        assert_eq!(open(&[0xf7, 0, 0, 0, 0, 0, 1, 0, 9]), None);
    }

    #[test]
    fn a_flow_has_one_hash_and_flows_have_many() {
        for ipv6 in [false, true] {
            let hash = |port: u16, payload: &[u8]| {
                let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
                let mut frame = Vec::new();
                let network = if ipv6 {
                    link.ipv6([1; 16], [2; 16], 9)
                } else {
                    link.ipv4([1; 4], [2; 4], 9)
                };
                network.udp(port, 53).write(&mut frame, payload).unwrap();
                assert_eq!(stated_len(&frame), Some(frame.len()));
                flow_hash(&frame)
            };
            assert_eq!(hash(1, b"one"), hash(1, b"another"));
            assert_eq!(
                (0..1000)
                    .map(|port| hash(port, b"") / 4)
                    .collect::<HashSet<_>>()
                    .len(),
                64
            );
        }
    }

    #[test]
    fn no_bytes_cause_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut stated = 0;
        for _ in 0..50_000 {
            let mut bytes: Vec<u8> = (0..80).map(|_| random.u8(..)).collect();
            bytes[12..14].copy_from_slice(&[[8, 0], [0x86, 0xdd], [0x81, 0]][random.usize(..3)]);
            bytes.truncate(random.usize(..80));
            let _ = (open(&bytes), flow_hash(&bytes));
            stated += usize::from(stated_len(&bytes).is_some());
        }
        assert!(stated > 10_000);
    }
}
