//! The hash that keeps a flow on one path: one queue, one VXLAN source port, or one member of a bond.

use super::header::payload_of;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
/// The bits of TCP, UDP and SCTP, whose headers start with two ports.
const HAVE_PORTS: [u64; 4] = [1 << 6 | 1 << 17, 0, 1 << (132 - 128), 0];

#[inline(always)]
fn has_ports(protocol: u8) -> bool {
    HAVE_PORTS[usize::from(protocol / 64)] >> (protocol % 64) & 1 != 0
}

/// Zero where the frame has ended.
#[inline(always)]
fn word<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    if let Some(field) = bytes.get(at..at + N) {
        word[..N].copy_from_slice(field);
    }
    u64::from_le_bytes(word)
}

/// Multiplies, and folds the product's halves together.
#[inline(always)]
fn mix(one: u64, other: u64) -> u64 {
    let product =
        u128::from(one ^ 0x9e37_79b9_7f4a_7c15) * u128::from(other ^ 0xbf58_476d_1ce4_e5b9);
    (product >> 64) as u64 ^ product as u64
}

/// Hashes a frame's Ethernet and IP addresses and its ports. Tags do not count, and nor do a fragment's ports.
#[inline(always)]
pub(crate) fn flow_hash(frame: &[u8]) -> u32 {
    let (addresses, ports) = match frame.first_chunk::<38>() {
        // Most frames are like this, and here their fields are at fixed places.
        Some(head) if head[12..15] == [8, 0, 0x45] => of_ipv4(&head[14..], 20),
        _ => of_any(frame),
    };
    let ethernet = word::<8>(frame, 0) ^ ports << 16;
    let mixed = mix(ethernet, addresses ^ word::<4>(frame, 8) << 16);
    // One product is nearly linear in a field that counts up, so a second spreads its bits.
    ((mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

#[inline(always)]
fn of_ipv4(packet: &[u8], header_len: usize) -> (u64, u64) {
    let is_whole = word::<2>(packet, 6) & 0xff3f == 0;
    let counts = is_whole & has_ports(word::<1>(packet, 9) as u8);
    (
        word::<8>(packet, 12),
        if counts {
            word::<4>(packet, header_len)
        } else {
            0
        },
    )
}

#[inline(never)]
fn of_any(frame: &[u8]) -> (u64, u64) {
    let (kind, start) = payload_of(frame).unwrap_or_default();
    let packet = frame.get(start..).unwrap_or_default();
    match kind {
        IPV4 => of_ipv4(packet, (word::<1>(packet, 0) as usize & 15) * 4),
        IPV6 => {
            let address = |at| mix(word::<8>(packet, at), word::<8>(packet, at + 8));
            let ports = if has_ports(word::<1>(packet, 6) as u8) {
                word::<4>(packet, 40)
            } else {
                0
            };
            (address(8) ^ address(24).rotate_left(32), ports)
        }
        _ => (0, 0),
    }
}

#[cfg(test)]
mod tests {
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
            for at in (0..12).chain(fields.clone()) {
                // Bonds and queues use the highest bits, and VXLAN the lowest.
                for shift in [0, 30] {
                    let mut shares = [0; 4];
                    (0..=255).for_each(|byte| shares[(with(at, byte) >> shift & 3) as usize] += 1);
                    assert!(
                        shares.iter().all(|share| (32..96).contains(share)),
                        "byte {at}: {shares:?}"
                    );
                }
            }
            for at in [15, 17, 19].into_iter().chain(fields.end..frame.len()) {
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
