//! Recognises a frame's [`Offload`] on a path that carries no offload header: AF_XDP or VXLAN, on a virtual link.

use super::layers::{Ip, Layers, SCTP, TCP, UDP, read_u16};
use super::offload::Offload;

/// Every UDP datagram is searched this far for a tunnel's inner header.
const LONGEST_TUNNEL_HEADER: usize = 80;

/// TCP with a partial checksum is taken for one segment up to this length.
const USUAL_MTU: usize = 1500;
/// Longer TCP is cut to suit hosts behind VXLAN over IPv6, on an underlay of the usual MTU.
const SAFE_MTU: usize = 1430;

/// Whether the checksum field is as a sender leaves it to a device.
#[inline]
fn looks_partial(ip: Ip, data: &[u8]) -> Option<bool> {
    let (packet, padding) = data.split_at_checked(ip.stated_end(data)?)?;
    let field = packet.get(ip.transport + ip.checksum_offset()?..)?;
    let matches = match ip.protocol {
        SCTP => field.starts_with(&[0; 4]),
        UDP if usize::from(read_u16(packet, ip.transport + 4)?) != packet.len() - ip.transport => {
            false
        }
        _ => field.starts_with(&ip.pseudo_sum(packet).folded()),
    };
    // A device sums to the end of the frame.
    Some(matches && padding.iter().all(|byte| *byte == 0))
}

fn find_partial(data: &[u8]) -> Option<Layers> {
    let layers = Layers::find(data, LONGEST_TUNNEL_HEADER, |ip| {
        looks_partial(ip, data) == Some(true)
    })?;
    // A tunnel's checksum allows for the inner one's finishing. If it does not, the inner packet is just data.
    let allows = |tunnel: &Ip| {
        layers
            .tunnel_sum(*tunnel, data)
            .is_none_or(|(_, sum)| sum.is_sound())
    };
    layers.tunnels.iter().all(allows).then_some(layers)
}

/// Recognises a checksum that was left partial. Should a finished one look the same by chance, finishing it
/// again changes nothing.
#[inline]
pub(crate) fn partial(data: &[u8]) -> Offload {
    find_partial(data).map_or(Offload::default(), |layers| {
        Offload::summing(layers.inner).checked(data, data.len())
    })
}

/// Extends [`partial`] to a frame that may also be unsegmented: a UDP datagram that came with a segment
/// `size`, or a TCP segment, whose size is then guessed. `mtu` is that of the path.
pub(crate) fn unsegmented(data: &[u8], size: Option<u16>, mtu: usize) -> Offload {
    let partial = partial(data);
    let Some(ip) =
        Ip::outermost(data).filter(|ip| ip.transport == usize::from(partial.checksum_start))
    else {
        return partial;
    };
    match (ip.protocol, size) {
        (UDP, Some(size)) => Offload::segmenting(ip, size).checked(data, data.len()),
        (TCP, _) if data.len() - ip.start <= mtu.min(USUAL_MTU) => partial.with_unknown_size(),
        (TCP, _) => {
            let guess = partial.with_unknown_size();
            guess.fitted(data, mtu.min(SAFE_MTU)).unwrap_or(guess)
        }
        _ => partial,
    }
}
