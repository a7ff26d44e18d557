//! What `fuzz/` runs on offload headers and the frames behind them.

use super::finish::Segments;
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
