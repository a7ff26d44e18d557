//! The hash that keeps a flow on one path: one queue, one VXLAN source port, or one member of a bond.

use super::header::payload_of;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;

/// Zero where the frame has ended.
#[inline(always)]
fn word<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    if let Some(field) = bytes.get(at..at + N) {
        word[..N].copy_from_slice(field);
    }
    u64::from_le_bytes(word)
}

/// Every bit of either word reaches the highest byte. The factors are ones under which counting in any one byte
/// spreads evenly there.
#[inline(always)]
fn mix(one: u64, other: u64) -> u64 {
    one.wrapping_mul(0x9e37_79b9_7f4a_7c9f)
        .wrapping_add(other.wrapping_mul(0x9b81_0e76_6ec9_d287))
}

/// Hashes a packet's IP addresses and ports, or any other frame's Ethernet addresses. Tags do not count, and nor do a
/// fragment's ports.
#[inline(always)]
pub(crate) fn flow_hash(frame: &[u8]) -> u8 {
    // Most frames are untagged TCP or UDP in IPv4 with no options, whose fields are at fixed places.
    let is_usual = |head: &&[u8; 38]| {
        let fragment_and_protocol = word::<4>(*head, 20) & 0xff00_ff3f;
        let has_ports = (fragment_and_protocol == u64::from(TCP) << 24)
            | (fragment_and_protocol == u64::from(UDP) << 24);
        (word::<4>(*head, 12) & 0xff_ffff == 0x45_0008) & has_ports
    };
    let hash = match frame.first_chunk().filter(is_usual) {
        Some(head) => mix(word::<8>(head, 26), word::<4>(head, 34)),
        None => hash_of_any(frame),
    };
    (hash >> 56) as u8
}

#[inline(never)]
fn hash_of_any(frame: &[u8]) -> u64 {
    let (kind, start) = payload_of(frame).unwrap_or_default();
    let packet = frame.get(start..).unwrap_or_default();
    let ports = |protocol_at, at| match word::<1>(packet, protocol_at) as u8 {
        TCP | UDP | SCTP => word::<4>(packet, at),
        _ => 0,
    };
    match kind {
        IPV4 if word::<2>(packet, 6) & 0xff3f != 0 => mix(word::<8>(packet, 12), 0),
        IPV4 => mix(
            word::<8>(packet, 12),
            ports(9, (word::<1>(packet, 0) as usize & 15) * 4),
        ),
        IPV6 => {
            let addresses = [8, 16, 24, 32].map(|at| word::<8>(packet, at));
            addresses
                .into_iter()
                .fold(ports(6, 40), |hash, part| mix(part, hash ^ hash >> 32))
        }
        _ => mix(word::<6>(frame, 0), word::<6>(frame, 6)),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use etherparse::PacketBuilder;

    use super::*;

    fn udp(ipv6: bool) -> Vec<u8> {
        let (link, mut frame) = (PacketBuilder::ethernet2([2; 6], [4; 6]), Vec::new());
        let network = if ipv6 {
            link.ipv6([1; 16], [2; 16], 9)
        } else {
            link.ipv4([1; 4], [2; 4], 9)
        };
        network.udp(1, 53).write(&mut frame, b"payload").unwrap();
        frame
    }

    #[test]
    fn counting_in_any_address_or_port_spreads_flows_and_nothing_else_moves_one() {
        for (ipv6, fields) in [(false, 26..38), (true, 22..58)] {
            let frame = udp(ipv6);
            let with = |at: usize, byte| {
                let mut frame = frame.clone();
                frame[at] = byte;
                flow_hash(&frame)
            };
            for at in fields.clone() {
                let hashes: HashSet<_> = (0..64).map(|byte| with(at, byte)).collect();
                assert!(hashes.len() > 48, "byte {at}: {}", hashes.len());
            }
            for at in (0..12).chain([15, 17, 19]).chain(fields.end..frame.len()) {
                assert_eq!(with(at, 0x55), flow_hash(&frame), "byte {at}");
            }
            let tagged = [&frame[..12], &[0x81, 0, 0, 10], &frame[12..]].concat();
            assert_eq!(flow_hash(&tagged), flow_hash(&frame));
        }
    }

    #[test]
    fn the_fragments_of_a_packet_have_one_hash() {
        let (mut first, mut last) = (udp(false), udp(false));
        (first[20], last[21]) = (0x20, 185);
        last[34..38].fill(0xff);
        assert_eq!(flow_hash(&first), flow_hash(&last));
    }
}
