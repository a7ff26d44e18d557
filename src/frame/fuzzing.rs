//! What `fuzz/` runs on offload headers and the frames behind them.

use super::checksum::Sum;
use super::finish::Segments;
use super::ip::{HOP_BY_HOP, icmpv6_sum};
use super::merge::merge;
use super::samples::{ACK, Part, SCTP, TCP, UDP, random_shape};
use super::{BATCH, Frame, OFFLOAD_HEADER, Offload, OffloadSet, PortId, detect, vxlan};

/// The input is an offload header and a frame. Returns the number of segments that were cut.
pub fn run(input: &[u8]) -> usize {
    let Some((header, data)) = input.split_first_chunk::<OFFLOAD_HEADER>() else {
        return 0;
    };
    let _ = (vxlan::open(data), vxlan::stated_len(data));
    let stated = Offload::decode(header).checked(data, data.len());
    let guessed = detect::unsegmented(
        data,
        Some(stated.segment_size),
        stated.checksum_offset.into(),
    );
    let mut cut = 0;
    for (offload, device) in [
        (stated, OffloadSet::default()),
        (stated, OffloadSet::TCP),
        (guessed, OffloadSet::default()),
    ] {
        let Some(segments) = Segments::for_device(data, offload, device) else {
            continue;
        };
        let write = |segment| {
            let mut out = vec![0; segments.len_of(segment)];
            segments.write(segment, &mut out);
            out
        };
        let written: Vec<_> = (0..segments.count().min(BATCH)).map(write).collect();
        // The switch has judged the frame by its addresses and tag.
        if offload.is_segmented() {
            assert!(written.iter().all(|segment| segment[..14] == data[..14]));
            cut += written.len();
        }
        let frames: Vec<_> = written
            .iter()
            .map(|data| Frame::new(data, 0, PortId(0)))
            .collect();
        merge(&frames, &mut vec![0; data.len()]);
    }
    cut
}

/// Frames of every shape, as a kernel hands them over.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let seed = |protocol| {
        let part = Part {
            flags: ACK,
            payload: &[7; 100],
            ..Part::default()
        };
        let (frame, [start, offset, kind, size]) =
            random_shape(&mut random, protocol).unfinished(part, 40);
        let words = [0, size, start, offset].map(u16::to_ne_bytes);
        [&[1, kind as u8], words.as_flattened(), &frame].concat()
    };
    [TCP, TCP, UDP, SCTP]
        .repeat(16)
        .into_iter()
        .map(seed)
        .collect()
}

/// An untagged frame with the checksums that it would have as IGMP or ICMPv6, as far as it has room for them.
#[cfg_attr(loom, allow(dead_code))]
pub(crate) fn with_sound_checksums(data: &[u8]) -> Vec<u8> {
    let mut frame = data.to_vec();
    let word = |at: usize| {
        Some(usize::from(u16::from_be_bytes(
            *data.get(at..)?.first_chunk()?,
        )))
    };
    let mut fill = |start: usize, end: usize, at: usize, sum: &dyn Fn(&[u8]) -> Sum| {
        let bytes = frame.get_mut(start..end)?;
        bytes.get_mut(at..at + 2)?.fill(0);
        let checksum = sum(bytes).checksum();
        bytes[at..at + 2].copy_from_slice(&checksum);
        Some(())
    };
    let mut repair = || {
        if word(12)? == 0x0800 {
            let (start, plain) = (14 + 4 * (word(14)? >> 8 & 15), |bytes: &[u8]| {
                Sum::default().add(bytes)
            });
            return fill(14, start, 10, &plain).and(fill(start, 14 + word(16)?, 2, &plain));
        }
        let address = |at: usize| Some((*data.get(at..)?.first_chunk::<16>()?).into());
        let (from, to) = (
            address(22).filter(|_| word(12) == Some(0x86dd))?,
            address(38)?,
        );
        let start = 54
            + if data[20] == HOP_BY_HOP {
                8 + 8 * (word(54)? & 0xff)
            } else {
                0
            };
        fill(start, 54 + word(18)?, 2, &|bytes| {
            icmpv6_sum(from, to, bytes)
        })
    };
    repair();
    frame
}
