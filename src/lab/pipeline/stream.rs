//! The frames that each port repeats, made before the clock starts.

use std::ops::Range;
use std::sync::Arc;

use crate::frame::{BATCH, CUSTOMER_TAG, PortId, Vlan};
use crate::lab::LabError;
use crate::lab::traffic::{Traffic, TrafficOptions};
use crate::pages::huge_vec;

/// The bytes of the shortest frame. The rest of a longer one is zeros.
pub(super) const HEAD: usize = 60;
pub(super) const EVERY_PORT: u16 = u16::MAX;
pub(super) const RETAG_VLAN: Vlan = Vlan::from_tci(1);

pub(super) fn is_access(port: PortId, retag: bool) -> bool {
    retag && port.0.is_multiple_of(2)
}

/// Where a frame on this port carries, in its UDP payload, the mark of the port that it should
/// leave by. So one that leaves with the wrong tagging shows no mark.
pub(super) fn mark_at(port: PortId, retag: bool) -> usize {
    HEAD - 2 - 4 * usize::from(is_access(port, retag))
}

pub(super) fn mark_of(port: PortId) -> u16 {
    port.0 + 1
}

/// A frame's first bytes and its length, which fill one cache line.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Stored {
    pub(super) head: [u8; HEAD],
    pub(super) len: u32,
}

pub(super) struct Streams {
    /// A frame from each host, as far as its addresses and tag.
    pub(super) introductions: Vec<(PortId, [u8; 18])>,
    pub(super) by_port: Vec<Stream>,
}

/// One port's part of all the frames, which are on huge pages, as testpmd's are.
pub(super) struct Stream {
    all: Arc<Vec<Stored>>,
    own: Range<usize>,
}

impl Stream {
    #[inline]
    pub(super) fn frames(&self) -> &[Stored] {
        &self.all[self.own.clone()]
    }
}

impl Streams {
    /// Makes twice as many frames as hosts, so that no cache holds more of the table than it would
    /// under endless traffic. There are at least 4,096 frames, and at most about 512 MiB of them. Each port has
    /// whole batches, as a saturated one would.
    pub(super) fn new(options: &TrafficOptions, retag: bool) -> Result<Streams, LabError> {
        let mut traffic = Traffic::new(&TrafficOptions {
            churn: 0.0,
            ..options.clone()
        })
        .map_err(LabError::new)?;
        let mut frame = Vec::new();
        let mut next = || {
            let sent = traffic.next(&mut frame);
            let port = PortId(sent.side as u16);
            let len = frame.len() as u32;
            if retag && !is_access(port, retag) {
                frame.splice(
                    12..12,
                    [CUSTOMER_TAG, RETAG_VLAN.id()]
                        .into_iter()
                        .flat_map(u16::to_be_bytes),
                );
            }
            let mut head = [0; HEAD];
            let at = mark_at(port, retag);
            let mark = sent
                .to_side
                .map_or(EVERY_PORT, |side| mark_of(PortId(side as u16)));
            head[..at].copy_from_slice(&frame[..at]);
            head[at..at + 2].copy_from_slice(&mark.to_ne_bytes());
            (port, Stored { head, len })
        };
        let introduce =
            |(port, stored): (PortId, Stored)| (port, std::array::from_fn(|at| stored.head[at]));
        let introductions = (0..options.hosts).map(|_| introduce(next())).collect();
        let ports = options.sides as usize;
        let each = (2 * options.hosts as usize)
            .clamp(4096, 1 << 23)
            .div_ceil(ports)
            .next_multiple_of(BATCH);
        let mut all = huge_vec(each * ports);
        all.resize(
            each * ports,
            Stored {
                head: [0; HEAD],
                len: 0,
            },
        );
        let mut filled = vec![0; ports];
        // Under a steep popularity some ports hardly ever send, so the drawing must end without them.
        let mut missing = all.len();
        for _ in 0..4 * all.len() {
            let (port, stored) = next();
            if filled[port.index()] < each {
                all[port.index() * each + filled[port.index()]] = stored;
                (filled[port.index()], missing) = (filled[port.index()] + 1, missing - 1);
            }
            if missing == 0 {
                break;
            }
        }
        let all = Arc::new(all);
        let stream = |(port, len)| Stream {
            all: all.clone(),
            own: port * each..port * each + len,
        };
        Ok(Streams {
            introductions,
            by_port: filled.into_iter().enumerate().map(stream).collect(),
        })
    }
}
