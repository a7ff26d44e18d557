//! Changes that a sender makes to the IP packets of a capture.

use super::header::payload_of;
use super::ip::ICMPV6;
use super::layers::{Ip, TCP, UDP, put, put_u16, read_u16};

/// Moves a packet's two addresses apart by `step` each, in their last 32 bits. So both directions of a flow stay one
/// flow, and every checksum stays right. Other frames are left alone.
pub(crate) fn spread_addresses(data: &mut [u8], step: u32) -> Option<()> {
    let [source, destination] = match payload_of(data)? {
        (0x0800, start) => [start + 12, start + 16],
        (0x86dd, start) => [start + 20, start + 36],
        _ => return None,
    };
    let read = |at: usize| Some(u32::from_be_bytes(*data.get(at..)?.first_chunk()?));
    let (from, to) = (read(source)?, read(destination)?);
    let (higher, lower) = if to > from {
        ((destination, to), (source, from))
    } else {
        ((source, from), (destination, to))
    };
    // A checksum's carries go round, so these must too.
    let ((raised, carry), (lowered, borrow)) = (
        higher.1.overflowing_add(step),
        lower.1.overflowing_sub(step),
    );
    put(
        data,
        higher.0,
        &raised.wrapping_add(carry.into()).to_be_bytes(),
    );
    put(
        data,
        lower.0,
        &lowered.wrapping_sub(borrow.into()).to_be_bytes(),
    );
    Some(())
}

/// Makes the lengths and checksums of a packet that was cut say that it ends with `data`, as far as its headers are there.
pub(crate) fn shorten(data: &mut [u8]) -> Option<()> {
    const ICMP: u8 = 1;
    let ip =
        Ip::outermost(data).filter(|ip| ip.stated_end(data).is_none_or(|end| end > data.len()))?;
    ip.resize(data, 0);
    let len = data.len() - ip.transport;
    let at = ip.transport
        + match (ip.protocol, len) {
            (TCP, 20..) => 16,
            (UDP, 8..) => 6,
            (ICMP | ICMPV6, 4..) => 2,
            _ => return None,
        };
    if ip.protocol == UDP {
        put_u16(data, ip.transport + 4, len);
        read_u16(data, at).filter(|checksum| *checksum != 0)?;
    }
    put_u16(data, at, 0);
    let pseudo_header = if ip.protocol == ICMP {
        Default::default()
    } else {
        ip.pseudo_sum(data)
    };
    let sum = pseudo_header.add(&data[ip.transport..]);
    put(
        data,
        at,
        &if ip.protocol == UDP {
            sum.nonzero_checksum()
        } else {
            sum.checksum()
        },
    );
    Some(())
}
