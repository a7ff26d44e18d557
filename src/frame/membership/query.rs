//! Building IGMPv3 and MLDv2 queries, which older hosts answer too.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::frame::checksum::Sum;
use crate::frame::ip::Family;
use crate::frame::ip::{HOP_BY_HOP, ICMPV6, icmpv6_sum};
use crate::frame::mac::Mac;

pub(super) const IGMP: u8 = 2;
/// The source of a switch's MLD queries. It is the highest link-local address, so it loses every election to a router.
const SWITCH_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xffff, 0xffff, 0xffff, 0xffff);
const ROBUSTNESS: u8 = 2;

/// The source of a switch's queries, given that of its IGMP ones.
pub(crate) fn query_source(family: Family, igmp_source: Ipv4Addr) -> IpAddr {
    match family {
        Family::V4 => igmp_source.into(),
        Family::V6 => SWITCH_ADDRESS.into(),
    }
}

/// Whether a query from `source` is from a switch that has no address of its own.
pub(crate) fn is_anonymous(source: IpAddr) -> bool {
    source == Ipv4Addr::UNSPECIFIED || source == SWITCH_ADDRESS
}

/// The value of a time field with `mantissa_bits`, by RFC 3376 section 4.1.1 and RFC 3810 section 5.1.3.
pub(super) fn decode_time(code: u16, mantissa_bits: u32) -> u64 {
    if code >> (mantissa_bits + 3) == 0 {
        return code.into();
    }
    let mantissa = code & ((1 << mantissa_bits) - 1) | 1 << mantissa_bits;
    u64::from(mantissa) << ((code >> mantissa_bits & 7) + 3)
}

/// The largest code whose value is at most `value`, but not zero.
fn encode_time(value: u128, mantissa_bits: u32) -> u16 {
    let largest = (1u32 << (mantissa_bits + 4)) - 1;
    let value = value.clamp(1, decode_time(largest as u16, mantissa_bits).into()) as u32;
    match value.ilog2().checked_sub(mantissa_bits + 3) {
        None => value as u16,
        Some(exponent) => {
            let mantissa = value >> (exponent + 3) & ((1 << mantissa_bits) - 1);
            ((8 | exponent) << mantissa_bits | mantissa) as u16
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Query {
    /// The group asked about; unspecified in a general query.
    pub(crate) group: IpAddr,
    /// The one source asked about, if any.
    pub(crate) source: Option<IpAddr>,
    pub(crate) response_time: Duration,
    pub(crate) interval: Duration,
}

impl Query {
    pub(crate) fn encode(&self, from: Mac, igmp_source: Ipv4Addr) -> ArrayVec<u8, 106> {
        let to = match self.group {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::new(224, 0, 0, 1).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(),
            group => group,
        };
        let (sources, milliseconds) =
            (self.source.is_some().into(), self.response_time.as_millis());
        let interval = encode_time(self.interval.as_secs().into(), 4) as u8;
        let tail = [ROBUSTNESS, interval, 0, sources];
        let mut frame = ArrayVec::new();
        let mut add = |parts: &[&[u8]]| frame.extend(parts.iter().copied().flatten().copied());
        add(&[
            &Mac::of_group(to).unwrap_or(Mac::BROADCAST).octets(),
            &from.octets(),
        ]);
        match (to, self.group) {
            (IpAddr::V6(to), IpAddr::V6(group)) => {
                let len = 36 + 16 * sources;
                add(&[
                    &[0x86, 0xdd, 0x60, 0, 0, 0, 0, len, HOP_BY_HOP, 1],
                    &SWITCH_ADDRESS.octets(),
                    &to.octets(),
                ]);
                // The hop-by-hop header holds a router alert and padding.
                add(&[&[ICMPV6, 0, 5, 2, 0, 0, 1, 0]]);
                let code = encode_time(milliseconds, 12).to_be_bytes();
                add(&[&[130, 0, 0, 0], &code, &[0, 0], &group.octets(), &tail]);
                if let Some(IpAddr::V6(source)) = self.source {
                    add(&[&source.octets()]);
                }
                let sum = icmpv6_sum(SWITCH_ADDRESS, to, &frame[62..]);
                frame[64..66].copy_from_slice(&sum.checksum());
            }
            (IpAddr::V4(to), IpAddr::V4(group)) => {
                let len = 36 + 4 * sources;
                add(&[
                    &[0x08, 0x00, 0x46, 0xc0, 0, len, 0, 0, 0x40, 0, 1, IGMP, 0, 0],
                    &igmp_source.octets(),
                    &to.octets(),
                ]);
                let source = match self.source {
                    Some(IpAddr::V4(source)) => source.octets(),
                    _ => [0; 4],
                };
                // A router alert option comes first, then the message, then padding to the shortest frame.
                let code = encode_time(milliseconds / 100, 4) as u8;
                add(&[&[0x94, 4, 0, 0], &[0x11, code, 0, 0], &group.octets()]);
                add(&[&tail, &source, &[0; 6]]);
                for (covered, at) in [(14..38, 24), (38..54, 40)] {
                    let sum = Sum::default().add(&frame[covered]);
                    frame[at..at + 2].copy_from_slice(&sum.checksum());
                }
            }
            _ => {}
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_gets_the_largest_code_that_is_not_above_it() {
        assert_eq!(
            [0x7f, 0x80, 0xff].map(|code| decode_time(code, 4)),
            [127, 128, 31_744]
        );
        assert_eq!(decode_time(0xffff, 12), 8_387_584);
        for (bits, last) in [(4, 0xff), (12, 0xffff)] {
            for code in 1..last {
                let values = [decode_time(code, bits), decode_time(code + 1, bits) - 1];
                assert_eq!(
                    values.map(|value| encode_time(value.into(), bits)),
                    [code; 2]
                );
            }
            assert_eq!(
                [0, u128::MAX].map(|value| encode_time(value, bits)),
                [1, last]
            );
        }
    }
}
