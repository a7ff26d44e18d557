//! The frames that each port repeats, made before the clock starts.

use crate::frame::PortId;
use crate::lab::LabError;
use crate::lab::traffic::{Traffic, TrafficOptions};

/// The bytes of the shortest frame. The rest of a longer one is zeros.
pub(super) const HEAD: usize = 60;
/// Where a frame carries the port that it should leave by, in its UDP payload.
pub(super) const EGRESS_AT: usize = HEAD - 2;
pub(super) const EVERY_PORT: u16 = u16::MAX;

/// One cache line.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Stored {
    pub(super) head: [u8; HEAD],
    pub(super) len: u32,
}

pub(super) struct Streams {
    /// A frame from each host, as far as its addresses and tag.
    pub(super) introductions: Vec<(PortId, [u8; 18])>,
    pub(super) by_port: Vec<Vec<Stored>>,
}

impl Streams {
    /// Twice as many frames as hosts, so that no cache holds more of the table than it would of
    /// endless traffic; but at least 4,096, and at most 512 MiB of them.
    pub(super) fn new(options: &TrafficOptions) -> Result<Streams, LabError> {
        let mut traffic = Traffic::new(&TrafficOptions {
            churn: 0.0,
            ..options.clone()
        })
        .map_err(LabError::new)?;
        let mut frame = Vec::new();
        let mut next = || {
            let sent = traffic.next(&mut frame);
            let mut head = [0; HEAD];
            head[..EGRESS_AT].copy_from_slice(&frame[..EGRESS_AT]);
            head[EGRESS_AT..].copy_from_slice(
                &sent
                    .to_side
                    .map_or(EVERY_PORT, |side| side as u16)
                    .to_ne_bytes(),
            );
            (
                PortId(sent.side as u16),
                Stored {
                    head,
                    len: frame.len() as u32,
                },
            )
        };
        let introduce =
            |(port, stored): (PortId, Stored)| (port, std::array::from_fn(|at| stored.head[at]));
        let introductions = (0..options.hosts).map(|_| introduce(next())).collect();
        let mut by_port = vec![Vec::new(); options.sides as usize];
        for _ in 0..(2 * options.hosts).clamp(4096, 1 << 23) {
            let (port, stored) = next();
            by_port[port.index()].push(stored);
        }
        Ok(Streams {
            introductions,
            by_port,
        })
    }
}
