//! The hash that keeps a flow on one path: one queue, or one VXLAN source port.

use super::header::payload_of;

/// Hashes a frame's Ethernet and IP addresses and its ports, so that one flow has one hash.
pub(crate) fn flow_hash(frame: &[u8]) -> u32 {
    const HAVE_PORTS: [u8; 3] = [6, 17, 132];
    let (kind, start) = payload_of(frame).unwrap_or_default();
    let (addresses, ports) = match (kind, frame.get(start..).unwrap_or_default()) {
        (0x0800, packet @ &[length, _, _, _, _, _, high, low, _, protocol, ..]) => {
            let whole = u16::from_be_bytes([high, low]) & 0x3fff == 0;
            let ports = packet.get(usize::from(length & 15) * 4..);
            (
                packet.get(12..20),
                ports.filter(|_| whole && HAVE_PORTS.contains(&protocol)),
            )
        }
        (0x86dd, packet @ &[_, _, _, _, _, _, protocol, ..]) => (
            packet.get(8..40),
            packet.get(40..).filter(|_| HAVE_PORTS.contains(&protocol)),
        ),
        _ => (None, None),
    };
    let parts = [
        frame.get(..12),
        addresses,
        ports.and_then(|ports| ports.get(..4)),
    ];
    let words = parts
        .into_iter()
        .flatten()
        .flat_map(|part| part.as_chunks().0);
    let mix = |hash: u64, word: &[u8; 4]| {
        (hash.rotate_left(29) ^ u64::from(u32::from_le_bytes(*word)))
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (mix(words.fold(0, mix), &[0; 4]) >> 32) as u32
}
